"""The solutions that a kernel carries, what it notes along the way, and its verdict on them.

To check a solution, a coarse one takes one step for each two of its steps, from the same start to the
end of the run. Their gap estimates the global error (Richardson's rule).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from sweep_kernels.codegen.builder import Builder, Variables
from sweep_kernels.ode.levels import crosses, rates_crossing
from sweep_kernels.ode.peaks import Peaks, TimedPeaks
from sweep_kernels.ode.problem import FLOORS, JUDGED_COUNT, TINY, Problem
from sweep_kernels.ode.span import Span
from sweep_kernels.symbolic.expr import INF, NAN, ZERO, Expr, where
from sweep_kernels.symbolic.functions import (
    all_of,
    any_of,
    entry,
    equal,
    is_finite,
    larger,
    maximum,
    smaller,
)

FLOOR_SHARE = 1e-6
# Richardson's rule holds only for solutions that stay close. Two that part by this share of a state's
# size may meet again by chance, or on the same wrong equilibrium.
_LARGEST_DRIFT = 0.05
# An interpolated peak near the end of a step is only of second order in that step.
_PEAK_GAIN = 3


@dataclass(frozen=True)
class Solution:
    states: Variables
    peaks: Peaks | None

    def accept(self, problem: Problem, step: Span) -> None:
        if self.peaks is not None:
            self.peaks.cross(problem, step)
        self.states.set(step.states[1])


def _push_over_level(build: Builder, problem: Problem, coarse: Variables, stride: Span) -> None:
    """Over a jump or kink in the rates, both solutions often make the same error, and so show none.

    The coarse one is therefore pushed by more than that error, and the equations carry the doubt forward.
    """
    happens, push = rates_crossing(build, problem, stride)
    with build.when(happens):
        # A push back over the level would be undone.
        pushed = stride.stop[0], list(map(Expr.__add__, stride.stop[1], push))
        backwards = crosses(problem, problem.levels(problem.rates), pushed, stride.stop)
        coarse.set([state + where(backwards, -by, by) for state, by in zip(coarse.get(), push, strict=True)])


class Solutions:
    def __init__(self, build: Builder, problem: Problem, *, checked: bool, peaks: bool) -> None:
        self._build = build
        self._problem = problem
        self._size = size = len(problem.quantities)
        self._timed_peaks = TimedPeaks(build, size) if peaks else None
        self.fine = Solution(build.variables("y", problem.initial), self._timed_peaks)
        self.coarse = None
        self._values = build.output_array("values")
        # In memory, since they are seldom needed and would crowd the registers.
        self._lowest, self._highest = build.scratch(size), build.scratch(size)
        self._lowest.write(0, [INF] * size)
        self._highest.write(0, [-INF] * size)
        if checked:
            self.coarse = Solution(
                build.variables("coarse", problem.initial), Peaks(build, size) if peaks else None
            )
            self._gaps = build.output_array("gaps")
            self._drift = build.variables("drift", [ZERO] * len(problem.states))

    @property
    def all(self) -> list[Solution]:
        return [self.fine] if self.coarse is None else [self.fine, self.coarse]

    def note_range(self, problem: Problem, time: Expr) -> None:
        for i, value in enumerate(problem.at(problem.quantities, time, self.fine.states.get())):
            self._lowest[i] = smaller(value, self._lowest[i])
            self._highest[i] = larger(value, self._highest[i])

    def _note_dips(self, problem: Problem) -> None:
        """No value below zero is missed, however seldom the whole range is noted."""
        states = dict(zip(problem.states, self.fine.states.get(), strict=True))
        with self._build.when(_least([states[x] for x in problem.moving if x not in problem.signed]) < 0):
            for i, value in enumerate(states.values()):
                self._lowest[i] = smaller(value, self._lowest[i])

    def _note_drift(self) -> None:
        if self.coarse is not None:
            gaps = [abs(a - b) for a, b in zip(self.fine.states.get(), self.coarse.states.get(), strict=True)]
            self._drift.set(list(map(larger, gaps, self._drift.get())))

    def finish_stride(self, problem: Problem, stride: Span) -> None:
        """Called once both solutions are through a stride, which is given as the fine one took it."""
        if self.coarse is not None and problem.levels(problem.rates):
            _push_over_level(self._build, problem, self.coarse.states, stride)
        self._note_drift()
        self._note_dips(problem)

    def visit(self, problem: Problem, time: Expr) -> None:
        """Takes in values that no step led to: at the start, and after a jump or switch."""
        self.note_range(problem, time)
        self._note_drift()
        for solution in self.all:
            if solution.peaks is not None:
                values = problem.at(problem.quantities, time, solution.states.get())
                solution.peaks.visit([time] * self._size, values)

    def record(self, row: Expr, time: Expr, reached: Expr) -> None:
        problem = self._problem
        self.visit(problem, time)
        fine, *coarse = (problem.at(problem.quantities, time, s.states.get()) for s in self.all)
        self._values.write(row * self._size, [where(reached, value, NAN) for value in fine])
        for values in coarse:
            self._gaps.write(row * self._size, [abs(a - b) for a, b in zip(fine, values, strict=True)])

    def conclude(self, reached: Expr, gain: float) -> None:
        """Writes the verdict. `gain` is how many times the gap exceeds the fine solution's error."""
        build, problem = self._build, self._problem
        build.comment("The verdict")
        states = self.fine.states.get()
        lowest, highest = self._lowest.read(0, self._size), self._highest.read(0, self._size)
        sizes = [larger(larger(high, -low), 0) for low, high in zip(lowest, highest, strict=True)]
        given = [entry(FLOORS, i) for i in range(self._size)]
        floors = [where(g >= 0, g, FLOOR_SHARE * size) for g, size in zip(given, sizes, strict=True)]
        whole = reached & all_of(map(is_finite, states))
        finite = build.variable("finite", whole)
        error = build.variable("error", self._drift_error(sizes))
        with build.repeat(JUDGED_COUNT) as row:
            values = self._values.read(row * self._size, self._size)
            finite.set(finite.get() & all_of(map(is_finite, values)))
            if self.coarse is not None:
                gaps = self._gaps.read(row * self._size, self._size)
                error.set(maximum(error.get(), _worst(gaps, values, floors) * (1 / gain)))
        if self._timed_peaks is not None:
            heights = self._timed_peaks.heights.get()
            finite.set(finite.get() & all_of(map(is_finite, heights)))
            build.output("peak", [where(whole, height, NAN) for height in heights])
            build.output("peak_time", [where(whole, time, NAN) for time in self._timed_peaks.times()])
            if self.coarse is not None and self.coarse.peaks is not None:
                gaps = [abs(a - b) for a, b in zip(heights, self.coarse.peaks.heights.get(), strict=True)]
                error.set(maximum(error.get(), _worst(gaps, heights, floors) * (1 / min(gain, _PEAK_GAIN))))
        unsigned = [i for i, state in enumerate(problem.states) if state not in problem.signed]
        moving = [i for i, rate in enumerate(problem.rates) if rate is not ZERO]
        recovered = any_of((lowest[i] > 0) & (lowest[i] < TINY) & (states[i] > TINY**0.5) for i in moving)
        build.output("error", [where(recovered, INF, error.get())])
        build.output("finite", [finite.get()])
        build.output("negative", [any_of(lowest[i] < -floors[i] for i in unsigned)])
        build.output("faded", [any_of((sizes[i] > 0) & (abs(states[i]) < TINY) for i in moving)])

    def _drift_error(self, sizes: Sequence[Expr]) -> Expr:
        if self.coarse is None:
            return ZERO
        drift = self._drift.get()
        worst = _worst(drift, sizes[: len(drift)], [ZERO] * len(drift))
        return where(worst > _LARGEST_DRIFT, worst, 0)


def _least(values: Sequence[Expr]) -> Expr:
    """In pairs, since a chain would be as slow as its length."""
    if len(values) < 2:
        return values[0] if values else INF
    half = len(values) // 2
    return smaller(_least(values[:half]), _least(values[half:]))


def _worst(gaps: Sequence[Expr], values: Sequence[Expr], floors: Sequence[Expr]) -> Expr:
    triples = zip(gaps, values, floors, strict=True)
    return functools.reduce(maximum, (where(equal(g, 0), 0, g / (abs(v) + f)) for g, v, f in triples), ZERO)
