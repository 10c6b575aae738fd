"""Questions about a model at its current values."""
