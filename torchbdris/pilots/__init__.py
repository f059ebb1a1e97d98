"""From pilots to a channel."""
