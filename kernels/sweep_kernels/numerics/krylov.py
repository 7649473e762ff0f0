"""The spectral radius of a large matrix without negative entries, from its products with vectors.

Arnoldi's method (Saad, Numerical Methods for Large Eigenvalue Problems) runs on a power of the matrix, which
leaves only the leading eigenvalues to tell apart, however closely they cluster. Two shifted solves in the
same Krylov space then give vectors whose Collatz-Wielandt ratios bound the radius from above and from below.
A result is kept only with those bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from sweep_kernels.array_types import Flags, Floats, Indices
from sweep_kernels.numerics.spectrum import solutions

# (vectors, scales, power, points): for each of the numbered points, (scale*matrix)^power times its vector.
Operator: TypeAlias = Callable[[Floats, Floats, int, Indices], Floats]

POWER = 7  # a higher power needs fewer basis vectors, and more products for each
LARGEST_BASIS = 240  # vectors before a restart; more separate closer eigenvalues, and take more memory
# The sizes of the basis at which convergence is tested. Each test solves a dense eigenvalue problem.
_CHECKS = (1, 3, 6, 10, 15, 22, 30, 40, 54, 72, 96, 130, 180, LARGEST_BASIS)
_RESTARTS = 6  # a point whose bounds have not met by then gets NaN


class Radius(NamedTuple):
    """A spectral radius for each point. All are NaN where the bounds did not meet."""

    value: Floats
    error: Floats  # a bound on the relative error, but for rounding in the operator
    vector: Floats  # the eigenvector of the matrix's power, over (point, component)


def spectral_radius(operator: Operator, starts: Floats, points: Indices, tolerance: float) -> Radius:
    """The radius at each of `points`, from a positive vector for each. No point affects another."""
    count, size = starts.shape
    result = Radius(np.full(count, np.nan), np.full(count, np.nan), np.full((count, size), np.nan))
    if size == 2:
        return _of_two_rows(operator, starts, points)
    images = operator(starts, np.ones(count), 1, points)
    growth = images.max(axis=1) / starts.max(axis=1)
    if size == 1:
        return Radius(growth, 0 * growth, np.ones((count, 1)))
    vectors = operator(starts / starts.max(axis=1)[:, None], 1 / growth, POWER, points)
    largest = np.where(growth == 0, 0, vectors.max(axis=1))
    result.value[largest == 0] = result.error[largest == 0] = 0
    going = np.flatnonzero((largest > 0) & (largest < np.inf))
    vectors, scales = vectors[going], 1 / (growth * largest ** (1 / POWER))[going]
    for _ in range(_RESTARTS):
        if not len(going):
            break
        # In units of the last vector the eigenvector is nearly level, so its small components get digits.
        vectors = vectors + operator(vectors, scales, 1, points[going])  # both halves, if they alternate
        units = np.maximum(vectors / vectors.max(axis=1)[:, None], 1e-100)
        search = _Arnoldi(operator, units, scales, points[going], POWER * tolerance / 4)
        value, vectors, error = search.run()
        done = error <= POWER * tolerance
        radii = value ** (1 / POWER) / scales
        result.value[going[done]], result.error[going[done]] = radii[done], error[done] / POWER
        result.vector[going[done]] = vectors[done]
        again = ~done & (radii > 0) & np.isfinite(vectors).all(axis=1)
        going, scales, vectors = going[again], 1 / radii[again], vectors[again]
        vectors = operator(vectors / vectors.max(axis=1)[:, None], scales, POWER, points[going])
    return result


def _of_two_rows(operator: Operator, starts: Floats, points: Indices) -> Radius:
    """The closed form. The matrix less its other eigenvalue takes any start to the eigenvector."""
    ones = np.ones(len(points))
    (a, c), (b, d) = (operator(np.outer(ones, unit), ones, 1, points).T for unit in np.eye(2))
    half = np.abs(a - d) / 2
    larger = half + np.sqrt(half * half + b * c)
    smaller = b * c / np.where(larger > 0, larger, 1)
    first, second = np.where(a >= d, [larger, smaller], [smaller, larger])
    vectors = np.stack([first * starts[:, 0] + b * starts[:, 1], c * starts[:, 0] + second * starts[:, 1]], 1)
    radii = np.maximum(a, d) + smaller
    is_tied = larger + b + c <= 1e-12 * radii
    return Radius(radii, 0 * radii, np.where(is_tied[:, None], starts, vectors))


def eigenvectors(operator: Operator, radius: Radius, points: Indices) -> Floats:
    """The matrix's own eigenvectors. Those of its power may hold others, if the matrix is periodic."""
    total = term = radius.vector / radius.vector.max(axis=1)[:, None]
    for _ in range(POWER - 1 if total.shape[1] > 2 else 0):
        term = operator(term, 1 / radius.value, 1, points)
        total = total + term
    return total


class _Arnoldi:
    """One Krylov space for each point, of the scaled power in the given units, from a vector of ones."""

    def __init__(
        self, operator: Operator, units: Floats, scales: Floats, points: Indices, gap: float
    ) -> None:
        self._operator, self._units, self._scales, self._points = operator, units, scales, points
        self._gap = gap  # between the estimate and each shift, relative
        count, size = units.shape
        self._going = np.arange(count)
        self._basis = np.full((count, 1, size), size**-0.5)
        self._hessenberg = np.zeros((count, 1, 0))

    def _apply(self, vectors: Floats, rows: Indices) -> Floats:
        units = self._units[rows]
        return self._operator(vectors * units, self._scales[rows], POWER, self._points[rows]) / units

    def run(self) -> tuple[Floats, Floats, Floats]:
        """The estimate, a positive vector near the eigenvector, and the estimate's relative error."""
        count, size = self._units.shape
        values, vectors, errors = np.empty(count), np.empty((count, size)), np.empty(count)
        for length in dict.fromkeys(min(length, size) for length in _CHECKS):
            self._extend(length)
            value, weights, has_settled = self._solved(length)
            ends = has_settled | (length == min(size, LARGEST_BASIS))
            rows = self._going[ends]
            if len(rows):
                above, below, best = (weights[ends] @ self._basis[ends, :length]).swapaxes(0, 1)
                values[rows], errors[rows] = value[ends], self._error(value[ends], above, below, rows)
                is_good = (errors[rows] <= 4 * self._gap)[:, None]
                vectors[rows] = np.abs(np.where(is_good, best, above)) * self._units[rows]
                self._going, self._basis = self._going[~ends], self._basis[~ends]
                self._hessenberg = self._hessenberg[~ends]
            if not len(self._going):
                break
        return values, vectors, errors

    def _extend(self, length: int) -> None:
        count, known, size = self._basis.shape
        basis, hessenberg = np.empty((count, length + 1, size)), np.zeros((count, length + 1, length))
        basis[:, :known], hessenberg[:, :known, : known - 1] = self._basis, self._hessenberg
        for k in range(known, length + 1):
            new = self._apply(basis[:, k - 1], self._going)
            for _ in range(2):  # once leaves too much rounding
                overlaps = basis[:, :k] @ new[:, :, None]
                new -= (overlaps.swapaxes(1, 2) @ basis[:, :k])[:, 0]
                hessenberg[:, :k, k - 1] += overlaps[:, :, 0]
            norms = np.sqrt((new * new).sum(axis=1))
            is_new = norms > 1e-15 * np.abs(hessenberg[:, :k, k - 1]).max(axis=1)
            hessenberg[:, k, k - 1] = np.where(is_new, norms, 0)
            basis[:, k] = new * np.where(is_new, 1 / norms, 0)[:, None]
        self._basis, self._hessenberg = basis, hessenberg

    def _solved(self, length: int) -> tuple[Floats, Floats, Flags]:
        """The leading Ritz value; in the basis, the two bounding vectors and the eigenvector; and whether
        the residuals of the shifted solves are small enough for the bounds to hold."""
        square = np.nan_to_num(self._hessenberg[:, :length], posinf=0, neginf=0)
        value = np.linalg.eigvals(square).real.max(axis=1)
        ones = np.zeros((len(value), length, 1))
        ones[:, 0] = self._basis.shape[2] ** 0.5
        above, below = (
            (value * (1 + gap))[:, None, None] * np.eye(length) - square for gap in (self._gap, -self._gap)
        )
        upper = solutions(above, ones)
        weights = np.concatenate([upper, -solutions(below, ones), solutions(above, upper)], axis=2).swapaxes(
            1, 2
        )
        last = self._hessenberg[:, length, length - 1] * np.abs(self._basis[:, length]).max(axis=1)
        residuals = np.abs(weights[:, :2, -1]).max(axis=1) * last
        return value, np.ascontiguousarray(weights), ~(residuals > 0.5)

    def _error(self, value: Floats, above: Floats, below: Floats, rows: Indices) -> Floats:
        below = np.maximum(below, 0)
        high = np.where(above > 0, self._apply(above, rows) / above, np.inf).max(axis=1)
        low = np.where(below > 0, self._apply(below, rows) / below, np.inf).min(axis=1)
        return np.maximum(np.abs(high / value - 1), np.abs(low / value - 1))
