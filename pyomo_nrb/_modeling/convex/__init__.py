"""Read a follower that is not a linear program: its curvature, and its smooth and conic forms."""
