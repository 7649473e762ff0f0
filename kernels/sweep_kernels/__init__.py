"""Numerics and code generation: expressions in, vectorised Numba kernels out."""
