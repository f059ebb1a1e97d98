"""Plain tensor functions and types: the channel, capacity, the manifold and the reduction."""
