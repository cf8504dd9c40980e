"""Ensembles, cross-validation and selection."""
