"""Bounds on a convex follower's responses over a box of decisions, from its solutions at the corners."""
