"""The growth of a linear system with periodic coefficients, over any number of decades."""

from __future__ import annotations

import numpy as np

from sweep_kernels.codegen.kernel import Floats


def log_multiplier(matrices: Floats, period: float) -> float:
    """The logarithm of the leading Floquet multiplier, by RK4, from matrices at 2^k + 1 even times."""
    h, one = 2 * period / (len(matrices) - 1), np.eye(matrices.shape[1])
    first, middle, last = matrices[:-1:2], matrices[1::2], matrices[2::2]
    second = middle @ (one + h / 2 * first)
    third = middle @ (one + h / 2 * second)
    steps = one + h / 6 * (first + 2 * (second + third) + last @ (one + h * third))
    logarithm = 0.0
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
        sizes = np.abs(steps).max(axis=(1, 2), keepdims=True)
        steps, logarithm = steps / sizes, logarithm + np.log(sizes).sum()
    if not np.isfinite(steps).all():
        return np.nan
    return float(logarithm + np.log(np.abs(np.linalg.eigvals(steps[0])).max()))
