"""The command line, and the only package that knows Hydra, tables and progress bars."""
