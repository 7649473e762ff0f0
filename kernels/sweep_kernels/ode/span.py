"""The solution inside a step: Hermite's cubic through the values and slopes at its ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sweep_kernels.ode.problem import Problem
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.expr import Expr, where
from sweep_kernels.symbolic.functions import larger, polynomial, smaller, sqrt

Moment: TypeAlias = tuple[Expr, Sequence[Expr]]  # a time, and the states then
Ends: TypeAlias = tuple[Sequence[Expr], Sequence[Expr]]


@dataclass(frozen=True)
class Span:
    time: Expr
    length: Expr
    states: Ends
    rises: Ends  # the slopes, times the length

    @property
    def start(self) -> Moment:
        return self.time, self.states[0]

    @property
    def stop(self) -> Moment:
        return self.time + self.length, self.states[1]

    def at(self, share: Expr) -> Moment:
        cubics = ([a, *_cubic(b - a, c, d)] for a, b, c, d in zip(*self.states, *self.rises, strict=True))
        return self.time + share * self.length, [polynomial(share, cubic) for cubic in cubics]

    def along(self, problem: Problem, expressions: Sequence[Expr]) -> tuple[Ends, Ends]:
        """Their values and their rises at the two ends."""
        values, rises = [], []
        for (time, states), slopes in zip((self.start, self.stop), self.rises, strict=True):
            direction = {problem.time: self.length, **dict(zip(problem.states, slopes, strict=True))}
            values.append(problem.at(expressions, time, states))
            rises.append(problem.at(directional(without_overflow(expressions), direction), time, states))
        return (values[0], values[1]), (rises[0], rises[1])


def summit(start: Expr, stop: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr]:
    """The share of the step at which a cubic that rises and then falls is highest, and its height there."""
    size = first - last  # scaling keeps the squares below within range
    b, c, d = _cubic((stop - start) / size, first / size, last / size)
    root = sqrt(larger(c * c - 3 * d * b, 0))
    share = smaller(1, where(c < 0, b / (root - c), -(c + root) / (3 * d)))
    return share, start + size * share * (b + share * (c + share * d))


def _cubic(change: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr, Expr]:
    """The coefficients of the share, its square and its cube."""
    return first, 3 * change - 2 * first - last, first + last - 2 * change
