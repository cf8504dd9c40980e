"""Several recipes for the next campaign, chosen together."""
