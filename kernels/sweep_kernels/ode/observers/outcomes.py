"""The outcomes of a run, and how far they can be trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sweep_kernels.codegen.builder import Array
from sweep_kernels.ode.observers.base import Estimate, Kept, Observer
from sweep_kernels.ode.observers.peaks import Peaks
from sweep_kernels.ode.observers.ranges import FLOOR_SHARE
from sweep_kernels.ode.problem import END, TOLERANCE, FinalValue, Measure, Problem
from sweep_kernels.ode.state_space.base import Computed, Moment, Position, StateSpace, Vector, filled
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, equal, is_finite, larger, maximum
from sweep_kernels.symbolic.indexing import size_of

_FLOORS_THAT_MATTER = 100  # a value this many times its floor is judged as if it had none


def _observed_positions(problem: Problem, measure: Measure) -> range:
    first = problem.size + size_of(problem.observed[: measure.observed])
    return range(first, first + size_of([measure.state]))


class MeasuredPeaks(Peaks):
    """The peaks that outcomes read. For a peak's time, it also follows the highest of the other maxima."""

    def __init__(self, kept: Kept, *, is_stored: bool) -> None:
        space, problem = kept.space, kept.space.problem
        self._measures = [one for one in problem.measures if one.kind != "at"]
        positions = sorted({i for one in self._measures for i in _observed_positions(problem, one)})
        is_timed = any(one.kind == "peak_time" for one in self._measures)
        super().__init__(Kept(space, positions), is_stored=is_timed)
        # That maximum, the last value, and whether the values have fallen away since the peak.
        starts = (-INF, INF, ZERO) if is_timed else ()
        self._rivals = [space.carried("rival", len(positions), filled(start)) for start in starts]

    def compare(self, other: Observer) -> Iterator[tuple[Estimate, Expr]]:
        yield from ()

    def write(self, is_whole: Expr) -> None:
        """Nothing: the outcomes are written in its place."""

    def put_into(self, states: Array, stored: MeasuredPeaks) -> None:
        """Gives the measures their values. Whether a peak has a time is for the `stored` solution to say."""
        for measure, row, position in self._rows():
            time = where(stored.has_time(row), self.time(row), NAN) if measure.kind == "peak_time" else None
            states[position] = self._heights[row] if time is None else time

    def doubt(self, check: MeasuredPeaks) -> Expr:
        """Whether some peak leads another maximum by less than the solutions disagree."""
        unsure = self._space.build.variable("unsure", ZERO)
        for measure, row, _ in self._rows():
            if measure.kind == "peak_time":
                own, other = (one._heights[row] - one._rivals[0][row] for one in (self, check))
                unsure.set(unsure.get() | (self.has_time(row) & (other < INF) & (own < abs(other - own))))
        return unsure.get()

    def _rows(self) -> Iterator[tuple[Measure, Position, Position]]:
        problem = self._space.problem
        for measure in self._measures:
            first = self._kept.positions.index(_observed_positions(problem, measure)[0])
            for k, position in self._space.numbered(problem.positions_of(measure.state)):
                yield measure, first + k, position

    def _note(self, row: Position, now: Expr, value: Expr) -> None:
        if self._rivals:
            height, (rival, last, has_fallen) = self._heights[row], (one[row] for one in self._rivals)
            leads, is_low = value > height, value < height - TOLERANCE * abs(height)
            rival = where(has_fallen & (value > last), where(leads, height, larger(value, rival)), rival)
            changed = rival, where(value > -INF, value, last), ~leads & (has_fallen | is_low)
            for one, new in zip(self._rivals, changed, strict=True):
                one[row] = new
        super()._note(row, now, value)


class Ending(NamedTuple):
    """One solution at the end of the run."""

    states: Vector
    observers: Sequence[Observer]

    @property
    def peaks(self) -> MeasuredPeaks | None:
        return next((one for one in self.observers if isinstance(one, MeasuredPeaks)), None)


class Outcomes:
    """The outcomes of the stored solution, and of any that checks it."""

    def __init__(self, space: StateSpace, endings: Sequence[Ending]) -> None:
        self._space, self._endings = space, endings
        self._expressions = [outcome.value for outcome in space.problem.outcomes]
        self._states = list(map(self._with_peaks, endings))
        self._values = self._at(self._states[0])

    def write(self, reached: Expr) -> Expr:
        """Writes the output `outcome`, and gives whether all are finite that must be."""
        space, size = self._space, size_of(self._expressions)
        rows = space.build.output_array("outcome", size)
        for k in space.each(size):
            rows[k] = where(reached, self._values[k], NAN)
        needed = [k for outcome, places in self._places() if not outcome.may_be_missing for k in places]
        return space.reduce(Expr.__and__, ONE, needed, lambda k: is_finite(self._values[k]))

    def largest_gap(self, floor: Callable[[Position], Expr]) -> Expr:
        """The largest gap of an outcome, as a share of its size. `floor` gives that of each quantity.

        The check is also mirrored in the stored solution, since an outcome may jump on the other side.
        """
        space, (fine, coarse) = self._space, self._states
        others = self._at(coarse), self._at(Computed(lambda i: _mirrored(coarse[i], fine[i])))
        floored = self._at(self._moved_by_floors(floor))
        worst = space.build.variable("worst", ZERO)
        for outcome, places in self._places():
            for k in space.each(places):
                value = self._values[k]
                gap = maximum(*(_gap(value, other[k]) for other in others))
                if outcome.least_size is None:
                    size = abs(value) + where(is_finite(floored[k] - value), abs(floored[k] - value), 0)
                else:
                    size = larger(abs(value), outcome.least_size)
                worst.set(larger(where(equal(gap, 0), 0, where(gap < INF, gap / size, INF)), worst.get()))
        return worst.get()

    def has_rival_peaks(self) -> Expr:
        """Whether the time of a peak may be that of another maximum."""
        own, check = (ending.peaks for ending in self._endings)
        return own.doubt(check) if own and check else ZERO

    def _places(self) -> Iterator[tuple[FinalValue, range]]:
        first = 0
        for outcome in self._space.problem.outcomes:
            yield outcome, range(first, first := first + size_of([outcome.value]))

    def _at(self, states: Vector) -> Vector:
        return self._space.at(self._expressions, Moment(END, states))

    def _with_peaks(self, ending: Ending) -> Vector:
        peaks, stored = ending.peaks, self._endings[0].peaks
        if peaks is None or stored is None:
            return ending.states
        states = self._space.build.scratch(self._space.size)
        self._space.assign(states, ending.states)
        peaks.put_into(states, stored)
        return states

    def _moved_by_floors(self, floor: Callable[[Position], Expr]) -> Vector:
        """The stored states, with each that is near its floor moved away from 0 by that much."""
        space, problem, states = self._space, self._space.problem, self._states[0]
        floors = space.build.scratch(space.size)
        space.assign(floors, Computed(floor))
        for measure in problem.measures:
            source = _observed_positions(problem, measure)[0]
            for k, position in space.numbered(problem.positions_of(measure.state)):
                floors[position] = FLOOR_SHARE * END if measure.kind == "peak_time" else floor(source + k)

        def moved(i: Position) -> Expr:
            shift = where(abs(states[i]) < _FLOORS_THAT_MATTER * floors[i], floors[i], 0)
            return states[i] + where(states[i] < 0, -shift, shift)

        return Computed(moved)


def _mirrored(value: Expr, centre: Expr) -> Expr:
    """`value` on the other side of `centre`, unless that is across 0, where a logarithm would fail."""
    mirrored = centre + (centre - value)
    return where(differ(mirrored < 0, centre < 0), centre, mirrored)


def _gap(value: Expr, other: Expr) -> Expr:
    agree = equal(value, other) | (differ(value, value) & differ(other, other))
    return where(agree, 0, where(is_finite(value - other), abs(value - other), INF))
