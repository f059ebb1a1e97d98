"""Where a local search begins: the starts, and the choice among them."""
