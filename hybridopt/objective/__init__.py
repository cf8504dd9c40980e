"""What training minimises, and over which unknowns."""
