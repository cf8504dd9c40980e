"""Reads SBML Levels 2 and 3 into the content of a model file."""
