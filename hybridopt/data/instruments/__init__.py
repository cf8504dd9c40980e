"""Instruments' exports, translated into ordinary tables."""
