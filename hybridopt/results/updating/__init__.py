"""A run under way: its states, and how it differs from the others, from its measurements so far."""
