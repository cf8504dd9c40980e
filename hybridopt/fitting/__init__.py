"""One fit from start to record, several starts, and ensembles."""
