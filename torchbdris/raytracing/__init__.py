"""Channels from Sionna RT. Nothing else knows it, and it is imported on first use."""
