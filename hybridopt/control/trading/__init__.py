"""The trade-off between two or three objectives."""
