"""The local error of a Taylor step, and so how long the step may be.

The error is read off the last terms of the series (Jorba and Zou, 2005). It is held small against each
state's size, and also against its change, so that a faint mode beside an equilibrium is followed too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from sweep_kernels.arrays.sparse_jacobian import feeds_back
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.steppers.taylor import Expansion, Formula, Group, Polynomial, Polynomials, Terms
from sweep_kernels.simulation.problem import END, LOCAL_TOLERANCE, TINY, TOLERANCE, Problem
from sweep_kernels.simulation.state_space.base import Moment, Position
from sweep_kernels.simulation.state_space.memory import rates_plan
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, apply, const, where
from sweep_kernels.symbolic.functions import equal, floor, larger, maximum, smaller, sqrt
from sweep_kernels.symbolic.indexing import size_of

LARGEST_GROWTH = 4  # of the step, from one to the next; last terms that vanish by chance allow no more
_ABSOLUTE_FRACTION = 1e-6  # of the largest state: the scale of one that is leaving zero
# A step's error also stays below a fraction of each state's change, so that it follows a faint growing mode:
# this times the root of the local tolerance. Changes below the noise, relative to the state, do not count.
_FRACTION_OF_CHANGE, _NOISE = 0.01, 1e-14
# The short check turns an oscillation a little too far in each step. Past about 1.5 radians in all, an error
# in the amplitude could leave no gap in it. So in a first pass that fraction also limits how far a step turns
# a faint oscillation. These are the radians for a run of so many steps, and each loses 0.7 radians in all.
# A still longer run has a margin on its estimate instead.
_SHORT_RUN, _LONG_RUN = 30, 300
_TURN_IN_SHORT_RUN, _TURN_IN_LONG_RUN = 2.4, 1.6
# In a large problem a state counts as no smaller than these fractions: on its first rise, of the largest
# state; and if it cannot seed growth, of its own highest value. Larger ones save steps at the front of a wave
# and after a ward has emptied, and leave more points to a second pass.
_RISING, _FADED = 1e-8, 5e-7
# These three fractions are multiplied by this, which is 1 in a first pass and shrinks in later ones.
_LENIENCY = smaller(256 * LOCAL_TOLERANCE / TOLERANCE, 1)
# In local tolerances, for each term: the defect of a sound step is about the order times its error.
_LARGEST_DEFECT = 2.5


class LocalErrors:
    """Judges the series that begin at `start`, in powers of the time since then over `unit`."""

    def __init__(self, run: Run, problem: Problem, formula: Formula, unit: Expr, start: Moment) -> None:
        self._run, self._problem, self._formula, self._unit = run, problem, formula, unit
        if problem.in_memory:
            self._cannot_seed = run.build.table(1.0 - feeds_back(rates_plan(run.space.problem)))
        states = start.states
        self._largest = run.space.reduce(larger, ZERO, problem.moving_positions, lambda i: abs(states[i]))

    def allowed_units(self, series: Sequence[Expansion], curved: Group) -> Expr:
        """The step, in units, at which the last terms of every series are within the local tolerance.

        The stored solution's series comes first. `curved` are followed expressions whose own terms count too.
        """
        space, problem = self._run.space, self._problem
        # Over hundreds of states, a sum would be far above the worst of them.
        combined = maximum if problem.in_memory else Expr.__add__
        norm = ZERO
        for expansion in series:
            of_states = space.reduce(
                combined, ZERO, problem.moving_positions, _each(self._relative_tail, expansion.states)
            )
            # Only the stored solution's NaN may end the run.
            norm += of_states if expansion is series[0] else larger(of_states, 0)
            if curved:
                tails = _each(_curved_tail, expansion.of(curved))
                norm += space.reduce(combined, ZERO, size_of(curved), tails)
        norm = norm * (1 / LOCAL_TOLERANCE) + LARGEST_GROWTH**-self._formula.order
        return where(norm < INF, _rough_power(norm, -1 / self._formula.order), 0)

    def defect(self, step: Polynomial) -> Expr:
        """How far the step's last slope lies from the rates, as a multiple of what is allowed."""
        space = self._run.space
        rates, slopes = space.at(self._problem.rates, step.stop), step.scaled_slopes[1]

        def relative(i: Position, terms: Terms) -> Expr:
            return abs(step.length * rates[i] - slopes[i]) / (_size(terms) + self._allowance(i, terms))

        worst = space.reduce(larger, ZERO, self._problem.moving_positions, _each(relative, step.terms))
        return worst / (_LARGEST_DEFECT * self._formula.order * larger(LOCAL_TOLERANCE, 1e-15))

    def _relative_tail(self, i: Position, terms: Terms) -> Expr:
        """A state's last terms, over what it may be in error by at a local tolerance of 1.

        Errors are also small against the state's motion, or a step could damp a faint growing mode.
        """
        allowed = smaller(_FRACTION_OF_CHANGE * sqrt(LOCAL_TOLERANCE), self._fraction_in_phase() * _LENIENCY)
        fraction, noise = allowed * (1 / LOCAL_TOLERANCE), _NOISE / LOCAL_TOLERANCE
        change = fraction * (abs(terms[1]) + abs(terms[2])) + noise * abs(terms[0])
        return _local_error(terms, self._formula) / (
            smaller(change, _size(terms)) + self._allowance(i, terms)
        )

    def _fraction_in_phase(self) -> Expr:
        """The largest error, as a fraction of a state's change, at which the short check keeps its phase."""
        in_short, in_long = (
            _fraction_of_change(turn, self._formula) for turn in (_TURN_IN_SHORT_RUN, _TURN_IN_LONG_RUN)
        )
        steps = smaller(larger(END / self._unit, _SHORT_RUN), _LONG_RUN)
        exponent = math.log(in_long / in_short, _LONG_RUN / _SHORT_RUN)
        return in_long * _rough_power(steps * (1 / _LONG_RUN), exponent)

    def _allowance(self, i: Position, terms: Terms) -> Expr:
        """What is added to a state's size before its error is divided by it.

        It is next to nothing for a state that can seed growth: one can fall to 1e-20 and rebound, at a time
        that its digits decide.
        """
        leaving = _ABSOLUTE_FRACTION * self._largest + TINY
        if not self._problem.in_memory:
            return where(equal(terms[0], 0), leaving, TINY)
        highest, rising = self._run.ranges.magnitude(i), _RISING * _LENIENCY * self._largest + TINY
        faded = self._cannot_seed[i] * (_FADED * _LENIENCY) * highest + TINY
        return where(highest < rising, rising, where(equal(terms[0], 0), rising, faded))


def _each(value: Callable[[Position, Terms], Expr], series: Polynomials) -> Callable[[Position], Expr]:
    return lambda i: value(i, series[i])


def _size(terms: Terms) -> Expr:
    """The size of a state near the start of a step, which is not 0 where the state passes through 0."""
    return abs(terms[0]) + abs(terms[1]) * (1 / 16)


def _curved_tail(_: Position, terms: Terms) -> Expr:
    """The last terms of a function of the states, relative to its size. NaN counts as 0."""
    fraction = tail(terms) / (abs(terms[0]) + abs(terms[1]) + abs(terms[2]) + TINY)
    return where(abs(terms[0]) > 0, larger(fraction, 0), 0)


def tail(terms: Terms) -> Expr:
    """About the error of a step of one unit. Three terms count, since any can pass through zero."""
    return abs(terms[-1]) + 0.125 * abs(terms[-2]) + 0.0125 * abs(terms[-3])


def _local_error(terms: Terms, formula: Formula) -> Expr:
    """The tail, and the first weighted term, which is the largest part of a short step's error."""
    return tail(terms) + (formula.left_out[-4] / formula.left_out[-1]) * abs(terms[-4])


def _fraction_of_change(turn: float, formula: Formula) -> float:
    """The local error of a step that turns an oscillation by so many radians, over its change."""
    terms = [const(weight * turn**k / math.factorial(k)) for k, weight in enumerate(formula.weights)]
    return float((_local_error(terms, formula) / (terms[1] + terms[2])).value)


def _rough_power(x: Expr, exponent: float) -> Expr:
    """A power of a positive x, from its bits. It is right to within about 7% if the exponent is small."""
    power = (apply("exponent", x) + (apply("mantissa", x) - 1)) * exponent
    return apply("two_to", floor(power)) * (1 + (power - floor(power)))
