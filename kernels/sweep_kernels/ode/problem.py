"""An initial value problem, and the settings that its kernels read at run time."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from sweep_kernels.symbolic.expr import ZERO, Expr, symbol, table, walk
from sweep_kernels.symbolic.functions import entry, floor
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.operations import COMPARISONS

# The brackets keep these apart from the problem's own inputs.
TIMES = table("(times)")  # at which values are recorded: rising, and ending with the end of the run
TIME_COUNT = symbol("(number of times)")
JUDGED_COUNT = symbol("(number of times judged)")  # the first few, which count towards the error
FLOORS = table("(floors)")  # for each quantity; NaN for a share of its largest magnitude
TOLERANCE = symbol("(tolerance)")
STEP = symbol("(longest step)")  # of a fixed-step method
TAPER = symbol("(taper)")  # within this time of either end of the run, such a method takes half steps
LOCAL_TOLERANCE = symbol("(local tolerance)")  # of an adaptive method
WORK_LIMIT = symbol("(work limit)")  # on adaptive steps and switches together

END = entry(TIMES, TIME_COUNT - 1)

# Below this, a value has lost digits to underflow or soon will.
TINY = 1e-290


@dataclass(frozen=True)
class Jump:
    """At `at`, and then after each `every` up to `until`, some states take new values."""

    at: Expr
    changes: tuple[tuple[Expr, Expr], ...]  # a state and its new value
    every: Expr | None = None
    until: Expr | None = None
    late: bool = False  # whether it follows a value recorded at the same time


@dataclass(frozen=True)
class Level:
    side: Expr  # changes just when the level is passed
    height: Expr  # follows the states smoothly, and decides the side


@dataclass(frozen=True)
class Problem:
    """Every symbol but the time and the states is an input. The quantities are states, then `observed`."""

    time: Expr
    states: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    initial: tuple[Expr, ...]
    observed: tuple[Expr, ...] = ()
    signed: frozenset[Expr] = frozenset()
    jumps: tuple[Jump, ...] = ()

    @property
    def quantities(self) -> tuple[Expr, ...]:
        return self.states + self.observed

    @property
    def moving(self) -> list[Expr]:
        """The states that change between jumps."""
        return [state for state, rate in zip(self.states, self.rates, strict=True) if rate is not ZERO]

    def at(self, expressions: Sequence[Expr], time: Expr, states: Sequence[Expr]) -> list[Expr]:
        return substitute(expressions, {self.time: time, **dict(zip(self.states, states, strict=True))})

    def replace(self, rates: Sequence[Expr], observed: Sequence[Expr]) -> Problem:
        return dataclasses.replace(self, rates=tuple(rates), observed=tuple(observed))

    def levels(self, roots: Sequence[Expr]) -> list[Level]:
        """Where the states can carry these expressions over a jump or a kink."""
        by_state, found = dependants(roots, self.moving), []
        for node in (node for node in walk(roots) if node in by_state and node.args):
            a, b = node.args[0], node.args[-1]
            if node.op in COMPARISONS:
                found.append(Level(node, a - b))
            elif node.op in ("floor", "rank"):
                found.append(Level(node, b))
            elif node.op in ("abs", "min", "max"):
                found.append(Level(a < 0, a) if node.op == "abs" else Level(a < b, a - b))
            elif node.op == "mod":
                found.append(Level(floor(a / b), a / b))
        return list(dict.fromkeys(found))

    def is_smooth(self) -> bool:
        """False if a jump, kink or root in the rates may lie inside a step, which lowers a method's order."""
        varying = dependants(self.rates, [self.time, *self.moving])
        powers = (node for node in varying if node.op in ("sqrt", "pow") and node.args[0] in varying)
        whole = (
            node.op == "pow" and node.args[1].op == "const" and node.args[1].value % 1 == 0 for node in powers
        )
        return all(whole) and not self.levels(self.rates)
