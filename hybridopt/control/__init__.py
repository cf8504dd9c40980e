"""Optimal feeding."""
