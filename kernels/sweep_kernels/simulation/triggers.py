"""Triggers: events that happen when a condition turns true, by the rules of SBML Level 3.

A trigger is set off when its condition turns true, waits for its delay, and then makes its changes. Changes
that are due together are made in order of priority, and the conditions are read again after each.

The coarse solution would have met the condition a little earlier or later, by its lag. So it moves on by the
lag, takes the change, and moves back along the new rates. To first order that applies the saltation matrix
(di Bernardo and others, Piecewise-smooth Dynamical Systems), and keeps the error of an event's time in the
gap.

Triggers that follow the same rules are kept as one vector, so in memory one loop serves them all, and serves
every stratum of an array of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Protocol

from sweep_kernels.codegen.builder import Array, Variable
from sweep_kernels.simulation.problem import END, WORK_LIMIT, Trigger
from sweep_kernels.simulation.schedule import changed_positions, make_changes, new_values
from sweep_kernels.simulation.state_space.base import (
    Computed,
    Moment,
    MutableVector,
    Position,
    StateSpace,
    Vector,
    filled,
)
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, as_expr, const, where
from sweep_kernels.symbolic.functions import differ, equal, smaller
from sweep_kernels.symbolic.indexing import size_of, tabulate

_MOST_AT_ONE_TIME = 10_000  # changes, beyond one for each trigger; a longer cascade counts as endless
# A condition that turns true again within this fraction of the time so far is chattering, or piling up.
_SHORTEST_INTERVAL = 1e-8
_SAME_TIME = 1e-12  # times within this fraction of the run count as one, and their order is not questioned
# If the work runs out with firings closer than this fraction of the run, the trigger gets the blame.
_BUSY_INTERVAL = 1e-5

# Delayed changes of one trigger; each takes memory in every lane, and more count as endless.
MOST_WAITING = 64
_DUE, _LAG, _VALUES = range(3)  # the rows of a slot


class Crossings(Protocol):
    """How a simulation came to the time at which a condition turned. `ode/events/watch.py` has the terms."""

    lag: Variable

    @property
    def has_cut(self) -> Expr: ...

    def resume(self) -> None: ...

    def compare_sides(self, fine: Moment, coarse: Moment) -> None: ...

    def flag_grazing(self, is_unsure: Expr) -> None: ...


class Triggers:
    """The state of every trigger and latch, in each lane.

    Where the states `jump_at_random`, a condition may rightly turn true twice in any short time.
    """

    def __init__(
        self,
        space: StateSpace,
        watch: Crossings,
        solutions: Sequence[MutableVector],
        *,
        jump_at_random: bool = False,
    ) -> None:
        self._shortest_interval = 0 if jump_at_random else _SHORTEST_INTERVAL
        self._space, self._watch, self._solutions = space, watch, solutions
        self._triggers, build = space.problem.triggers, space.build
        self._count = size_of(one.condition for one in self._triggers)
        self._groups = list(_groups(space, len(solutions)))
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
        for group in self._groups:
            latest = smaller(self._space.reduce(smaller, INF, group.count, group.due.__getitem__), latest)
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
            for when, lag in itertools.chain([self._last_change.get()], self._waiting()):
                apart = abs(time - when)
                watch.flag_grazing((apart > _SAME_TIME * END) & (apart < 2 * abs(lag)))

    def settle(self, time: Expr, *, late: bool) -> None:
        """Sets off the triggers whose conditions have turned, and makes the changes that are due."""
        build, lag = self._space.build, self._watch.lag
        for due, own_lag in self._waiting():
            lag.set(where(due <= time + resolution(time), own_lag, lag.get()))
        self._move_check(time, lag.get())
        chosen = build.variable("chosen", -1)  # the trigger whose change was made last, from 1; or 0
        limit = _MOST_AT_ONE_TIME + self._count
        with build.repeat_while(lambda: differ(chosen.get(), 0) & ~self.is_stuck, limit):
            self._read_conditions(time, is_arrival=chosen.get() < 0)
            chosen.set(self._most_urgent(time, late))
            with build.when(chosen.get() > 0 if self._triggers else ZERO):
                for group in self._groups:
                    self._change(group, chosen.get() - (group.first + 1), time)
                self._last_change.set([time, lag.get()])
        self._endless.set(self._endless.get() | ((chosen.get() > 0) & ~self._broken.get()))
        self._move_check(time, -lag.get())
        self._watch.resume()

    def _waiting(self) -> Iterator[tuple[Expr, Expr]]:
        """The time and the lag of each trigger's next change."""
        for group in self._groups:
            for k in self._space.each(group.count):
                yield group.due[k], group.lag[k]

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
        for group in self._groups:
            for k in space.each(group.count):
                holds = differ(truths[group.first + k], 0)
                is_spent = group.turned[k] > -INF if group.rules.once else ZERO
                with build.when(holds & ~group.held[k] & ~is_spent):
                    self._set_off(group, k, time, is_arrival)
                group.held[k] = holds
                if not group.rules.persistent:
                    with build.only(~holds):
                        group.clear(k)

    def _set_latches(self, truths: Vector, time: Expr) -> None:
        space, problem = self._space, self._space.problem
        times = [moment.time for moment in self._moments(time)]
        latched = [(i, one.holds_time) for one in problem.latches for i in problem.positions_of(one.state)]
        for holds_time in (False, True):
            positions = [i for i, kind in latched if kind == holds_time]
            numbers = [number for number, (_, kind) in enumerate(latched, self._count) if kind == holds_time]
            if not positions:
                continue
            truth_of = space.lookup(numbers)
            for k, position in space.numbered(positions):
                holds = differ(truths[truth_of[k]], 0)
                is_first = holds & (self._solutions[0][position] < 0)
                for states, own in zip(self._solutions, times, strict=True):
                    states[position] = where(is_first, abs(own), states[position]) if holds_time else holds

    def _set_off(self, group: _Group, k: Position, time: Expr, is_arrival: Expr) -> None:
        """Queues the change of one trigger.

        `is_arrival` is false if another change at this time turned the condition, which may rightly happen
        many times over.
        """
        space, rules, moments = self._space, group.rules, self._moments(time)
        given = [one.delay for one in group.triggers if one.delay is not None]
        delays = [space.at(given, one)[k] if given else ZERO for one in moments]
        values = [new_values(space, rules.changes, one, k) for one in moments if rules.values_from_trigger]
        lag = self._watch.lag.get() + where(equal(delays[-1], delays[0]), 0, delays[-1] - delays[0])
        is_full = group.add(k, time + delays[0], lag, values)
        interval = time - group.turned[k]
        piles_up = (interval < self._shortest_interval * time) & (
            (is_arrival & self._watch.has_cut) | (interval > 0)
        )
        self._endless.set(self._endless.get() | is_full | piles_up)
        self._broken.set(self._broken.get() | ~(delays[0] >= 0))
        self._interval.set(interval)
        group.turned[k] = time

    def _most_urgent(self, time: Expr, late: bool) -> Expr:
        """The number, from 1, of the due trigger with the highest priority, or the first such; or else 0."""
        space, priorities = self._space, filled(-INF)
        if any(one.priority is not None for one in self._triggers):
            priorities = space.at(
                list(map(_priority, self._triggers)), self._moment(self._solutions[0], time)
            )
        best = space.build.variables("urgent", [ZERO, -INF])
        for group in (one for one in self._groups if late or not one.rules.late):
            for k in space.each(group.count):
                (chosen, highest), priority = best.get(), priorities[group.first + k]
                wins = (group.due[k] <= time + resolution(time)) & (equal(chosen, 0) | (priority > highest))
                best.set([where(wins, group.first + 1 + k, chosen), where(wins, priority, highest)])
        return best[0]

    def _change(self, group: _Group, chosen: Expr, time: Expr) -> None:
        """Makes the change of the group's trigger with this number, in the lanes where it has such a one."""
        space, build = self._space, self._space.build
        for k in space.each(group.count):
            with build.when(equal(chosen, k)):
                group.take(k, self._solutions)
        first = 0
        for trigger in () if group.rules.values_from_trigger else group.triggers:
            count = size_of([trigger.condition])
            with build.when((chosen >= first) & (chosen < first + count)):
                for states, moment in zip(self._solutions, self._moments(time), strict=True):
                    values = new_values(space, trigger.changes, moment, chosen - first)
                    make_changes(space, states, trigger.changes, values)
            first += count


def _priority(trigger: Trigger) -> Expr:
    axes = trigger.condition.args[1:] if trigger.condition.op == "tabulate" else ()
    return tabulate(-INF, *axes) if trigger.priority is None else trigger.priority


def _groups(space: StateSpace, solutions: int) -> Iterator[_Group]:
    """The triggers in their order, with neighbours together that follow the same rules and keep no values."""

    def rules(numbered: tuple[int, Trigger]) -> object:
        number, one = numbered
        flags = one.once, one.at_start, one.persistent, one.late, one.delay is None
        return number if one.values_from_trigger else flags

    first = 0
    for _, alike in itertools.groupby(enumerate(space.problem.triggers), rules):
        yield (group := _Group(space, [trigger for _, trigger in alike], first, solutions))
        first += group.count


class _Group:
    """Triggers with the same `rules`, and their changes that have been set off and are not yet made.

    They are counted through their strata, and `first` is the number of the first among all triggers. Each
    waiting change has a slot in memory, with its time, the coarse solution's lag, and any values worked out
    in advance. These vectors have an entry for each trigger:

    held      whether its condition held when it was last read
    turned    when the condition last turned true, or minus infinity
    due, lag  those of its earliest waiting change; it is due at infinity if there is none
    """

    def __init__(self, space: StateSpace, triggers: Sequence[Trigger], first: int, solutions: int) -> None:
        self._space, self._build, self.triggers, self.first = space, space.build, triggers, first
        self.rules, self.count = triggers[0], size_of(one.condition for one in triggers)
        self.held = space.carried("held", self.count, filled(const(not self.rules.at_start)))
        self.turned = space.carried("turned", self.count, filled(-INF))
        self.due = space.carried("due", self.count, filled(INF))
        self.lag = space.carried("lag", self.count, filled(ZERO))
        self._used = space.carried("used", self.count, filled(ZERO))  # no slot from this one on is taken
        self._size = 0  # of the values that are kept for one solution
        if self.rules.values_from_trigger:
            positions = changed_positions(space.problem, self.rules.changes)
            sets = self.rules.sets or [range(len(positions))] * self.count
            self._size = max(map(len, sets))
            padded = [place for places in sets for place in (*places, *[0] * (self._size - len(places)))]
            self._sizes, self._places = space.lookup(list(map(len, sets))), space.lookup(padded)
            self._positions = space.lookup([positions[place] for place in padded])
        self._width = _VALUES + solutions * self._size
        self._depth = MOST_WAITING if self.rules.delay is not None else 2
        self._rows = space.build.scratch(self.count * self._depth * self._width)

    def add(self, k: Position, due: Expr, lag: Expr, values: Sequence[Vector]) -> Expr:
        """Takes a change, with each solution's values if they are kept. Gives whether there was no room."""
        build, used = self._build, self._used[k]
        homeless = build.variable("homeless", ONE)
        with build.repeat(where(build.active, smaller(used + 1, self._depth), 0)) as slot:
            rows = self._slot(k, slot)
            with build.when(homeless.get() & ((slot >= used) | equal(rows[_DUE], INF))):
                rows.write(0, [due, lag])
                for number, vector in enumerate(values):
                    for i in self._space.each(self._size):
                        rows[_VALUES + number * self._size + i] = vector[self._places[k * self._size + i]]
                self._used[k] = where(slot < used, used, slot + 1)
                homeless.set(0)
        with build.only(due < self.due[k]):
            self.due[k], self.lag[k] = due, lag
        return homeless.get()

    def take(self, k: Position, solutions: Sequence[MutableVector]) -> None:
        """Removes the earliest change, and gives the solutions any values that were kept for them."""
        build, due, used = self._build, self.due[k], self._used[k]
        wanted = build.variable("wanted", ONE)
        self.due[k], self.lag[k] = INF, ZERO
        with build.repeat(where(build.active, used, 0)) as slot, build.only(slot < used):
            rows = self._slot(k, slot)
            with build.when(wanted.get() & equal(rows[_DUE], due)):
                for i in self._space.each(self._size):
                    with build.only(as_expr(i) < self._sizes[k]):
                        for number, states in enumerate(solutions):
                            states[self._positions[k * self._size + i]] = rows[
                                _VALUES + number * self._size + i
                            ]
                rows[_DUE] = INF
                wanted.set(0)
            with build.only(rows[_DUE] < self.due[k]):
                self.due[k], self.lag[k] = rows[_DUE], rows[_LAG]

    def clear(self, k: Position) -> None:
        self._used[k], self.due[k], self.lag[k] = ZERO, INF, ZERO

    def _slot(self, k: Position, slot: Expr) -> Array:
        return self._rows.from_row((k * self._depth + slot) * self._width)
