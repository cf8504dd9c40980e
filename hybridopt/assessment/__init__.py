"""Judging models on runs that they were not trained on."""
