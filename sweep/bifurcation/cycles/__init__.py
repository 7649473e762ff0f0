"""Continuation of periodic orbits, by collocation on an adaptive mesh."""
