"""Finds where a Taylor series first meets a switching surface, beyond which its frozen rates are wrong."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.steppers.taylor import Expansion, Terms, derivative
from sweep_kernels.simulation.problem import TINY, Problem, SwitchingSurface
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, entry, equal, polynomial, smaller, sqrt
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF, Rounding

_MOST_ADVANCES = 48


class Margin(NamedTuple):
    """How far a switch value may move before its side changes."""

    value: Expr  # not negative, or infinite if it does not apply
    sign: Expr  # 1 if it grows with the switch value, or -1


def next_switch(
    build: Builder, expansion: Expansion, surfaces: Sequence[SwitchingSurface], units: Expr
) -> Expr:
    """How far the series holds, up to `units`. That is just past a surface, so the next step is beyond it."""
    problem, reach = expansion.problem, build.variable("crossing", units)
    rounding = Rounding({x: UNIT_ROUNDOFF * abs(x) for x in (problem.time, *problem.moving)})
    for surface in surfaces:
        (switch_values,) = expansion.of([surface.switch_value])
        for margin in _margins(surface):
            known = expansion.of([*margin, rounding.error(surface.switch_value)], 0)
            value, sign, error = (terms[0] for terms in known)
            noise = 8 * (where(error < INF, error, 0) + UNIT_ROUNDOFF * abs(switch_values[1])) + TINY
            far = reach.get()
            with build.when(value < far * polynomial(far, [abs(term) for term in switch_values[1:]])):
                terms = [value + noise, *(sign * term for term in switch_values[1:])]
                reach.set(_first_root(build, terms, far, noise))
    return reach.get()


def _margins(surface: SwitchingSurface) -> list[Margin]:
    side, switch_value, up, down = surface.side, surface.switch_value, ZERO + 1, ZERO - 1
    if side.op == "floor":
        return [Margin(switch_value - side, up), Margin(side + 1 - switch_value, down)]
    if side.op == "rank":
        knots = side.args[0]
        below = where(side > 0, switch_value - entry(knots, side - 1), INF)
        return [
            Margin(below, up),
            Margin(where(side < len(knots.value), entry(knots, side) - switch_value, INF), down),
        ]
    if side.op in ("eq", "ne"):
        return [Margin(where(equal(switch_value, 0), 0, INF), sign) for sign in (up, down)]
    return [Margin(abs(switch_value), where(side, down, up))]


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


def stopped_at_zero(problem: Problem, before: Sequence[Expr], after: Sequence[Expr]) -> list[Expr]:
    """`after`, with exactly 0 for a state that has just run out where that turns a rate off.

    A constant treatment while `I > 0` then leaves no infection, and none below zero to grow.
    """
    result = list(after)
    for i, side in switches_at_zero(problem):
        sides = (substitute([side], {problem.states[i]: value})[0] for value in (before[i], ZERO))
        result[i] = where((after[i] < 0) & (before[i] > 0) & differ(*sides), 0, result[i])
    return result


def switches_at_zero(problem: Problem) -> Iterator[tuple[int, Expr]]:
    """The position of each state that is not signed and that the rates compare with 0, and the condition."""
    for surface in () if problem.in_memory else problem.surfaces(problem.rates):
        state = surface.switch_value.args[0] if surface.switch_value.op == "neg" else surface.switch_value
        if state in problem.states and problem.states.index(state) not in problem.signed:
            yield problem.states.index(state), surface.side
