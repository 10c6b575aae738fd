"""Region branching: an exact search with LPs alone. docs/methods.md describes it."""
