"""The outcomes of a run, and how far they can be trusted.

An outcome is a function of the final states, among which `simulation/measures.py` has put the integrals,
peaks and times that it reads. It is evaluated for both solutions, and their gap gives its error. An outcome
that can jump, such as `peak(I) > capacity`, may agree in both and still be wrong, so it is also evaluated
with the states moved by their error in each direction.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sweep_kernels.codegen.builder import Array
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.observers.base import Judged, Kept, Observer, Slot
from sweep_kernels.ode.observers.peaks import Peaks
from sweep_kernels.ode.observers.ranges import FLOOR_FRACTION
from sweep_kernels.simulation.problem import END, TOLERANCE, FinalValue, Measure, Problem
from sweep_kernels.simulation.state_space.base import (
    Computed,
    Moment,
    MutableVector,
    Position,
    StateSpace,
    Vector,
    filled,
)
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, equal, is_finite, larger, maximum
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.indexing import size_of, source_of
from sweep_kernels.symbolic.operations import STEPWISE

_TIME_MARGIN = 4  # on the gap in a peak's time, which converges more slowly than its height
_FLOORS_THAT_MATTER = 100  # a value this many times its floor is judged as if it had none


def _observed_positions(problem: Problem, measure: Measure) -> range:
    first = problem.size + size_of(problem.observed[: measure.observed])
    return range(first, first + size_of([measure.state]))


class _Curve(Interpolant):
    """A step on which a maximum is sought until it converges."""

    is_cubic = False


class MeasuredPeaks(Peaks):
    """The peaks that outcomes read. For a peak's time, it also follows the highest of the other maxima."""

    def __init__(self, kept: Kept, *, is_stored: bool) -> None:
        space, problem = kept.space, kept.space.problem
        self._measures = [one for one in problem.measures if one.kind != "at"]
        positions = sorted({i for one in self._measures for i in _observed_positions(problem, one)})
        is_timed = any(one.kind == "peak_time" for one in self._measures)
        super().__init__(Kept(space, positions), is_stored=is_timed)
        self._is_curved = not problem.are_linear([problem.observed[one.observed] for one in self._measures])
        # The highest other maximum, the last value, and whether the values have fallen away since the peak.
        starts = (-INF, INF, ZERO) if is_timed else ()
        self._rivals = [space.carried("rival", len(positions), filled(start)) for start in starts]

    def compare(self, other: Observer) -> Iterator[tuple[Judged, Expr]]:
        yield from ()

    def carried(self) -> Iterator[tuple[int, MutableVector]]:
        yield from super().carried()
        yield from ((len(self._kept), one) for one in self._rivals)

    def write(self, is_whole: Expr) -> None:
        """Nothing: the outcomes are written in its place."""

    def put_into(self, states: Array, stored: MeasuredPeaks, unseen: Vector) -> None:
        """Writes the peaks and their times into the `states` that stand for them.

        `stored` is the observer of the stored solution, which alone decides whether a peak has a time.
        `unseen` bounds what the steps may have missed of each observed value.
        """
        for measure, row, position, observed in self._rows():
            height = self._heights[row]
            if measure.kind == "peak":
                states[position] = height + unseen[observed]
            else:
                is_found = unseen[observed] <= TOLERANCE * abs(height)
                time = stored.time(row) + _TIME_MARGIN * (self.time(row) - stored.time(row))
                states[position] = where(is_found, where(stored.has_time(row), time, NAN), INF)

    def has_rival(self, check: MeasuredPeaks, drift: Expr) -> Expr:
        """Whether some peak leads another maximum by less than this observer and `check` disagree."""
        unsure = self._space.build.variable("unsure", ZERO)
        for measure, row, _, _ in self._rows():
            if measure.kind == "peak_time":
                own, other = (one._heights[row] - one._rivals[0][row] for one in (self, check))
                gap = larger(where(other < INF, abs(other - own), 0), drift * abs(self._heights[row]))
                unsure.set(unsure.get() | (self.has_time(row) & (own < gap)))
        return unsure.get()

    def _rows(self) -> Iterator[tuple[Measure, Position, Position, Position]]:
        """Each element's measure, and its place among these peaks, the states and the observed values."""
        problem = self._space.problem
        for measure in self._measures:
            source = _observed_positions(problem, measure)[0]
            first = self._kept.positions.index(source)
            for k, position in self._space.numbered(problem.positions_of(measure.state)):
                yield measure, first + k, position, source - problem.size + k

    def _maximum(
        self, problem: Problem, slot: Slot, step: Interpolant, ends: Sequence[Expr]
    ) -> tuple[Expr, Expr]:
        """Steps that suit the states may be too long for a cubic through a curved function of them."""
        if step.is_cubic and self._is_curved:
            step = _Curve(step.time, step.length, step.states, step.scaled_slopes)
        return super()._maximum(problem, slot, step, ends)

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
    unseen: Vector  # more than its steps may have missed of each observed value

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

    def largest_gap(self, floor: Callable[[Position], Expr], drift: Expr) -> Expr:
        """The largest gap of an outcome, as a fraction of its size. `floor` gives that of each quantity."""
        space, others = self._space, list(map(self._at, self._rival_states(drift)))
        floored = self._at(self._moved_by_floors(floor))
        worst = space.build.variable("worst", ZERO)
        for outcome, places in self._places():
            compared = others if _can_jump(space.problem, outcome) else others[:1]
            for k in space.each(places):
                value = self._values[k]
                gap = functools.reduce(maximum, (_gap(value, other[k]) for other in compared))
                if outcome.least_size is None:
                    size = abs(value) + where(is_finite(floored[k] - value), abs(floored[k] - value), 0)
                else:
                    size = larger(abs(value), outcome.least_size)
                worst.set(larger(where(equal(gap, 0), 0, where(gap < INF, gap / size, INF)), worst.get()))
        return worst.get()

    def _rival_states(self, drift: Expr) -> list[Vector]:
        """The states to compare with: the coarse ones, and for outcomes that can jump, two more sets.

        Those are the stored states, moved each way by their gap or by the `drift`, whichever is more.
        """
        fine, coarse = self._states

        def widened(sign: int, i: Position) -> Expr:
            gap = coarse[i] - fine[i]
            size = larger(abs(gap), drift * abs(fine[i]))
            moved = fine[i] + sign * where(gap < 0, -size, size)
            # What is exact stays so, and nothing is carried across 0, where a logarithm would fail.
            return where(equal(gap, 0) | differ(moved < 0, fine[i] < 0), fine[i], moved)

        can_jump = any(_can_jump(self._space.problem, one) for one in self._space.problem.outcomes)
        return [coarse, *(Computed(functools.partial(widened, sign)) for sign in (1, -1) if can_jump)]

    def has_rival_peaks(self, drift: Expr) -> Expr:
        """Whether the time of a peak may be that of another maximum."""
        own, check = (ending.peaks for ending in self._endings)
        return own.has_rival(check, drift) if own and check else ZERO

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
        peaks.put_into(states, stored, ending.unseen)
        return states

    def _moved_by_floors(self, floor: Callable[[Position], Expr]) -> Vector:
        """The stored states, with each that is near its floor moved away from 0 by that much."""
        space, problem, states = self._space, self._space.problem, self._states[0]
        floors = space.build.scratch(space.size)
        space.assign(floors, Computed(floor))
        for measure in problem.measures:
            source = _observed_positions(problem, measure)[0]
            for k, position in space.numbered(problem.positions_of(measure.state)):
                floors[position] = FLOOR_FRACTION * END if measure.kind == "peak_time" else floor(source + k)

        def moved(i: Position) -> Expr:
            shift = where(abs(states[i]) < _FLOORS_THAT_MATTER * floors[i], floors[i], 0)
            return states[i] + where(states[i] < 0, -shift, shift)

        return Computed(moved)


def _can_jump(problem: Problem, outcome: FinalValue) -> bool:
    """Whether the outcome depends, through a condition or `floor`, on a state that carries an error."""
    unsure = [
        *problem.moving,
        *(one.state for one in problem.measures),
        *(one.state for one in problem.latches),
    ]
    unsure += [state for trigger in problem.triggers for state, _ in trigger.changes]
    own_tests = {latch.state for latch in problem.latches}  # of whether `first` has a time
    return any(
        node.op in (*STEPWISE, "mod") and not (source_of(node.args[0]) in own_tests and node.args[-1] is ZERO)
        for node in dependants([outcome.value], unsure)
    )


def _gap(value: Expr, other: Expr) -> Expr:
    agree = equal(value, other) | (differ(value, value) & differ(other, other))
    return where(agree, 0, where(is_finite(value - other), abs(value - other), INF))
