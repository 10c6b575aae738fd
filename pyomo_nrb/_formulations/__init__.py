"""From a problem to single-level arrays."""
