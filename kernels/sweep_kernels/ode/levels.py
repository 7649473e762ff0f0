"""Jumps and kinks that lie at a level of the states, and so anywhere inside a step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.problem import Level, Problem
from sweep_kernels.ode.span import Moment, Span, summit
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import any_of, differ

_BISECTIONS = 48


class Crossing(NamedTuple):
    happens: Expr
    errors: list[Expr]  # for each state, more than the error that it causes in the step


def crosses(problem: Problem, levels: Sequence[Level], start: Moment, stop: Moment) -> Expr:
    sides = [level.side for level in levels]
    return any_of(map(differ, problem.at(sides, *start), problem.at(sides, *stop)))


def turning_point(problem: Problem, level: Level, span: Span) -> tuple[Expr, Expr]:
    """Whether the level's height turns back within the span, and at what share of it."""
    (start, stop), (first, last) = span.along(problem, [level.height])
    sign = where(first[0] > 0, 1, -1)
    share = summit(sign * start[0], sign * stop[0], sign * first[0], sign * last[0])[0]
    return (sign * last[0] < 0) & (abs(first[0]) > 0) & (share >= 0), share


def rates_crossing(build: Builder, problem: Problem, span: Span) -> Crossing:
    """It counts also if the states come back before the span ends."""
    levels = problem.levels(problem.rates)
    far = build.variables("far", [span.stop[0], *span.stop[1]])
    for level in levels:
        turns, share = turning_point(problem, level, span)
        with build.when(turns):
            time, states = span.at(share)
            with build.only(crosses(problem, [level], span.start, (time, states))):
                far.set([time, *states])
    time, *states = far.get()

    def changes(moment: Moment) -> list[Expr]:
        rates = zip(problem.at(problem.rates, *span.start), problem.at(problem.rates, *moment), strict=True)
        return [span.length * (later - first) for first, later in rates]

    errors = build.variables("jump", changes((time, states)))
    # Between two levels lies a band, whose rates the ends of the span may not show.
    for level in levels if len(levels) > 1 else ():
        with build.when(crosses(problem, [level], span.start, span.stop)):
            inside = changes(span.at(bracket(build, problem, level, span, ZERO, ONE)[1]))
            errors.set([where(abs(a) > abs(b), a, b) for a, b in zip(inside, errors.get(), strict=True)])
    return Crossing(crosses(problem, levels, span.start, (time, states)), errors.get())


def bracket(
    build: Builder, problem: Problem, level: Level, span: Span, inner: Expr, outer: Expr
) -> list[Expr]:
    """Two shares of the span that lie just either side of the level, given two that lie either side."""
    shares = build.variables("bracket", [inner, outer])
    with build.repeat(_BISECTIONS):
        low, high = shares.get()
        middle = 0.5 * (low + high)
        is_past = crosses(problem, [level], span.at(inner), span.at(middle))
        shares.set([where(is_past, low, middle), where(is_past, middle, high)])
    return shares.get()
