"""The check: a run that also carries a coarse solution, whose gap to the fine one estimates the global error.

This is global Richardson extrapolation, or step doubling over the whole run (Shampine and Watts, 1976, Global
error estimation for ordinary differential equations). Both solutions go from the start to the end, and the
coarse one takes one step for each two of the fine one. For a method of order p the gap is then about 2^p - 1
times the fine solution's error. That divisor, lowered for safety, is the Richardson factor. Under the Taylor
method both take the same steps, and the coarse one has its local errors enlarged.

An error that both solutions make leaves no gap. So wherever one is possible, the coarse solution is perturbed
by a bound on it, and the equations carry that perturbation to the end like any other error.

The gap at the end can also be small by chance. The drift, which is the widest gap on the way, guards against
that.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence

from sweep_kernels.guards.growth import growing_frequency, may_grow_and_turn, mode_polynomials
from sweep_kernels.ode.dense_output import Ends, Interpolant
from sweep_kernels.ode.error_estimate.roundoff import Roundoff
from sweep_kernels.ode.error_estimate.unresolved import Unresolved, has_features
from sweep_kernels.ode.events.switching_surfaces import defect_crossing, rates_crossing
from sweep_kernels.ode.observers.base import Kept, Observer
from sweep_kernels.ode.observers.ranges import Ranges
from sweep_kernels.ode.run import Recording, Run, Solution
from sweep_kernels.simulation.problem import END, JUDGED_COUNT, TOLERANCE, Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector, filled
from sweep_kernels.symbolic.calculus import jacobian, without_overflow
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, walk, where
from sweep_kernels.symbolic.functions import differ, equal, floor, larger, maximum
from sweep_kernels.symbolic.indexing import size_of

# The drift that is allowed, in tolerances. A lower allowance catches more solutions that part and meet again
# by chance, and flags more points that are right. Adaptive steps keep the solutions close throughout, while a
# fixed step may rightly be long for a transient.
_ADAPTIVE_ALLOWANCE, _FIXED_ALLOWANCE = 30, 500
# The allowance under Taylor's short check. That turns the gap of an oscillation a little, so the final gap
# can vanish where the error does not. A point that exceeds this is at last repeated with a whole check.
_SHORT_CHECK_ALLOWANCE = 8
# The steps over which the short check carries an error faithfully. In a lasting oscillation the error grows
# as the square of the time, and after these the gap does not. So a longer run's estimate is raised to match.
_SHORT_CHECK_MEMORY = 600
# The allowance for fixed steps where the rates depend on time. The errors made on the two flanks of a pulse
# have opposite signs, so there the solutions often do meet again.
_FORCED_ALLOWANCE = 50
# The factor on the estimate where errors grow exponentially. There the gap often passes through zero while
# the error does not.
_CHAOS_MARGIN = 100
# The most radians of a lasting oscillation in one fixed step, for each order of the method. Longer steps damp
# it in both solutions alike.
_PHASE_AN_ORDER = 1 / 8
# An oscillation lasts if it decays by fewer e-folds than this in the run. A faster decay takes the whole
# allowance down to the tolerance.
_LASTING_DECAY = 6
# Batches of steps between searches for such an oscillation. Each search costs a Jacobian and Routh's test.
_TURNS_BETWEEN_LOOKS = 16

# Richardson's rule holds only for solutions that stay close. Two that part by this fraction of a state's
# size may meet again by chance, or on the same wrong equilibrium.
LARGEST_DRIFT = 0.05
_QUARTER = 0.2499  # of the run; just under 1/4, so that the fourth quarter ends within the run
# Errors count as growing exponentially if the drift grows by this factor in two quarters of the run. A lower
# factor would take the steady build-up of error for chaos.
_GROWTH = 5
# The last quarter suffices if the drift grows by this much in it: the growth may have been hidden until then.
_LATE_GROWTH = 25


class CoarseSolution(Solution):
    """The solution that checks. It is perturbed by more than any error that both solutions could share."""

    scaled_slopes: Ends  # of its last step, where the rates have switching surfaces

    def __init__(self, kept: Kept, observers: Sequence[type[Observer]], richardson_factor: float) -> None:
        super().__init__(kept, observers, is_stored=False)
        space, problem = self.space, self.space.problem
        self._factor = richardson_factor
        self.has_surfaces = bool(problem.surfaces(problem.rates))
        self.has_features = has_features(problem, self.watched(problem))
        self._crossing_scale = space.stored(1, filled(ONE))
        # The most that any step may have missed of each observed value.
        self.unseen = space.stored(size_of(self.watched(problem)), filled(ZERO))

    @property
    def looks_inside_steps(self) -> bool:
        return super().looks_inside_steps or self.has_surfaces or self.has_features

    def accept(self, problem: Problem, step: Interpolant) -> None:
        # A Taylor step ends on each surface, and its control knows when to perturb.
        if self.has_surfaces and step.is_cubic:
            first, last = map(self.space.snapshot, step.scaled_slopes)
            self.scaled_slopes = first, last
            step = dataclasses.replace(step, scaled_slopes=self.scaled_slopes)
        is_perturbed = self.has_features and step.is_cubic
        if is_perturbed:
            step = step.in_rows(self.space)  # its slopes may be read off the states, which are about to move
            step = dataclasses.replace(step, states=(self.space.snapshot(step.states[0]), step.states[1]))
        super().accept(problem, step)
        if is_perturbed:
            self.perturb_for_features(problem, step)

    def perturb_for_features(self, problem: Problem, step: Interpolant) -> None:
        """Moves each state further the way that it went, by a bound on what `step` missed of a feature."""
        space, watched = self.space, self.watched(problem)
        unresolved = Unresolved(space, problem, watched, step)
        with space.build.when(unresolved.is_possible):
            (start, stop), errors, watched_errors = step.states, unresolved.errors, unresolved.watched_errors
            for i in space.each(problem.moving_positions):
                shift = where(stop[i] < start[i], -self._factor, self._factor) * errors[i]
                self.states[i] = self.states[i] + shift
            for k in space.each(size_of(watched)):
                self.unseen[k] = maximum(self.unseen[k], watched_errors[k])

    def perturb_for_crossing(self, problem: Problem, step: Interpolant, margin: float) -> None:
        """Moves the states by more than the error of a macro step that meets a switching surface.

        There both solutions often make the same error, which leaves no gap. `margin` multiplies the move, for
        steppers that err more at a jump than RK4 does.
        """
        space, sides = self.space, [surface.side for surface in problem.surfaces(problem.rates)]
        happens, shift = (defect_crossing if problem.in_memory else rates_crossing)(space, problem, step)
        with space.build.when(happens):
            time, fine = step.stop
            here, there = (
                space.at(sides, step.stop),
                space.at(sides, Moment(time, Computed(lambda i: fine[i] + shift[i]))),
            )
            # A shift back over the surface would be undone.
            backwards = space.reduce(Expr.__or__, ZERO, size_of(sides), lambda k: differ(here[k], there[k]))
            states = space.current(self.states)
            # The shifts on entering and leaving a narrow band are opposite, and must not cancel.
            size = self._crossing_scale[0]
            space.assign(
                self.states, Computed(lambda i: states[i] + where(backwards, -size, size) * margin * shift[i])
            )
            if len(sides) > 1 and not problem.in_memory:
                self._crossing_scale[0] = where(size > 1, 1, 2.5)


class CheckedRun(Run):
    """A run with both solutions. Its kernel has two more outputs:

    gaps   the distance of each of `values` from the coarse solution
    drift  the furthest that the solutions ever parted, as a fraction of a state's largest magnitude; infinite
           if they parted widely and a state has underflowed
    """

    def __init__(
        self,
        space: StateSpace,
        recording: Recording,
        richardson_factor: float,
        jump_margin: float = 1,
        order: int = 4,
    ) -> None:
        super().__init__(space, recording, richardson_factor)
        self._jump_margin, self._longest_phase = jump_margin, _PHASE_AN_ORDER * order
        self.coarse = CoarseSolution(self.kept, recording.observers, richardson_factor)
        self.solutions.append(self.coarse)
        self._gaps = self.build.output_array("gaps")
        self._drift = Drift(space, self.ranges)
        self._roundoff = Roundoff(self.fine, self.coarse, self.ranges, richardson_factor)
        self._allowance: float = _FIXED_ALLOWANCE
        self._memory: float | None = None  # the Taylor steps over which the check carries an error faithfully
        self._damps_growth = space.stored(1, filled(ZERO))

    @contextlib.contextmanager
    def macro_step(self, problem: Problem, time: Expr, length: Expr) -> Iterator[None]:
        space, is_perturbed = self.space, self.coarse.has_surfaces and bool(problem.surfaces(problem.rates))
        with super().macro_step(problem, time, length):
            before = space.snapshot(self.fine.states) if is_perturbed else self.fine.states
            yield
            if is_perturbed:
                ends = before, space.current(self.fine.states)
                step = Interpolant(time, self.watch.length(time, length), ends, self.coarse.scaled_slopes)
                self.coarse.perturb_for_crossing(problem, step, self._jump_margin)
            self._note_drift()
            self._roundoff.count_steps(2)

    def note_range(self, problem: Problem, time: Expr, *, fixed_steps: bool = True) -> None:
        super().note_range(problem, time)
        if not fixed_steps:
            self._allowance = max(_ADAPTIVE_ALLOWANCE, 10 * self.richardson_factor)
        elif problem.time in walk(problem.rates):
            self._allowance = _FORCED_ALLOWANCE
        self._drift.note_growth(time)
        if fixed_steps and not problem.in_memory:
            self._look_for_growth(problem, time)
        self._roundoff.add(problem, time, self._drift.furthest, fixed_steps=fixed_steps)

    def follows_series(self, *, is_whole: bool) -> None:
        """Declares that the steps are Taylor's, and whether the check has a whole series of its own."""
        self._allowance = _ADAPTIVE_ALLOWANCE if is_whole else _SHORT_CHECK_ALLOWANCE
        self._memory = math.inf if is_whole else _SHORT_CHECK_MEMORY

    def note_series(self, problem: Problem, time: Expr) -> None:
        super().note_series(problem, time)
        self._roundoff.add_after_series(problem, time, self._drift.furthest)

    def _note_state(self, position: Position) -> None:
        super()._note_state(position)
        self._drift.note_one(position, self.fine.states[position] - self.coarse.states[position])

    def visit(self, problem: Problem, time: Expr) -> None:
        self._roundoff.add_where_moving(problem, time)
        self._note_drift()
        super().visit(problem, time)

    def store(self, row: Expr, moments: Sequence[Moment], reached: Expr = ONE) -> Sequence[Vector]:
        fine, coarse = super().store(row, moments, reached), self.kept.parts(self.space.problem, moments[1])
        lost = filled(ZERO), self._roundoff.of_observed(moments[0], self._drift.furthest)
        for slot in self.kept:
            gap = abs(slot.of(fine) - slot.of(coarse)) + self.richardson_factor * slot.of(lost)
            self._gaps[row * len(self.kept) + slot.row] = gap
        return fine

    def largest_drift(self) -> Expr:
        """The furthest that the solutions ever parted, as a fraction of a state's largest magnitude."""
        return self._drift.largest()

    def error(self, richardson_factor: float) -> Expr:
        """The largest relative error of any judged value, or what the drift implies if that is more."""
        ranges, drift = self.ranges, self.largest_drift()
        forgetting = self._forgetting()  # `margin` multiplies by it in the end
        of_drift = drift_error(drift * forgetting, self._allowance) / forgetting
        error = self.build.variable("error", where(self._damps_growth[0], INF, of_drift))

        def judge(gap: Expr, value: Expr, position: Position, factor: float) -> None:
            error.set(maximum(error.get(), relative(gap, abs(value) + ranges.floor(position)) * (1 / factor)))

        with self.build.repeat(JUDGED_COUNT) as row:
            for slot in self.kept:
                place = row * len(self.kept) + slot.row
                judge(self._gaps[place], self._values[place], slot.position, richardson_factor)
        for fine, coarse in zip(self.fine.observers, self.coarse.observers, strict=True):
            for (value, position, largest), other in fine.compare(coarse):
                judge(abs(value - other), value, position, min(richardson_factor, largest))
        for slot in self.kept.observed() if self.coarse.has_features and self.coarse.observers else ():
            judge(self.coarse.unseen[slot.within], ranges.magnitude(slot.position), slot.position, 1)
        self.build.output(
            "drift", [where(self._roundoff.has_underflowed() & (drift > LARGEST_DRIFT), INF, drift)]
        )
        return error.get()

    def margin(self) -> Expr:
        if self._memory is not None:  # the gap of Taylor steps has a margin built in
            return self._forgetting()
        return where(self._drift.keeps_growing(), _CHAOS_MARGIN, 1)

    def _forgetting(self) -> Expr:
        """How many times too small the gap may be, because the run has outlasted the check's memory."""
        if self._memory is None or math.isinf(self._memory):
            return ONE
        return larger((self.work.get() * (1 / self._memory)) ** 2, ONE)

    def _look_for_growth(self, problem: Problem, time: Expr) -> None:
        """Now and then, checks that fixed steps resolve any oscillation that lasts, however faint.

        Shifting the Jacobian's diagonal turns modes that decay slowly into growing ones, which Routh's test
        finds.
        """
        turn, step = self._roundoff.since_last(time)
        rates = [rate for rate in problem.rates if rate is not ZERO]
        slopes = jacobian(without_overflow(rates), problem.moving)
        shifted = [
            [a + _LASTING_DECAY / END if i == j else a for j, a in enumerate(row)]
            for i, row in enumerate(slopes)
        ]
        frequency = growing_frequency(shifted, problem.moving, rates)
        if frequency is not ZERO:
            looks = turn * (1 / _TURNS_BETWEEN_LOOKS)
            with self.build.when(equal(floor(looks), looks)):
                now = self.fine.at(time)
                # An oscillation of a few cycles in the whole run is too slow to count.
                fastest = larger(self._longest_phase / step, 0.7 * len(rates) * _LASTING_DECAY / END)
                # To Routh's test, several slow real modes can look like one oscillation.
                with self.build.when(self.space.at([frequency], now)[0] > fastest):
                    for polynomial in mode_polynomials(shifted, problem.moving, rates):
                        known = self.space.at(polynomial, now)
                        coefficients = [known[k] for k in range(len(polynomial))]
                        is_damped = may_grow_and_turn(self.build, coefficients, self._longest_phase / step)
                        self._damps_growth[0] = self._damps_growth[0] | is_damped

    def _note_drift(self) -> None:
        self._drift.note(*(self.space.current(solution.states) for solution in self.solutions))


class Drift:
    """How far the two solutions have parted. `furthest` holds the widest gap so far in each state."""

    def __init__(self, space: StateSpace, ranges: Ranges) -> None:
        self._space, self._ranges = space, ranges
        self.furthest = space.carried("drift", space.size, filled(ZERO))
        # The quarters that have passed, the largest drift at the end of the last, and those in which it grew.
        self._quarters = space.stored(3, filled(ZERO))

    def note(self, fine: Vector, coarse: Vector) -> None:
        for i in self._space.each(self._space.size):
            self.note_one(i, fine[i] - coarse[i])

    def note_one(self, position: Position, gap: Expr) -> None:
        self.furthest[position] = larger(abs(gap), self.furthest[position])

    def note_growth(self, time: Expr) -> None:
        """At the end of each quarter of the run, counts whether the drift has grown sharply in it."""
        quarters, passed = self._quarters, floor(time * (1 / (_QUARTER * END)))
        with self._space.build.when(passed > quarters[0]):
            drift, last = self.largest(), quarters[1]
            is_sudden = (passed >= 4) & (drift > _LATE_GROWTH * last)
            quarters[2] = quarters[2] + where(last > 0, (drift > _GROWTH * last) + is_sudden, 0)
            quarters[0], quarters[1] = passed, drift

    def keeps_growing(self) -> Expr:
        """Whether the drift has grown as errors do in chaos."""
        return self._quarters[2] >= 2

    def largest(self) -> Expr:
        """The widest gap in any state, as a fraction of its largest magnitude."""
        space, ranges = self._space, self._ranges
        return space.reduce(
            maximum, ZERO, space.size, lambda i: relative(self.furthest[i], ranges.magnitude(i))
        )


def drift_error(drift: Expr, allowance: float) -> Expr:
    """The error that a drift implies if it is wide, or more than `allowance` tolerances."""
    beyond_allowance = where(drift > allowance * TOLERANCE, drift * (1 / allowance), 0)
    return where(drift > LARGEST_DRIFT, drift, beyond_allowance)


def relative(gap: Expr, size: Expr) -> Expr:
    """A gap as a fraction of a size; 0 if there is no gap, even where the size is 0."""
    return where(equal(gap, 0), 0, gap / size)
