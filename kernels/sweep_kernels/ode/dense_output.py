"""The solution inside a step."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from sweep_kernels.codegen.builder import Array, Builder
from sweep_kernels.simulation.state_space.base import (
    Computed,
    Moment,
    MutableVector,
    Position,
    StateSpace,
    Vector,
)
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import larger, polynomial, smaller, sqrt

Ends: TypeAlias = tuple[Vector, Vector]

_SECANT_STEPS = 6

_MOST_REFINEMENTS = 40
_PRECISION = 1e-9  # as a share of the step; the error of the height follows its square


@dataclass(frozen=True)
class Interpolant:
    """Hermite's cubic through the values and slopes at a step's ends. A subclass may know a better curve."""

    time: Expr
    length: Expr
    states: Ends
    scaled_slopes: Ends  # the slopes, times the length

    is_cubic: ClassVar[bool] = True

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

    def scaled_slopes_within(self, space: StateSpace, expressions: Sequence[Expr], share: Expr) -> Vector:
        return space.slopes(expressions, self.at(share), Moment(self.length, self.scaled_slopes_at(share)))

    def kept(self, space: StateSpace) -> Interpolant:
        """A copy of a cubic step that outlasts the next one."""
        stop, first, last = map(space.snapshot, (self.states[1], *self.scaled_slopes))
        return Interpolant(self.time, self.length, (self.states[0], stop), (first, last))

    def in_rows(self, space: StateSpace) -> Interpolant:
        """The step of a problem in memory, with its slopes worked out once for all that read them."""
        if not space.problem.in_memory:
            return self
        first, last = (_revisable(space, slopes) for slopes in self.scaled_slopes)
        return dataclasses.replace(self, scaled_slopes=(first, last))

    def shortened(self, space: StateSpace, share: Expr) -> Interpolant:
        """The first `share` of the step. It may take over this step's memory, so use it in its place."""
        stop, first, last = (_revisable(space, one) for one in (self.states[1], *self.scaled_slopes))
        with space.build.when(share < 1):
            states, slopes = self.at(share).states, self.scaled_slopes_at(share)
            for i in space.each(space.size):
                # The part that is left out may have run into NaN.
                value = where(share > 0, states[i], self.states[0][i])
                stop[i], first[i], last[i] = value, share * first[i], share * slopes[i]
        ends = (self.states[0], space.current(stop)), (space.current(first), space.current(last))
        part = self.time, share * self.length, *ends
        return Interpolant(*part) if self.is_cubic else _Beginning(*part, self, share)


@dataclass(frozen=True)
class _Beginning(Interpolant):
    """The first `share` of a step whose curve is not a cubic."""

    whole: Interpolant
    share: Expr

    is_cubic = False

    def coefficients(self, position: Position) -> Sequence[Expr]:
        return [term * self.share**k for k, term in enumerate(self.whole.coefficients(position))]

    def at(self, share: Expr) -> Moment:
        return self.whole.at(share * self.share)

    def scaled_slopes_at(self, share: Expr) -> Vector:
        slopes = self.whole.scaled_slopes_at(share * self.share)
        return Computed(lambda i: self.share * slopes[i])


def _revisable(space: StateSpace, vector: Vector) -> MutableVector:
    if not space.problem.in_memory:
        return space.build.variables("end", [vector[i] for i in range(space.size)])
    rows = vector if isinstance(vector, Array) else space.snapshot(vector)
    assert isinstance(rows, Array)
    return rows


def is_monotone(start: Expr, stop: Expr, first: Expr, last: Expr) -> Expr:
    """True only if a cubic never turns: its Bezier points are in order."""
    middle = 3 * (stop - start) - first - last
    return ~((smaller(smaller(first, last), middle) < 0) & (larger(larger(first, last), middle) > 0))


def cubic_turns(start: Expr, stop: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr]:
    """The two shares at which a cubic is level. Either may lie outside the step, or be NaN."""
    size = 1 / (abs(stop - start) + abs(first) + abs(last))  # scaling keeps the squares within range
    b, c, d = _cubic((stop - start) * size, first * size, last * size)
    root = sqrt(c * c - 3 * d * b)
    pivot = -where(c < 0, c - root, c + root)
    return b / pivot, pivot / (3 * d)


def level_share(build: Builder, slope_at: Callable[[Expr], Expr], guess: Expr) -> Expr:
    """The share near `guess` at which a slope vanishes, by the secant method."""
    # The first turn of the loop only finds the slope beside the guess.
    known = build.variables("secant", [guess + where(guess < 0.5, 0.01, -0.01), guess, ZERO])
    with build.repeat(_SECANT_STEPS, rolled=True) as turn:
        share, before, slope_before = known.get()
        slope = slope_at(share)
        move = slope * (share - before) / (slope - slope_before)
        onward = smaller(larger(share - where(abs(move) < 1, move, 0), 0), 1)
        known.set([where(turn < 1, before, onward), share, slope])
    return known[0]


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


def maximum_within(
    build: Builder,
    step: Interpolant,
    ends: Sequence[Expr],
    value: Callable[[Moment], Expr],
    slope: Callable[[Moment, Moment], Expr],
) -> tuple[Expr, Expr]:
    """The share of the step at which a quantity that rises and then falls is highest, and its height there.

    `ends` holds its values and then its scaled slopes at the two ends. `slope` is given a moment, and the
    scaled slopes of the time and the states. Both solutions take the same Taylor steps, so an error made
    here would not show in their gap: on such a step the search goes on until it converges.
    """
    share, height = cubic_maximum(*ends)
    if step.is_cubic:
        return share, height
    # The rule of false position, which halves the slope at an end that stays (the Illinois method).
    search = build.variables(
        "turn", [ZERO, ends[2], ONE, ends[3], where((share > 0) & (share < 0.99), share, 0.5)]
    )
    with build.repeat_while(lambda: abs(search[4] - search[2]) > _PRECISION, _MOST_REFINEMENTS):
        far, far_slope, near, near_slope, trial = search.get()
        found = slope(step.at(trial), Moment(step.length, step.scaled_slopes_at(trial)))
        has_passed = where(found > 0, near_slope < 0, near_slope > 0)
        far, far_slope = where(has_passed, near, far), where(has_passed, near_slope, 0.5 * far_slope)
        search.set([far, far_slope, trial, found, trial + (far - trial) * (found / (found - far_slope))])
    share = where(search[4] >= 0, search[4], search[2])
    return share, value(step.at(share))
