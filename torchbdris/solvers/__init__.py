"""The classical methods, one a file, behind `solve`."""
