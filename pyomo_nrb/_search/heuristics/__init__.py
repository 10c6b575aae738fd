"""A file for each way to find a solution."""
