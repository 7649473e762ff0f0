"""Lets one run go on from where another ended, with the error estimate unbroken.

The check solution is handed over with the stored one, so the errors of the first run are carried through the
second by the equations, like its own. Each point hands over one row of numbers:

    states | signed error of each state | largest magnitude of each quantity | what the observers hold
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep_kernels.array_types import Floats
from sweep_kernels.ode.run import Run
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import MutableVector
from sweep_kernels.symbolic.expr import ZERO, symbol, table, where
from sweep_kernels.symbolic.functions import entry, equal
from sweep_kernels.symbolic.indexing import size_of

_ROWS = table("(handed over)")  # of all points, one after another
_ROW_START = symbol("(start of the point's row)")


@dataclass(frozen=True)
class Handover:
    """The end of a run. Each array has a row for each point. A state that is NaN takes its initial value."""

    states: Floats
    errors: Floats
    magnitudes: Floats  # of the states, and then of the observed values
    observers: Floats

    @classmethod
    def of(cls, problem: Problem, outputs: dict[str, Floats]) -> Handover:
        """The handover among the outputs of a kernel whose recording `hands_over`."""
        ends = np.cumsum([problem.size, problem.size, size_of(problem.quantities)])
        return cls(*np.split(np.ascontiguousarray(outputs["handover"].T), ends, axis=1))

    def inputs(self) -> dict[str, Any]:
        """The inputs of a kernel whose recording `takes_over`."""
        rows = np.concatenate([self.states, self.errors, self.magnitudes, self.observers], axis=1)
        starts = np.arange(len(rows), dtype=np.float64) * rows.shape[1]
        return {_ROWS.value: _Whole(rows.ravel()), _ROW_START.value: starts}


@dataclass(frozen=True)
class _Whole:
    """A table among the inputs. An array would be taken for one value a point, and cut with the points."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return self.values


def take_over(run: Run) -> None:
    """Starts each new point from its row. The observers follow on only if the run starts after time 0."""
    space, size = run.space, run.space.size
    quantities = size_of(space.problem.quantities)
    with run.build.when(run.build.fresh):
        for i in space.each(size):
            state, error = entry(_ROWS, _ROW_START + i), entry(_ROWS, _ROW_START + size + i)
            for solution, factor in zip(run.solutions, (0, run.richardson_factor), strict=False):
                own = state + factor * error if factor else state
                solution.states[i] = where(equal(state, state), own, solution.states[i])
        for i in space.each(quantities):
            run.ranges.note_one(i, entry(_ROWS, _ROW_START + 2 * size + i))
        if space.problem.start is not ZERO:
            for first, length, vector in _observed(run):
                for i in space.each(length):
                    vector[i] = entry(_ROWS, _ROW_START + first + i)


def hand_over(run: Run) -> None:
    """Writes the output `handover`. Without a check the errors are 0."""
    space, size = run.space, run.space.size
    quantities, parts = size_of(space.problem.quantities), list(_observed(run))
    row = run.build.output_array("handover", 2 * size + quantities + sum(part[1] for part in parts))
    fine, coarse = space.current(run.fine.states), space.current(run.solutions[-1].states)
    (scale,) = run.build.keep("scale", [run.margin() * (1 / run.richardson_factor)])
    for i in space.each(size):
        row[i], row[size + i] = fine[i], scale * (coarse[i] - fine[i])
    for i in space.each(quantities):
        row[2 * size + i] = run.ranges.magnitude(i)
    for first, length, vector in parts:
        for i in space.each(length):
            row[first + i] = vector[i]


def _observed(run: Run) -> Iterator[tuple[int, int, MutableVector]]:
    """Each vector of each observer, after its place in a row and its length."""
    first = 2 * run.space.size + size_of(run.space.problem.quantities)
    for solution in run.solutions:
        for observer in solution.observers:
            for length, vector in observer.carried():
                yield first, length, vector
                first += length
