"""Training with Lightning, which no other package imports."""
