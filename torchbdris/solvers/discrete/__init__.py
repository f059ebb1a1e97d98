"""The search of a diagonal surface whose elements have a few states."""
