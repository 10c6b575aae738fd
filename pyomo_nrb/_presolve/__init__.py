"""Steps that restate a problem, each able to map a point back."""
