"""The local optimisers: the loop, its steps, and their curvature."""
