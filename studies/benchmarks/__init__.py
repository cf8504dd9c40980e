"""Time and memory, beside other tools. docs/performance.md has the results."""
