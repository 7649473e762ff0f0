"""Reduces the runs of a Saltelli or Morris design to moments, in memory that does not grow with n.

Blocks follow from the design alone and are merged in order, so chunks and workers change no bit.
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
from sweep.sensitivity.moments import Moments
from sweep.sensitivity.outputs import OutputColumn
from sweep.sensitivity.runs import ColumnValues, Runs
from sweep.sensitivity.screening import Screen, screened
from sweep_kernels import Floats

Result = TypeVar("Result")
# From the numbers of some sample groups, and their values with one row a group: centre, scale and sums.
Summing = Callable[[NDArray[np.int64], Floats], tuple[Floats, Floats, Floats]]

_BLOCK_RUNS = 2**15
_TASK_RUNS = 2**20
_TASK_VALUES = 2**22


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
            sums = job.summing(samples[block][clean], values[block][clean])
        yield sums
