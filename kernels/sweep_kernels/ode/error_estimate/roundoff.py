"""Perturbs the coarse solution, so that round-off and underflow show in its gap to the fine one.

Step doubling sees truncation error only. To see round-off too, the coarse solution is given perturbations
that are larger than its rounding errors, and the equations amplify both alike. The idea is that of stochastic
arithmetic (Vignes, 1993, A stochastic arithmetic for reliable scientific computation), with a fixed sequence
in place of random numbers so that results repeat. There are four kinds:

noise        a pseudo-random relative change, for rounding errors that are independent
bias         a change away from the fine solution, for rounding errors that add up from step to step
lost digits  a running error bound on cancellation in the rates, as in `1 - exp(-x)`
underflow    a tiny amount added to a state that has faded away, in case it grows back

All but the last are multiplied by the Richardson factor, since the gap is later divided by it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.guards.features import shaped_like
from sweep_kernels.ode.observers.ranges import Ranges
from sweep_kernels.ode.run import Solution
from sweep_kernels.simulation.problem import LOCAL_TOLERANCE, TINY, Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, Vector, filled
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.enclosures import STRUCTURAL
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, Operand, apply, as_expr, total, walk, where
from sweep_kernels.symbolic.functions import differ, equal, exp, floor, larger, smaller
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.operations import STEPWISE
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF

_LOST_DIGITS_MARGIN = 4  # on a bound that is only of first order; more would flag points that are right
# The fraction of adaptive steps whose rounding counts as bias. Steps of unequal length round less alike.
_ADAPTIVE_FRACTION = 1 / 4
# Taylor steps between perturbations, which would otherwise take a fifth of the time. With many more, a state
# could fade through the whole range of underflow unnoticed.
_SERIES_IN_A_BATCH = 12
# The digits that the rates lose are looked at once in a batch while they are below this fraction of each
# state, and this of the local tolerance. Otherwise they are looked at after every step.
_HARMLESS_LOSS, _HARMLESS_FRACTION = 1e-11, 0.05
# What a state below TINY may have lost, whether the processor flushes it to zero or keeps a few bits.
_UNDERFLOW = 1e-300
_LEAST_GUARDED = 1e-270  # a state that was never larger is all underflow, and no scale can judge it

# The noise, in units of the rounding of one step. Noise can cancel by chance, so the margin is wide. A wider
# one would raise the tightest tolerance that can be met.
_NOISE_AMPLITUDE = 32
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples have evenly spread fractional parts
# Operations whose value can stand still while their operand moves.
_FLAT = ("exp", "cos", "pow", "sqrt", "tanh", "atan")


class Roundoff:
    """Perturbs the `coarse` solution of a run, once for each batch of steps."""

    def __init__(self, fine: Solution, coarse: Solution, ranges: Ranges, richardson_factor: float) -> None:
        self._fine, self._coarse, self._ranges, self._factor = fine, coarse, ranges, richardson_factor
        self._space = space = fine.space
        # The number of perturbations, the time of the last, and the steps since.
        self._history = space.build.carried("noise", [0, space.problem.start, 0])
        self._is_losing = Variable(space.build.carried("is_losing", [1]))  # digits, so that each step counts
        self._underflowed = space.stored(space.size, filled(ZERO))
        with space.build.when(space.build.fresh):
            # `N - seed` may have lost its seed before the run begins.
            lost = space.constants(lost_digits(space.problem.initial))
            for i in space.each(space.problem.moving_positions):
                state, change = (
                    coarse.states[i],
                    rounding_noise(i, 0, richardson_factor) * (1 / UNIT_ROUNDOFF),
                )
                coarse.states[i] = state + where(equal(state, 0), 0, lost[i] * change)

    def has_underflowed(self) -> Expr:
        return self._space.reduce(larger, ZERO, self._space.size, self._underflowed.__getitem__) > 0

    def count_steps(self, count: int) -> None:
        self._history[2] = self._history[2] + count

    def of_observed(self, moment: Moment, drift: Vector) -> Vector:
        """Bounds on the rounding error of each observed value.

        They are added to the gap directly, because the noise in two states can cancel in an observed
        difference of them. A state with no `drift` counts as exact.
        """
        space, (time, states) = self._space, moment
        problem, fraction = space.problem, (_LOST_DIGITS_MARGIN + self._history[0]) * UNIT_ROUNDOFF
        errors = Computed(lambda i: where(drift[i] > 0, fraction * abs(states[i]), 0))
        bounds = lost_digits(problem.observed, dict(zip(problem.states, space.layouts[1], strict=True)))
        return space.evaluate(bounds, {problem.time: time}, [states, errors])

    def since_last(self, time: Expr) -> tuple[Expr, Expr]:
        """The number of perturbations so far, and the mean length of the steps since the last."""
        turn, last, steps = self._history.get()
        return turn, (time - last) / steps

    def add_where_moving(self, problem: Problem, time: Expr) -> None:
        """Adds noise to each state whose rate is not 0, though its steps may be too small to change it."""
        self._perturb(self._space.at(problem.rates, self._fine.at(time)), self._history[0], 0)
        self._is_losing.set(1)  # the rates may have changed at once

    def add(self, problem: Problem, time: Expr, drift: Vector, *, fixed_steps: bool) -> None:
        """Perturbs for all steps since the last call. A state with no `drift` is exact, and gets no noise."""
        turn, last, steps = self._history.get()
        self._perturb(drift, turn, steps if fixed_steps else _ADAPTIVE_FRACTION * steps)
        if can_cancel(problem.rates, [problem.time, *problem.moving]):
            self._add_lost_digits(problem, time, time - last)
        self._add_underflow()
        self._history.set([turn + 1, time, 0])

    def add_after_series(self, problem: Problem, time: Expr, drift: Vector) -> None:
        """Counts a Taylor step, and perturbs for a batch of them once it is complete."""
        (turn, last, steps), build = self._history.get(), self._space.build
        is_complete = steps + 1 >= _SERIES_IN_A_BATCH
        if can_cancel(problem.rates, [problem.time, *problem.moving]):
            with build.when(is_complete | self._is_losing.get()):
                lost = self._add_lost_digits(problem, time, time - last)
                self._is_losing.set(self._matters(lost, problem))
                self._history[1] = time
        self._history[2] = steps + 1
        with build.when(is_complete):
            self._perturb(drift, turn, 2 * _ADAPTIVE_FRACTION * _SERIES_IN_A_BATCH)
            self._add_underflow()
            self._history.set([turn + _SERIES_IN_A_BATCH, time, 0])

    def _perturb(self, motion: Vector, turn: Expr, steps: Expr | float) -> None:
        """Adds noise, and the bias of so many `steps`, to each state whose entry in `motion` is not 0."""
        fine, states = self._fine.states, self._coarse.states
        for i in self._space.each(self._space.problem.moving_positions):
            state = states[i]
            # Away from the fine solution, so that the gap cannot vanish by chance.
            shift = where(state < fine[i], -1, 1) * abs(state) * (steps * rounding_bias(i, self._factor))
            states[i] = where(
                abs(motion[i]) > 0, state + (state * rounding_noise(i, turn, self._factor) + shift), state
            )

    def _add_lost_digits(self, problem: Problem, time: Expr, elapsed: Expr) -> Vector:
        """Moves each state by a bound on what its rate lost in the `elapsed` time, and gives the bounds."""
        space, fine, states = self._space, self._fine.at(time), self._coarse.states
        lost, span = (
            space.at(lost_digits(problem.rates), fine),
            elapsed * (self._factor * _LOST_DIGITS_MARGIN),
        )
        shifts = Computed(lambda i: where(lost[i] < INF, lost[i], 0) * span)
        for i in space.each(problem.moving_positions):
            states[i] = states[i] + where(states[i] < fine.states[i], -shifts[i], shifts[i])
        return shifts

    def _matters(self, shifts: Vector, problem: Problem) -> Expr:
        states, fraction = self._fine.states, smaller(_HARMLESS_LOSS, _HARMLESS_FRACTION * LOCAL_TOLERANCE)
        return self._space.reduce(
            Expr.__or__, ZERO, problem.moving_positions, lambda i: shifts[i] > fraction * abs(states[i])
        )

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


def rounding_noise(position: Operand, turn: Operand, factor: float) -> Expr:
    """A relative change for the state at a position, which looks random from one `turn` to the next.

    `factor` is the Richardson factor.
    """
    half = 0.5 * as_expr(position)
    is_odd = half > floor(half)
    phase = as_expr(turn) * turn * where(is_odd, _GOLDEN, math.sqrt(2) - 1) + 0.9
    return (
        (_fractional_part(phase) - 0.5)
        * (2 * _NOISE_AMPLITUDE)
        * (where(is_odd, -1, 1) * rounding_bias(position, factor))
    )


def rounding_bias(position: Operand, factor: float) -> Expr:
    """The relative rounding error of one step, times `factor`. It differs a little from state to state."""
    return (0.5 + _fractional_part(_GOLDEN * as_expr(position))) * (factor * UNIT_ROUNDOFF)


def _fractional_part(x: Expr) -> Expr:
    return x - floor(x)


def lost_digits(roots: Sequence[Expr], known: Mapping[Expr, Expr] | None = None) -> list[Expr]:
    """Bounds on the error that comes from rounding a small change away, as in `1 + x` or `exp(x)`.

    Symbols count as exact unless their error is `known`. Products lose nothing that matters.
    """
    roots = without_overflow(roots)
    errors = dict(known or {})
    for node in walk(roots, errors):
        operands = node.args[:1] if node.op in STRUCTURAL else node.args  # a subscript is exact
        inherited = {arg: errors[arg] for arg in operands if errors[arg] is not ZERO}
        passed = (_passed_on(node, arg, error) for arg, error in inherited.items())
        errors[node] = ZERO if node.op in STEPWISE or not node.args else total(passed) + _rounded_away(node)
    return [shaped_like(root, errors[root]) for root in roots]


def can_cancel(roots: Sequence[Expr], varying: Sequence[Expr]) -> bool:
    """Whether a value that can stand still while the states move enters a sum, as in `1 - exp(-x)`.

    Perturbing the states then shows nothing. Elsewhere it does, and `lost_digits` would be wasted work.
    """
    changing, flat, sums = dependants(roots, varying), set[Expr](), set[Expr]()
    for node in (node for node in walk(roots) if node in changing):
        moved = [arg for arg in node.args if arg in changing]
        if node.op in ("add", "sub"):
            if flat.intersection(moved):
                return True
            sums.add(node)
        elif node.op == "log" and (moved[0] in flat or moved[0] in sums):
            return True
        elif (
            node.op in _FLAT
            or flat.intersection(moved)
            or node.op == "div"
            and len(moved) == 1
            and node.args[1] in sums
        ):
            flat.add(node)
    return False


def _passed_on(node: Expr, arg: Expr, error: Expr) -> Expr:
    """The error that a node inherits from one operand, to first order."""
    if node.op in STRUCTURAL:
        return apply(node.op, error, *node.args[1:])
    if node.op == "where":
        return where(node.args[0], *(error if branch is arg else ZERO for branch in node.args[1:]))
    slope = directional([node], dict.fromkeys(node.args, ZERO) | {arg: ONE})[0]
    return abs(slope) * error if slope.op == "const" else where(differ(error, 0), abs(slope) * error, 0)


def _rounded_away(node: Expr) -> Expr:
    """A bound on a node's own rounding: its last digit, or the change that there was to lose if less."""
    last_digit = where(abs(node) < INF, 2 * UNIT_ROUNDOFF * abs(node), 0)  # atan(1/0) is as good as any
    match node.op, node.args:
        case (("add" | "sub"), (a, b)):
            added = b if node.op == "add" else -b
            is_exact = equal(node - a, added) & equal(node - added, a)
            return where(is_exact, 0, smaller(smaller(abs(a), abs(b)), last_digit))
        case "exp", (a,):  # just below 1, digits are half as large, and only its last sum rounds
            return smaller(4 * abs(a), where((a < 0) & (a > -(2.0**-6)), 0.6 * UNIT_ROUNDOFF, last_digit))
        case "cos", (a,):
            return smaller(4 * abs(a), last_digit)
        case "tanh", (a,):
            return smaller(2 * exp(-2 * abs(a)), last_digit)
        case "pow", (a, b):
            return where(equal(b, 0) | equal(a, 1), 0, last_digit)
        case (("sqrt" | "atan"), (a,)):
            return where(equal(a, 1), 0, last_digit)
        case "div", (a, b):
            return where(equal(a, b), 0, last_digit)
    return ZERO
