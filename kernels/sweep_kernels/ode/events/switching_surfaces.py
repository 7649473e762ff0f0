"""Switching surfaces in the rates, as met by a step that does not stop at them.

A jump or a kink at a level of the states can lie anywhere inside a step, and lowers the method's order there
(Gear and Osterby, 1984, Solving ordinary differential equations with discontinuities). This module finds
whether a step meets a surface, and bounds the error that follows. `rates_crossing` takes the bound from the
change in the rates. For a large problem `defect_crossing` takes it from the defect, which is the rates on the
interpolant less its slope, so that smooth changes in the other states do not count.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sweep_kernels.ode.dense_output import Interpolant, maximum_within
from sweep_kernels.simulation.problem import END, LOCAL_TOLERANCE, Problem, SwitchingSurface
from sweep_kernels.simulation.state_space.base import Moment, Position, StateSpace, Vector
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, larger, maximum, minimum, smaller
from sweep_kernels.symbolic.indexing import size_of

_BISECTIONS = 48  # narrows a bracket almost to the last digit of the fraction
# A step may cross any jump if it is shorter than this fraction of the run, times the local tolerance. A
# smaller fraction costs more rejected steps at each crossing.
_CROSSING_FRACTION = 1e-3
_LEAST_JUMP = 0.05  # of a rate's change over the step; a smaller jump is covered by that change, like a kink

_DEFECT_BISECTIONS = 10  # the defect need only be sampled near a crossing, so a rough bracket will do
# The error of a step, as a fraction of its length times the defect. Beside a jump the defect is at least half
# of the jump, and two half steps over it err by at most a sixth.
_ERROR_FRACTION = 1 / 3
# The same as a fraction of a jump. The check's own error there can be a third, and must not cancel it.
_JUMP_FRACTION = 2 / 3
_MOST_CROSSINGS = 4  # that are located in one step; any others lie in pieces whose middles are sampled


class Crossing(NamedTuple):
    """Whether a step meets a switching surface, and the harm that it does."""

    happens: Expr
    errors: Vector  # for each state, more than the error that it causes in the step


class Surfaces:
    """Some switching surfaces, as one step meets them."""

    def __init__(self, space: StateSpace, surfaces: Sequence[SwitchingSurface], step: Interpolant) -> None:
        self._space, self._step = space, step
        self._sides = [surface.side for surface in surfaces]
        self.size = size_of(self._sides)
        self._is_graded = any(surface.is_graded for surface in surfaces)
        self._functions = switch_values = [surface.switch_value for surface in surfaces]
        self._ends = *step.values_of(space, switch_values), *step.scaled_slopes_of(space, switch_values)
        self.first_sides, self.last_sides = step.values_of(space, self._sides)

    def sides(self, moment: Moment) -> Vector:
        return self._space.at(self._sides, moment)

    def any_differ(self, sides: Vector, others: Vector) -> Expr:
        return self._space.reduce(Expr.__or__, ZERO, self.size, lambda k: differ(sides[k], others[k]))

    def is_crossed(self, surface: Position) -> Expr:
        """Whether the step ends on the other side of the surface."""
        return differ(self.first_sides[surface], self.last_sides[surface])

    def turns(self, surface: Position) -> Expr:
        """Whether its switch value turns back within the step."""
        first, last = (vector[surface] for vector in self._ends[2:])
        return ((first > 0) & (last < 0)) | ((first < 0) & (last > 0))

    def may_return(self, surface: Position) -> Expr:
        """False if its switch value keeps clear of 0, and crossing 0 is the only way to change its side."""
        start, stop, first, last = (vector[surface] for vector in self._ends)
        return ONE if self._is_graded else ~(abs(start) > abs(stop - start) + abs(first) + abs(last))

    def turning_fraction(self, surface: Position) -> Expr:
        """The fraction of the step at which its switch value turns back, given that it does."""
        ends = [vector[surface] for vector in self._ends]
        space, sign = self._space, where(ends[2] > 0, 1, -1)

        def slope(moment: Moment, direction: Moment) -> Expr:
            return sign * space.slopes(self._functions, moment, direction)[surface]

        fraction = maximum_within(
            space.build, self._step, [sign * end for end in ends], lambda _: ZERO, slope
        )[0]
        return where(fraction >= 0, fraction, 1)

    def bracket(
        self, is_past: Callable[[Vector], Expr], inner: Expr, outer: Expr, bisections: int = _BISECTIONS
    ) -> list[Expr]:
        """Narrows a bracket around a crossing, by bisection. Both ends are fractions of the step.

        `is_past` is given the sides at a trial point. It must be false at `inner` and true at `outer`.
        """
        build = self._space.build
        fractions = build.variables("bracket", [inner, outer])
        with build.repeat(bisections, rolled=True):
            low, high = fractions.get()
            middle = 0.5 * (low + high)
            past = is_past(self.sides(self._step.at(middle)))
            fractions.set([where(past, low, middle), where(past, middle, high)])
        return fractions.get()

    def bracket_one(self, surface: Position, inner: Expr, outer: Expr) -> list[Expr]:
        """Narrows a bracket whose ends lie on different sides of one surface."""
        side = self.sides(self._step.at(inner))[surface]
        return self.bracket(lambda sides: differ(sides[surface], side), inner, outer)


def rates_crossing(space: StateSpace, problem: Problem, step: Interpolant) -> Crossing:
    """Whether a step meets a surface of the rates, even if it comes back, and the change that it meets."""
    build, surfaces = space.build, Surfaces(space, problem.surfaces(problem.rates), step)
    far = build.variables("far", [*(step.stop.states[i] for i in range(space.size)), step.stop.time])
    for k in space.each(surfaces.size):
        with build.when(surfaces.turns(k)):
            turn = step.at(surfaces.turning_fraction(k))
            with build.only(differ(surfaces.first_sides[k], surfaces.sides(turn)[k])):
                far.set([*(turn.states[i] for i in range(space.size)), turn.time])
    *states, time = far.get()
    farthest = Moment(time, states)

    def changes(earlier: Moment, later: Moment) -> list[Expr]:
        first, last = space.at(problem.rates, earlier), space.at(problem.rates, later)
        return [step.length * (last[i] - first[i]) for i in range(space.size)]

    whole = build.variables("change", changes(step.start, farthest))
    jumps = build.variables("jump", [ZERO] * space.size)
    for k in space.each(surfaces.size):
        with build.when(surfaces.is_crossed(k)):
            before, after = map(step.at, surfaces.bracket_one(k, ZERO, ONE))
            jumps.set(_greater(changes(before, after), jumps.get()))
            if surfaces.size > 1:  # between two lies a band, whose rates the ends of the step may not show
                whole.set(_greater(changes(step.start, after), whole.get()))
    happens = surfaces.any_differ(surfaces.first_sides, surfaces.sides(farthest))
    return Crossing(happens, _along_jumps(whole.get(), jumps.get()))


def _greater(ones: Sequence[Expr], others: Sequence[Expr]) -> list[Expr]:
    return [where(abs(a) > abs(b), a, b) for a, b in zip(ones, others, strict=True)]


def _along_jumps(changes: Sequence[Expr], jumps: Sequence[Expr]) -> list[Expr]:
    """The changes in the rates over a step, or where the rates jump, a multiple of the jumps.

    The step errs in the direction of a jump, and the smooth change over a long step can cancel that.
    """
    pairs = [(a, b, abs(b) > _LEAST_JUMP * abs(a)) for a, b in zip(changes, jumps, strict=True)]
    repeats = functools.reduce(smaller, (where(counts, a / b, INF) for a, b, counts in pairs), INF)
    return [where(repeats < INF, larger(repeats, 1) * b, a) for a, b, _ in pairs]


def norm_over_crossing(step: Interpolant, happens: Expr, norm: Expr, bound: Expr) -> Expr:
    """A step's error norm, raised to `bound` where a crossing `happens`.

    Steps then close in on the crossing, until they are too short for it to matter.
    """
    length = step.length / larger(_CROSSING_FRACTION * LOCAL_TOLERANCE * END, 4 * resolution(step.time))
    return where(happens, minimum(maximum(norm, bound), length), norm)


def defect_crossing(space: StateSpace, problem: Problem, step: Interpolant) -> Crossing:
    """Whether a step meets a surface of the rates, even if it comes back, and a bound on its error."""
    build, surfaces = space.build, Surfaces(space, problem.surfaces(problem.rates), step)
    crossed = surfaces.any_differ(surfaces.first_sides, surfaces.last_sides)
    far, happens = build.variable("far", ONE), build.variable("happens", crossed)
    for k in space.each(surfaces.size):
        with build.when(surfaces.turns(k) & ~surfaces.is_crossed(k) & surfaces.may_return(k)):
            fraction = surfaces.turning_fraction(k)
            with build.only(differ(surfaces.first_sides[k], surfaces.sides(step.at(fraction))[k])):
                far.set(smaller(fraction, far.get()))
                happens.set(1)
    errors, before = build.scratch(space.size), build.scratch(space.size)

    def sample(fraction: Expr, is_past_crossing: Expr) -> None:
        rates, slopes = space.at(problem.rates, step.at(fraction)), step.scaled_slopes_at(fraction)
        for i in space.each(space.size):
            defect = _ERROR_FRACTION * (step.length * rates[i] - slopes[i])
            jump = where(is_past_crossing, _JUMP_FRACTION * step.length * (rates[i] - before[i]), 0)
            defect = where(abs(jump) > abs(defect), jump, defect)
            errors[i], before[i] = where(abs(defect) <= abs(errors[i]), errors[i], defect), rates[i]

    with build.when(happens.get()):
        for i in space.each(space.size):
            errors[i] = ZERO
        reached = build.variable("reached", ZERO)
        with build.repeat_while(lambda: reached.get() < 1, _MOST_CROSSINGS):
            inner = reached.get()
            outer = where(inner < far.get(), far.get(), 1)
            sides = surfaces.sides(step.at(inner))
            more = surfaces.any_differ(sides, surfaces.sides(step.at(outer)))
            fractions = build.variables("beside", [0.5 * (inner + outer), outer])
            with build.when(more):
                fractions.set(
                    surfaces.bracket(
                        lambda at: surfaces.any_differ(sides, at), inner, outer, _DEFECT_BISECTIONS
                    )
                )
            low, high = fractions.get()
            with build.repeat(2, rolled=True) as side:
                sample(where(side < 1, low, high), more & (side > 0))
            reached.set(high)
    return Crossing(happens.get(), errors)
