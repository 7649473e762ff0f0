"""Event location: finds where in a step the first of the watched surfaces is met.

The search is root finding on the dense output (Shampine and Thompson, 2000, Event location for ordinary
differential equations). A surface can be crossed and crossed back within one step, so the sides are compared
at each turning point of a switch value as well as at the step's end. The Illinois method then narrows the
bracket (Dowell and Jarratt, 1971).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sweep_kernels.ode.dense_output import Interpolant, cubic_turns, is_monotone, level_fraction
from sweep_kernels.simulation.problem import TOLERANCE
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector, filled
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, apply, as_expr, where
from sweep_kernels.symbolic.functions import differ, equal, larger, smaller
from sweep_kernels.symbolic.indexing import size_of

# A Taylor step is searched in this many pieces, with a cubic for each. More would find closer pairs of turns,
# at the cost of evaluating every surface again.
_PIECES = 4
# A turning point is examined if it may come within this fraction of the switch value's largest size.
_NEAR_FRACTION = 0.02
# Limits on the final bracket, as fractions of the step. Between them it follows the tolerance.
_WIDEST_BRACKET, _NARROWEST_BRACKET = 1e-12, 2.0**-50
# After the first few turns every other one bisects, so the last is sure to reach the narrowest bracket.
_SECANT_TURNS, _MOST_TURNS = 10, 110


class Levels(NamedTuple):
    """Where one moment lies with respect to each surface."""

    sides: Vector
    switch_values: Vector


class Meeting(NamedTuple):
    """The place just beyond the first surface that a step meets."""

    fraction: Expr
    time: Expr
    surface: Expr  # its number
    switch_value: Expr


class WatchedSurfaces:
    """The watched surfaces of a problem. `scales` holds the largest size that each switch value has had."""

    def __init__(self, space: StateSpace) -> None:
        self.space, surfaces = space, space.problem.watched
        self.switch_values = [surface.switch_value for surface in surfaces]
        self.size = size_of(self.switch_values)
        self.deciding = size_of(
            surface.switch_value for surface in space.problem.deciding
        )  # the first so many
        self._levels = [*self.switch_values, *(surface.side for surface in surfaces)]
        self.is_graded = any(surface.is_graded for surface in surfaces)
        self.scales = space.carried("scale", self.size, filled(ZERO))

    def at(self, moment: Moment) -> Levels:
        values = self.space.at(self._levels, moment)
        return Levels(Computed(lambda k: values[k + self.size]), values)

    def any(self, test: Callable[[Position], Expr]) -> Expr:
        return self.space.reduce(Expr.__or__, ZERO, self.size, test)

    def pick(self, vector: Vector, surface: Expr) -> Expr:
        """The entry for a surface whose number differs from lane to lane."""
        return self.space.reduce(
            Expr.__add__, ZERO, self.size, lambda k: where(equal(surface, k), vector[k], 0)
        )


class StepSearch:
    """The search of one step for a meeting with a watched surface.

    A near miss is a turning point of a switch value on the near side of its surface. For each, the search
    calls `note_miss` with the fraction of the step, the surface's number, and the switch value there and at
    the step's start.
    """

    def __init__(
        self,
        surfaces: WatchedSurfaces,
        step: Interpolant,
        note_miss: Callable[[Expr, Position, Expr, Expr], None],
    ) -> None:
        self._surfaces, self._step, self._note_miss = surfaces, step, note_miss
        self._space = space = surfaces.space
        self.first, last = surfaces.at(step.start), surfaces.at(step.stop)
        self.slopes = step.scaled_slopes_of(space, surfaces.switch_values)
        self._beyond = space.build.variable("beyond", where(self._has_crossed(last), 1, INF))
        for k in space.each(surfaces.size):
            surfaces.scales[k] = larger(abs(self.first.switch_values[k]), surfaces.scales[k])
        ends = (self.first.switch_values, last.switch_values, *self.slopes)
        if step.is_cubic:
            self._look_at_turns(ends, ZERO, 1)
        else:
            with space.build.when(surfaces.any(lambda k: self._is_near(k, ends))):
                self._look_at_pieces()

    @property
    def has_met(self) -> Expr:
        return self._beyond.get() < INF

    def meeting(self) -> Meeting:
        """The first meeting, by the Illinois form of regula falsi, taken over all the surfaces at once."""
        space, build, surfaces = self._space, self._space.build, self._surfaces
        low, high, crossed = (
            build.scratch(surfaces.size) for _ in range(3)
        )  # switch values at the bracket's ends
        for k in space.each(surfaces.size):
            low[k], high[k], crossed[k] = self.first.switch_values[k], ZERO, ZERO
        narrow = larger(smaller(1e-3 * TOLERANCE, _WIDEST_BRACKET), _NARROWEST_BRACKET)
        # Its ends, the time at the outer one, and the weight of the inner switch value against the outer.
        bracket = build.variables("bracket", [ZERO, INF, ZERO, ONE])
        trial, was_past = build.variable("trial", self._beyond.get()), build.variable("past", ZERO)
        with build.repeat_while(lambda: bracket[1] - bracket[0] > narrow, _MOST_TURNS) as turn:
            (inner, outer, time, weight), fraction = bracket.get(), trial.get()
            moment = self._step.at(fraction)
            levels = surfaces.at(moment)
            past = self._has_crossed(levels) | (turn < 1)
            for k in space.each(surfaces.size):
                low[k], high[k] = (
                    where(past, low[k], levels.switch_values[k]),
                    where(past, levels.switch_values[k], high[k]),
                )
                crossed[k] = where(past, differ(levels.sides[k], self.first.sides[k]), crossed[k])
            inner, outer = where(past, inner, fraction), where(past, fraction, outer)
            weight = where(equal(past, was_past.get()), weight * where(past, 0.5, 2), 1)
            bracket.set([inner, outer, where(past, moment.time, time), weight])
            was_past.set(past)
            # A switch value that has only just passed 0 and is moving away may flicker there by rounding.
            recedes = equal(inner, 0) & surfaces.any(lambda k: crossed[k] & (low[k] * self.slopes[0][k] >= 0))
            bisects = recedes | ((turn >= _SECANT_TURNS) & (apply("mod", turn, 2) > 0))
            onward = inner + (outer - inner) * where(bisects, 0.5, self._secant(low, high, crossed, weight))
            trial.set(smaller(larger(onward, inner + 0.5 * narrow), outer - 0.5 * narrow))
        surface = space.reduce(smaller, INF, surfaces.size, lambda k: where(crossed[k], k, INF))
        return Meeting(bracket[1], bracket[2], surface, surfaces.pick(high, surface))

    def _secant(self, low: Vector, high: Vector, crossed: Vector, weight: Expr) -> Expr:
        """The fraction of the bracket at which the first chord meets 0."""

        def one(k: Position) -> Expr:
            fraction = weight * low[k] / (weight * low[k] - high[k])
            return where(crossed[k], where((fraction >= 0) & (fraction <= 1), fraction, 0.5), 1)

        return self._space.reduce(smaller, ONE, self._surfaces.size, one)

    def _has_crossed(self, levels: Levels) -> Expr:
        # A side of NaN differs from none, or a solution that has broken down would stop at every step.
        return self._surfaces.any(lambda k: abs(levels.sides[k] - self.first.sides[k]) > 0)

    def _is_near(self, k: Position, ends: Sequence[Vector]) -> Expr:
        """False if surface `k` is surely out of the step's reach."""
        start, stop, first, last = (vector[k] for vector in ends)
        reach = abs(stop - start) + abs(first) + abs(last) + _NEAR_FRACTION * self._surfaces.scales[k]
        return ONE if self._surfaces.is_graded else abs(start) < reach

    def _look_at_pieces(self) -> None:
        space, step, surfaces = self._space, self._step, self._surfaces
        switch_values, slopes = (space.build.scratch(surfaces.size) for _ in range(2))
        for k in space.each(surfaces.size):
            switch_values[k], slopes[k] = self.first.switch_values[k], self.slopes[0][k] * (1 / _PIECES)
        with space.build.repeat(_PIECES, rolled=True) as piece:
            start, stop = piece * (1 / _PIECES), (piece + 1) * (1 / _PIECES)
            levels, whole = (
                surfaces.at(step.at(stop)),
                step.scaled_slopes_within(space, surfaces.switch_values, stop),
            )
            last = Computed(lambda k: whole[k] * (1 / _PIECES))
            self._beyond.set(smaller(where(self._has_crossed(levels), stop, INF), self._beyond.get()))
            self._look_at_turns((switch_values, levels.switch_values, slopes, last), start, 1 / _PIECES)
            for k in space.each(surfaces.size):
                switch_values[k], slopes[k] = levels.switch_values[k], last[k]

    def _look_at_turns(self, ends: Sequence[Vector], start: Expr, width: float) -> None:
        """Looks where a switch value turns in a piece of the step, since it may cross and come back."""
        build = self._space.build
        for k in self._space.each(self._surfaces.size):
            cubic = [vector[k] for vector in ends]
            with build.when(~is_monotone(*cubic) & self._is_near(k, ends)):
                turns = build.keep("turn", cubic_turns(*cubic))
                with build.repeat(2, rolled=True) as which:
                    turn = where(which < 1, *turns)
                    with build.when((turn > 0) & (turn <= 1)):
                        self._look_at(start + turn * width, k)

    def _look_at(self, fraction: Expr, k: Position) -> None:
        """Compares the sides at the turning point of surface `k` that lies near this fraction."""
        space, step, switch_values = self._space, self._step, self._surfaces.switch_values
        if not (step.is_cubic and space.problem.are_linear(switch_values)):
            fraction = level_fraction(
                space.build, lambda at: step.scaled_slopes_within(space, switch_values, at)[k], fraction
            )
        levels = self._surfaces.at(step.at(fraction))
        has_crossed = self._has_crossed(levels)
        self._beyond.set(smaller(where(has_crossed, fraction, INF), self._beyond.get()))
        with space.build.only(~has_crossed & (as_expr(k) < self._surfaces.deciding)):
            self._note_miss(fraction, k, levels.switch_values[k], self.first.switch_values[k])
