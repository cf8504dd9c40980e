"""The graph, time grids, shooting and collocation elements, and simulation."""
