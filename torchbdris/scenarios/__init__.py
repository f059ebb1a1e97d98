"""Simulated channels, their estimation error and their ageing."""
