"""Taylor steps: a step for each lane, whose length is read off the last terms of its series.

The series is worked out first, and the step is then made as long as keeps its last terms within the local
tolerance (Jorba and Zou, 2005). So no step is rejected. It is shortened to end on a switching surface, and
halved while it may have missed a feature such as a pulse.

The check solution takes the same steps, with several times the local error added at each. Its gap to the
stored solution is thus every local error, enlarged, and carried to the end of the run by the equations.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.guards.features import linear_parts
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.error_estimate.unresolved import Unresolved, has_features
from sweep_kernels.ode.events.sliding import Slides
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.step_control.next_switch import Switches, stopped_at_zero
from sweep_kernels.ode.step_control.taylor_errors import LocalErrors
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
from sweep_kernels.simulation.problem import END, TINY, Problem
from sweep_kernels.simulation.state_space.base import Moment, Position
from sweep_kernels.symbolic.expr import NAN, ZERO, Expr, where
from sweep_kernels.symbolic.functions import any_of, equal, larger, maximum, smaller

# The check is moved by this many times each local error. What the weights leave out is nearly all of that
# error, and the margin covers the rest. A wider one would ask for shorter steps.
_ENLARGEMENT = 8
_FIRST_STEP_FRACTION = 1 / 64  # of the run; only the unit of the first series, so it hardly matters
_LONGEST_STEP_FRACTION = 1 / 16  # of the run, so that a dip is seen even where the solution is a polynomial
_LEAST_UNITS = 2.0**-7  # a series that holds for less of its unit has lost digits, and is expanded again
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
        self._errors = LocalErrors(run, problem, formula, unit, self._whole[0].start)

    def take(self, clock: Variable, start: Expr, stop: Expr, after: AfterStep) -> None:
        run, build, time, unit = self._run, self._run.build, self._time, self._unit
        allowed = self._errors.allowed_units(self._whole, self._curved)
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
                    norm.set(self._errors.defect(self._along(self._whole[0], trial)))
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
