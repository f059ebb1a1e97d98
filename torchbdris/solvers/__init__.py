"""A `Problem`, the `State` of a search on it, and the solvers, each of which takes a state to a better one."""
