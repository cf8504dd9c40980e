"""Finds the structure of the kinetics from the runs."""
