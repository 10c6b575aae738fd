"""The follower block, and the one place where a Pyomo model is read."""
