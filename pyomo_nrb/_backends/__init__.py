"""Other people's solvers, behind one interface."""
