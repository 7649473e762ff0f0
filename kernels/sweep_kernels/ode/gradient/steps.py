"""Adaptive Runge-Kutta steps, and the same steps backwards for the costates.

The formula is the fifth-order pair of Dormand and Prince (1980), with Shampine's (1986) dense output. Going
back, each line of a step is differentiated in reverse order. That is the discrete adjoint (Hager, 2000): it
gives the exact gradient of the computed value, for the steps that were chosen.

The costates also say how much each step's local error matters. The sum of those products estimates the error
of the objective (Cao and Petzold, 2004), with no second solution.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from sweep_kernels.ode.gradient.samples import Samples
from sweep_kernels.ode.gradient.segments import START, SmoothRates
from sweep_kernels.ode.gradient.tape import Room, Tape, Vectors
from sweep_kernels.ode.step_control.adaptive import STRETCH, next_length
from sweep_kernels.simulation.problem import END, LOCAL_TOLERANCE, TINY, WORK_LIMIT, Problem
from sweep_kernels.simulation.state_space.base import MutableVector, Position, Vector, positions_read
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, Operand, as_expr, symbol, total, where
from sweep_kernels.symbolic.functions import ceil, larger, log, maximum, polynomial, smaller
from sweep_kernels.symbolic.indexing import is_zero, size_of

FINENESS = symbol("(fineness)")  # each segment has at least this many steps
_FEWEST_STEPS = 8  # in the run, for a fineness of 1
_FLOOR = 1e-8  # of the largest state: the size below which a local error counts as absolute
_FINEST_BRACKET = 2.0**-42  # of a step, around a crossing

_A = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),  # the result, whose slope is the seventh
)
_NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_ERROR = (-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40)
_DENSE = (  # for each slope, the coefficients of the fraction and its next three powers
    (1, -8048581381 / 2820520608, 8663915743 / 2820520608, -12715105075 / 11282082432),
    (0, 0, 0, 0),
    (0, 131558114200 / 32700410799, -68118460800 / 10900136933, 87487479700 / 32700410799),
    (0, -1754552775 / 470086768, 14199869525 / 1410260304, -10690763975 / 1880347072),
    (0, 127303824393 / 49829197408, -318862633887 / 49829197408, 701980252875 / 199316789632),
    (0, -282668133 / 205662961, 2019193451 / 616988883, -1453857185 / 822651844),
    (0, 40617522 / 29380423, -110615467 / 29380423, 69997945 / 29380423),
)


class Frozen(NamedTuple):
    """What is fixed for one segment."""

    start: Expr
    coefficients: Vector


class Watcher(Protocol):
    """Sees the way back at each step's end and each segment's start."""

    def __call__(self, at: Callable[[Sequence[Expr]], Vector], weight: Expr, *, is_start: bool) -> None:
        """`at` evaluates expressions of the smooth problem and its adjoint. `weight` is for quadrature."""


class Steps:
    """Emits the steps of a segment, in either direction.

    Attributes:
        clock: The time that each lane has reached, or NaN once it has given up.
        work: Its steps, segments and changes so far.
        has_dipped: Whether a state that is not signed has gone below 0, by more than a step's error.
        error: The estimated error of the objective, once the backward run is done.
    """

    def __init__(
        self,
        vectors: Vectors,
        tape: Tape,
        whole: Problem,
        smooth: SmoothRates,
        samples: Samples,
        y: MutableVector,
        first_step: float,
    ) -> None:
        self._vectors, self._tape, self._smooth, self._samples, self._y = vectors, tape, smooth, samples, y
        self._whole, self._size, build = whole, smooth.problem.size, vectors.build
        self._read = positions_read(smooth.problem.states, smooth.problem.rates)
        self._unsigned = [i for i in range(self._size) if i not in whole.signed]
        # A large model's slopes are quicker to work out again than to fetch. So are a shortened step's.
        self._tapes_slopes = not whole.in_memory and not smooth.sides
        # Going back, the derivatives by a stage's states and by the coefficients take the slopes' place.
        self._slope_rooms = vectors.rooms(len(_ERROR), self._size, size_of(smooth.coefficients))
        *self._stage_rooms, self._passing_room = vectors.rooms(len(_A) + 1, self._size)
        self.clock, self.work, self.has_dipped, self.error = (
            build.variable(stem, 0) for stem in ("t", "work", "dipped", "error")
        )
        largest = self._largest_of(y)
        self._wanted = build.variable("step", first_step * END)
        self._largest = build.variable("largest", where(largest > 0, largest, 1))

    def rates(self, frozen: Frozen, time: Expr, states: Vector, into: Room = None) -> MutableVector:
        smooth = self._smooth
        vectors = {smooth.problem.states: states, smooth.coefficients: frozen.coefficients}
        numbers = {smooth.problem.time: time, START: frozen.start}
        return self._vectors.values(smooth.problem.rates, numbers, vectors, regroups=True, into=into)

    def forward(self, frozen: Frozen, sides: Vector, stop: Expr) -> None:
        """Steps until `stop`, or until just past the first surface of the states that is crossed."""
        vectors, build, tape, y, clock = self._vectors, self._vectors.build, self._tape, self._y, self.clock
        first = vectors.variable("slope", self._size, self.rates(frozen, frozen.start, y).__getitem__)
        longest = smaller(stop - frozen.start, END * (1 / _FEWEST_STEPS)) / FINENESS
        is_cut = build.variable("cut", ZERO)
        tape.push_vector(y, self._read)
        with tape.loop(lambda: (clock.get() < stop) & ~is_cut.get()):
            time, wanted = clock.get(), smaller(self._wanted.get(), longest)
            count = ceil((stop - time) / (STRETCH * wanted))  # equal steps leave no sliver at the end
            h = (stop - time) / count
            slopes, _ = self._stages(frozen, time, h, y, first, [self._passing_room] * len(_A))
            change = vectors.variable("change", self._size, lambda i: h * _weighted(_A[-1], slopes, i))
            last = vectors.made(self._size, lambda i: y[i] + change[i], self._read, self._passing_room)
            slopes.append(self.rates(frozen, time + h, last, self._slope_rooms[-1]))
            norm = self._norm(h, slopes, change)
            self._wanted.set(next_length(h, self._wanted.get(), norm, 5, norm < 0.1))
            self.work.set(self.work.get() + 1)
            with tape.branch(norm <= 1):
                fraction = self._crossing(frozen, sides, time, h, slopes, change)
                arrival = where((count > 1) | (fraction < 1), time + fraction * h, stop)
                tape.push_vector(y, self._read)
                for slope in slopes if self._tapes_slopes else ():
                    tape.push_vector(slope, self._size)
                tape.push([time, fraction * h, self._samples.row.get()])
                self._samples.take_before(arrival, lambda at: _curve((at - time) / h, h, slopes))
                for i in vectors.each(self._size):
                    y[i], first[i] = y[i] + change[i], slopes[-1][i]
                self._note_range()
                clock.set(arrival)
                is_cut.set(self._has_crossed(frozen, sides, arrival, y))
            can_go_on = (self.work.get() < WORK_LIMIT) & (time + 0.25 * self._wanted.get() > time)
            clock.set(where(can_go_on | (clock.get() >= stop), clock.get(), NAN))

    def backward(
        self, frozen: Frozen, costates: MutableVector, gathered: MutableVector, watcher: Watcher | None
    ) -> MutableVector:
        """Carries the costates to the segment's start, and adds to the derivatives by the coefficients.

        Gives the rates at the start.
        """
        vectors, tape, size = self._vectors, self._tape, self._size
        carried = vectors.variable("carried", size)  # the derivative by a step's first slope
        later = vectors.build.variable("later", ZERO)  # the length of the step after this one
        with tape.unwound(), tape.retraced():
            time, h, row = tape.pop(3)
            slopes, stages = self._recalled(frozen, time, h)
            end = self._step_back(frozen, time, h, row, stages, slopes, costates, gathered, carried)
            if watcher:
                watcher(
                    functools.partial(self._at, frozen, time + h, stages[-1], end()),
                    0.5 * (h + later.get()),
                    is_start=False,
                )
                later.set(h)
        states = tape.pop_vector(size, self._read)
        # The first slope of each later step is the last of the one before, and has been dealt with there.
        pulled = self._pulled(frozen, frozen.start, states, carried, gathered)
        for i in vectors.each(self._read):
            costates[i] = costates[i] + pulled[i]
        if watcher:
            at = functools.partial(self._at, frozen, frozen.start, states, costates)
            watcher(at, 0.5 * later.get(), is_start=True)
        return self.rates(frozen, frozen.start, states)

    def _at(
        self,
        frozen: Frozen,
        time: Expr,
        states: Vector,
        costates: Vector,
        roots: Sequence[Expr],
        into: Room = None,
    ) -> MutableVector:
        smooth = self._smooth
        vectors = {
            smooth.problem.states: states,
            smooth.coefficients: frozen.coefficients,
            smooth.adjoint.states[: len(smooth.problem.states)]: costates,
        }
        numbers = {smooth.problem.time: time, START: frozen.start}
        return self._vectors.values(roots, numbers, vectors, regroups=True, into=into)

    def _stage(self, number: int, h: Expr, y: Vector, slopes: Sequence[Vector], into: Room) -> Vector:
        weights = [h * weight for weight in _A[number]]
        return self._vectors.made(self._size, lambda i: _weighted(weights, slopes, i, y[i]), self._read, into)

    def _stages(
        self, frozen: Frozen, time: Expr, h: Expr, y: Vector, first: Vector, rooms: Sequence[Room]
    ) -> tuple[list[Vector], list[Vector]]:
        """The first six slopes of a step, and the states of all but the first, which go in the `rooms`."""
        slopes: list[Vector] = [
            first if self._whole.in_memory else self._vectors.made(self._size, first.__getitem__)
        ]
        stages: list[Vector] = []
        for number, node in enumerate(_NODES[:-1]):
            stages.append(self._stage(number, h, y, slopes, rooms[number]))
            slopes.append(self.rates(frozen, time + node * h, stages[-1], self._slope_rooms[number + 1]))
        return slopes, stages

    def _recalled(self, frozen: Frozen, time: Expr, h: Expr) -> tuple[Sequence[Vector], Sequence[Vector]]:
        """The seven slopes of the step on top of the tape, and the states of all but the first."""
        taped = [self._tape.pop_vector(self._size) for _ in range(7 * self._tapes_slopes)][::-1]
        y, rooms = self._tape.pop_vector(self._size, self._read), self._stage_rooms
        if taped:
            return taped, [self._stage(number, h, y, taped, room) for number, room in enumerate(rooms)]
        first = self.rates(frozen, time, y, self._slope_rooms[0])
        slopes, stages = self._stages(frozen, time, h, y, first, rooms)
        last = self._stage(len(_A) - 1, h, y, slopes, rooms[-1])
        return [*slopes, self.rates(frozen, time + h, last, self._slope_rooms[-1])], [*stages, last]

    def _norm(self, h: Expr, slopes: Sequence[Vector], change: Vector) -> Expr:
        """The largest local error, as a multiple of what is allowed. NaN if any is."""
        y, floor = self._y, _FLOOR * self._largest.get() + TINY

        def relative(i: Position) -> Expr:
            return abs(_weighted(_ERROR, slopes, i)) / (larger(abs(y[i]), abs(y[i] + change[i])) + floor)

        return self._vectors.reduce(maximum, ZERO, self._size, relative) * (h / LOCAL_TOLERANCE)

    def _largest_of(self, y: Vector) -> Expr:
        return self._vectors.reduce(larger, ZERO, self._read, lambda i: abs(y[i]))

    def _note_range(self) -> None:
        y = self._y
        self._largest.set(larger(self._largest_of(y), self._largest.get()))
        lowest = self._vectors.reduce(smaller, ZERO, self._unsigned, y.__getitem__)
        self.has_dipped.set(
            self.has_dipped.get() | (lowest < -_FLOOR * LOCAL_TOLERANCE * self._largest.get())
        )

    def _has_crossed(self, frozen: Frozen, sides: Vector, time: Expr, states: Vector) -> Expr:
        smooth = self._smooth
        if not smooth.sides:
            return ZERO
        numbers = {smooth.problem.time: time, START: frozen.start}
        held = self._whole.states[len(smooth.problem.states) :]
        vectors = {smooth.problem.states: states, smooth.sides: sides}
        vectors[held] = self._vectors.made(size_of(held), lambda i: self._y[self._size + i], self._held_read)
        return self._vectors.values([as_expr(smooth.has_crossed)], numbers, vectors)[0] > 0

    @property
    def _held_read(self) -> list[int]:
        return positions_read(
            self._whole.states[len(self._smooth.problem.states) :], self._smooth.side_values
        )

    def _crossing(
        self,
        frozen: Frozen,
        sides: Vector,
        time: Expr,
        h: Expr,
        slopes: Sequence[Vector],
        change: MutableVector,
    ) -> Expr:
        """The fraction of the step that lies just past a crossing, or else 1. It cuts `change` to match."""
        if not self._smooth.sides:
            return ONE
        vectors, build, y = self._vectors, self._vectors.build, self._y
        read = positions_read(self._smooth.problem.states, self._smooth.side_values)

        def is_past(at: Expr, moved: Callable[[Position], Expr]) -> Expr:
            states = vectors.made(self._size, lambda i: y[i] + moved(i), read)
            return self._has_crossed(frozen, sides, time + at * h, states)

        fraction = build.variable("fraction", ONE)
        with build.when(is_past(ONE, change.__getitem__)):
            low, width = build.variable("low", ZERO), build.variable("width", ONE)
            with build.repeat(ceil(-log(larger(1e-3 * LOCAL_TOLERANCE, _FINEST_BRACKET)) / math.log(2))):
                width.set(0.5 * width.get())
                middle = low.get() + width.get()
                low.set(where(is_past(middle, _curve(middle, h, slopes)), low.get(), middle))
            fraction.set(smaller(low.get() + 2 * width.get(), 1))  # so that rounding cannot undo the crossing
            curve = _curve(fraction.get(), h, slopes)
            for i in vectors.each(self._size):
                change[i] = curve(i)
        return fraction.get()

    def _pulled(
        self,
        frozen: Frozen,
        time: Expr,
        states: Vector,
        weights: Vector,
        gathered: MutableVector,
        into: Room = None,
    ) -> Vector:
        """The derivative of the weighted rates by the states. That by the coefficients is added up."""
        smooth, adjoint, count = self._smooth, self._smooth.adjoint, len(self._smooth.problem.states)
        live = {
            x: rate
            for x, rate in zip(smooth.coefficients, adjoint.rates[count:], strict=True)
            if not is_zero(rate)
        }
        pulled = self._at(frozen, time, states, weights, [*adjoint.rates[:count], *live.values()], into)
        for k, position in self._vectors.places(smooth.coefficients, list(live)):
            gathered[position] = gathered[position] + pulled[self._size + k]
        return pulled

    def _step_back(
        self,
        frozen: Frozen,
        time: Expr,
        h: Expr,
        row: Expr,
        stages: Sequence[Vector],
        slopes: Sequence[Vector],
        costates: MutableVector,
        gathered: MutableVector,
        carried: MutableVector,
    ) -> Callable[[], Vector]:
        """Takes the costates back over one step. Gives what makes the costates at its end."""
        vectors, size, sampled = self._vectors, self._size, self._samples.moving
        at_end = vectors.made(size, costates.__getitem__)
        # What the samples within the step add to the derivative by each slope, and last their weight in all.
        direct = [vectors.variable("direct", len(sampled)) for _ in range(8)]

        def spread(at: Expr, k: Position, weight: Expr) -> None:
            for vector, share in zip(direct, _dense_weights((at - time) / h, h), strict=False):
                vector[k] = vector[k] + share * weight
            direct[-1][k] = direct[-1][k] + abs(weight)

        self._samples.give_back(row, costates, spread)
        error = abs(
            vectors.reduce(Expr.__add__, ZERO, size, lambda i: at_end[i] * _weighted(_ERROR, slopes, i))
        )
        self.error.set(self.error.get() + h * error)
        for k, i in vectors.numbered(sampled):
            self.error.set(self.error.get() + h * direct[-1][k] * abs(_weighted(_ERROR, slopes, i)))
        pulled: list[Vector] = []  # the derivatives by the stages' states, from the last stage back

        def by_slope(number: int) -> MutableVector:
            if number == len(_A):
                weights = vectors.made(size, carried.__getitem__, into=self._passing_room)
            else:
                later = [h * row[number] for row in _A[number:][::-1]]
                weights = vectors.made(
                    size, lambda i: _weighted(later, pulled, i, later[0] * at_end[i]), into=self._passing_room
                )
            with vectors.build.unmasked():
                for k, i in vectors.numbered(sampled):
                    weights[i] = weights[i] + direct[number][k]
            return weights

        for stage, room in zip(reversed(range(len(_A))), self._slope_rooms, strict=False):
            at, weights = time + _NODES[stage] * h, by_slope(stage + 1)
            pulled.append(self._pulled(frozen, at, stages[stage], weights, gathered, room))
        first = by_slope(0)
        for i in vectors.each(size):
            carried[i], costates[i] = first[i], _weighted([1] * len(pulled), pulled, i, costates[i])
        return lambda: vectors.made(size, lambda i: at_end[i] + pulled[0][i])


def _weighted(
    weights: Sequence[Operand], vectors: Sequence[Vector], position: Position, base: Expr = ZERO
) -> Expr:
    """One entry of `base` plus a weighted sum of vectors."""
    pairs = zip(map(as_expr, weights), vectors, strict=False)
    return total([base, *(weight * vector[position] for weight, vector in pairs if weight is not ZERO)])


def _dense_weights(fraction: Expr, h: Expr) -> list[Expr]:
    return [polynomial(fraction, row) * (h * fraction) for row in _DENSE]


def _curve(fraction: Expr, h: Expr, slopes: Sequence[Vector]) -> Callable[[Position], Expr]:
    """The change of each state, from the start of a step to a fraction of it."""
    weights = _dense_weights(fraction, h)
    return lambda i: _weighted(weights, slopes, i)
