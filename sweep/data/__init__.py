"""Observed series, and the likelihood of a model's output given them."""
