"""Turns integrals, measures of a whole run and sums over tabulated times into states of a problem.

Each becomes a state after the model's own, with a rate, a jump or a latch that keeps it up. So every method
carries it, and the check covers it.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from sweep_kernels.simulation.problem import END, ROW, FinalValue, Jump, Latch, Measure, Problem
from sweep_kernels.symbolic.expr import MINUS_ONE, NAN, ZERO, Expr, apply, const, symbol, table, walk, where
from sweep_kernels.symbolic.functions import all_of, equal
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.indexing import (
    array,
    element,
    free_indices,
    in_order,
    length_of,
    size_of,
    source_of,
    subscripts_of,
    tabulate,
)
from sweep_kernels.symbolic.operations import COMPARISONS, STEPWISE, WITH_A_DOMAIN

_MAY_BE_MISSING = ("first", "peak_time", "at")


class Readings(NamedTuple):
    """Some times, with the states that hold each integral since the last of them, and each value there."""

    times: tuple[float, ...]
    integrals: dict[Expr, Expr]
    earlier: dict[Expr, Expr]

    @property
    def shifts(self) -> list[tuple[Expr, Expr]]:
        """The changes that keep each value for the next time."""
        return [(state, value) for value, state in self.earlier.items()]


class Measuring:
    """Extends a problem, one measure at a time. `problem` holds the result so far.

    The expressions that it is given are in that problem's terms, with the operations `total`, `incidence`,
    `final`, `peak`, `peak_time`, `lowest`, `first` and `at` among them. `earlier` is its operand at the
    reading before, and at first 0.
    """

    def __init__(self, problem: Problem) -> None:
        self._model = self.problem = problem
        self._made: dict[tuple[str | Expr, ...], Expr] = {}

    def state(
        self, rate: Expr = ZERO, indices: Sequence[Expr] = (), *, initial: Expr = ZERO, signed: bool = True
    ) -> Expr:
        """Adds a state with this rate, and gives its symbol, or its element at `indices`.

        A `signed` state may go negative without being flagged.
        """
        problem, name = self.problem, f"(measure {len(self.problem.states)})"
        source = array(name, map(length_of, indices)) if indices else symbol(name)
        self.problem = dataclasses.replace(
            problem,
            states=(*problem.states, source),
            rates=(*problem.rates, tabulate(rate, *indices)),
            initial=(*problem.initial, tabulate(initial, *indices)),
            signed=problem.signed.union(range(problem.size, problem.size + size_of([source]) * signed)),
        )
        return element(source, *indices)

    def observe(self, expressions: Sequence[Expr], times: Sequence[float]) -> None:
        """Adds observed values. An incidence in them runs from the last of `times` before the present."""
        readings = Readings(tuple(times), {}, {})
        observed = self.running(expressions, readings)
        self._add(observed=observed)
        if readings.integrals and times:
            resets = _changes(
                [*((integral, ZERO) for integral in readings.integrals.values()), *readings.shifts]
            )
            self._add(jumps=[Jump(ZERO, resets, late=True, times=_timetable(times), is_reading=True)])

    def running(self, expressions: Sequence[Expr], readings: Readings) -> list[Expr]:
        """The expressions with a state for each `total`, `incidence` and `earlier`."""

        def convert(op: str, *args: Expr) -> Expr:
            if op == "incidence":
                if args[0] not in readings.integrals:
                    readings.integrals[args[0]] = self._integral(args[0])
                return readings.integrals[args[0]]
            if op == "earlier":
                if args[0] not in readings.earlier:
                    readings.earlier[args[0]] = self.state(ZERO, _free(args[0]))
                return readings.earlier[args[0]]
            return self._measure(op, *args)

        return _rebuilt(expressions, convert)

    def read_at(self, readings: Readings, changes: Iterable[tuple[Expr, Expr]]) -> None:
        """Makes these changes at each of the times, which `ROW` counts, and starts the integrals anew."""
        # A state that ends at 0 would look as if it had faded away.
        is_last = len(readings.times) <= ROW + 1
        resets = [(integral, where(is_last, integral, 0)) for integral in readings.integrals.values()]
        jump = Jump(
            ZERO,
            _changes([*changes, *resets, *readings.shifts]),
            times=_timetable(readings.times),
            is_reading=True,
        )
        self._add(jumps=[jump])

    def add_outcomes(self, expressions: Sequence[Expr]) -> None:
        for expression, value in zip(expressions, _rebuilt(expressions, self._measure), strict=True):
            self.add_final(FinalValue(value, any(node.op in _MAY_BE_MISSING for node in walk([expression]))))

    def add_final(self, outcome: FinalValue) -> None:
        self._add(outcomes=[outcome])

    def _add(self, **parts: Sequence[object]) -> None:
        longer = {name: (*getattr(self.problem, name), *more) for name, more in parts.items()}
        self.problem = dataclasses.replace(self.problem, **longer)  # type: ignore[arg-type]

    def _once(self, make: Callable[..., Expr], *args: str | Expr) -> Expr:
        """What `make` gives for these arguments, made only once so that equal measures share a state."""
        key = (make.__name__, *args)
        if key not in self._made:
            self._made[key] = make(*args)
        return self._made[key]

    def _measure(self, op: str, *args: Expr) -> Expr:
        """One operation of an outcome, with a measure replaced by the state that holds it."""
        match op:
            case "final":
                return args[0]
            case "total":
                return self._once(self._integral, *args)
            case "peak" | "peak_time":
                return self._once(self._noted, op, *args)
            case "lowest":
                return -self._once(self._noted, "peak", -args[0])
            case "first":
                time = self._once(self._latch, "first", *args)
                return where(time < 0, NAN, time)
            case "at":
                return self._once(self._value_at, *args)
        return apply(op, *args)

    def _integral(self, rate: Expr) -> Expr:
        return self.state(self._with_sides_held(rate), _free(rate))

    def _with_sides_held(self, rate: Expr) -> Expr:
        """The rate with a latch for each jump and kink, so that steps end there and it is smooth in each."""
        model, varying = self._model, dependants([rate], self._model.moving)
        if any(node.op in WITH_A_DOMAIN and _has_switch(node, varying) for node in varying):
            return rate  # a branch that is held past its end could turn NaN
        # Steps cross the model's own kinks anyway, and a solution may slide along one.
        shared = set() if _is_stepwise(rate, varying) else set(walk(model.rates))
        done: dict[Expr, Expr] = {}
        for node in walk([rate]):
            args = [done[arg] for arg in node.args]
            done[node] = apply(node.op, *args) if args else node
            if node not in varying or node in shared:
                continue
            if node.op in COMPARISONS:
                done[node] = self._once(self._latch, "holds", node)
            elif node.op == "abs":
                done[node] = where(self._once(self._latch, "holds", node.args[0] < 0), -args[0], args[0])
            elif node.op in ("min", "max"):
                is_less = self._once(self._latch, "holds", node.args[0] < node.args[1])
                done[node] = where(is_less, *(args if node.op == "min" else args[::-1]))
        return done[rate]

    def _latch(self, kind: str, condition: Expr) -> Expr:
        indices, holds_time = _free(condition), kind == "first"
        state = self.state(ZERO, indices, initial=MINUS_ONE if holds_time else ZERO)
        self._add(latches=[Latch(source_of(state), tabulate(condition, *indices), holds_time)])
        return state

    def _noted(self, kind: Literal["peak", "peak_time", "at"], value: Expr, *more: Expr) -> Expr:
        """A state that ends the run holding the peak of `value`, its time, or its value at some time."""
        indices = _free(value, *more)
        state, observed = self.state(ZERO, indices), tabulate(value, *indices)
        if observed not in self.problem.observed:
            self._add(observed=[observed])
        self._add(measures=[Measure(kind, source_of(state), self.problem.observed.index(observed))])
        return state

    def _value_at(self, value: Expr, time: Expr) -> Expr:
        state, indices = self._noted("at", value, time), _free(time)
        for place in itertools.product(*(map(const, range(length_of(axis))) for axis in indices)):
            applies = all_of(itertools.starmap(equal, zip(indices, place, strict=True)))
            changes = _changes([(state, where(applies, value, state))])
            self._add(jumps=[Jump(element(tabulate(time, *indices), *place), changes, is_reading=True)])
        return where((time >= 0) & (time <= END), state, NAN)


def _free(*values: Expr) -> list[Expr]:
    free = free_indices(values)
    return in_order(frozenset[Expr]().union(*map(free.__getitem__, values)))


def _changes(changes: Iterable[tuple[Expr, Expr]]) -> tuple[tuple[Expr, Expr], ...]:
    return tuple((source_of(state), tabulate(value, *subscripts_of(state))) for state, value in changes)


def _timetable(times: Sequence[float]) -> Expr:
    return table([*times, math.inf])


def _rebuilt(roots: Sequence[Expr], convert: Callable[..., Expr]) -> list[Expr]:
    done: dict[Expr, Expr] = {}
    for node in walk(roots):
        done[node] = convert(node.op, *map(done.__getitem__, node.args)) if node.args else node
    return [done[root] for root in roots]


def _has_switch(root: Expr, varying: set[Expr]) -> bool:
    """Whether a condition on the states lies within `root`, or chooses whether `root` is evaluated."""
    switches = (*COMPARISONS, "abs", "min", "max")
    above = walk([root])
    return any(node.op in switches and node in varying for node in above) or any(
        node.op == "where" and root in walk(node.args[1:]) for node in varying
    )


def _is_stepwise(rate: Expr, varying: set[Expr]) -> bool:
    """Whether the states reach the rate only through conditions."""
    steps = {node for node in varying if node.op in STEPWISE}
    return not any(node in varying and not node.args for node in walk([rate], steps))
