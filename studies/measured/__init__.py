"""Prediction of measured runs, in places beside simulated ones. docs/accuracy.md has the results."""
