"""The check: a run that also carries a coarse solution, whose gap to the fine one estimates the error.

The coarse solution takes one step for each two, from the same start to the end of the run (Richardson's rule).
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from sweep_kernels.ode.dense_output import Ends, Interpolant
from sweep_kernels.ode.events.crossing_defect import defect_crossing
from sweep_kernels.ode.events.switching_surfaces import rates_crossing
from sweep_kernels.ode.problem import JUDGED_COUNT, Problem
from sweep_kernels.ode.run import Recording, Run, Solution
from sweep_kernels.ode.state_space.base import Computed, Moment, Position, StateSpace, filled
from sweep_kernels.symbolic.expr import ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, equal, larger, maximum
from sweep_kernels.symbolic.indexing import size_of

# Richardson's rule holds only for solutions that stay close. Two that part by this share of a state's
# size may meet again by chance, or on the same wrong equilibrium.
_LARGEST_DRIFT = 0.05


class CoarseSolution(Solution):
    """The solution that checks. Where the rates have switching surfaces, it keeps its last step's slopes."""

    scaled_slopes: Ends

    @property
    def looks_inside_steps(self) -> bool:
        return bool(self.observers or self.has_surfaces)

    @property
    def has_surfaces(self) -> bool:
        return bool(self.space.problem.surfaces(self.space.problem.rates))

    def accept(self, problem: Problem, step: Interpolant) -> None:
        if self.has_surfaces:
            first, last = map(self.space.snapshot, step.scaled_slopes)
            self.scaled_slopes = first, last
        super().accept(problem, step)

    def push_aside(self, problem: Problem, stride: Interpolant) -> None:
        """Moves by more than the error of a stride that meets a switching surface.

        There both solutions often make the same error, and so show none. The equations carry the doubt on.
        """
        space, sides = self.space, [surface.side for surface in problem.surfaces(problem.rates)]
        happens, push = (defect_crossing if problem.in_memory else rates_crossing)(space, problem, stride)
        with space.build.when(happens):
            time, fine = stride.stop
            here, there = (
                space.at(sides, stride.stop),
                space.at(sides, Moment(time, Computed(lambda i: fine[i] + push[i]))),
            )
            # A push back over the surface would be undone.
            backwards = space.reduce(Expr.__or__, ZERO, size_of(sides), lambda k: differ(here[k], there[k]))
            states = space.current(self.states)
            space.assign(self.states, Computed(lambda i: states[i] + where(backwards, -push[i], push[i])))


class CheckedRun(Run):
    """Its kernel has one more output, `gaps`: the distance of each of `values` from the coarse solution."""

    def __init__(self, space: StateSpace, recording: Recording) -> None:
        super().__init__(space, recording)
        self.coarse = CoarseSolution(self.kept, recording.observers, is_stored=False)
        self.solutions.append(self.coarse)
        self._gaps = self.build.output_array("gaps")
        self._drift = space.carried("drift", space.size, filled(ZERO))

    @contextlib.contextmanager
    def stride(self, problem: Problem, time: Expr, length: Expr) -> Iterator[None]:
        space, is_pushed = self.space, self.coarse.has_surfaces and bool(problem.surfaces(problem.rates))
        with super().stride(problem, time, length):
            before = space.snapshot(self.fine.states) if is_pushed else self.fine.states
            yield
            if is_pushed:
                ends = before, space.current(self.fine.states)
                self.coarse.push_aside(problem, Interpolant(time, length, ends, self.coarse.scaled_slopes))
            self._note_drift()

    def visit(self, problem: Problem, time: Expr) -> None:
        self._note_drift()
        super().visit(problem, time)

    def record(self, row: Expr, time: Expr, reached: Expr) -> None:
        super().record(row, time, reached)
        fine, coarse = (self.kept.parts(self.space.problem, one.at(time)) for one in self.solutions)
        for slot in self.kept:
            self._gaps[row * len(self.kept) + slot.row] = abs(slot.of(fine) - slot.of(coarse))

    def error(self, richardson_factor: float) -> Expr:
        space, ranges = self.space, self.ranges
        drift = space.reduce(maximum, ZERO, space.size, lambda i: _share(self._drift[i], ranges.magnitude(i)))
        error = self.build.variable("error", where(drift > _LARGEST_DRIFT, drift, 0))

        def judge(gap: Expr, value: Expr, position: Position, factor: float) -> None:
            error.set(maximum(error.get(), _share(gap, abs(value) + ranges.floor(position)) * (1 / factor)))

        with self.build.repeat(JUDGED_COUNT) as row:
            for slot in self.kept:
                place = row * len(self.kept) + slot.row
                judge(self._gaps[place], self._values[place], slot.position, richardson_factor)
        for fine, coarse in zip(self.fine.observers, self.coarse.observers, strict=True):
            for (value, position, largest), other in fine.compare(coarse):
                judge(abs(value - other), value, position, min(richardson_factor, largest))
        return error.get()

    def _note_drift(self) -> None:
        fine, coarse = (self.space.current(solution.states) for solution in self.solutions)
        for i in self.space.each(self.space.size):
            self._drift[i] = larger(abs(fine[i] - coarse[i]), self._drift[i])


def _share(gap: Expr, size: Expr) -> Expr:
    return where(equal(gap, 0), 0, gap / size)
