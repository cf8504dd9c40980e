"""A first model from tables alone."""
