"""How a design climbs: the loop, its steps, and their curvature."""
