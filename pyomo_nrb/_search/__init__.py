"""One tree over one relaxation, with handlers and heuristics."""
