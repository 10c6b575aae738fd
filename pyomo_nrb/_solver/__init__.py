"""`SolverFactory("nrb")`."""
