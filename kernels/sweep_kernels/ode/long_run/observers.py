"""What a long run notes on its way: the extremes of its quantities, and its crossings."""

from __future__ import annotations

from collections.abc import Callable

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.dense_output import Interpolant, level_share
from sweep_kernels.ode.long_run.variational import CAPACITY, CROSSINGS, EXACT_EXTREMES, per_state
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.state_space.base import Moment, StateSpace, Vector
from sweep_kernels.symbolic.expr import INF, NAN, ZERO, Expr, total
from sweep_kernels.symbolic.functions import larger, smaller


def _turning_share(build: Builder, slope: Callable[[Expr], Expr], first: Expr, last: Expr) -> Expr:
    """The share of a step at which a slope that goes from `first` to `last` is zero."""
    return level_share(build, slope, smaller(larger(first / (first - last), 0), 1))


class Extremes:
    """The outputs `lowest` and `highest`: of the states without their tangent, and then of the observed."""

    def __init__(self, space: StateSpace) -> None:
        self._space, self._build, self._size = space, space.build, space.size // 2
        count = self._size + len(space.problem.observed)
        self._lowest = self._build.output_array("lowest", count)
        self._highest = self._build.output_array("highest", count)
        self._lowest.write(0, [INF] * count)
        self._highest.write(0, [-INF] * count)

    def visit(self, problem: Problem, moment: Moment) -> None:
        for row in range(self._size):
            self._note(row, moment.states[row])
        if problem.observed:
            with self._build.when(EXACT_EXTREMES > 0):
                values = self._space.at(problem.observed, moment)
                for row in range(len(problem.observed)):
                    self._note(self._size + row, values[row])

    def follow(self, problem: Problem, step: Interpolant) -> None:
        self.visit(problem, step.stop)
        with self._build.when(EXACT_EXTREMES > 0):
            for row, quantity in enumerate([*problem.states[: self._size], *problem.observed]):
                self._look_inside(row, quantity, step)

    def _look_inside(self, row: int, quantity: Expr, step: Interpolant) -> None:
        space = self._space

        def slope(share: Expr) -> Expr:
            return space.slopes(
                [quantity], step.at(share), Moment(step.length, step.scaled_slopes_at(share))
            )[0]

        first, last = (ends[0] for ends in step.scaled_slopes_of(space, [quantity]))
        start, stop = (ends[0] for ends in step.values_of(space, [quantity]))
        reach = abs(first) + abs(last)
        is_top = (first > 0) & (last < 0) & (larger(start, stop) + reach > self._highest[row])
        is_bottom = (first < 0) & (last > 0) & (smaller(start, stop) - reach < self._lowest[row])
        with self._build.when(is_top | is_bottom):
            share = _turning_share(self._build, slope, first, last)
            self._note(row, space.at([quantity], step.at(share))[0])

    def _note(self, row: int, value: Expr) -> None:
        self._lowest[row] = smaller(value, self._lowest[row])
        self._highest[row] = larger(value, self._highest[row])


class Crossings:
    """The output `crossings`, with the time and the states at each; NaN in the rows that none reached."""

    def __init__(self, space: StateSpace) -> None:
        self._build, self._size = space.build, space.size // 2
        self._rows = self._build.output_array("crossings")
        self.count = self._build.variable("count", ZERO)
        self._was_rising = self._build.variable("rising", ZERO)
        with self._build.repeat(CAPACITY * (self._size + 1), rolled=True) as row:
            self._rows[row] = NAN

    @property
    def are_complete(self) -> Expr:
        return (CROSSINGS > 0) & (self.count.get() >= CROSSINGS)

    def note(self, moment: Moment) -> None:
        count = self.count.get()
        self._rows.write(
            count * (self._size + 1), [moment.time, *(moment.states[i] for i in range(self._size))]
        )
        self.count.set(count + 1)

    def look_for_maximum(self, step: Interpolant) -> None:
        """Notes a maximum within the step, of the state that the inputs "section" pick."""
        picks = per_state("section", self._size)

        def picked(vector: Vector) -> Expr:
            return total(pick * vector[i] for i, pick in enumerate(picks))

        first, last = map(picked, step.scaled_slopes)
        with self._build.when(((first > 0) | self._was_rising.get()) & (last < 0) & (CROSSINGS > 0)):
            share = _turning_share(self._build, lambda x: picked(step.scaled_slopes_at(x)), first, last)
            self.note(step.at(share))
        self._was_rising.set(last > 0)
