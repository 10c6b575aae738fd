"""The check of a point, in the user's units."""
