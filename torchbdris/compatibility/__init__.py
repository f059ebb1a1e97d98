"""The names that earlier releases used, which keep working. The rest of the package uses today's names alone."""
