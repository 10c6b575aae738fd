"""LPs, adversaries, vertices and bounds. Nothing here imports Pyomo."""
