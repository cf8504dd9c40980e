"""The other tools in benchmark.py, each used as its own documentation shows."""
