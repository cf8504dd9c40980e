"""Published studies, repeated. docs/studies.md has the results."""
