"""Profile likelihoods: the fit made again and again, with one parameter held at other values."""
