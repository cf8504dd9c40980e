"""Errors, limits, files and validated records: what every other package uses."""
