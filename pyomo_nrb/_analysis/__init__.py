"""Studies that leave the model as it is: `verify`, `radius` and `sweep`."""
