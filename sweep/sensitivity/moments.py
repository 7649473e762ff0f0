"""Centred sums of products that can be merged, so that an index and its variance take one pass.

Every estimator here is a function of the means of five terms of a sample group: 1, s, q, u and v.
If the output is shifted by d, then s becomes s + d, q becomes q + 2ds + d^2, u becomes u + dv, and v
stays. So sums taken about one centre give those about another. Morris's method needs the first three.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_kernels import Floats

ONE, S, Q, U, V = range(5)
_DEGREES = np.array([0, 1, 2, 2, 1])
_TINY = np.finfo(np.float64).tiny


def standardised(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Centre, scale and the values in those units, along the last axis. Fourth powers then stay in range."""
    centre = values.sum(axis=-1, keepdims=True) / max(values.shape[-1], 1)
    deviations = values - centre
    scale = np.maximum(np.abs(deviations).max(axis=-1, keepdims=True, initial=0), _TINY)
    deviations /= scale
    return centre[..., 0], scale[..., 0], deviations


def products(left: Floats, right: Floats) -> Floats:
    """Sums over the last axis for each pair of rows. BLAS would let its thread count into the last bits."""
    return np.einsum("...in,...jn->...ij", left, right)


@dataclass(frozen=True)
class Moments:
    centre: Floats  # (columns, 1) or (columns, rows), as is `scale`
    scale: Floats
    sums: Floats  # (columns, rows, terms, terms)

    @classmethod
    def joined(cls, columns: list[tuple[Floats, Floats, Floats]]) -> Moments:
        return cls(*(np.stack(part) for part in zip(*columns, strict=True)))

    @property
    def count(self) -> Floats:
        return self.sums[:, :1, ONE, ONE]

    def mean(self, left: int, right: int = ONE) -> Floats:
        return self.sums[..., left, right] / self.count

    def __add__(self, other: Moments) -> Moments:
        gap = np.where((self.count > 0) & (other.count > 0), other.centre - self.centre, 0)
        start = np.where(self.count > 0, self.centre, other.centre)
        centre = start + gap * (other.count / np.maximum(self.count + other.count, 1))
        scale = np.maximum(np.maximum(self.scale, other.scale), np.abs(gap))
        return Moments(centre, scale, self._about(centre, scale) + other._about(centre, scale))

    def _about(self, centre: Floats, scale: Floats) -> Floats:
        shift = np.where(self.count > 0, self.centre - centre, 0) / scale
        change = np.tile(np.eye(5), (*shift.shape, 1, 1))
        change[..., S, ONE] = change[..., U, V] = shift
        change[..., Q, ONE], change[..., Q, S] = shift * shift, 2 * shift
        change *= (self.scale / scale)[..., None, None] ** _DEGREES
        terms = self.sums.shape[-1]
        change = change[..., :terms, :terms]
        return products(change, products(change, self.sums))

    def standard_error(self, weights: dict[int, Floats | float]) -> Floats:
        """The standard error of the mean of this weighted sum of terms."""
        mean = sum(weight * self.mean(term) for term, weight in weights.items())
        square = sum(a * b * self.mean(i, j) for i, a in weights.items() for j, b in weights.items())
        return np.sqrt(np.maximum(square - mean * mean, 0) / (self.count - 1))

    @property
    def variance(self) -> Floats:
        """The output's variance, in units of scale squared."""
        return np.maximum(self.mean(Q) - self.mean(S) ** 2, 0)

    @property
    def variance_error(self) -> Floats:
        """The standard error of the variance, as a share of it."""
        return self.standard_error({Q: 1.0, S: -2 * self.mean(S)}) / self.variance
