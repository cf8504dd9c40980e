"""Closed-form laws from learned rates."""
