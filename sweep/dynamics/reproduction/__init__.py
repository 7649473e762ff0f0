"""Reproduction numbers: by formulas here, and for a model of any size in `matrix_free`."""
