"""The problem as plain typed arrays."""
