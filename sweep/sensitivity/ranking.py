"""Partial correlations of ranks, with their bounds and p-values. Ties share their mean rank."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.design.streams import scatter
from sweep.sensitivity.estimates import student
from sweep.sensitivity.moments import products
from sweep_kernels import Floats

Ranks: TypeAlias = NDArray[np.uint32]  # twice the rank, counted from 1, so that ties stay whole

_BLOCK = 2**14
_JACKKNIFE_RUNS, _JACKKNIFE_GROUPS = 4096, 32
_NOTHING_LEFT = 1e-12  # of a variance, after regression


def ranks(values: NDArray[np.number]) -> Ranks:
    order = np.argsort(values)
    ordered = values[order]
    edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])).astype(np.uint32)
    del ordered
    doubled = np.empty(len(values), np.uint32)
    if len(values):
        doubled[order] = np.repeat(edges[:-1] + edges[1:] + np.uint32(1), np.diff(edges))
    return doubled


def _centred(block: Ranks, count: int) -> Floats:
    return np.subtract(block, count + 1, dtype=np.float64)


def _rank_products(left: Ranks, right: Ranks) -> Floats:
    count = left.shape[-1]
    total = np.zeros((len(left), len(right)))
    for first in range(0, count, _BLOCK):
        total += products(*(_centred(side[:, first : first + _BLOCK], count) for side in (left, right)))
    return total


class Regression:
    """The regression of any output's ranks on those of the factors."""

    def __init__(self, factors: Ranks) -> None:
        self.factors = factors
        self.count = factors.shape[1]
        sums = _rank_products(factors, factors)
        self.varies = sums.diagonal() > 0
        self.norms = np.sqrt(sums.diagonal()[self.varies])
        correlation = sums[np.ix_(self.varies, self.varies)] / np.outer(self.norms, self.norms)
        # Factors in one order cannot be told apart, but the others can still be judged beside them.
        self.inverse = np.linalg.pinv(correlation, rcond=_NOTHING_LEFT, hermitian=True)
        self.is_distinct = np.abs((self.inverse @ correlation).diagonal() - 1) < 1e-4
        self.freedom = self.count - 1 - round(float(np.trace(self.inverse @ correlation)))
        self._subsets: list[tuple[NDArray[np.int64], Regression]] = []

    def among(self, runs: NDArray[np.bool_] | NDArray[np.int64]) -> Regression:
        return Regression(np.stack([ranks(factor[runs]) for factor in self.factors]))

    def fit(self, output: Ranks) -> tuple[Floats, float]:
        """The coefficients, and the share of the output's ranks that the factors leave unexplained."""
        row = output[None]
        correlation = _rank_products(self.factors, row)[self.varies, 0] / self.norms
        correlation /= np.sqrt(_rank_products(row, row)[0, 0])
        slopes = self.inverse @ correlation
        unexplained = np.float64(1 - correlation @ slopes)
        unexplained *= unexplained >= _NOTHING_LEFT
        own = slopes / np.sqrt(self.inverse.diagonal())
        left = own * own + unexplained
        result = np.full(len(self.factors), np.nan)
        result[self.varies] = np.where(self.is_distinct & (left > _NOTHING_LEFT), own / np.sqrt(left), np.nan)
        return result, unexplained

    def inference(self, output: Ranks, confidence: float) -> Floats:
        """The coefficients, their bounds and their p-values."""
        from scipy.special import stdtr

        if self.freedom < 2:
            return np.full((4, len(self.factors)), np.nan)
        value, unexplained = self.fit(output)
        p_value = 2 * stdtr(self.freedom, -np.abs(value) * np.sqrt(self.freedom / (1 - value * value)))
        error = np.fmax(self._jackknife(output), 1 / np.sqrt(self.freedom - 1))
        margin = student(confidence, min(self.freedom, _JACKKNIFE_GROUPS - 1)) * error
        # Ranking adds noise of about 1/n to what is unexplained, which pulls every coefficient towards 0.
        stretch = 1 / np.sqrt(np.maximum(1 - 1 / (self.count * unexplained), 0))
        low, high = (side * _outward(side * np.arctanh(value) + margin, stretch) for side in (-1, 1))
        return np.stack([value, low, high, p_value])

    def _jackknife(self, output: Ranks) -> Floats:
        """The standard error of Fisher's z, whose usual formula holds only for normal residuals.

        It is measured on a part of the runs, ranked anew each time, and scaled to them all.
        """
        used, groups = min(self.count, _JACKKNIFE_RUNS), min(self.count, _JACKKNIFE_GROUPS)
        if not self._subsets:
            chosen = scatter(used, self.count)
            subsets = (np.delete(chosen, slice(group, None, groups)) for group in range(groups))
            self._subsets = [(runs, self.among(runs)) for runs in subsets]
        z = np.arctanh([regression.fit(ranks(output[runs]))[0] for runs, regression in self._subsets])
        return np.sqrt(z.var(axis=0) * (groups - 1) * used / self.count)


def _outward(z: Floats, stretch: float) -> Floats:
    """An upper bound from Fisher's z, raised as if the residuals were `stretch` times smaller."""
    return np.tanh(np.where(z > 0, np.arcsinh(np.sinh(z) * stretch), z))
