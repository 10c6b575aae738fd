"""A file for each thing that the tree enforces."""
