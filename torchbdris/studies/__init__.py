"""Comparisons of methods and models: their measurements and their plots."""
