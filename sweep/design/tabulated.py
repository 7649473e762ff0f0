"""Quantiles that SciPy finds by iteration, read from piecewise polynomials some thirty times as fast."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from sweep_kernels import Floats

_REACH, _PIECES_A_UNIT = 10, 8  # along the logit of the fraction, in which the log of a quantile is smooth
_PIECES = 2 * _REACH * _PIECES_A_UNIT
_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_CHECKS = np.array([0, 0.5, 1])  # where interpolation at Chebyshev's nodes errs most
_TOLERANCE = 1e-11


def tabulated(quantile: Callable[..., Floats], shape: tuple[float, ...], fractions: Floats) -> Floats:
    """`quantile(*shape, fractions)` of a positive variable, to a relative error of about 1e-11."""
    with np.errstate(divide="ignore"):
        position = (np.log(fractions / (1 - fractions)) + _REACH) * _PIECES_A_UNIT
    position.clip(-1, _PIECES, out=position)
    piece = np.floor(position)
    position -= piece
    index, logs = piece.astype(np.intp), np.zeros_like(position)
    for coefficients in _table(quantile, shape):
        logs *= position
        logs += coefficients.take(index)
    values = np.exp(logs, out=logs)
    untabulated = np.isnan(values)
    values[untabulated] = quantile(*shape, fractions[untabulated])
    return values


@functools.lru_cache(maxsize=1024)
def _table(quantile: Callable[..., Floats], shape: tuple[float, ...]) -> Floats:
    """Coefficients by falling power and piece: NaN where a check fails, and in a last piece for the tails."""

    def exact(within: Floats) -> Floats:
        logits = (within[:, None] + np.arange(_PIECES)) / _PIECES_A_UNIT - _REACH
        return np.log(quantile(*shape, 1 / (1 + np.exp(-logits))))

    with np.errstate(all="ignore"):
        table = np.linalg.solve(np.vander(_NODES), exact(_NODES))
        errors = np.abs(np.vander(_CHECKS, len(_NODES)) @ table - exact(_CHECKS)).max(axis=0)
    table[:, ~(errors <= _TOLERANCE)] = np.nan
    return np.column_stack([table, np.full(len(_NODES), np.nan)])
