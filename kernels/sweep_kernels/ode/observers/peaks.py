"""The maximum of each quantity over the run, and when it is reached.

Where a quantity's slope goes from positive to negative within a step, the maximum is read off the dense
output. An observed expression with a jump or a kink is also sampled on both sides of its switching surface.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sweep_kernels.ode.dense_output import Interpolant, maximum_within
from sweep_kernels.ode.events.switching_surfaces import Surfaces
from sweep_kernels.ode.observers.base import Judged, Kept, Observer, Slot
from sweep_kernels.simulation.problem import END, TOLERANCE, Problem
from sweep_kernels.simulation.state_space.base import Moment, MutableVector, Position, filled
from sweep_kernels.symbolic.expr import INF, NAN, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, equal, larger, maximum

# A peak lies on a plateau, and has no time, if the quantity is within the tolerance of it for this fraction
# of the run. A smaller fraction would take the time from broad but real peaks.
_PLATEAU_FRACTION = 1 / 8
_EXACT_PLATEAU_FRACTION = 1 / 100  # the same, for a quantity that stays exactly at its peak, as at a cap
# An interpolated peak near the end of a step is only of second order in that step.
_RICHARDSON_FACTOR = 3


class Peaks:
    """The observer that writes the outputs `peak` and `peak_time`."""

    def __init__(self, kept: Kept, *, is_stored: bool) -> None:
        self._kept, self._space = kept, kept.space
        self._heights = kept.space.carried("peak", len(kept), filled(-INF))
        # The peak's time; the value and time at which it last rose by more than the tolerance; the
        # last time within the tolerance of it; and the time spent exactly on it.
        starts = (ZERO, -INF, ZERO, ZERO, ZERO) if is_stored else ()
        self._history = [kept.space.carried("history", len(kept), filled(start)) for start in starts]

    def visit(self, problem: Problem, moment: Moment) -> None:
        parts = self._kept.parts(problem, moment)
        for slot in self._kept:
            self._note(slot.row, moment.time, slot.of(parts))

    def follow(self, problem: Problem, step: Interpolant) -> None:
        space = self._space
        observed = *step.values_of(space, problem.observed), *step.scaled_slopes_of(space, problem.observed)
        ends = list(zip((*step.states, *step.scaled_slopes), observed, strict=True))
        surfaces = problem.surfaces(problem.observed)
        if surfaces:
            self._meet(problem, Surfaces(space, surfaces, step), step)
        for slot in self._kept:
            start, stop, first, last = map(slot.of, ends)
            may_matter = ~(
                larger(start + first, stop - last) < self._heights[slot.row] - TOLERANCE * abs(start)
            )
            with space.build.when((first > 0) & (last < 0) & may_matter):
                fraction, height = self._maximum(problem, slot, step, (start, stop, first, last))
                self._note(slot.row, step.time + fraction * step.length, where(fraction >= 0, height, -INF))
            self._note(slot.row, step.stop.time, stop)

    def compare(self, other: Observer) -> Iterator[tuple[Judged, Expr]]:
        assert isinstance(other, Peaks)
        for slot in self._kept:
            estimate = Judged(self._heights[slot.row], slot.position, _RICHARDSON_FACTOR)
            yield estimate, other._heights[slot.row]

    def carried(self) -> Iterator[tuple[int, MutableVector]]:
        return ((len(self._kept), one) for one in (self._heights, *self._history))

    def write(self, is_whole: Expr) -> None:
        build, size = self._space.build, len(self._kept)
        heights, times = build.output_array("peak", size), build.output_array("peak_time", size)
        for row in self._space.each(size):
            heights[row] = where(is_whole, self._heights[row], NAN)
            times[row] = where(is_whole & self.has_time(row), self.time(row), NAN)

    def time(self, row: Position) -> Expr:
        return self._history[0][row]

    def has_time(self, row: Position) -> Expr:
        """False on a plateau."""
        height, (_, _, since, until, level) = self._heights[row], [one[row] for one in self._history]
        distinct = (until - since <= _PLATEAU_FRACTION * END) & (level <= _EXACT_PLATEAU_FRACTION * END)
        return distinct & equal(height, height)

    def _maximum(
        self, problem: Problem, slot: Slot, step: Interpolant, ends: Sequence[Expr]
    ) -> tuple[Expr, Expr]:
        def value(moment: Moment) -> Expr:
            return (self._space.at(problem.observed, moment) if slot.part else moment.states)[slot.within]

        def slope(moment: Moment, direction: Moment) -> Expr:
            slopes = (
                self._space.slopes(problem.observed, moment, direction) if slot.part else direction.states
            )
            return slopes[slot.within]

        fraction, height = maximum_within(self._space.build, step, ends, value, slope)
        # A cubic through the ends of a step can rise above a kink that lies between them.
        may_overshoot = step.is_cubic and slot.part == 1 and problem.surfaces(problem.observed)
        return fraction, value(step.at(fraction)) if may_overshoot else height

    def _meet(self, problem: Problem, surfaces: Surfaces, step: Interpolant) -> None:
        """Looks beside each surface: an observed value may be highest there, or differ only beyond it."""
        build = self._space.build
        for k in self._space.each(surfaces.size):
            turns = surfaces.turns(k)
            with build.when(turns | surfaces.is_crossed(k)):
                turn = build.keep("turn", [where(turns, surfaces.turning_fraction(k), 1)])[0]
                with build.repeat(2, rolled=True) as half:
                    start, stop = where(half < 1, 0, turn), where(half < 1, turn, 1)
                    with build.when(differ(*(surfaces.sides(step.at(end))[k] for end in (start, stop)))):
                        for side in surfaces.bracket_one(k, start, stop):
                            self._visit_switching(problem, step.at(side))
                    self._visit_switching(problem, step.at(stop))

    def _visit_switching(self, problem: Problem, moment: Moment) -> None:
        switching = [bool(problem.surfaces([one])) for one in problem.observed]
        values = self._space.at(problem.observed, moment)
        for slot in self._kept.observed():
            if problem.in_memory or switching[slot.within]:
                self._note(slot.row, moment.time, values[slot.within])

    def _note(self, row: Position, now: Expr, value: Expr) -> None:
        """Takes in the value of one quantity at the time `now`."""
        height = self._heights[row]
        self._heights[row] = maximum(height, value)
        if self._history:
            time, anchor, since, until, level = (one[row] for one in self._history)
            band = TOLERANCE * abs(value)
            risen = value - band > anchor
            changed = (
                where(value > height, now, time),
                where(risen, value, anchor),
                where(risen, now, since),
                where(value + band >= height, now, until),
                where(risen, 0, where(equal(value, height), level + (now - until), level)),
            )
            for one, new in zip(self._history, changed, strict=True):
                one[row] = new
