"""Taylor steps: a step for each lane, read off the last terms of its series.

The check solution takes the same steps, with many times the last term added. Its gap to the stored solution
is thus every local error, enlarged, and carried to the end of the run by the equations.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.guards.features import linear_parts
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.error_estimate.unresolved import Unresolved, has_features
from sweep_kernels.ode.events.sliding import Slides
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.step_control.adaptive import Tightening
from sweep_kernels.ode.step_control.next_switch import next_switch, stopped_at_zero
from sweep_kernels.ode.steppers.base import Stepper
from sweep_kernels.ode.steppers.taylor import ORDER, Expansion, Polynomial, Terms, step_along
from sweep_kernels.simulation.problem import END, LOCAL_TOLERANCE, TINY, WORK_LIMIT, Problem
from sweep_kernels.simulation.state_space.registers import listed
from sweep_kernels.symbolic.expr import INF, NAN, ZERO, Expr, apply, where
from sweep_kernels.symbolic.functions import any_of, equal, floor, larger, maximum, polynomial, smaller, sqrt

# The gap can vanish by chance, as local errors of both signs meet. This margin makes that harmless.
_ENLARGEMENT = 32
# The check's difference from the stored solution needs few digits, so it takes only these terms. They are
# weighted as the whole series is, and damp a little more than it does.
_CHECK_WEIGHTS = (1, 1, 1, 1, 1, 0.95603066, 0.68996723, 0.30091887, 0.05843858)
_FIRST_STEP_FRACTION, _LONGEST_STEP_FRACTION = 1 / 64, 1 / 16  # of the run
LARGEST_GROWTH = 4  # of the step, from one to the next
_LEAST_UNITS = 2.0**-7  # a series that holds for less of its unit is expanded again
_ABSOLUTE_FRACTION = 1e-6  # of the largest state: the scale of one that is leaving zero
_FRACTION_OF_CHANGE = 0.25  # times the root of the local tolerance
_NOISE = 1e-14
_LARGEST_DEFECT = 16  # local tolerances
_MOST_HALVINGS = 100


@dataclass(frozen=True)
class SeriesSteps:
    """A `thorough` check has a whole series of its own. It costs more, and is stable wherever the step is."""

    thorough: bool = False
    follows_slides: bool = False

    is_adaptive = True
    needs_landmarks = False
    # Most steps are as long as stability allows, so a tight local tolerance costs little.
    tightening = Tightening(first_fraction=2.0**-11, loosest=1e-6, tightest=1e-18, factors=(1e-5, 1e-2))

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        clock = run.build.variable("t", start)
        with run.build.repeat_while(lambda: (clock.get() < stop) & run.can_go_on(), WORK_LIMIT):
            self.step(run, problem, clock, start, stop)
        return clock.get()

    def step(self, run: Run, problem: Problem, clock: Variable, start: Expr, stop: Expr) -> None:
        """Takes one step from the `clock` towards `stop`, in a segment that began at `start`."""
        _Step(self, run, problem, clock.get()).take(clock, start, stop)


class _Step:
    def __init__(self, control: SeriesSteps, run: Run, problem: Problem, time: Expr) -> None:
        self._run, self._problem, self._time = run, problem, time
        self._watched = run.fine.watched(problem)
        self._has_features = has_features(problem, self._watched)
        guess = run.next_step.get()
        self._unit = unit = where(guess < 0, _FIRST_STEP_FRACTION * END, guess)
        self._shortest = 2.0**-51 * time + TINY
        moments = [solution.at(time) for solution in run.solutions]
        if control.follows_slides:
            slides = Slides(problem)
            self._surfaces = slides.surfaces
            fine, *checks = (Expansion(slides.problem, one, unit, slides.modes(one, unit)) for one in moments)
        else:
            self._surfaces = problem.surfaces(problem.rates)
            fine, *checks = (Expansion(problem, one, unit) for one in moments)
        is_thorough = control.thorough or bool(self._surfaces)
        self._whole = [fine, *(checks if is_thorough else ())]
        self._terms = [one.states for one in self._whole]
        for check in () if is_thorough else checks:
            own = check.of(problem.states, len(_CHECK_WEIGHTS) - 1)
            self._terms.append(list(map(_borrowing, own, fine.states)))
        # Order by order, which keeps few values alive at once.
        for k in range(ORDER + 1):
            run.build.keep("term", [series[k] for terms in self._terms for series in terms])
        largest = run.space.reduce(larger, ZERO, problem.moving_positions, lambda i: abs(fine.states[i][0]))
        self._absolute = _ABSOLUTE_FRACTION * largest

    def take(self, clock: Variable, start: Expr, stop: Expr) -> None:
        run, build, time, unit = self._run, self._run.build, self._time, self._unit
        allowed = self._allowed_units()
        next_unit = smaller(larger(allowed, 1e-6) * unit, _LONGEST_STEP_FRACTION * END)
        run.next_step.set(larger(next_unit, self._shortest))
        run.work.set(run.work.get() + 1)
        # A series that overflows is expanded again too, until its unit is too short to be the cause.
        with build.only((allowed >= _LEAST_UNITS) | (unit <= self._shortest)):
            units = wanted = smaller(next_unit, stop - time) * (1 / unit)
            for expansion in self._whole if self._surfaces else ():
                units = next_switch(build, expansion, self._surfaces, units)
            may_miss = self._unresolved(units)[0]
            length = larger(self._resolved(units, start, may_miss) * unit, self._shortest)
            arrival = where(time + length * (1 + 1e-12) < stop, time + length, stop)
            if units is not wanted:
                run.note_crossing(units < wanted, arrival - time)
            self._accept(arrival, may_miss)
            clock.set(where(allowed > 0, run.watch.arrival(arrival), NAN))

    def _allowed_units(self) -> Expr:
        """The step, in units, at which the last term of every series is within the local tolerance."""
        problem = self._problem
        surfaces = [*self._surfaces, *problem.watched]
        curved = [*self._watched, *(surface.switch_value for surface in surfaces)]
        linear = linear_parts(curved, [problem.time, *problem.moving])
        curved = [one for one in curved if one not in linear]
        fractions: list[Expr] = []
        for expansion in self._whole:
            moving = [expansion.states[i] for i in problem.moving_positions]
            own = [
                tail(terms) * (1 / smaller(self._scale_of_change(terms), self._scale(terms)))
                for terms in moving
            ]
            # Only the stored solution's NaN may end the run.
            fractions += own if expansion is self._whole[0] else [larger(fraction, 0) for fraction in own]
            for terms in expansion.of(curved):
                fraction = tail(terms) / (abs(terms[0]) + abs(terms[1]) + abs(terms[2]) + TINY)
                fractions.append(where(abs(terms[0]) > 0, larger(fraction, 0), 0))
        summed = self._run.space.reduce(Expr.__add__, ZERO, len(fractions), fractions.__getitem__)
        norm = summed * (1 / LOCAL_TOLERANCE) + LARGEST_GROWTH**-ORDER
        return where(norm < INF, _inverse_root(norm, ORDER), 0)

    def _scale(self, terms: Terms) -> Expr:
        """Errors are relative: a state can fall to 1e-20 and rebound, at a time that its digits decide."""
        return where(equal(terms[0], 0), self._absolute, abs(terms[0])) + (abs(terms[1]) * (1 / 16) + TINY)

    def _scale_of_change(self, terms: Terms) -> Expr:
        """Errors are also small against each state's motion, or a step could damp a faint growing mode."""
        fraction, noise = _FRACTION_OF_CHANGE / sqrt(LOCAL_TOLERANCE), _NOISE * (1 / LOCAL_TOLERANCE)
        change = fraction * (abs(terms[1]) + abs(terms[2])) + (noise * abs(terms[0]) + TINY)
        return where(equal(terms[0], 0), INF, change)

    def _resolved(self, units: Expr, start: Expr, may_miss: Expr) -> Expr:
        """The step, halved until it resolves every feature that matters.

        At a segment's start the last terms can vanish by symmetry, so there the defect is judged too.
        """
        run, build = self._run, self._run.build
        is_first = equal(self._time, start) & ~any_of(self._whole[0].modes.values())
        found = build.variables("units", [units, is_first | may_miss])
        with build.when(found[1]):
            with build.repeat_while(lambda: found[1], _MOST_HALVINGS):
                trial = found[0]
                norm = build.variable("norm", 0)
                with build.when(is_first):
                    norm.set(self._defect(self._along(self._terms[0], trial)))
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
        if not self._has_features:
            return ZERO, None
        found = Unresolved(self._run.space, self._problem, self._watched, self._along(self._terms[0], units))
        return found.is_possible, found

    def _defect(self, step: Polynomial) -> Expr:
        """How far the last slope lies from the rates, as a multiple of what is allowed."""
        space, terms = self._run.space, self._terms[0]
        rates, slopes = space.at(self._problem.rates, step.stop), step.scaled_slopes[1]

        def fraction(i: int) -> Expr:
            return abs(step.length * rates[i] - slopes[i]) * (1 / self._scale(terms[i]))

        worst = space.reduce(larger, ZERO, self._problem.moving_positions, fraction)
        return worst / (_LARGEST_DEFECT * larger(LOCAL_TOLERANCE, 1e-15))

    def _along(self, terms: Sequence[Terms], units: Expr) -> Polynomial:
        return step_along(terms, self._time, units * self._unit, units)

    def _accept(self, arrival: Expr, may_miss: Expr) -> None:
        run, problem, time = self._run, self._problem, self._time
        length = arrival - time
        units = length * (1 / self._unit)
        stored, *checks = (step_along(terms, time, length, units) for terms in self._terms)
        steps = [stored, *(_enlarged(step, stored) for step in checks)]
        with run.macro_step(problem, time, length):
            for solution, step in zip(run.solutions, steps, strict=True):
                before, after = (listed(end, problem.size) for end in step.states)
                ends = before, stopped_at_zero(problem, before, after)
                run.accept(solution, problem, dataclasses.replace(step, states=ends))
            if isinstance(run, CheckedRun) and self._has_features:
                with run.build.when(may_miss):
                    run.coarse.perturb_for_features(problem, steps[0])
        run.note_range(problem, run.watch.arrival(arrival), fixed_steps=False)


def _borrowing(own: Terms, whole: Terms) -> Terms:
    """A short series, completed by the terms of a whole one about a point nearby."""
    mixed = [
        a if weight == 1 else b + weight * (a - b)
        for a, b, weight in zip(own, whole, _CHECK_WEIGHTS, strict=False)
    ]
    return [*mixed, *whole[len(own) :]]


def _enlarged(step: Polynomial, stored: Polynomial) -> Polynomial:
    """The check's step, with many times the last two terms of the stored one added."""
    weight = _ENLARGEMENT * step.units ** (ORDER - 1)
    ends = [
        step.states[1][i] + weight * polynomial(step.units, terms[-2:])
        for i, terms in enumerate(stored.terms)
    ]
    terms = [
        [*own[:-2], *(a + _ENLARGEMENT * b for a, b in zip(own[-2:], other[-2:], strict=True))]
        for own, other in zip(step.terms, stored.terms, strict=True)
    ]
    return dataclasses.replace(
        step_along(terms, step.time, step.length, step.units), states=(step.states[0], ends)
    )


def tail(terms: Terms) -> Expr:
    """About the error of a step of one unit. Three terms count, since any can pass through zero."""
    return abs(terms[-1]) + 0.125 * abs(terms[-2]) + 0.0125 * abs(terms[-3])


def _inverse_root(x: Expr, order: int) -> Expr:
    """x to the power of -1/order, to within 7%, from the bits of x."""
    power = (apply("exponent", x) + (apply("mantissa", x) - 1)) * (-1 / order)
    return apply("two_to", floor(power)) * (1 + (power - floor(power)))
