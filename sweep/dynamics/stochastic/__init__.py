"""Stochastic runs of a model's flows, and the chance of an outbreak without any run."""
