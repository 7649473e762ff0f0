"""The kernel of a gradient: a run that leaves a tape, and the same run backwards.

Where the time of an event or a switch follows the inputs, the objective's derivative by that time is the
fall in the Hamiltonian λ·f across it. The implicit function theorem passes that on to the states and inputs
of the surface that was met (Corner, Sandu and Sandu, 2020, Adjoint sensitivity analysis of hybrid multibody
dynamical systems). The derivative by the time is carried as one more costate until then.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sweep_kernels.arrays.pulling_back import pull_back
from sweep_kernels.codegen.builder import Number
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.gradient.rules import IS_LATE, Rule, RuledProblem
from sweep_kernels.ode.gradient.samples import Samples
from sweep_kernels.ode.gradient.segments import START, SmoothRates, like
from sweep_kernels.ode.gradient.steps import Frozen, Steps
from sweep_kernels.ode.gradient.tape import Layout, Tape, Vectors
from sweep_kernels.ode.integrator import state_space
from sweep_kernels.simulation.problem import END, ROW, TIME_COUNT, TIMES, WORK_LIMIT
from sweep_kernels.simulation.state_space.base import Vector, positions_read
from sweep_kernels.simulation.time_switches import Segment, resolution
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, walk, where
from sweep_kernels.symbolic.functions import entry, equal, larger
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import is_zero, size_of


class GradientKernel(NamedTuple):
    """A kernel whose tape is yet to be sized, and the rows that the tape needs beyond its capacity.

    Its outputs are the objective's `value`, its `gradient` by each element of the parameters, the estimated
    absolute `error` of the value, the `work` done, whether a state has `dipped` below 0, and whether the tape
    was `full`. The value is NaN in a lane that gave up.
    """

    kernel: Kernel
    slack: int


def gradient_kernel(
    ruled: RuledProblem, smooth: SmoothRates, parameters: Layout, times: Sequence[float]
) -> GradientKernel:
    """The kernel for a problem whose readings fall on `times`, the last of which ends the run."""
    return _Writer(ruled, smooth, parameters, times).finish()


class _Writer:
    def __init__(
        self, ruled: RuledProblem, smooth: SmoothRates, parameters: Layout, times: Sequence[float]
    ) -> None:
        self._ruled, self._smooth, self._problem, self._times = ruled, smooth, ruled.problem, times
        problem = ruled.problem
        self._space = state_space("Finds an outcome and its gradient, by the adjoint method.", problem)
        self._build, self._vectors = self._space.build, Vectors(self._space)
        self._tape = Tape(self._vectors)
        self._y = self._vectors.variable(
            "y", problem.size, self._vectors.values(problem.initial, {}, {}).__getitem__
        )
        self._samples = Samples(self._vectors, ruled, len(times), self._y)
        self._steps = Steps(self._vectors, self._tape, problem, smooth, self._samples, self._y)
        self._sources = (*problem.states, *parameters, problem.time)
        self._by_time = size_of(self._sources) - 1
        self._costates = self._vectors.variable("costate", size_of(self._sources))
        self._has_late_events = IS_LATE in walk(one.guard for one in ruled.events)

    def finish(self) -> GradientKernel:
        build, tape, steps, problem = self._build, self._tape, self._steps, self._problem
        is_running = build.variable("running", ONE)
        with tape.loop(is_running.get):
            self._arrive()
            is_running.set(steps.clock.get() < END)
            with tape.branch(is_running.get()):
                self._cover_segment()
        self._make_readings()
        value = self._at([self._ruled.objective], END, self._y)[0]
        build.output("value", [where(steps.clock.get() >= END, value, NAN)])
        build.output("full", [~tape.has_room()])
        with build.repeat(tape.has_room()):
            build.comment("Backwards")
            self._pull(
                [self._ruled.objective], self._vectors.made(1, lambda i: ONE), {problem.time: END}, self._y
            )
            self._undo_readings()
            with tape.unwound():
                with tape.retraced():
                    self._undo_segment()
                self._undo_arrival()
            self._pull(
                problem.initial, self._vectors.made(problem.size, self._costates.__getitem__), {}, self._y
            )
        gradient = build.output_array("gradient", self._by_time - problem.size)
        for k, position in self._vectors.numbered(range(problem.size, self._by_time)):
            gradient[k] = self._costates[position]
        for name, result in (("error", steps.error), ("work", steps.work), ("dipped", steps.has_dipped)):
            build.output(name, [result.get()])
        return GradientKernel(build.finish(), tape.slack)

    def _at(
        self, roots: Sequence[Expr], time: Expr, states: Vector, more: Mapping[Expr, Expr] | None = None
    ) -> Vector:
        return self._vectors.values(
            roots, {self._problem.time: time, **(more or {})}, {self._problem.states: states}
        )

    def _pull(
        self,
        roots: Sequence[Expr],
        weights: Vector,
        numbers: Mapping[Expr, Expr],
        states: Vector,
        *,
        sparse_weights: bool = False,
    ) -> None:
        """Adds the derivatives of the weighted roots to the costates."""
        layout = tuple(like(root, f"(weight {n})") for n, root in enumerate(roots))
        pulled = pull_back(roots, layout, self._sources, sparse_weights=sparse_weights)
        live = {x: change for x, change in zip(self._sources, pulled, strict=True) if not is_zero(change)}
        changes = self._vectors.values(
            list(live.values()), numbers, {self._problem.states: states, layout: weights}
        )
        for k, position in self._vectors.places(self._sources, list(live)):
            self._costates[position] = self._costates[position] + changes[k]

    def _save(self, roots: Sequence[Expr]) -> None:
        """Tapes the states that these expressions read."""
        self._tape.push_vector(self._y, positions_read(self._problem.states, roots))

    def _saved(self, roots: Sequence[Expr]) -> Vector:
        return self._tape.pop_vector(self._problem.size, positions_read(self._problem.states, roots))

    def _apply(self, rule: Rule, numbers: Mapping[Expr, Expr]) -> None:
        self._save(rule.values)
        values = self._vectors.values(rule.values, numbers, {self._problem.states: self._y})
        for k, position in self._vectors.places(self._problem.states, rule.targets):
            self._y[position] = values[k]

    def _undo(self, rule: Rule, numbers: Mapping[Expr, Expr]) -> None:
        states, weights = (
            self._saved(rule.values),
            self._vectors.made(size_of(rule.targets), lambda k: ZERO, ()),
        )
        for k, position in self._vectors.places(self._problem.states, rule.targets):
            weights[k], self._costates[position] = self._costates[position], ZERO
        self._pull(rule.values, weights, numbers, states)

    def _arrive(self) -> None:
        """The events at the present time, with the samples that fall on it."""
        self._settle(ZERO)
        self._tape.push([self._samples.row.get()])
        self._samples.take_at(self._steps.clock.get())
        if self._has_late_events:
            self._settle(ONE)

    def _undo_arrival(self) -> None:
        if self._has_late_events:
            self._unsettle()
        self._samples.give_back(self._tape.pop(1)[0], self._costates)
        self._unsettle()

    def _settle(self, is_late: Expr) -> None:
        """Applies the first rule whose guard holds, until none does."""
        events, tape, clock, work = self._ruled.events, self._tape, self._steps.clock, self._steps.work
        if not events:
            return
        time, chosen = clock.get(), self._build.variable("chosen", ZERO)

        def finds_one() -> Expr:
            guards = self._at(
                [one.guard for one in events], time + resolution(time), self._y, {IS_LATE: is_late}
            )
            first = ZERO
            for number in reversed(range(len(events))):
                first = where(guards[number], number + 1, first)
            chosen.set(first)
            return (first > 0) & (clock.get() >= 0)

        with tape.loop(finds_one):
            for number, rule in enumerate(events):
                with self._build.when(equal(chosen.get(), number + 1)):
                    self._apply(rule, {self._problem.time: time})
            tape.push([chosen.get(), time])
            work.set(work.get() + 1)
            clock.set(where(work.get() < WORK_LIMIT, time, NAN))

    def _unsettle(self) -> None:
        if not self._ruled.events:
            return
        with self._tape.unwound():
            chosen, time = self._tape.pop(2)
            for number, rule in reversed(list(enumerate(self._ruled.events))):
                with self._build.when(equal(chosen, number + 1)):
                    self._undo(rule, {self._problem.time: time})

    def _frozen(self, start: Expr, states: Vector) -> Frozen:
        values = self._at(self._smooth.values, start, states, {START: start})
        if isinstance(
            values, list
        ):  # so that they are worked out here, and not in each branch that reads them
            self._build.keep("coefficient", values)
        return Frozen(start, values)

    def _cover_segment(self) -> None:
        problem, smooth, steps, y = self._problem, self._smooth, self._steps, self._y
        start = steps.clock.get()
        roots = substitute([*problem.rates, *(one.guard for one in self._ruled.events)], {IS_LATE: ONE})
        segment = Segment(problem, roots, start, self._space.current(y))
        stop = larger(segment.end(self._space, END, steps.work), start + resolution(start))
        frozen, sides = self._frozen(start, y), self._at(smooth.side_values, start, y, {START: start})
        held = self._vectors.made(problem.size, y.__getitem__, positions_read(problem.states, smooth.values))
        steps.forward(frozen, sides, where(stop + resolution(stop) < END, stop, END))
        if smooth.boundaries:
            self._note_boundary(frozen, sides)
        self._tape.push_vector(held, positions_read(problem.states, smooth.values))
        self._tape.push([start])

    def _note_boundary(self, frozen: Frozen, sides: Vector) -> None:
        """Tapes the rates at the segment's end, and how its time follows each switch value."""
        smooth, vectors, time = self._smooth, self._vectors, self._steps.clock.get()
        rates, levels = (
            self._steps.rates(frozen, time, self._y),
            [one.switch_value for one in smooth.boundaries],
        )
        numbers = {self._problem.time: time, START: frozen.start}
        known = {self._problem.states: self._y, smooth.sides: sides, smooth.velocities: rates}
        is_met = vectors.values([one.is_met for one in smooth.boundaries], numbers, known)
        slopes = vectors.values([one.slope for one in smooth.boundaries], numbers, known)
        # Surfaces that are met together are taken to be one, so the first stands for all.
        weights, is_open = vectors.variable("weight", size_of(levels)), self._build.variable("open", ONE)
        for k in vectors.each(size_of(levels)):
            weights[k] = where(is_met[k] & is_open.get(), -1 / slopes[k], 0)
            is_open.set(is_open.get() & ~is_met[k])
        self._save(levels)
        self._tape.push_vector(weights, size_of(levels))
        self._tape.push_vector(rates, smooth.problem.size)
        self._tape.push([time])

    def _hamiltonian(self, rates: Vector) -> Expr:
        size = self._smooth.problem.size
        return self._vectors.reduce(Expr.__add__, ZERO, size, lambda i: self._costates[i] * rates[i])

    def _undo_segment(self) -> None:
        smooth, tape, vectors = self._smooth, self._tape, self._vectors
        (start,), states = tape.pop(1), self._saved(smooth.values)
        if smooth.boundaries:
            levels = [one.switch_value for one in smooth.boundaries]
            (time,), rates = tape.pop(1), tape.pop_vector(smooth.problem.size)
            by_time, shares = (
                self._costates[self._by_time] + self._hamiltonian(rates),
                tape.pop_vector(size_of(levels)),
            )
            weights = vectors.made(size_of(levels), lambda k: shares[k] * by_time)
            numbers = {self._problem.time: time, START: start}
            self._pull(levels, weights, numbers, self._saved(levels), sparse_weights=True)
        frozen, gathered = self._frozen(start, states), vectors.variable("gathered", size_of(smooth.values))
        first_rates = self._steps.backward(frozen, self._costates, gathered)
        if smooth.boundaries:
            self._costates[self._by_time] = -self._hamiltonian(first_rates)
        self._pull(smooth.values, gathered, {START: start}, states, sparse_weights=True)

    def _own_rows(self, rule: Rule) -> tuple[Vector, Vector]:
        """For each of the times, whether a reading falls on it, and how many of its own came before."""
        is_due = np.isin(self._times, rule.times or ()).astype(np.int64)
        return self._build.table(is_due), self._build.table(np.cumsum(is_due) - is_due)

    def _make_readings(self) -> None:
        build = self._build
        with build.repeat(TIME_COUNT) as row:
            build.break_unless(self._tape.has_room())
            self._samples.restore(row)
            for rule in self._ruled.readings:
                is_due, passed = self._own_rows(rule)
                with build.repeat(is_due[row]):  # unlike a branch, a loop lets constants move out of it
                    self._apply(rule, {self._problem.time: entry(TIMES, row), ROW: passed[row]})

    def _undo_readings(self) -> None:
        build = self._build
        last = build.variable("last", TIME_COUNT - 1, Number.SHARED).get()
        with build.repeat(TIME_COUNT) as turn:
            row = last - turn
            for rule in reversed(self._ruled.readings):
                is_due, passed = self._own_rows(rule)
                with build.repeat(is_due[row]):
                    self._undo(rule, {self._problem.time: entry(TIMES, row), ROW: passed[row]})
            self._samples.replace(row, self._costates)
