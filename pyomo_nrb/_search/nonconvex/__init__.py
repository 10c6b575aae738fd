"""Followers of any curvature: solve a relaxation globally, store the rivals that refute its solution, and repeat.

After Mitsos, Lemonidis and Barton (2008). It needs no convexity, but bounded variables.
"""
