"""A run that leaves a tape, and the same run backwards for the costates.

Where the time of an event or a switch follows the inputs, the objective's derivative by that time is the
fall in the Hamiltonian λ·f across it. The implicit function theorem passes that on to the states and inputs
of the surface that was met (Corner, Sandu and Sandu, 2020, Adjoint sensitivity analysis of hybrid multibody
dynamical systems). The derivative by the time is carried as one more costate until then.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sweep_kernels.arrays.pulling_back import pull_back
from sweep_kernels.codegen.builder import Number
from sweep_kernels.ode.gradient.rules import IS_LATE, Rule, RuledProblem
from sweep_kernels.ode.gradient.samples import Samples
from sweep_kernels.ode.gradient.segments import START, SmoothRates, like
from sweep_kernels.ode.gradient.steps import Frozen, Steps, Watcher
from sweep_kernels.ode.gradient.tape import Layout, Tape, Vectors
from sweep_kernels.simulation.problem import END, ROW, TIME_COUNT, TIMES, WORK_LIMIT
from sweep_kernels.simulation.state_space.base import Vector, positions_read
from sweep_kernels.simulation.time_switches import Segment, resolution
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, walk, where
from sweep_kernels.symbolic.functions import entry, equal, larger
from sweep_kernels.symbolic.indexing import is_zero, size_of


class AdjointRun:
    """Emits one run forwards, and then backwards. Each `forward` is retraced by one `backward`.

    Args:
        vectors: Of a kernel for `ruled.problem`.
        ruled: The problem.
        smooth: Its rates within a segment.
        parameters: The symbols and arrays to differentiate by, besides the states.
        times: Those of the readings, and the end of the run.
        first_step: The step to try first, as a fraction of the run.

    Attributes:
        y: The states.
        costates: The derivatives of the objective by the states, the parameters and last the time.
    """

    def __init__(
        self,
        vectors: Vectors,
        ruled: RuledProblem,
        smooth: SmoothRates,
        parameters: Layout = (),
        times: Sequence[float] = (),
        first_step: float = 1e-3,
    ) -> None:
        self._ruled, self._smooth, self._problem, self._times = ruled, smooth, ruled.problem, times
        self._space, self._build, self._vectors, problem = (
            vectors.space,
            vectors.build,
            vectors,
            ruled.problem,
        )
        self.tape = Tape(vectors)
        self.y = vectors.variable("y", problem.size, vectors.values(problem.initial, {}, {}).__getitem__)
        self._samples = Samples(vectors, ruled, len(times), self.y)
        self.steps = Steps(vectors, self.tape, problem, smooth, self._samples, self.y, first_step)
        self._sources = (*problem.states, *parameters, problem.time)
        self._by_time = size_of(self._sources) - 1
        self.costates = vectors.variable("costate", size_of(self._sources))
        self._has_late_events = IS_LATE in walk(one.guard for one in ruled.events)

    def forward(self, stop: Expr) -> None:
        """Runs on to `stop`, with the events at either end."""
        is_running = self._build.variable("running", ONE)
        with self.tape.loop(is_running.get):
            self._arrive()
            is_running.set(self.steps.clock.get() < stop)
            with self.tape.branch(is_running.get()):
                self._cover_segment(stop)

    def objective(self) -> Expr:
        """Makes the readings, and gives the objective, or NaN in a lane that has not reached the end."""
        if self._ruled.readings:
            self._make_readings()
        value = self._at([self._ruled.objective], END, self.y)[0]
        return where((self.steps.clock.get() >= END) & self.tape.has_room(), value, NAN)

    def has_dipped(self) -> Expr:
        """Whether a state went below 0, or the outcome is missing as a mean did. Call `objective` first.

        Steps do not follow an outbreak that has died out, so its incidence may be a hair below 0. That must
        not cost the gradient, and an ordinary run can tell whether it is real.
        """
        return self.steps.has_dipped.get() | self._at([self._ruled.is_missing], END, self.y)[0]

    @contextlib.contextmanager
    def turning_back(self) -> Iterator[None]:
        """Encloses the way back, which a full tape skips. The costates begin as those at the end."""
        with self._build.repeat(self.tape.has_room()):
            self._build.comment("Backwards")
            seed = self._vectors.made(1, lambda i: ONE)
            self._pull([self._ruled.objective], seed, {self._problem.time: END}, self.y)
            if self._ruled.readings:
                self._undo_readings()
            yield

    def backward(self, watcher: Watcher | None = None) -> None:
        with self.tape.unwound():
            with self.tape.retraced():
                self._undo_segment(watcher)
            self._undo_arrival()

    def undo_initial_state(self) -> None:
        """Adds to the parameters' costates what reaches them through the states at time 0."""
        weights = self._vectors.made(self._problem.size, self.costates.__getitem__)
        self._pull(self._problem.initial, weights, {}, self.y)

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
            self.costates[position] = self.costates[position] + changes[k]

    def _save(self, roots: Sequence[Expr]) -> None:
        """Tapes the states that these expressions read."""
        self.tape.push_vector(self.y, positions_read(self._problem.states, roots))

    def _saved(self, roots: Sequence[Expr]) -> Vector:
        return self.tape.pop_vector(self._problem.size, positions_read(self._problem.states, roots))

    def _apply(self, rule: Rule, numbers: Mapping[Expr, Expr]) -> None:
        self._save(rule.values)
        values = self._vectors.values(rule.values, numbers, {self._problem.states: self.y})
        for k, position in self._vectors.places(self._problem.states, rule.targets):
            self.y[position] = values[k]

    def _undo(self, rule: Rule, numbers: Mapping[Expr, Expr]) -> None:
        states, weights = self._saved(rule.values), self._vectors.blank(size_of(rule.targets))
        for k, position in self._vectors.places(self._problem.states, rule.targets):
            weights[k], self.costates[position] = self.costates[position], ZERO
        self._pull(rule.values, weights, numbers, states)

    def _arrive(self) -> None:
        """The events at the present time, with the samples that fall on it."""
        self._settle(ZERO)
        if self._ruled.readings:
            self.tape.push([self._samples.row.get()])
            self._samples.take_at(self.steps.clock.get())
        if self._has_late_events:
            self._settle(ONE)

    def _undo_arrival(self) -> None:
        if self._has_late_events:
            self._unsettle()
        if self._ruled.readings:
            self._samples.give_back(self.tape.pop(1)[0], self.costates)
        self._unsettle()

    def _settle(self, is_late: Expr) -> None:
        """Applies the first rule whose guard holds, until none does."""
        events, tape, clock, work = self._ruled.events, self.tape, self.steps.clock, self.steps.work
        if not events:
            return
        time, chosen = clock.get(), self._build.variable("chosen", ZERO)

        def finds_one() -> Expr:
            guards = self._at(
                [one.guard for one in events], time + resolution(time), self.y, {IS_LATE: is_late}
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
        with self.tape.unwound():
            chosen, time = self.tape.pop(2)
            for number, rule in reversed(list(enumerate(self._ruled.events))):
                with self._build.when(equal(chosen, number + 1)):
                    self._undo(rule, {self._problem.time: time})

    def _frozen(self, start: Expr, states: Vector) -> Frozen:
        values = self._at(self._smooth.values, start, states, {START: start})
        if isinstance(values, list):  # or each branch that reads them would work them out again
            self._build.keep("coefficient", values)
        return Frozen(start, values)

    def _cover_segment(self, latest: Expr) -> None:
        problem, smooth, steps, y = self._problem, self._smooth, self.steps, self.y
        start = steps.clock.get()
        segment = Segment(problem, [*problem.rates, *self._ruled.guards], start, self._space.current(y))
        stop = larger(segment.end(self._space, latest, steps.work), start + resolution(start))
        frozen, sides = self._frozen(start, y), self._at(smooth.side_values, start, y, {START: start})
        held = self._vectors.made(problem.size, y.__getitem__, positions_read(problem.states, smooth.values))
        steps.forward(frozen, sides, where(stop + resolution(stop) < latest, stop, latest))
        if smooth.boundaries:
            self._note_boundary(frozen, sides)
        self.tape.push_vector(held, positions_read(problem.states, smooth.values))
        self.tape.push([start])

    def _note_boundary(self, frozen: Frozen, sides: Vector) -> None:
        """Tapes the rates at the segment's end, and how its time follows each switch value."""
        smooth, vectors, time = self._smooth, self._vectors, self.steps.clock.get()
        rates = self.steps.rates(frozen, time, self.y)
        levels = [one.switch_value for one in smooth.boundaries]
        numbers = {self._problem.time: time, START: frozen.start}
        known = {self._problem.states: self.y, smooth.sides: sides, smooth.velocities: rates}
        is_met = vectors.values([one.is_met for one in smooth.boundaries], numbers, known)
        slopes = vectors.values([one.slope for one in smooth.boundaries], numbers, known)
        # Surfaces that are met together are taken to be one, so the first stands for all.
        weights, is_open = vectors.variable("weight", size_of(levels)), self._build.variable("open", ONE)
        for k in vectors.each(size_of(levels)):
            weights[k] = where(is_met[k] & is_open.get(), -1 / slopes[k], 0)
            is_open.set(is_open.get() & ~is_met[k])
        self._save(levels)
        self.tape.push_vector(weights, size_of(levels))
        self.tape.push_vector(rates, smooth.problem.size)
        self.tape.push([time])

    def _hamiltonian(self, rates: Vector) -> Expr:
        size = self._smooth.problem.size
        return self._vectors.reduce(Expr.__add__, ZERO, size, lambda i: self.costates[i] * rates[i])

    def _undo_segment(self, watcher: Watcher | None) -> None:
        smooth, tape, vectors = self._smooth, self.tape, self._vectors
        (start,), states = tape.pop(1), self._saved(smooth.values)
        if smooth.boundaries:
            levels = [one.switch_value for one in smooth.boundaries]
            (time,), rates = tape.pop(1), tape.pop_vector(smooth.problem.size)
            by_time = self.costates[self._by_time] + self._hamiltonian(rates)
            shares = tape.pop_vector(size_of(levels))
            weights = vectors.made(size_of(levels), lambda k: shares[k] * by_time)
            numbers = {self._problem.time: time, START: start}
            self._pull(levels, weights, numbers, self._saved(levels), sparse_weights=True)
        frozen, gathered = self._frozen(start, states), vectors.variable("gathered", size_of(smooth.values))
        first_rates = self.steps.backward(frozen, self.costates, gathered, watcher)
        if smooth.boundaries:
            self.costates[self._by_time] = -self._hamiltonian(first_rates)
        self._pull(smooth.values, gathered, {START: start}, states, sparse_weights=True)

    def _own_rows(self, rule: Rule) -> tuple[Vector, Vector]:
        """For each of the times, whether a reading falls on it, and how many of its own came before."""
        is_due = np.isin(self._times, rule.times or ()).astype(np.int64)
        return self._build.table(is_due), self._build.table(np.cumsum(is_due) - is_due)

    def _make_readings(self) -> None:
        build = self._build
        with build.repeat(TIME_COUNT) as row:
            build.break_unless(self.tape.has_room())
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
            self._samples.replace(row, self.costates)
