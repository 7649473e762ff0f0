"""Continuation of equilibria in one parameter, and of their bifurcations in two."""
