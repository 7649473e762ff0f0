"""Finds where a Taylor series first meets a switching surface, beyond which its frozen rates are wrong.

Each switch value has a series of its own. The step ends at the first root of any of them, plus a little more
than their rounding error, so that the next step starts on the far side.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.steppers.taylor import Expansion, Group, Terms, derivative
from sweep_kernels.simulation.problem import TINY, Problem, SwitchingSurface
from sweep_kernels.simulation.state_space.base import Computed, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import INF, MINUS_ONE, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, entry, equal, polynomial, smaller, sqrt
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import size_of
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF, rounding_errors

_MOST_ADVANCES = 48  # towards one root; a step that stops short of it costs only another step
_OVERSHOOT = 8  # rounding errors of a switch value; fewer might leave the next step on the near side


class _Kind(NamedTuple):
    """The operation that gives a surface's side: a comparison, `eq`, `floor`, or `rank` among knots."""

    op: str
    knots: Expr = ZERO


class _Margin(NamedTuple):
    """How far a switch value may move before its side changes."""

    value: Expr  # not negative, or infinite if it does not apply
    sign: Expr  # 1 if it grows with the switch value, or -1


class Switches:
    """Some switching surfaces, sorted by kind so that one loop can search all of a kind."""

    def __init__(self, space: StateSpace, surfaces: Sequence[SwitchingSurface]) -> None:
        self._space = space
        by_kind: dict[_Kind, list[SwitchingSurface]] = {}
        for surface in surfaces:
            by_kind.setdefault(_kind_of(surface.side), []).append(surface)
        self._kinds = {
            kind: (tuple(one.switch_value for one in alike), tuple(one.side for one in alike))
            for kind, alike in by_kind.items()
        }

    @property
    def groups(self) -> list[Group]:
        """The expressions whose series `reach` reads."""
        return [group for pair in self._kinds.values() for group in pair]

    def reach(self, expansions: Sequence[Expansion], units: Expr, modes: Mapping[Expr, Expr]) -> Expr:
        """How far all the series hold, up to `units`. `modes` are those of the first."""
        if not self._kinds:
            return units
        space, problem = self._space, self._space.problem
        reach = space.build.variable("crossing", units)
        for kind, (values, sides) in self._kinds.items():
            bounds = rounding_errors(substitute(values, modes), [problem.time, *problem.moving])
            errors = space.at(bounds, expansions[0].start)
            for expansion in expansions:
                series, frozen = expansion.of(values), expansion.of(sides)
                for k in space.each(size_of(values)):
                    terms, error = series[k], where(errors[k] < INF, errors[k], 0)
                    noise = _OVERSHOOT * (error + UNIT_ROUNDOFF * abs(terms[1])) + TINY
                    for value, sign in _margins(kind, frozen[k][0], terms[0]):
                        far = reach.get()
                        with space.build.when(value < far * polynomial(far, [abs(x) for x in terms[1:]])):
                            margin = [value + noise, *(sign * term for term in terms[1:])]
                            reach.set(_first_root(space.build, margin, far, noise))
        return reach.get()


def _kind_of(side: Expr) -> _Kind:
    side = side.args[0] if side.op == "tabulate" else side
    if side.op == "rank":
        return _Kind("rank", side.args[0])
    return _Kind({"floor": "floor", "eq": "eq", "ne": "eq"}.get(side.op, "lt"))


def _margins(kind: _Kind, side: Expr, value: Expr) -> list[_Margin]:
    """The margins of a switch `value` that is now on this `side`."""
    if kind.op == "floor":
        return [_Margin(value - side, ONE), _Margin(side + 1 - value, MINUS_ONE)]
    if kind.op == "rank":
        below = where(side > 0, value - entry(kind.knots, side - 1), INF)
        above = where(side < len(kind.knots.value), entry(kind.knots, side) - value, INF)
        return [_Margin(below, ONE), _Margin(above, MINUS_ONE)]
    if kind.op == "eq":
        return [_Margin(where(equal(value, 0), 0, INF), sign) for sign in (ONE, MINUS_ONE)]
    return [_Margin(abs(value), where(side, MINUS_ONE, ONE))]


def _first_root(build: Builder, terms: Terms, far: Expr, noise: Expr) -> Expr:
    """Approaches the first root of a polynomial that starts positive, or else reaches `far`.

    Each advance follows a parabola that lies below the polynomial, so no dip is too short to be found.
    """
    slopes = derivative(terms)
    bend = polynomial(far, [abs(term) for term in derivative(slopes)])
    place = build.variables("root", [ZERO, terms[0]])
    with build.repeat_while(lambda: (place[0] < far) & (place[1] > 0.5 * noise), _MOST_ADVANCES):
        x, value = place.get()
        slope = polynomial(x, slopes)
        # Scaled, since the square of a tiny margin would underflow.
        size = 1 / (abs(slope) + bend + value)
        root = sqrt((slope * size) ** 2 + 2 * (bend * size) * (value * size))
        advance = where(
            slope < 0, 2 * value * size / (root - slope * size), (root + slope * size) / (bend * size)
        )
        x = smaller(x + advance, far)
        place.set([x, polynomial(x, terms)])
    return place[0]


def stopped_at_zero(problem: Problem, before: Vector, after: Vector) -> Vector:
    """`after`, with exactly 0 for a state that has just run out where that turns a rate off.

    A constant treatment while `I > 0` then leaves no infection, and none below zero to grow.
    """
    switches = list(switches_at_zero(problem))

    def stopped(i: Position) -> Expr:
        value = after[i]
        for side in (side for position, side in switches if position == i):
            sides = (substitute([side], {problem.states[i]: state})[0] for state in (before[i], ZERO))
            value = where((after[i] < 0) & (before[i] > 0) & differ(*sides), 0, value)
        return value

    return Computed(stopped) if switches else after


def switches_at_zero(problem: Problem) -> Iterator[tuple[int, Expr]]:
    """The position of each state that is not signed and that the rates compare with 0, and the condition."""
    for surface in () if problem.in_memory else problem.surfaces(problem.rates):
        state = surface.switch_value.args[0] if surface.switch_value.op == "neg" else surface.switch_value
        if state in problem.states and problem.states.index(state) not in problem.signed:
            yield problem.states.index(state), surface.side
