"""Taylor steps: a step for each lane, whose length is read off the last terms of its series.

The series is worked out first, and the step is then made as long as keeps its last terms within the local
tolerance (Jorba and Zou, 2005). So no step is rejected. It is shortened to end on a switching surface, and
halved while it may have missed a feature such as a pulse.

The check solution takes the same steps, with several times the local error added at each. Its gap to the
stored solution is thus every local error, enlarged, and carried to the end of the run by the equations.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sweep_kernels.arrays.sparse_jacobian import feeds_back
from sweep_kernels.codegen.builder import Variable
from sweep_kernels.guards.features import linear_parts
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.error_estimate.unresolved import Unresolved, has_features
from sweep_kernels.ode.events.sliding import Slides
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.step_control.next_switch import Switches, stopped_at_zero
from sweep_kernels.ode.steppers.taylor import (
    ComputedPolynomials,
    Expansion,
    Formula,
    Group,
    Polynomial,
    Polynomials,
    Terms,
    expander,
    step_along,
)
from sweep_kernels.simulation.problem import END, LOCAL_TOLERANCE, TINY, TOLERANCE, Problem
from sweep_kernels.simulation.state_space.base import Moment, Position
from sweep_kernels.simulation.state_space.memory import rates_plan
from sweep_kernels.symbolic.expr import INF, NAN, ZERO, Expr, apply, const, where
from sweep_kernels.symbolic.functions import any_of, equal, floor, larger, maximum, smaller, sqrt
from sweep_kernels.symbolic.indexing import size_of

# The check is moved by this many times each local error. What the weights leave out is nearly all of that
# error, and the margin covers the rest. A wider one would ask for shorter steps.
_ENLARGEMENT = 8
_FIRST_STEP_FRACTION = 1 / 64  # of the run; only the unit of the first series, so it hardly matters
_LONGEST_STEP_FRACTION = 1 / 16  # of the run, so that a dip is seen even where the solution is a polynomial
LARGEST_GROWTH = 4  # of the step, from one to the next; last terms that vanish by chance allow no more
_LEAST_UNITS = 2.0**-7  # a series that holds for less of its unit has lost digits, and is expanded again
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
_MOST_HALVINGS = 100

# Takes each solution's step and the time reached, once the solutions stand there.
AfterStep = Callable[[Sequence[Polynomial], Expr], None]


@dataclass(frozen=True)
class TaylorSteps:
    """A `thorough` check has a whole series of its own. It costs more, and is stable wherever the step is."""

    formula: Formula
    thorough: bool = False
    follows_slides: bool = False

    def step(
        self, run: Run, problem: Problem, clock: Variable, start: Expr, stop: Expr, after: AfterStep
    ) -> None:
        """Emits one step from the `clock` towards `stop`, in a segment of `problem` that began at `start`."""
        _Step(self, run, problem, clock.get()).take(clock, start, stop, after)


class _Step:
    """The series of every solution about the present time, and the step along them."""

    def __init__(self, control: TaylorSteps, run: Run, problem: Problem, time: Expr) -> None:
        self._run, self._problem, self._time = run, problem, time
        self._formula = formula = control.formula
        self._watched = run.fine.watched(problem)
        self._has_features = has_features(problem, self._watched)
        guess = run.next_step.get()
        self._unit = unit = where(guess < 0, _FIRST_STEP_FRACTION * END, guess)
        self._shortest = 2.0**-51 * time + TINY
        slides = Slides(problem) if control.follows_slides else None
        surfaces = slides.surfaces if slides else problem.surfaces(problem.rates)
        self._switches = Switches(run.space, surfaces)
        followed = [*self._watched, *(one.switch_value for one in (*surfaces, *problem.watched))]
        linear = linear_parts(followed, [problem.time, *problem.moving])
        self._curved = tuple(one for one in followed if one not in linear)
        groups = [*self._switches.groups, self._curved]
        expand = expander(
            run.space, slides.problem if slides else problem, formula, groups, slides.modes if slides else ()
        )
        moments = [solution.at(time) for solution in run.solutions]
        modes = [slides.modes_at(run.space, one, unit) if slides else {} for one in moments]
        self._modes = modes[0]
        self._whole = [expand(moments[0], unit, formula.order, modes[0])]
        self._expansions = list(self._whole)
        for moment, own in zip(moments[1:], modes[1:], strict=True):
            # Written out, a series for each switch value costs as much as the rest of a thorough check.
            if control.thorough or (surfaces and not problem.in_memory):
                self._whole.append(expand(moment, unit, formula.order, own))
                self._expansions.append(self._whole[-1])
            else:
                short = expand(moment, unit, len(formula.check_weights) - 1, own)
                self._expansions.append(_Completed(short, self._whole[0], formula))
        if isinstance(run, CheckedRun):
            run.follows_series(is_whole=len(self._whole) > 1)
        if not problem.in_memory:
            # Order by order, which keeps few values alive at once.
            series = [one.states[i] for one in self._expansions for i in range(problem.size)]
            for terms in zip(*series, strict=True):
                run.build.keep("term", terms)
        else:
            self._cannot_seed = run.build.table(1.0 - feeds_back(rates_plan(run.space.problem)))
        start = self._whole[0].start.states
        self._largest = run.space.reduce(larger, ZERO, problem.moving_positions, lambda i: abs(start[i]))

    def take(self, clock: Variable, start: Expr, stop: Expr, after: AfterStep) -> None:
        run, build, time, unit = self._run, self._run.build, self._time, self._unit
        allowed = self._allowed_units()
        next_unit = smaller(larger(allowed, 1e-6) * unit, _LONGEST_STEP_FRACTION * END)
        run.next_step.set(larger(next_unit, self._shortest))
        run.work.set(run.work.get() + 1)
        # A series that overflows is expanded again too, until its unit is too short to be the cause.
        with build.only((allowed >= _LEAST_UNITS) | (unit <= self._shortest)):
            wanted = smaller(next_unit, stop - time) * (1 / unit)
            units = self._switches.reach(self._expansions, wanted, self._modes)
            may_miss = self._unresolved(units)[0]
            length = larger(self._resolved(units, start, may_miss) * unit, self._shortest)
            arrival = where(time + length * (1 + 1e-12) < stop, time + length, stop)
            if units is not wanted:
                run.note_crossing(units < wanted, arrival - time)
            self._accept(arrival, may_miss, after)
            clock.set(where(allowed > 0, run.watch.arrival(arrival), NAN))

    def _allowed_units(self) -> Expr:
        """The step, in units, at which the last terms of every series are within the local tolerance."""
        space, problem = self._run.space, self._problem
        # Over hundreds of states, a sum would be far above the worst of them.
        combined = maximum if problem.in_memory else Expr.__add__
        norm = ZERO
        for expansion in self._whole:
            of_states = space.reduce(
                combined, ZERO, problem.moving_positions, _each(self._relative_tail, expansion.states)
            )
            # Only the stored solution's NaN may end the run.
            norm += of_states if expansion is self._whole[0] else larger(of_states, 0)
            if self._curved:
                tails = _each(_curved_tail, expansion.of(self._curved))
                norm += space.reduce(combined, ZERO, size_of(self._curved), tails)
        norm = norm * (1 / LOCAL_TOLERANCE) + LARGEST_GROWTH**-self._formula.order
        return where(norm < INF, _rough_power(norm, -1 / self._formula.order), 0)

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

    def _resolved(self, units: Expr, start: Expr, may_miss: Expr) -> Expr:
        """The step, halved until it resolves every feature that matters.

        At a segment's start the last terms can vanish by symmetry, so there the defect is judged too.
        """
        run, build = self._run, self._run.build
        is_first = equal(self._time, start) & ~any_of(self._modes.values())
        found = build.variables("units", [units, is_first | may_miss])
        with build.when(found[1]):
            with build.repeat_while(lambda: found[1], _MOST_HALVINGS):
                trial = found[0]
                norm = build.variable("norm", 0)
                with build.when(is_first):
                    norm.set(self._defect(self._along(self._whole[0], trial)))
                possible, unresolved = self._unresolved(trial)
                if unresolved is not None:
                    with build.when(possible):
                        norm.set(maximum(norm.get(), unresolved.norm()))
                again = ~(norm.get() <= 1) & (trial * self._unit > self._shortest)
                found.set([where(again, 0.5 * trial, trial), again])
            with build.only(found[0] < units):
                run.next_step.set(larger(found[0] * self._unit, self._shortest))
        return found[0]

    def _unresolved(self, units: Expr) -> tuple[Expr, Unresolved | None]:
        """Whether a step of so many units may miss a feature, and the bounds on what it misses."""
        if not self._has_features:
            return ZERO, None
        found = Unresolved(self._run.space, self._problem, self._watched, self._along(self._whole[0], units))
        return found.is_possible, found

    def _defect(self, step: Polynomial) -> Expr:
        """How far the step's last slope lies from the rates, as a multiple of what is allowed."""
        space = self._run.space
        rates, slopes = space.at(self._problem.rates, step.stop), step.scaled_slopes[1]

        def relative(i: Position, terms: Terms) -> Expr:
            return abs(step.length * rates[i] - slopes[i]) / (_size(terms) + self._allowance(i, terms))

        worst = space.reduce(larger, ZERO, self._problem.moving_positions, _each(relative, step.terms))
        return worst / (_LARGEST_DEFECT * self._formula.order * larger(LOCAL_TOLERANCE, 1e-15))

    def _along(self, expansion: Expansion, units: Expr) -> Polynomial:
        return step_along(expansion.states, expansion.start, units * self._unit, units)

    def _accept(self, arrival: Expr, may_miss: Expr, after: AfterStep) -> None:
        run, problem, time = self._run, self._problem, self._time
        length = arrival - time
        units = length * (1 / self._unit)
        stored, *checks = (step_along(one.states, one.start, length, units) for one in self._expansions)
        steps = [stored, *(_enlarged(step, stored, self._formula) for step in checks)]
        run.take_series(
            problem,
            [
                dataclasses.replace(one, states=(one.states[0], stopped_at_zero(problem, *one.states)))
                for one in steps
            ],
        )
        if isinstance(run, CheckedRun) and self._has_features:
            with run.build.when(may_miss):
                run.coarse.perturb_for_features(problem, stored)
        after(steps, run.watch.arrival(arrival))
        run.note_series(problem, run.watch.arrival(arrival))


@dataclass(frozen=True)
class _Completed:
    """A short series, completed by the terms of a whole one about a point nearby."""

    short: Expansion
    whole: Expansion
    formula: Formula

    @property
    def start(self) -> Moment:
        return self.short.start

    @property
    def states(self) -> Polynomials:
        return _completed(self.short.states, self.whole.states, self.formula)

    def of(self, group: Group) -> Polynomials:
        return _completed(self.short.of(group), self.whole.of(group), self.formula)


def _completed(short: Polynomials, whole: Polynomials, formula: Formula) -> Polynomials:
    def terms(i: Position) -> Terms:
        own, other = short[i], whole[i]
        pairs = zip(own, other, formula.check_weights, strict=False)
        return [*(a if weight == 1 else b + weight * (a - b) for a, b, weight in pairs), *other[len(own) :]]

    return ComputedPolynomials(terms)


def _enlarged(step: Polynomial, stored: Polynomial, formula: Formula) -> Polynomial:
    """The check's step, with several times the local error of the stored one added."""

    def terms(i: Position) -> Terms:
        parts = zip(step.terms[i], stored.terms[i], formula.left_out, strict=True)
        moved = ((own, other, _ENLARGEMENT * left_out) for own, other, left_out in parts)
        return [(1 + x) * own if own is other else own + x * other for own, other, x in moved]

    return step_along(ComputedPolynomials(terms), step.start, step.length, step.units)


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
