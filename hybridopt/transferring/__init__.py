"""Carries a fit to the runs of a new group, with that fit as the prior."""
