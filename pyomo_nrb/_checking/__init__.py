"""Check a point for followers of every class."""
