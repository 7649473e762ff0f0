"""The states at the times of the readings, kept so that the readings can be made after the run.

No rate depends on a reading. So the steps only note the states that readings need, from their dense output.
The readings are then made in one pass, with every lane at the same observation. A state that a reading resets
is a tally: its sample is what it has gained since the last one, which keeps the digits of a small incidence.
"""

from __future__ import annotations

from collections.abc import Callable

from sweep_kernels.ode.gradient.rules import RuledProblem
from sweep_kernels.ode.gradient.tape import Vectors
from sweep_kernels.simulation.problem import TIME_COUNT, TIMES
from sweep_kernels.simulation.state_space.base import MutableVector, Position, positions_read
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry
from sweep_kernels.symbolic.indexing import size_of

Curve = Callable[[Position], Expr]  # the change of each moving state since the start of the step


class Samples:
    """A row for each of `TIMES`. Going back, the rows hold the derivatives by the samples instead.

    Attributes:
        row: How many samples each lane has taken.
        moving: The positions of the moving states that are sampled.
    """

    def __init__(self, vectors: Vectors, ruled: RuledProblem, rows: int, y: MutableVector) -> None:
        self._vectors, self._y, problem = vectors, y, ruled.problem
        read = [x for one in ruled.readings for x in (*one.values, ruled.objective)]
        changed = set(positions_read(problem.states, [x for one in ruled.readings for x in one.targets]))
        needed, moving = sorted({*positions_read(problem.states, read), *changed}), size_of(problem.moving)
        self._held = [i for i in needed if i >= moving and i not in changed]
        self.moving = [i for i in needed if i < moving]
        self._is_tally = vectors.made(len(self.moving), lambda k: ZERO)
        with vectors.build.unmasked():
            for k in vectors.each([k for k, i in enumerate(self.moving) if i in changed]):
                self._is_tally[k] = ONE
        self._width = len(self.moving) + len(self._held)
        self._rows = vectors.build.scratch(max(rows * self._width, 1))
        self.row = vectors.build.variable("row", 0)

    def take_before(self, arrival: Expr, curve_at: Callable[[Expr], Curve]) -> None:
        """Takes the samples within a step. One that falls on its end waits for any event there."""
        self._take(lambda time: time + resolution(time) < arrival, curve_at)

    def take_at(self, now: Expr) -> None:
        self._take(lambda time: time <= now + resolution(time), lambda time: lambda i: ZERO)

    def _take(self, is_due: Callable[[Expr], Expr], curve_at: Callable[[Expr], Curve]) -> None:
        vectors, y, row = self._vectors, self._y, self.row
        if not self._width:
            return
        with vectors.build.repeat_while(lambda: (row.get() < TIME_COUNT) & is_due(self._time()), INF):
            curve, rows = curve_at(self._time()), self._rows.from_row(row.get() * self._width)
            for k, i in vectors.numbered(self.moving):
                change = curve(i)
                rows[k] = y[i] + change
                y[i] = where(self._is_tally[k], -change, y[i])
            for k, i in vectors.numbered(self._held):
                rows[len(self.moving) + k] = y[i]
            row.set(row.get() + 1)

    def give_back(
        self, row: Expr, costates: MutableVector, spread: Callable[[Expr, Position, Expr], None] | None = None
    ) -> None:
        """Adds the derivatives by the samples from `row` on to the costates.

        `spread` is given each sample's time, a place in `moving`, and the derivative by that state's change.
        """
        vectors = self._vectors
        if not self._width:
            return
        with vectors.build.repeat_while(lambda: self.row.get() > row, INF):
            self.row.set(self.row.get() - 1)
            time, rows = self._time(), self._rows.from_row(self.row.get() * self._width)
            for k, i in vectors.numbered(self.moving):
                weight, old = rows[k], costates[i]
                if spread:
                    spread(time, k, where(self._is_tally[k], weight - old, weight))
                costates[i] = where(self._is_tally[k], weight, old + weight)
            for k, i in vectors.numbered(self._held):
                costates[i] = costates[i] + rows[len(self.moving) + k]

    def restore(self, row: Expr) -> None:
        """Puts one row into the states, for the readings at its time."""
        y, rows = self._y, self._rows.from_row(row * self._width)
        for k, i in self._vectors.numbered(self.moving):
            y[i] = where(self._is_tally[k], y[i] + rows[k], rows[k])
        for k, i in self._vectors.numbered(self._held):
            y[i] = rows[len(self.moving) + k]

    def replace(self, row: Expr, costates: MutableVector) -> None:
        """The reverse of `restore`: the row takes the derivatives by its samples."""
        rows = self._rows.from_row(row * self._width)
        for k, i in self._vectors.numbered(self.moving):
            rows[k] = costates[i]
            costates[i] = where(self._is_tally[k], costates[i], 0)
        for k, i in self._vectors.numbered(self._held):
            rows[len(self.moving) + k], costates[i] = costates[i], ZERO

    def _time(self) -> Expr:
        return entry(TIMES, self.row.get())
