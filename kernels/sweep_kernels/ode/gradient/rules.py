"""Events as guarded changes of the state, which is the form that can be differentiated.

All that an event remembers becomes a state: how often a jump has happened, whether a condition held, and when
a delayed change is due. What happens at one time is then a chain of plain functions of the state. The first
rule whose guard holds is applied, until none does. This is a system with resets, as in Hiskens and Pai (2000,
Trajectory sensitivity analysis of hybrid systems), and it keeps the order of `Schedule` and `Triggers`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.arrays.system import axes_of, flat_position
from sweep_kernels.simulation.adjoint import zeros_like
from sweep_kernels.simulation.problem import ROW, STRATUM, Jump, Latch, Problem, Trigger
from sweep_kernels.simulation.pruning import states_read
from sweep_kernels.simulation.schedule import due_time, passed_before_start
from sweep_kernels.simulation.state_space.base import renamed
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, const, symbol, table, walk, where
from sweep_kernels.symbolic.functions import all_of, differ, entry, floor
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import element, is_zero, shape_of, size_of, sum_over, tabulate

IS_LATE = symbol("(is late)")  # in a guard: whether the readings at this time have been made
_MOST_STRATA = 64  # each adds its own code to the kernel
Changes = tuple[tuple[Expr, Expr], ...]  # states, with their new values
_NEVER = const(1e300)  # finite, so that differences of times are too


class NoGradient(Exception):
    """Its text is a sentence that says why a problem cannot be differentiated."""


class Rule(NamedTuple):
    """Where `guard` holds, some states take new values. A reading is due at its `times` instead."""

    guard: Expr
    changes: Changes
    times: tuple[float, ...] | None = None

    @property
    def targets(self) -> tuple[Expr, ...]:
        return tuple(state for state, _ in self.changes)

    @property
    def values(self) -> tuple[Expr, ...]:
        return tuple(value for _, value in self.changes)


class RuledProblem(NamedTuple):
    """A problem with no events of its own, whose moving states come first; and what replaces the events."""

    problem: Problem
    events: tuple[Rule, ...]
    readings: tuple[Rule, ...]
    objective: Expr
    is_missing: Expr  # where the outcome would be NaN in place of the objective

    @property
    def guards(self) -> list[Expr]:
        """The events' guards, as conditions on the time and the states alone."""
        return substitute([one.guard for one in self.events], {IS_LATE: ONE})


def with_rules(problem: Problem) -> RuledProblem:
    """The part of a problem that its last outcome depends on. Raises `NoGradient` if that has none."""
    writer = _RuleWriter(problem)
    outcome = problem.outcomes[-1].value
    is_missing, value = (
        outcome.args[::2] if outcome.op == "where" and outcome.args[1] is NAN else (ZERO, outcome)
    )
    objective = value + writer.overflow
    rates = dict(zip(problem.states, problem.rates, strict=True))
    initial = dict(zip(problem.states, problem.initial, strict=True)) | writer.initial
    rates |= {x: zeros_like(x) for x in writer.initial}
    needed = _needed(objective + is_missing, rates, writer.rules)
    if any(one.state in needed for one in problem.measures):
        raise NoGradient("It depends on a peak, or on a value at a given time.")
    states = sorted((x for x in rates if x in needed), key=lambda x: is_zero(rates[x]))
    kept = Problem(
        problem.time,
        tuple(states),
        tuple(rates[x] for x in states),
        tuple(initial[x] for x in states),
        in_memory=problem.in_memory,
        data=problem.data,
    )
    signed = [
        new
        for x in states
        for k, new in enumerate(kept.positions_of(x))
        if x in writer.initial or problem.positions_of(x)[k] in problem.signed
    ]
    pruned = (one._replace(changes=tuple(c for c in one.changes if c[0] in needed)) for one in writer.rules)
    rules = [one for one in pruned if one.changes]
    events = tuple(one for one in rules if one.times is None)
    readings = tuple(one for one in rules if one.times is not None)
    driving = walk([*kept.rates, *(x for one in events for x in (one.guard, *one.targets, *one.values))])
    if not {x for one in readings for x in one.targets}.isdisjoint(driving):
        raise NoGradient("The model's rates or events read a value that an observation resets.")
    kept = dataclasses.replace(kept, signed=frozenset(signed))
    return RuledProblem(kept, events, readings, objective, is_missing)


def _needed(objective: Expr, rates: dict[Expr, Expr], rules: Sequence[Rule]) -> set[Expr]:
    """The states that the objective reads, directly or not."""
    causes = {state: [rate] for state, rate in rates.items()}
    for rule in rules:
        for state, value in rule.changes:
            causes[state] += [rule.guard, value]
    return states_read([objective], causes)


def _in_stratum(stratum: int, whole: Expr | None) -> Expr | None:
    return None if whole is None else element(whole, *map(int, np.unravel_index(stratum, shape_of(whole))))


def _changes_in(stratum: int, changes: Changes) -> Changes:
    values = substitute((value for _, value in changes), {STRATUM: stratum})
    return tuple(zip((state for state, _ in changes), values, strict=True))


def _each_jump(jump: Jump) -> Iterator[Jump]:
    """The jump of each stratum."""
    for k in range(size_of([jump.at])):
        times: dict[str, Any] = {x: _in_stratum(k, getattr(jump, x)) for x in ("at", "every", "until")}
        yield dataclasses.replace(jump, changes=_changes_in(k, jump.changes), **times)


def _each_trigger(trigger: Trigger) -> Iterator[Trigger]:
    """The trigger of each stratum."""
    for k in range(size_of([trigger.condition])):
        own: dict[str, Any] = {
            x: _in_stratum(k, getattr(trigger, x)) for x in ("condition", "delay", "priority")
        }
        sets = trigger.sets and trigger.sets[k : k + 1]
        yield dataclasses.replace(trigger, changes=_changes_in(k, trigger.changes), sets=sets, **own)


def _kept_changes(trigger: Trigger, kept: Sequence[Expr]) -> Iterator[tuple[Expr, Expr]]:
    """The changes that give the elements which a trigger sets the values that were kept for them."""
    first = 0
    for (state, _), source in zip(trigger.changes, kept, strict=True):
        axes, places = axes_of(state), range(first, first := first + size_of([state]))
        is_set = (
            entry(table(k in trigger.sets[0] for k in places), flat_position(state)) if trigger.sets else ONE
        )
        yield state, tabulate(where(is_set, element(source, *axes), element(state, *axes)), *axes)


class _RuleWriter:
    """`rules` are in order of precedence, and `initial` has the states that they add.

    `overflow` is NaN if a trigger was set off while its last change was still waiting, and otherwise 0.
    """

    def __init__(self, problem: Problem) -> None:
        strata = sum(
            size_of([x])
            for x in (*problem.conditions[: len(problem.triggers)], *(one.at for one in problem.jumps))
            if shape_of(x)
        )
        if strata > _MOST_STRATA:
            raise NoGradient(
                f"Its events with indices stand for {strata} events, and the most is {_MOST_STRATA}."
            )
        self._time, self._triggers = problem.time, [x for one in problem.triggers for x in _each_trigger(one)]
        self.initial: dict[Expr, Expr] = {}
        self._due = [self._state(_NEVER) for _ in self._triggers]
        self._is_crowded = self._state(ZERO)
        is_delayed = any(one.delay is not None for one in problem.triggers)
        self.overflow = where(self._is_crowded, NAN, 0) if is_delayed else ZERO
        triggers = [list(self._of_trigger(number, one)) for number, one in enumerate(self._triggers)]
        self.rules = [
            *(self._of_jump(x) for one in problem.jumps for x in _each_jump(one)),
            *map(self._of_latch, problem.latches),
            *(rule for rules in triggers for rule in rules[:-1]),
            *(rules[-1] for rules in triggers),
        ]

    def _state(self, initial: Expr, like: Expr = ZERO) -> Expr:
        name = f"memory {len(self.initial)}"
        state = renamed([like], name)[0] if shape_of(like) else symbol(f"({name})")
        self.initial[state] = tabulate(initial, *axes_of(like))
        return state

    def _of_jump(self, jump: Jump) -> Rule:
        if jump.is_reading and jump.times is not None and not jump.late:
            return Rule(ONE, jump.changes, jump.times.value[:-1])
        counter = self._state(passed_before_start(jump))
        passed = floor(counter)  # a count has no derivative
        values = substitute((value for _, value in jump.changes), {ROW: passed})
        changes = (*zip((state for state, _ in jump.changes), values, strict=True), (counter, passed + 1))
        # The last time is in the guard, since the gradient of a time that is infinite would be NaN.
        due = due_time(dataclasses.replace(jump, until=None), passed)
        is_within = ONE if jump.until is None else due_time(jump, passed) < INF
        return Rule((self._time >= due) & is_within & (IS_LATE if jump.late else ONE), changes)

    def _of_latch(self, latch: Latch) -> Rule:
        axes = axes_of(latch.state)
        old, holds = element(latch.state, *axes), differ(element(latch.condition, *axes), 0)
        turns = holds & (old < 0) if latch.holds_time else differ(old, holds)
        new = where(turns, self._time, old) if latch.holds_time else holds
        return Rule(sum_over(turns, *axes) > 0, ((latch.state, tabulate(new, *axes)),))

    def _of_trigger(self, number: int, trigger: Trigger) -> Iterator[Rule]:
        """The rules that follow the condition, and last the one that makes the change."""
        holds, due, changes = differ(trigger.condition, 0), self._due[number], trigger.changes
        held, is_spent = self._state(const(not trigger.at_start)), self._state(ZERO)
        kept: list[tuple[Expr, Expr]] = []
        if trigger.values_from_trigger:
            kept = [(self._state(ZERO, state), value) for state, value in changes]
            changes = tuple(_kept_changes(trigger, [x for x, _ in kept]))
        setting_off = (
            (held, ONE),
            (is_spent, ONE),
            (due, self._time + (ZERO if trigger.delay is None else trigger.delay)),
            (self._is_crowded, self._is_crowded | (due < _NEVER)),
        )
        yield Rule(holds & ~held & (~is_spent if trigger.once else ONE), (*setting_off, *kept))
        yield Rule(~holds & held, ((held, ZERO),) if trigger.persistent else ((held, ZERO), (due, _NEVER)))
        is_first = all_of(self._precedes(number, other) for other in range(len(self._triggers)))
        yield Rule(self._is_due(number) & is_first, (*changes, (due, _NEVER)))

    def _is_due(self, number: int) -> Expr:
        trigger, due = self._triggers[number], self._due[number]
        has_come = due < _NEVER if trigger.delay is None else self._time >= due
        return has_come & (IS_LATE if trigger.late else ONE)

    def _precedes(self, number: int, other: int) -> Expr:
        """False where another trigger is due and has a higher priority."""
        own, rival = (self._triggers[n].priority for n in (number, other))
        if rival is None or number == other:
            return ONE
        return ~(self._is_due(other) & (rival > (-INF if own is None else own)))
