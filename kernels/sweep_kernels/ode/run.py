"""A solution being carried from start to end, with what is recorded of it and the verdict on it."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.events.watch import Watch
from sweep_kernels.ode.observers.base import Kept, Observer
from sweep_kernels.ode.observers.ranges import Ranges
from sweep_kernels.ode.steppers.base import StepRequest
from sweep_kernels.simulation.problem import END, JUDGED_COUNT, TINY, WORK_LIMIT, Problem
from sweep_kernels.simulation.state_space.base import Moment, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import is_finite, maximum

# A state slides along a switching surface if this many short steps in a row meet one.
_SLIDING_STEPS = 64
_SLIDING_FRACTION = 1e-4  # of the run: a short step


@dataclass(frozen=True)
class Recording:
    """What is wanted of a run."""

    kept: tuple[int, ...]  # the positions of the quantities that are stored and judged, rising
    observers: tuple[type[Observer], ...] = ()
    checked: bool = True
    has_trajectory: bool = False  # whether times before the end are worth reading from within steps
    takes_over: bool = False  # whether it starts from another run's `Handover`
    hands_over: bool = False
    is_lone: bool = False  # whether the study has just one point


class Solution:
    """One set of states, and the observers that follow it."""

    def __init__(self, kept: Kept, observers: Sequence[type[Observer]], *, is_stored: bool) -> None:
        self.space = space = kept.space
        self.states = space.carried(
            "y" if is_stored else "coarse", space.size, space.constants(space.problem.initial)
        )
        self.observers = [observer(kept, is_stored=is_stored) for observer in observers]

    @property
    def looks_inside_steps(self) -> bool:
        return bool(self.observers or self.space.problem.watched)

    def watched(self, problem: Problem) -> tuple[Expr, ...]:
        """The observed expressions that are followed between recorded times."""
        return problem.observed if self.observers else ()

    def at(self, time: Expr) -> Moment:
        """The states as they are now, which is at `time`."""
        return Moment(time, self.space.current(self.states))

    def request(self, time: Expr, length: Expr) -> StepRequest:
        """The request for a step that is sure to be accepted."""
        into = self.states if self.space.build.active is ONE and not self.looks_inside_steps else None
        return StepRequest(time, length, self.at(time).states, self.looks_inside_steps, into)

    def accept(self, problem: Problem, step: Interpolant) -> None:
        for observer in self.observers:
            observer.follow(problem, step)
        self.space.assign(self.states, step.stop.states)


class Run:
    """A run without a check. Its kernel's outputs, beside those of the observers:

    values    each kept quantity at each time, NaN from where the method gave up (the caller sizes it)
    error     the estimate for the worst judged value; 0 without a check
    finite    1 if the run reached its end, and the states and all judged values are finite
    negative  1 if a state that is not signed fell below minus its floor
    faded     1 if a state ended in underflow; only then does `last` hold the final states
    work      adaptive steps and switches
    sliding   1 if the run stopped on a switching surface; only where the rates have one
    """

    def __init__(self, space: StateSpace, recording: Recording, richardson_factor: float = 1) -> None:
        self.space, self.build = space, space.build
        self.recording, self.richardson_factor = recording, richardson_factor
        self.kept = Kept(space, recording.kept)
        self.fine = Solution(self.kept, recording.observers, is_stored=True)
        self.solutions = [self.fine]
        self.ranges = Ranges(space)
        self.watch = Watch(space)
        self.work = Variable(self.build.carried("work", [0]))  # counted against WORK_LIMIT
        # An adaptive method's guess, kept from one segment to the next; negative until it has one.
        self.next_step = Variable(self.build.carried("step", [-1]))
        self._crossings = Variable(self.build.carried("crossings", [0]))
        self._can_slide = bool(space.problem.surfaces(space.problem.rates))
        self._values = self.build.output_array("values")

    @contextlib.contextmanager
    def macro_step(self, problem: Problem, time: Expr, length: Expr) -> Iterator[None]:
        """Encloses the steps that carry every solution over the same stretch of time."""
        yield
        self.ranges.note_dips(self.space.current(self.fine.states))

    def accept(self, solution: Solution, problem: Problem, step: Interpolant) -> None:
        """Takes a solution along a step, up to any watched surface. The fine solution must go first."""
        solution.accept(problem, self.watch.shortened(step, is_stored=solution is self.fine))

    def take_series(self, problem: Problem, steps: Sequence[Interpolant]) -> None:
        """Takes each solution along its Taylor step. No step may read the solutions' own states."""
        space, active = self.space, self.build.active
        if self.fine.looks_inside_steps:
            stops = space.together([step.states[1] for step in steps])
            for solution, step, stop in zip(self.solutions, steps, stops, strict=True):
                self.accept(solution, problem, dataclasses.replace(step, states=(step.states[0], stop)))
            return
        # One pass over the terms serves all solutions. Choosing a value is quicker than a masked store.
        with self.build.unmasked():
            for i in space.across(problem.moving_positions):
                values = [where(active, step.states[1][i], step.states[0][i]) for step in steps]
                for solution, value in zip(self.solutions, values, strict=True):
                    solution.states[i] = value

    def note_series(self, problem: Problem, time: Expr) -> None:
        """Takes in the states after a Taylor step. In a lane that took none, that changes nothing."""
        with self.build.unmasked():
            for i in self.space.across(problem.moving_positions):
                self._note_state(i)
        self.ranges.note_observed(problem, self.fine.at(time))

    def _note_state(self, position: Position) -> None:
        self.ranges.note_one(position, self.fine.states[position])

    def can_go_on(self) -> Expr:
        """False once an adaptive method has used up its steps, is caught on a surface, or was cut short."""
        return (self.work.get() < WORK_LIMIT) & ~self._is_sliding() & ~self.watch.has_cut

    def note_crossing(self, happens: Expr, length: Expr) -> None:
        """Counts the short steps in a row that meet a switching surface."""
        is_short = length < _SLIDING_FRACTION * END
        self._crossings.set(where(is_short, self._crossings.get() + happens, 0))

    def note_range(self, problem: Problem, time: Expr, *, fixed_steps: bool = True) -> None:
        """Takes in the states after one macro step or a few."""
        self.ranges.note(problem, self.fine.at(time))

    def visit(self, problem: Problem, time: Expr) -> None:
        """Takes in values that no step led to: at the start, and after a jump or switch."""
        self.ranges.note_dips(self.space.current(self.fine.states))
        self.ranges.note(problem, self.fine.at(time))
        for solution in self.solutions:
            for observer in solution.observers:
                observer.visit(problem, solution.at(time))

    def record(self, row: Expr, time: Expr, reached: Expr) -> None:
        """Stores the solutions as they stand, or NaN in the lanes that have not `reached` this time."""
        self.visit(self.space.problem, time)
        self.store(row, [solution.at(time) for solution in self.solutions], reached)

    def store(self, row: Expr, moments: Sequence[Moment], reached: Expr = ONE) -> Sequence[Vector]:
        """Writes one row of `values` from a moment of each solution. Gives the states and observed values."""
        parts = self.kept.parts(self.space.problem, moments[0])
        for slot in self.kept:
            self._values[row * len(self.kept) + slot.row] = where(reached, slot.of(parts), NAN)
        for slot in self.kept.observed():  # an incidence is highest just before it starts anew
            self.ranges.note_one(slot.position, slot.of(parts))
        return parts

    def conclude(self, reached: Expr, richardson_factor: float, other_error: Expr = ZERO) -> None:
        """Writes the verdict. `other_error` is that of whatever was judged elsewhere."""
        space, build, ranges = self.space, self.build, self.ranges
        problem, states = space.problem, space.current(self.fine.states)
        build.comment("The verdict")
        is_whole = reached & space.reduce(Expr.__and__, ONE, space.size, lambda i: is_finite(states[i]))
        for observer in self.fine.observers:
            observer.write(is_whole)

        def faded(i: Position) -> Expr:
            return (ranges.magnitude(i) > 0) & (abs(states[i]) < TINY)

        unsigned, moving = [i for i in range(space.size) if i not in problem.signed], problem.moving_positions
        has_faded = space.reduce(Expr.__or__, ZERO, moving, faded)
        negative = space.reduce(Expr.__or__, ZERO, unsigned, lambda i: ranges.lowest[i] < -ranges.floor(i))
        error = self.error(richardson_factor)
        build.output(
            "error", [self.margin() * (error if other_error is ZERO else maximum(error, other_error))]
        )
        build.output("finite", [is_whole & self._is_finite()])
        build.output("negative", [negative])
        build.output("faded", [has_faded])
        build.output("work", [self.work.get()])
        if self._can_slide:
            build.output("sliding", [self._is_sliding()])
        last = build.output_array("last", space.size)
        with build.when(has_faded):
            for i in space.each(space.size):
                last[i] = states[i]

    def error(self, richardson_factor: float) -> Expr:
        return ZERO

    def margin(self) -> Expr:
        """How many times its estimate the error is taken to be."""
        return ONE

    def _is_sliding(self) -> Expr:
        return self._crossings.get() >= _SLIDING_STEPS if self._can_slide else ZERO

    def _is_finite(self) -> Expr:
        finite = self.build.variable("finite", ONE)
        with self.build.repeat(JUDGED_COUNT * len(self.kept)) as row:
            finite.set(finite.get() & is_finite(self._values[row]))
        for observer in self.fine.observers:
            for estimate, _ in observer.compare(observer):
                finite.set(finite.get() & is_finite(estimate.value))
        return finite.get()
