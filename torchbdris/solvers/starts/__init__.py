"""Where a climb begins: the starts, and the race among them."""
