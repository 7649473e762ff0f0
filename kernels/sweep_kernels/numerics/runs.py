"""Sparse linear algebra as data: lists of strided sums of products, carried out by one small kernel.

The kernel is the same for every matrix, so nothing is compiled for a model's size or structure. It works on
slots: numbered places that each hold one number for each point. A run is one instruction, which updates
evenly spaced slots.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats, Indices
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.symbolic.functions import equal

# One row for each run: for k < length, slot[target + k*step] += slot[factor + k*step] * slot[source + k*step]
Runs: TypeAlias = NDArray[np.int64]
ACTION, LENGTH, TARGET, FACTOR, SOURCE, TARGET_STEP, FACTOR_STEP, SOURCE_STEP = range(8)
PLUS_ONE, MINUS_ONE = 0, 1  # slots that hold these numbers

_CACHE_LINE = 64


class _Action(enum.IntEnum):
    DOT = 0  # the target's step is 0
    SPREAD = 1
    CLEAR = 2
    INVERT = 3


def _rows(*columns: Any) -> Runs:
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 8).astype(np.int64, copy=False)


def products(
    target: Any, factor: Any, source: Any, length: Any = 1, steps: Iterable[Any] = (0, 0, 0)
) -> Runs:
    """Runs that add factor times source to target. The arguments broadcast."""
    steps = list(steps)
    return _rows(np.not_equal(steps[0], 0), length, target, factor, source, *steps)


def cleared(first: Any, length: Any) -> Runs:
    """Runs that set slots to 0."""
    return _rows(_Action.CLEAR, length, first, 0, 0, 1, 0, 0)


def negated_inverses(target: Any, source: Any) -> Runs:
    """Runs that set target to -1/source."""
    return _rows(_Action.INVERT, 1, target, 0, source, 0, 0, 0)


def joined(parts: Iterable[Runs]) -> Runs:
    return np.concatenate([np.empty((0, 8), np.int64), *parts])


def merged(runs: Runs) -> Runs:
    """The same work in fewer runs: single products that follow one another in even steps become one."""
    is_single = (runs[:, ACTION] <= _Action.SPREAD) & (runs[:, LENGTH] == 1)
    steps = np.diff(runs[:, TARGET:TARGET_STEP], axis=0)
    follows = np.zeros(len(runs), dtype=bool)
    follows[1:-1] = is_single[:-2] & is_single[1:-1] & is_single[2:] & (steps[:-1] == steps[1:]).all(axis=1)
    firsts = np.flatnonzero(~follows)
    result, lengths = runs[firsts], np.diff(firsts, append=len(runs))
    long = lengths > 1
    result[long, ACTION], result[long, LENGTH] = _Action.SPREAD, lengths[long]
    result[long, TARGET_STEP:] = steps[firsts[long]]
    return result


def transposed(runs: Runs, offset: int) -> Runs:
    """The transpose of a linear map of the sources. It works on slots `offset` further on."""
    _, length, target, factor, source, *steps = runs[::-1].T
    return products(source + offset, factor, target + offset, length, steps[::-1])


def by_factors(runs: Runs, offset: int) -> Runs:
    """Runs that give the gradient by each factor, `offset` slots on, after the map and its transpose."""
    _, length, target, factor, source, *steps = runs[runs[:, FACTOR] > MINUS_ONE].T
    return products(factor + offset, target + offset, source, length, (steps[1], steps[0], steps[2]))


def ranges(lengths: Indices) -> tuple[Indices, Indices]:
    """Ranges of these lengths, one after another: the number of the range, and the place within it."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]


class Slots:
    """Hands out the numbers of slots."""

    def __init__(self) -> None:
        self.count = MINUS_ONE + 1

    def take(self, count: int) -> int:
        """The first of `count` new slots."""
        self.count += count
        return self.count - count


class SlotMemory:
    """The slots of some points, all 0 at first. `points` chooses some by number, in rising order."""

    def __init__(self, slots: int, count: int) -> None:
        self._code = runs_kernel().compile()
        self._lanes = lanes = self._code.lanes
        self._all = np.arange(count)
        size = -(-count // lanes) * slots * lanes
        memory = np.zeros(size + _CACHE_LINE // 8)
        skip = -memory.ctypes.data % _CACHE_LINE // 8
        self._data = memory[skip : skip + size].reshape(-1, slots, lanes)
        self._data[:, PLUS_ONE], self._data[:, MINUS_ONE] = 1, -1

    def write(self, first: int, values: Floats, points: Indices | None = None) -> None:
        """Sets consecutive slots to `values`, over (point, slot). One row serves all points."""
        span = slice(first, first + values.shape[1])
        if points is None and len(values) == 1:
            self._data[:, span] = values.T
        else:
            groups, lanes = np.divmod(self._all if points is None else points, self._lanes)
            self._data[groups, span, lanes] = values

    def read(self, first: int, count: int, points: Indices | None = None) -> Floats:
        groups, lanes = np.divmod(self._all if points is None else points, self._lanes)
        return np.ascontiguousarray(self._data[groups, first : first + count, lanes])

    def run(self, runs: Runs, points: Indices | None = None, repeats: int = 1) -> None:
        """Carries out the runs, for the chosen points and any that share their vectors."""
        groups = np.arange(len(self._data)) if points is None else np.unique(points // self._lanes)
        plan = np.array([len(groups), repeats, len(runs), *(groups * self._data.shape[1])], dtype=np.int64)
        runs = np.ascontiguousarray(runs, np.int64)
        frame = [plan.ctypes.data, plan.size, 1, runs.ctypes.data, runs.size, 1]
        frame += [self._data.ctypes.data, self._data.size // self._lanes, self._lanes]
        self._code.function(np.array(frame, dtype=np.int64), self._lanes)


@functools.cache
def runs_kernel() -> Kernel:
    build = Builder("Sparse linear algebra", flush_subnormals=True)
    plan, runs = build.table(np.zeros(4, np.int64)), build.table(np.zeros(8, np.int64))
    memory = build.scratch(1)
    with build.repeat(plan[0]) as group:
        slots = memory.from_row(plan[group + 3])
        with build.repeat(plan[1]), build.repeat(plan[2]) as row:
            action, length, target, factor, source, *steps = runs.read(8 * row, 8)
            with build.when(equal(action, _Action.DOT)), build.unmasked():
                total = build.variable("total", slots[target])
                with build.repeat(length, rolled=True) as k:
                    total.set(total.get() + slots[factor + k * steps[1]] * slots[source + k * steps[2]])
                slots[target] = total.get()
            with build.when(action > _Action.DOT), build.unmasked():
                with build.when(equal(action, _Action.SPREAD)), build.unmasked():  # noqa: SIM117
                    with build.repeat(length, rolled=True) as k:
                        product = slots[factor + k * steps[1]] * slots[source + k * steps[2]]
                        slots[target + k * steps[0]] = slots[target + k * steps[0]] + product
                with build.when(equal(action, _Action.CLEAR)), build.unmasked(), build.repeat(length) as k:
                    slots[target + k] = 0
                with build.when(equal(action, _Action.INVERT)), build.unmasked():
                    slots[target] = -1 / slots[source]
    return build.finish()
