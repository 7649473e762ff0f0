"""Triggers: events that happen when a condition turns true, by the rules of SBML Level 3.

A trigger is set off when its condition turns true, waits for its delay, and then makes its changes. Changes
that are due together are made in order of priority, and the conditions are read again after each.

The coarse solution would have met the condition a little earlier or later, by its lag. So it moves on by the
lag, takes the change, and moves back along the new rates. To first order that applies the saltation matrix
(di Bernardo and others, Piecewise-smooth Dynamical Systems), and keeps the error of an event's time in the
gap.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sweep_kernels.codegen.builder import Array, Variable
from sweep_kernels.ode.events.watch import Watch
from sweep_kernels.simulation.problem import END, WORK_LIMIT, Trigger
from sweep_kernels.simulation.schedule import make_changes, new_values
from sweep_kernels.simulation.state_space.base import Computed, Moment, MutableVector, StateSpace, Vector
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, const, where
from sweep_kernels.symbolic.functions import differ, equal, smaller
from sweep_kernels.symbolic.indexing import size_of

_MOST_AT_ONE_TIME = 10_000  # changes; a longer cascade counts as endless
# A condition that turns true again within this fraction of the time so far is chattering, or piling up.
_SHORTEST_INTERVAL = 1e-8
_SAME_TIME = 1e-12  # times within this fraction of the run count as one, and their order is not questioned
# If the work runs out with firings closer than this fraction of the run, the trigger gets the blame.
_BUSY_INTERVAL = 1e-5

# Delayed changes of one trigger; each takes memory in every lane, and more count as endless.
MOST_WAITING = 64
_DUE, _LAG, _VALUES = range(3)  # the rows of a slot


class Triggers:
    """The state of every trigger and latch, in each lane."""

    def __init__(self, space: StateSpace, watch: Watch, solutions: Sequence[MutableVector]) -> None:
        self._space, self._watch, self._solutions = space, watch, solutions
        self._triggers = triggers = space.problem.triggers
        build, count = space.build, len(triggers)
        self._held = build.carried("held", [const(not one.at_start) for one in triggers])
        self._turned = build.carried("turned", [-INF] * count)  # when each condition last turned true
        self._firings = build.carried("firings", [ZERO] * count)
        self._waiting = [WaitingChanges(space, one, len(solutions)) for one in triggers]
        self._last_change = build.carried("change", [-INF, ZERO])  # its time and lag
        self._interval = Variable(build.carried("interval", [INF]))  # before the last firing of any trigger
        self._broken = Variable(build.carried("broken", [ZERO]))
        self._endless = Variable(build.carried("endless", [ZERO]))

    @property
    def is_stuck(self) -> Expr:
        """Whether a trigger fires without end, or has had a delay that is negative or NaN."""
        return self._endless.get() | self._broken.get()

    def is_endless(self, work: Expr) -> Expr:
        """Whether a trigger fires without end, or so often that it has used up the work allowed."""
        return self._endless.get() | ((work >= WORK_LIMIT) & (self._interval.get() < _BUSY_INTERVAL * END))

    def next_time(self, latest: Expr) -> Expr:
        for waiting in self._waiting:
            latest = smaller(waiting.due, latest)
        return latest

    def compare_solutions(self, time: Expr, solutions: Sequence[MutableVector]) -> None:
        """Flags a point at which an event of the coarse solution may fall on the other side of this time."""
        if len(solutions) < 2:
            return
        problem, watch = self._space.problem, self._watch
        # Without changes, the order of things matters only at the end of the run.
        matters = bool(self._triggers) or not all(jump.is_reading for jump in problem.jumps)
        with self._space.build.when(ONE if matters else time >= END):
            watch.compare_sides(*(self._moment(states, time) for states in solutions))
            for when, lag in (self._last_change.get(), *((one.due, one.lag) for one in self._waiting)):
                apart = abs(time - when)
                watch.flag_grazing((apart > _SAME_TIME * END) & (apart < 2 * abs(lag)))

    def settle(self, time: Expr, *, late: bool) -> None:
        """Sets off the triggers whose conditions have turned, and makes the changes that are due."""
        build, lag = self._space.build, self._watch.lag
        for waiting in self._waiting:
            lag.set(where(waiting.due <= time + resolution(time), waiting.lag, lag.get()))
        self._move_check(time, lag.get())
        chosen = build.variable("chosen", -1)  # the trigger whose change was made last, from 1; or 0
        with build.repeat_while(lambda: differ(chosen.get(), 0) & ~self.is_stuck, _MOST_AT_ONE_TIME):
            self._read_conditions(time, is_arrival=chosen.get() < 0)
            chosen.set(self._most_urgent(time, late))
            for number, trigger in enumerate(self._triggers):
                with build.when(equal(chosen.get(), number + 1)):
                    self._change(trigger, self._waiting[number], time)
        self._endless.set(self._endless.get() | ((chosen.get() > 0) & ~self._broken.get()))
        self._move_check(time, -lag.get())
        self._watch.resume()

    def _moment(self, states: MutableVector, time: Expr) -> Moment:
        return Moment(time, self._space.current(states))

    def _moments(self, time: Expr) -> list[Moment]:
        """Each solution at its own time."""
        times = time, time + self._watch.lag.get()
        return [self._moment(states, own) for states, own in zip(self._solutions, times, strict=False)]

    def _move_check(self, time: Expr, length: Expr) -> None:
        """Moves the coarse solution on by `length`, in one Euler step."""
        space = self._space
        for states in self._solutions[1:]:
            with space.build.when(abs(length) > 0):
                now = self._moment(states, time)
                rates = space.at(space.problem.rates, now)
                space.assign(states, Computed(lambda i: now.states[i] + length * rates[i]))  # noqa: B023

    def _read_conditions(self, time: Expr, *, is_arrival: Expr) -> None:
        space, build = self._space, self._space.build
        truths = space.at(space.problem.conditions, self._moment(self._solutions[0], time))
        self._set_latches(truths, time)
        for number, trigger in enumerate(self._triggers):
            holds = differ(truths[number], 0)
            is_spent = self._firings[number] > 0 if trigger.once else ZERO
            with build.when(holds & ~self._held[number] & ~is_spent):
                self._set_off(number, time, is_arrival)
            self._held[number] = holds
            if not trigger.persistent:
                with build.only(~holds):
                    self._waiting[number].clear()

    def _set_latches(self, truths: Vector, time: Expr) -> None:
        problem, first = self._space.problem, len(self._triggers)
        times = [moment.time for moment in self._moments(time)]
        for latch in problem.latches:
            for k, position in self._space.numbered(problem.positions_of(latch.state)):
                holds = differ(truths[first + k], 0)
                is_first = holds & (self._solutions[0][position] < 0)
                for states, own in zip(self._solutions, times, strict=True):
                    states[position] = (
                        where(is_first, abs(own), states[position]) if latch.holds_time else holds
                    )
            first += size_of([latch.state])

    def _set_off(self, number: int, time: Expr, is_arrival: Expr) -> None:
        """Queues the change of one trigger.

        `is_arrival` is false if another change at this time turned the condition, which may rightly happen
        many times over.
        """
        space, trigger, moments = self._space, self._triggers[number], self._moments(time)
        delays = [ZERO if trigger.delay is None else space.at([trigger.delay], one)[0] for one in moments]
        values = (
            [new_values(space, trigger.changes, one) for one in moments]
            if trigger.values_from_trigger
            else []
        )
        lag = self._watch.lag.get() + (ZERO if delays[-1] is delays[0] else delays[-1] - delays[0])
        is_full = self._waiting[number].add(time + delays[0], lag, values)
        interval = time - self._turned[number]
        piles_up = (interval < _SHORTEST_INTERVAL * time) & (
            (is_arrival & self._watch.has_cut) | (interval > 0)
        )
        self._endless.set(self._endless.get() | is_full | piles_up)
        self._broken.set(self._broken.get() | ~(delays[0] >= 0))
        self._interval.set(interval)
        self._turned[number] = time
        self._firings[number] = self._firings[number] + 1

    def _most_urgent(self, time: Expr, late: bool) -> Expr:
        """The number, from 1, of the due trigger with the highest priority, or the first such; or else 0."""
        given = [-INF if one.priority is None else one.priority for one in self._triggers]
        priorities: Vector = given
        if any(one.priority is not None for one in self._triggers):
            priorities = self._space.at(given, self._moment(self._solutions[0], time))
        chosen, highest = ZERO, -INF
        for number, trigger in enumerate(self._triggers):
            is_due = (
                self._waiting[number].due <= time + resolution(time) if late or not trigger.late else ZERO
            )
            wins = is_due & (equal(chosen, 0) | (priorities[number] > highest))
            chosen, highest = where(wins, number + 1, chosen), where(wins, priorities[number], highest)
        return chosen

    def _change(self, trigger: Trigger, waiting: WaitingChanges, time: Expr) -> None:
        space, kept = self._space, waiting.take(len(self._solutions))
        for states, moment, early in zip(self._solutions, self._moments(time), kept, strict=True):
            values = early if trigger.values_from_trigger else new_values(space, trigger.changes, moment)
            make_changes(space, states, trigger.changes, values)
        self._last_change.set([time, self._watch.lag.get()])


class WaitingChanges:
    """The changes of one trigger that have been set off and are not yet made.

    Each has a slot in memory, with its time, the coarse solution's lag, and any values worked out in advance.
    """

    def __init__(self, space: StateSpace, trigger: Trigger, solutions: int) -> None:
        self._space, self._build = space, space.build
        self._size = size_of(state for state, _ in trigger.changes) if trigger.values_from_trigger else 0
        self._width = _VALUES + solutions * self._size
        self._depth = MOST_WAITING if trigger.delay is not None else 2
        self._rows = space.build.scratch(self._depth * self._width)
        self._used = Variable(space.build.carried("used", [ZERO]))  # no slot from this one on is taken
        self._next = space.build.carried("due", [INF, ZERO])

    @property
    def due(self) -> Expr:
        """The earliest time, or infinity."""
        return self._next[_DUE]

    @property
    def lag(self) -> Expr:
        return self._next[_LAG]

    def add(self, due: Expr, lag: Expr, values: Sequence[Vector]) -> Expr:
        """Takes a change, with each solution's values if they are kept. Gives whether there was no room."""
        build, used = self._build, self._used.get()
        homeless = build.variable("homeless", ONE)
        with build.repeat(where(build.active, smaller(used + 1, self._depth), 0)) as slot:
            rows = self._rows.from_row(slot * self._width)
            with build.when(homeless.get() & ((slot >= used) | equal(rows[_DUE], INF))):
                rows.write(0, [due, lag])
                for number, vector in enumerate(values):
                    for i in self._space.each(self._size):
                        rows[_VALUES + number * self._size + i] = vector[i]
                self._used.set(where(slot < used, used, slot + 1))
                homeless.set(0)
        with build.only(due < self.due):
            self._next.set([due, lag])
        return homeless.get()

    def take(self, solutions: int) -> list[Vector]:
        """Removes the earliest change, and gives each solution's kept values."""
        build, due = self._build, self.due
        taken, wanted = build.scratch(max(solutions * self._size, 1)), build.variable("wanted", ONE)
        self._next.set([INF, ZERO])
        for rows in self._slots():
            with build.when(wanted.get() & equal(rows[_DUE], due)):
                for i in self._space.each(solutions * self._size):
                    taken[i] = rows[_VALUES + i]
                rows[_DUE] = INF
                wanted.set(0)
            with build.only(rows[_DUE] < self.due):
                self._next.set(rows.read(0, 2))
        return [taken.from_row(number * self._size) for number in range(solutions)]

    def clear(self) -> None:
        self._used.set(0)
        self._next.set([INF, ZERO])

    def _slots(self) -> Iterator[Array]:
        build, used = self._build, self._used.get()
        with build.repeat(where(build.active, used, 0)) as slot, build.only(slot < used):
            yield self._rows.from_row(slot * self._width)
