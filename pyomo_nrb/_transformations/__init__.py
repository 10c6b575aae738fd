"""Single-level reformulations, written as Pyomo components."""
