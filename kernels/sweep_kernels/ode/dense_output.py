"""The solution inside a step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sweep_kernels.ode.state_space.base import Computed, Moment, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import Expr, where
from sweep_kernels.symbolic.functions import larger, polynomial, smaller, sqrt

Ends: TypeAlias = tuple[Vector, Vector]


@dataclass(frozen=True)
class Interpolant:
    """Hermite's cubic through the values and slopes at a step's ends. A subclass may know a better curve."""

    time: Expr
    length: Expr
    states: Ends
    scaled_slopes: Ends  # the slopes, times the length

    @property
    def start(self) -> Moment:
        return Moment(self.time, self.states[0])

    @property
    def stop(self) -> Moment:
        return Moment(self.time + self.length, self.states[1])

    def coefficients(self, position: Position) -> Sequence[Expr]:
        """Those of one state's polynomial in the share of the step, the constant first."""
        start, stop, first, last = (vector[position] for vector in (*self.states, *self.scaled_slopes))
        return start, *_cubic(stop - start, first, last)

    def at(self, share: Expr) -> Moment:
        return Moment(
            self.time + share * self.length, Computed(lambda i: polynomial(share, self.coefficients(i)))
        )

    def scaled_slopes_at(self, share: Expr) -> Vector:
        return Computed(lambda i: polynomial(share, [k * c for k, c in enumerate(self.coefficients(i))][1:]))

    def values_of(self, space: StateSpace, expressions: Sequence[Expr]) -> Ends:
        return space.at(expressions, self.start), space.at(expressions, self.stop)

    def scaled_slopes_of(self, space: StateSpace, expressions: Sequence[Expr]) -> Ends:
        first, last = self.scaled_slopes
        return (
            space.slopes(expressions, self.start, Moment(self.length, first)),
            space.slopes(expressions, self.stop, Moment(self.length, last)),
        )


def cubic_maximum(start: Expr, stop: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr]:
    """The share of the step at which a cubic that rises and then falls is highest, and its height there."""
    size = first - last  # scaling keeps the squares below within range
    b, c, d = _cubic((stop - start) / size, first / size, last / size)
    root = sqrt(larger(c * c - 3 * d * b, 0))
    share = smaller(1, where(c < 0, b / (root - c), -(c + root) / (3 * d)))
    return share, start + size * share * (b + share * (c + share * d))


def _cubic(change: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr, Expr]:
    """The coefficients of the share, its square and its cube."""
    return first, 3 * change - 2 * first - last, first + last - 2 * change
