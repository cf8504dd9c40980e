"""Numerical tools that know no model: fast graph evaluation, least squares and IPOPT."""
