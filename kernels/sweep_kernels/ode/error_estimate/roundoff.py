"""Shakes a run's coarse solution, so that round-off and underflow show in its gap to the fine one."""

from __future__ import annotations

from sweep_kernels.guards.roundoff import can_cancel, lean, lost_digits, shake
from sweep_kernels.ode.observers.ranges import Ranges
from sweep_kernels.ode.problem import TINY, Problem
from sweep_kernels.ode.run import Solution
from sweep_kernels.ode.state_space.base import Computed, Vector, filled
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, larger, smaller
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF

_LOST_DIGITS_MARGIN = 4
_ADAPTIVE_SHARE = 1 / 4  # of the rounding that counts as leaning one way, where the steps differ
# What a state below TINY may have lost, whether the processor flushes it to zero or keeps a few bits.
_UNDERFLOW = 1e-300
_LEAST_GUARDED = 1e-270  # a state that was never larger is all underflow, and no scale can judge it


class Roundoff:
    def __init__(self, fine: Solution, coarse: Solution, ranges: Ranges, richardson_factor: float) -> None:
        self._fine, self._coarse, self._ranges, self._factor = fine, coarse, ranges, richardson_factor
        self._space = space = fine.space
        # The number of shakes, the time of the last, and the steps since.
        self._history = space.build.carried("shakes", [0, 0, 0])
        self._underflowed = space.stored(space.size, filled(ZERO))
        with space.build.when(space.build.fresh):
            # `N - seed` may have lost its seed before the run begins.
            lost = space.constants(lost_digits(space.problem.initial))
            for i in space.each(space.problem.moving_positions):
                state, change = coarse.states[i], shake(i, 0, richardson_factor) * (1 / UNIT_ROUNDOFF)
                coarse.states[i] = state + where(equal(state, 0), 0, lost[i] * change)

    def has_underflowed(self) -> Expr:
        return self._space.reduce(larger, ZERO, self._space.size, self._underflowed.__getitem__) > 0

    def count_steps(self, count: int) -> None:
        self._history[2] = self._history[2] + count

    def of_observed(self, time: Expr, drift: Vector) -> Vector:
        """Bounds on the rounding of the observed values. Unlike a shake, these cannot vanish by chance."""
        space, states = self._space, self._fine.at(time).states
        problem, share = space.problem, (_LOST_DIGITS_MARGIN + self._history[0]) * UNIT_ROUNDOFF
        errors = Computed(lambda i: where(drift[i] > 0, share * abs(states[i]), 0))
        bounds = lost_digits(problem.observed, dict(zip(problem.states, space.layouts[1], strict=True)))
        return space.evaluate(bounds, {problem.time: time}, [states, errors])

    def since_last(self, time: Expr) -> tuple[Expr, Expr]:
        """The number of shakes so far, and the mean step since the last."""
        turn, last, steps = self._history.get()
        return turn, (time - last) / steps

    def add_where_moving(self, problem: Problem, time: Expr) -> None:
        """Shakes each state whose rate is not 0, though its steps may be too small to change it."""
        self._shake(self._space.at(problem.rates, self._fine.at(time)), self._history[0], 0)

    def add(self, problem: Problem, time: Expr, drift: Vector, *, fixed_steps: bool) -> None:
        """Adds all since the last call. A state in which the solutions have never parted is exact."""
        turn, last, steps = self._history.get()
        self._shake(drift, turn, steps if fixed_steps else _ADAPTIVE_SHARE * steps)
        if can_cancel(problem.rates, [problem.time, *problem.moving]):
            self._add_lost_digits(problem, time, time - last)
        self._add_underflow()
        self._history.set([turn + 1, time, 0])

    def _shake(self, motion: Vector, turn: Expr, steps: Expr | float) -> None:
        fine, states = self._fine.states, self._coarse.states
        for i in self._space.each(self._space.problem.moving_positions):
            state = states[i]
            # Away from the fine solution, so that the gap cannot vanish by chance.
            push = where(state < fine[i], -1, 1) * abs(state) * (steps * lean(i, self._factor))
            states[i] = where(
                abs(motion[i]) > 0, state + (state * shake(i, turn, self._factor) + push), state
            )

    def _add_lost_digits(self, problem: Problem, time: Expr, elapsed: Expr) -> None:
        space, fine, states = self._space, self._fine.at(time), self._coarse.states
        lost = space.at(lost_digits(problem.rates), fine)
        for i in space.each(problem.moving_positions):
            push = where(lost[i] < INF, lost[i], 0) * (elapsed * (self._factor * _LOST_DIGITS_MARGIN))
            states[i] = states[i] + where(states[i] < fine.states[i], -push, push)

    def _add_underflow(self) -> None:
        space, moving = self._space, self._space.problem.moving_positions
        fine, states = space.current(self._fine.states), self._coarse.states
        with space.build.when(space.reduce(smaller, INF, moving, lambda i: abs(fine[i])) < TINY):
            for i in space.each(moving):
                # A state that an event or a switch sets to 0 has lost nothing.
                is_fading = (abs(fine[i]) > 0) & (self._ranges.magnitude(i) > _LEAST_GUARDED)
                has_faded = (abs(fine[i]) < TINY) & (is_fading | self._underflowed[i])
                states[i] = states[i] + where(has_faded, where(states[i] < 0, -_UNDERFLOW, _UNDERFLOW), 0)
                self._underflowed[i] = self._underflowed[i] | has_faded
