"""Simulated channels and estimation error."""
