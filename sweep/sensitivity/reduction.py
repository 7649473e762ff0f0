"""Reduces the runs of a Saltelli or Morris design to moments, in memory that does not grow with n.

Blocks follow from the design alone and are merged in order, so chunks and workers change no bit.

Every estimator here is a function of the means of five terms of a sample group: 1, s, q, u and v.
If the output is shifted by d, then s becomes s + d, q becomes q + 2ds + d^2, u becomes u + dv, and v
stays. So sums taken about one centre give those about another. Morris's method needs the first three.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from sweep.engine.pool import Pool
from sweep.sensitivity.estimates import Screen, screened
from sweep.sensitivity.runs import ColumnValues, OutputColumn, Runs
from sweep_kernels import Floats

ONE, S, Q, U, V = range(5)
_DEGREES = np.array([0, 1, 2, 2, 1])
_TINY = np.finfo(np.float64).tiny

Result = TypeVar("Result")
# From the numbers of some sample groups, and their values and any variances between replicates with one row a
# group: centre, scale and sums.
Summing = Callable[[NDArray[np.int64], Floats, Floats | None], tuple[Floats, Floats, Floats]]

_BLOCK_RUNS = 2**15
_TASK_RUNS = 2**20
_TASK_VALUES = 2**22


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


@dataclass(frozen=True)
class _Reduction:
    runs: Runs
    columns: Sequence[OutputColumn]
    width: int
    summing: Summing

    @property
    def block(self) -> int:
        return max(_BLOCK_RUNS // self.width, 1) * self.width

    @property
    def span(self) -> int:
        return max(min(_TASK_RUNS, _TASK_VALUES // len(self.columns)) // self.block, 1) * self.block


def reduce_groups(
    runs: Runs, columns: Sequence[OutputColumn], width: int, summing: Summing, pool: Pool
) -> tuple[Moments, list[Screen]]:
    """The moments and the screens of the columns. The moments leave out groups that hold a flagged run."""
    job = _Reduction(runs, columns, width, summing)
    tasks = in_order(pool.map(_reduce_span, range(-(-runs.size // job.span)), job))
    blocks, screens = next(tasks)
    moments = functools.reduce(operator.add, blocks)
    for blocks, more in tasks:
        moments = functools.reduce(operator.add, blocks, moments)
        screens = [left + right for left, right in zip(screens, more, strict=True)]
    return moments, screens


def in_order(results: Iterable[tuple[int, Result]]) -> Iterator[Result]:
    waiting: dict[int, Result] = {}
    turn = 0
    for number, result in results:
        waiting[number] = result
        while turn in waiting:
            yield waiting.pop(turn)
            turn += 1


def _reduce_span(job: _Reduction, task: int) -> tuple[list[Moments], list[Screen]]:
    start, stop = task * job.span, min((task + 1) * job.span, job.runs.size)
    sums, screens = [], []
    for series in job.runs.read(job.columns, start, stop):
        screen, kept = screened(series, job.width)
        screens.append(screen)
        sums.append(list(_block_sums(job, series, kept)))
    return [Moments.joined(list(block)) for block in zip(*sums, strict=True)], screens


def _block_sums(
    job: _Reduction, series: ColumnValues, kept: NDArray[np.bool_] | slice
) -> Iterator[tuple[Floats, Floats, Floats]]:
    values = series.values.reshape(-1, job.width)
    samples = np.arange(len(values)) + series.start // job.width
    step = job.block // job.width
    for first in range(0, len(values), step):
        block = slice(first, first + step)
        clean = kept if isinstance(kept, slice) else kept[block]
        with np.errstate(over="ignore", invalid="ignore"):
            variances = (
                None if series.variances is None else series.variances.reshape(-1, job.width)[block][clean]
            )
            sums = job.summing(samples[block][clean], values[block][clean], variances)
        yield sums
