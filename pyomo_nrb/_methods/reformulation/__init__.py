"""Solve a Pyomo reformulation with another solver: for `solver=`, the paper's methods, and what arrays cannot hold."""
