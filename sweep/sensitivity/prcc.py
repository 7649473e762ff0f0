"""Partial rank correlation coefficients, with their bounds and p-values. Ties share their mean rank.

A rank needs its whole column, so the calling process keeps four bytes for each run and factor.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.design.design import Design
from sweep.design.streams import scatter
from sweep.engine.pool import Pool
from sweep.result.cells import is_constant
from sweep.sensitivity.estimates import (
    FEWEST_TO_CONVERGE,
    BoundedIndex,
    IndexEstimates,
    Screen,
    screened,
    student,
)
from sweep.sensitivity.reduction import in_order, products
from sweep.sensitivity.request import Request
from sweep.sensitivity.runs import OutputColumn, Runs
from sweep_kernels import Floats

_TASK_VALUES = 2**23

Ranks: TypeAlias = NDArray[np.uint32]  # twice the rank, counted from 1, so that ties stay whole

_BLOCK = 2**14
_JACKKNIFE_RUNS, _JACKKNIFE_GROUPS = 4096, 32
_NOTHING_LEFT = 1e-12  # of a variance, after regression


@dataclass(frozen=True)
class _Ranked:
    screen: Screen
    kept: NDArray[np.bool_] | None  # None: every run
    ranks: Ranks


def prcc_indices(
    runs: Runs, columns: Sequence[OutputColumn], design: Design, request: Request, pool: Pool
) -> IndexEstimates:
    everything = Regression(_factor_ranks(runs, pool))
    regression, kept = everything, None
    step = max(_TASK_VALUES // runs.size, 1)
    batches = [columns[first : first + step] for first in range(0, len(columns), step)]
    screens, rows, counts = [], [], []
    for batch in in_order(pool.map(_rank_outputs, range(len(batches)), (runs, batches))):
        for output in batch:
            screens.append(output.screen)
            counts.append([len(output.ranks)])
            if output.screen.flagged and not request.drop_flagged:
                rows.append(np.full((4, len(design.names)), np.nan))
                continue
            if not np.array_equal(output.kept, kept):  # type: ignore[arg-type]
                kept = output.kept
                regression = everything if kept is None else everything.among(kept)
            rows.append(regression.inference(output.ranks, request.confidence))
    value, low, high, p_value = np.stack(rows, axis=1)
    samples = np.array(counts)
    converged = ((high - low) / 2 <= request.precision) & (samples >= len(design.names) + FEWEST_TO_CONVERGE)
    constant = [name for name, varies in zip(design.names, everything.varies, strict=True) if not varies]
    note = f"Constant up to round-off, and so without a PRCC: {', '.join(constant)}."
    estimates = {"prcc": BoundedIndex(value, low, high, converged)}
    findings = IndexEstimates(design.names, screens, estimates, {"prcc_p_value": p_value})
    return dataclasses.replace(findings, notes=(note,), blank=~everything.varies) if constant else findings


def _factor_ranks(runs: Runs, pool: Pool) -> Ranks:
    table = np.empty((len(runs.factors), runs.size), np.uint32)
    for name, column in pool.map(_rank_factor, runs.factors, runs):
        table[runs.factors.index(name)] = column
    return table


def _rank_factor(runs: Runs, name: str) -> Ranks:
    """A factor's ranks. Ranking would blow round-off up into a full spread, so that counts as ties."""
    values = runs.factor(name)
    return ranks(np.zeros(len(values)) if is_constant(values) else values)


def _rank_outputs(shared: tuple[Runs, Sequence[Sequence[OutputColumn]]], batch: int) -> list[_Ranked]:
    runs, batches = shared
    ranked = []
    for series in runs.read(batches[batch], 0, runs.size):
        screen, kept = screened(series, 1)
        ranked.append(_Ranked(screen, None if isinstance(kept, slice) else kept, ranks(series.values[kept])))
    return ranked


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
