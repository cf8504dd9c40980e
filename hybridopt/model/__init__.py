"""Variables, expressions, balances and the model file."""
