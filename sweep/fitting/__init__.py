"""Fits a model to data: a population sampler, and the checks on what it gives."""
