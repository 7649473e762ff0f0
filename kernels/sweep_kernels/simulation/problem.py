"""An initial value problem, and the settings that its kernels read at run time."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from sweep_kernels.arrays.system import ArrayData, Transfer
from sweep_kernels.guards.features import linear_parts
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol, table, walk
from sweep_kernels.symbolic.functions import entry, floor
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import is_zero, over_free_indices, size_of
from sweep_kernels.symbolic.operations import COMPARISONS

# The brackets keep these apart from the problem's own inputs.
TIMES = table("(times)")  # at which values are recorded: rising, and ending with the end of the run
TIME_COUNT = symbol("(number of times)")
JUDGED_COUNT = symbol("(number of times judged)")  # the first few, which count towards the error
FLOORS = table("(floors)")  # for each quantity; NaN for a fraction of its largest magnitude
TOLERANCE = symbol("(tolerance)")
STEP = symbol("(longest step)")  # of a fixed-step method
TAPER = symbol("(taper)")  # within this time of either end of the run, such a method takes half steps
LOCAL_TOLERANCE = symbol("(local tolerance)")  # of an adaptive method
WORK_LIMIT = symbol("(work limit)")  # on adaptive steps and switches together
ROW = symbol("(row)")  # in the changes of a jump, the number of times that it has happened before
STRATUM = symbol("(stratum)")  # in the changes of an array of events, the flat position of the one meant

END = entry(TIMES, TIME_COUNT - 1)

# Below this, a value has lost digits to underflow or soon will.
TINY = 1e-290

KINKS = ("abs", "min", "max")
_SideAndValue = tuple[Expr, Expr]


@dataclass(frozen=True)
class Jump:
    """At `at`, and then after each `every` up to `until`, some states take new values.

    In memory the times may be arrays of one shape, which stand for a jump for each `STRATUM`.
    """

    at: Expr
    changes: tuple[tuple[Expr, Expr], ...]  # a state and its new value
    every: Expr | None = None
    until: Expr | None = None
    late: bool = False  # whether it follows a value recorded at the same time
    times: Expr | None = None  # a table of rising times that ends with infinity; it stands in for `at`
    is_reading: bool = False  # it only keeps a record, and sees the states as a recorded value does


@dataclass(frozen=True)
class Trigger:
    """Each time that `condition` turns true, some states take new values. The rules are those of SBML.

    In memory the condition, delay and priority may be arrays of one shape, which stand for a trigger for each
    `STRATUM`.
    """

    condition: Expr
    changes: tuple[tuple[Expr, Expr], ...]
    delay: Expr | None = None
    priority: Expr | None = None  # of changes that are due together, the highest goes first
    once: bool = False
    at_start: bool = True  # whether a condition that is true at time 0 has turned true there
    persistent: bool = True  # otherwise a waiting change is dropped when the condition turns false
    values_from_trigger: bool = False  # otherwise the new values are worked out when they are given
    late: bool = False
    # With values from the trigger: for each stratum, the elements that it sets, counted through the changes.
    # The others may have moved on while it waited. By default it sets all.
    sets: tuple[tuple[int, ...], ...] | None = None


@dataclass(frozen=True)
class Latch:
    """A state that holds whether `condition` is true, or else when it first was: until then, -1."""

    state: Expr
    condition: Expr
    holds_time: bool


@dataclass(frozen=True)
class Measure:
    """A state that stands, at the end of the run, for something about one of the observed values."""

    kind: Literal["peak", "peak_time", "at"]
    state: Expr
    observed: int


@dataclass(frozen=True)
class FinalValue:
    """A function of the states at the end of the run, which is returned and judged."""

    value: Expr
    may_be_missing: bool = False  # whether NaN or infinity can be a right answer
    least_size: Expr | None = None  # errors are fractions of at least this; by default, the floors decide


@dataclass(frozen=True)
class SwitchingSurface:
    """The place at which the states carry an expression over a jump or a kink, as `I = cap` in `I > cap`."""

    side: Expr  # changes just when the surface is crossed
    switch_value: Expr  # the switching function, here `cap - I`: smooth, and it decides the side

    @property
    def is_graded(self) -> bool:
        """Whether the side changes at many switch values, as that of `floor` does, and not only at 0."""
        return (self.side.args[0] if self.side.op == "tabulate" else self.side).op not in COMPARISONS


@dataclass(frozen=True)
class Problem:
    """An initial value problem, with its events and what is measured of it.

    Every symbol but the time and the states is an input. The quantities are the states, then `observed`. A
    problem `in_memory` may have arrays as states and as observed values. A position then counts through their
    elements, each array in C order.
    """

    time: Expr
    states: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    initial: tuple[Expr, ...]
    observed: tuple[Expr, ...] = ()
    signed: frozenset[int] = frozenset()  # the positions of the states that may be negative
    jumps: tuple[Jump, ...] = ()
    in_memory: bool = False
    data: tuple[tuple[Expr, ArrayData], ...] = ()  # the numbers of each array that is not a state
    triggers: tuple[Trigger, ...] = ()
    latches: tuple[Latch, ...] = ()
    measures: tuple[Measure, ...] = ()
    outcomes: tuple[FinalValue, ...] = ()
    # The flows that the rates are sums of. A state whose rate was given as an equation is the end of none.
    # Integrators read only `rates`, and a transform that changes those leaves no flows.
    flows: tuple[Transfer, ...] = ()
    start: Expr = ZERO  # later than 0 for a run that goes on from another, and skips the jumps before then

    @functools.cached_property
    def size(self) -> int:
        return size_of(self.states)

    @functools.cached_property
    def moving_positions(self) -> list[int]:
        """The positions of the states that change between jumps."""
        moves = (not is_zero(rate) for rate in self.rates for _ in range(size_of([rate])))
        return [position for position, does in enumerate(moves) if does]

    @property
    def quantities(self) -> tuple[Expr, ...]:
        return self.states + self.observed

    @property
    def moving(self) -> list[Expr]:
        """The states that change between jumps."""
        return [state for state, rate in zip(self.states, self.rates, strict=True) if not is_zero(rate)]

    @property
    def conditions(self) -> tuple[Expr, ...]:
        """The conditions of the triggers, and then those of the latches."""
        return (*(one.condition for one in self.triggers), *(one.condition for one in self.latches))

    @functools.cached_property
    def deciding(self) -> list[SwitchingSurface]:
        """The surfaces on which the condition of a trigger or a latch can change."""
        nodes = _varying(self.conditions, [self.time, *self.moving])
        return self._as_surfaces(switch_of(node) for node in nodes if node.op not in KINKS)

    @functools.cached_property
    def watched(self) -> list[SwitchingSurface]:
        """The surfaces at which a step must end.

        The deciding surfaces come first. Then come the kinks and the centres of pulses within the conditions:
        a step that passed over one could miss a condition that holds only briefly.
        """
        nodes = _varying(self.conditions, [self.time, *self.moving])
        kinks = (switch_of(node) for node in nodes if node.op in KINKS)
        centres = map(_centre_of, _varying(self.conditions, self.moving))
        return list(dict.fromkeys([*self.deciding, *self._as_surfaces([*kinks, *centres])]))

    def positions_of(self, state: Expr) -> range:
        """The positions of a state's elements among all the states."""
        first = size_of(self.states[: self.states.index(state)])
        return range(first, first + size_of([state]))

    def at(self, expressions: Sequence[Expr], time: Expr, states: Sequence[Expr]) -> list[Expr]:
        """The expressions with this time and these states put in."""
        return substitute(expressions, {self.time: time, **dict(zip(self.states, states, strict=True))})

    def replace(self, rates: Sequence[Expr], observed: Sequence[Expr]) -> Problem:
        return dataclasses.replace(self, rates=tuple(rates), observed=tuple(observed), flows=())

    def surfaces(self, roots: Sequence[Expr]) -> list[SwitchingSurface]:
        """The switching surfaces of these expressions. One with indices is an array of surfaces."""
        return self._as_surfaces(map(switch_of, _varying(roots, self.moving)))

    def _as_surfaces(self, found: Iterable[_SideAndValue | None]) -> list[SwitchingSurface]:
        pairs = dict.fromkeys(pair for pair in found if pair)
        return [SwitchingSurface(*(over_free_indices(*pair) if self.in_memory else pair)) for pair in pairs]

    def are_linear(self, expressions: Sequence[Expr]) -> bool:
        """Whether they are all linear in the time and the states, and so as smooth as the solution."""
        varying = [self.time, *self.moving]
        return set(linear_parts(expressions, varying)) >= dependants(expressions, varying) & set(expressions)

    def is_smooth(self) -> bool:
        """False if a jump, kink or root in the rates may lie inside a step, which lowers a method's order."""
        varying = dependants(self.rates, [self.time, *self.moving])
        powers = (node for node in varying if node.op in ("sqrt", "pow") and node.args[0] in varying)
        whole = (
            node.op == "pow" and node.args[1].op == "const" and node.args[1].value % 1 == 0 for node in powers
        )
        return all(whole) and not self.surfaces(self.rates)


def _varying(roots: Sequence[Expr], sources: Sequence[Expr]) -> list[Expr]:
    """The operations under `roots` that depend on a source, operands first."""
    found = dependants(roots, sources)
    return [node for node in walk(roots) if node in found and node.args]


def switch_of(node: Expr) -> _SideAndValue | None:
    """The side and the switch value of a node that jumps or bends, or None for a smooth one."""
    a, b = node.args[0], node.args[-1]
    if node.op in COMPARISONS:
        return node, a - b
    if node.op in ("floor", "rank"):
        return node, b
    if node.op in KINKS:
        return (a < 0, a) if node.op == "abs" else (a < b, a - b)
    return (floor(a / b), a / b) if node.op == "mod" else None


def _centre_of(node: Expr) -> _SideAndValue | None:
    """The centre of a bell or an S-curve, or each quarter turn of a cycle."""
    a, b = node.args[0], node.args[-1]
    if node.op in ("sin", "cos", "tan"):
        return floor(a * (2 / math.pi)), a * (2 / math.pi)
    is_square = (node.op == "mul" and a is b) or (node.op == "pow" and b.op == "const" and b.value % 2 == 0)
    return (a < 0, a) if is_square or node.op in ("exp", "tanh", "atan") else None
