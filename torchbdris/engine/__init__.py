"""The one way in and out: pose a problem, split it over threads, and score what was found."""
