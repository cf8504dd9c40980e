"""Questions to a fitted model: what a change does, which factors matter, and which ranges are safe."""
