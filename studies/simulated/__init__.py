"""Checks against the known truth of simulated processes. docs/accuracy.md has the results."""
