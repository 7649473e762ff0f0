"""Dense output: the solution inside a step, and where a quantity turns there.

By default it is cubic Hermite interpolation through the values and slopes at the step's ends (Hairer, Norsett
and Wanner, Solving Ordinary Differential Equations I, section II.6). A place in a step is given as a
fraction, from 0 to 1. Slopes are scaled by the step's length, which makes them derivatives by that fraction.

The functions on cubics take four numbers: the values `start` and `stop`, and the scaled slopes `first` and
`last`.
"""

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

Ends: TypeAlias = tuple[Vector, Vector]  # a vector at the start of a step, and at its stop

_SECANT_STEPS = 6  # each costs a slope; the guess is close, so a few reach round-off

_MOST_REFINEMENTS = 40  # only a bound: the search for a maximum converges much sooner
# The precision of a maximum's place, as a fraction of the step. The error of its height follows the square.
_PRECISION = 1e-9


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
        """The coefficients of one state's polynomial in the fraction of the step, the constant first."""
        start, stop, first, last = (vector[position] for vector in (*self.states, *self.scaled_slopes))
        return start, *_cubic(stop - start, first, last)

    def at(self, fraction: Expr) -> Moment:
        """The time and the states at this fraction of the step."""
        return Moment(
            self.time + fraction * self.length, Computed(lambda i: polynomial(fraction, self.coefficients(i)))
        )

    def scaled_slopes_at(self, fraction: Expr) -> Vector:
        return Computed(
            lambda i: polynomial(fraction, [k * c for k, c in enumerate(self.coefficients(i))][1:])
        )

    def values_of(self, space: StateSpace, expressions: Sequence[Expr]) -> Ends:
        """The expressions at the two ends of the step."""
        return space.at(expressions, self.start), space.at(expressions, self.stop)

    def scaled_slopes_of(self, space: StateSpace, expressions: Sequence[Expr]) -> Ends:
        """The expressions' slopes at the two ends of the step, times its length."""
        first, last = self.scaled_slopes
        return (
            space.slopes(expressions, self.start, Moment(self.length, first)),
            space.slopes(expressions, self.stop, Moment(self.length, last)),
        )

    def scaled_slopes_within(self, space: StateSpace, expressions: Sequence[Expr], fraction: Expr) -> Vector:
        return space.slopes(
            expressions, self.at(fraction), Moment(self.length, self.scaled_slopes_at(fraction))
        )

    def kept(self, space: StateSpace) -> Interpolant:
        """A copy of a cubic step that stays valid after the stepper has reused its memory."""
        stop, first, last = map(space.snapshot, (self.states[1], *self.scaled_slopes))
        return Interpolant(self.time, self.length, (self.states[0], stop), (first, last))

    def in_rows(self, space: StateSpace) -> Interpolant:
        """The same step, with the slopes of a problem in memory stored once for all that read them."""
        if not space.problem.in_memory:
            return self
        first, last = (_revisable(space, slopes) for slopes in self.scaled_slopes)
        return dataclasses.replace(self, scaled_slopes=(first, last))

    def shortened(self, space: StateSpace, fraction: Expr) -> Interpolant:
        """The first `fraction` of the step. It may overwrite this step, which must not be read again."""
        stop, first, last = (_revisable(space, one) for one in (self.states[1], *self.scaled_slopes))
        with space.build.when(fraction < 1):
            states, slopes = self.at(fraction).states, self.scaled_slopes_at(fraction)
            for i in space.each(space.size):
                # The part that is left out may have run into NaN.
                value = where(fraction > 0, states[i], self.states[0][i])
                stop[i], first[i], last[i] = value, fraction * first[i], fraction * slopes[i]
        ends = (self.states[0], space.current(stop)), (space.current(first), space.current(last))
        part = self.time, fraction * self.length, *ends
        return Interpolant(*part) if self.is_cubic else _Beginning(*part, self, fraction)


@dataclass(frozen=True)
class _Beginning(Interpolant):
    """The first `fraction` of a step whose curve is not a cubic."""

    whole: Interpolant
    fraction: Expr

    is_cubic = False

    def coefficients(self, position: Position) -> Sequence[Expr]:
        return [term * self.fraction**k for k, term in enumerate(self.whole.coefficients(position))]

    def at(self, fraction: Expr) -> Moment:
        return self.whole.at(fraction * self.fraction)

    def scaled_slopes_at(self, fraction: Expr) -> Vector:
        slopes = self.whole.scaled_slopes_at(fraction * self.fraction)
        return Computed(lambda i: self.fraction * slopes[i])


def _revisable(space: StateSpace, vector: Vector) -> MutableVector:
    """The vector in a place that can be assigned to."""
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
    """The two fractions at which a cubic is level. Either may lie outside the step, or be NaN."""
    size = 1 / (abs(stop - start) + abs(first) + abs(last))  # scaling keeps the squares within range
    b, c, d = _cubic((stop - start) * size, first * size, last * size)
    root = sqrt(c * c - 3 * d * b)
    pivot = -where(c < 0, c - root, c + root)
    return b / pivot, pivot / (3 * d)


def level_fraction(build: Builder, slope_at: Callable[[Expr], Expr], guess: Expr) -> Expr:
    """The fraction near `guess` at which a slope vanishes, by the secant method."""
    # The first turn of the loop only finds the slope beside the guess.
    known = build.variables("secant", [guess + where(guess < 0.5, 0.01, -0.01), guess, ZERO])
    with build.repeat(_SECANT_STEPS, rolled=True) as turn:
        fraction, before, slope_before = known.get()
        slope = slope_at(fraction)
        move = slope * (fraction - before) / (slope - slope_before)
        onward = smaller(larger(fraction - where(abs(move) < 1, move, 0), 0), 1)
        known.set([where(turn < 1, before, onward), fraction, slope])
    return known[0]


def cubic_maximum(start: Expr, stop: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr]:
    """Where in the step a cubic that rises and then falls is highest, as a fraction, and its height."""
    size = first - last  # scaling keeps the squares below within range
    b, c, d = _cubic((stop - start) / size, first / size, last / size)
    root = sqrt(larger(c * c - 3 * d * b, 0))
    fraction = smaller(1, where(c < 0, b / (root - c), -(c + root) / (3 * d)))
    return fraction, start + size * fraction * (b + fraction * (c + fraction * d))


def _cubic(change: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr, Expr]:
    """The coefficients of the fraction, its square and its cube."""
    return first, 3 * change - 2 * first - last, first + last - 2 * change


def maximum_within(
    build: Builder,
    step: Interpolant,
    ends: Sequence[Expr],
    value: Callable[[Moment], Expr],
    slope: Callable[[Moment, Moment], Expr],
) -> tuple[Expr, Expr]:
    """Where in the step a quantity that rises and then falls is highest, as a fraction, and its height.

    `ends`   the quantity's values, and then its scaled slopes, at the two ends of the step
    `value`  gives the quantity at a moment
    `slope`  gives its scaled slope, from a moment and the scaled slopes of the time and the states

    On a cubic step the answer comes from the cubic through `ends`. On a Taylor step the search goes on until
    it converges: both solutions take the same steps, so an error made here would not show in their gap.
    """
    fraction, height = cubic_maximum(*ends)
    if step.is_cubic:
        return fraction, height
    # The rule of false position, which halves the slope at an end that stays (the Illinois method).
    search = build.variables(
        "turn", [ZERO, ends[2], ONE, ends[3], where((fraction > 0) & (fraction < 0.99), fraction, 0.5)]
    )
    with build.repeat_while(lambda: abs(search[4] - search[2]) > _PRECISION, _MOST_REFINEMENTS):
        far, far_slope, near, near_slope, trial = search.get()
        found = slope(step.at(trial), Moment(step.length, step.scaled_slopes_at(trial)))
        has_passed = where(found > 0, near_slope < 0, near_slope > 0)
        far, far_slope = where(has_passed, near, far), where(has_passed, near_slope, 0.5 * far_slope)
        search.set([far, far_slope, trial, found, trial + (far - trial) * (found / (found - far_slope))])
    fraction = where(search[4] >= 0, search[4], search[2])
    return fraction, value(step.at(fraction))
