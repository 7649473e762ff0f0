"""The end of a run: its outcomes, and the verdict with all that triggers and outcomes add to it."""

from __future__ import annotations

from sweep_kernels.ode.error_estimate.richardson import CheckedRun, CoarseSolution
from sweep_kernels.ode.events.triggers import Triggers
from sweep_kernels.ode.observers.outcomes import Ending, Outcomes
from sweep_kernels.ode.run import Run, Solution
from sweep_kernels.ode.steppers.base import Stepper
from sweep_kernels.ode.steppers.runge_kutta import CLASSICAL, RungeKutta
from sweep_kernels.simulation.problem import END, Problem
from sweep_kernels.simulation.state_space.base import Computed, filled
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where

# Two caps on the Richardson factor; a lower cap flags more points. The first holds where events end steps
# early: near the end of a step, the error of its cubic is only of second order in that step.
_INTERPOLATED_FACTOR = 3
# The second holds for outcomes: one number's gap can pass through zero by chance, while its error does not.
_OUTCOME_FACTOR = 3


def richardson_factor(stepper: Stepper, problem: Problem) -> float:
    """What the gap between the two solutions is divided by, to estimate the stored one's error.

    A jump or kink within a step lowers every method's order, so there the whole gap counts.
    """
    factor = stepper.richardson_factor if problem.is_smooth() else 1
    return min(factor, _INTERPOLATED_FACTOR) if problem.watched else factor


def jump_margin(stepper: Stepper) -> float:
    """How many times RK4's error at a jump the stepper may make. Large weights of both signs raise it."""
    return max(stepper.tableau.jump_error / CLASSICAL.jump_error, 1) if isinstance(stepper, RungeKutta) else 1


def conclude(run: Run, reached: Expr, triggers: Triggers | None = None) -> None:
    """Writes the outputs of `Run`, and where the problem has any outcomes or triggers, these:

    outcome  each element of each outcome
    endless  1 if a trigger fired without end
    grazing  1 if the check cannot tell whether a condition turned, or which of two peaks is the higher
    """
    space, problem = run.space, run.space.problem
    error, is_grazing = ZERO, run.watch.is_grazing.get() if triggers else ZERO
    if problem.outcomes:
        factor = min(run.richardson_factor, _OUTCOME_FACTOR)
        outcomes = Outcomes(space, [_ending(solution, factor) for solution in run.solutions])
        reached &= outcomes.write(reached)
        if isinstance(run, CheckedRun):
            drift = run.largest_drift()
            error = outcomes.largest_gap(run.ranges.floor, drift) * (1 / factor)
            is_grazing |= outcomes.has_rival_peaks(drift)
    if triggers or problem.outcomes:
        run.build.output("grazing", [is_grazing])
    if triggers and problem.triggers:
        run.build.output("endless", [triggers.is_endless(run.work.get())])
    run.conclude(reached, run.richardson_factor, where(is_grazing, INF, error))


def _ending(solution: Solution, factor: float) -> Ending:
    unseen = solution.unseen if isinstance(solution, CoarseSolution) else filled(ZERO)
    return Ending(solution.at(END).states, solution.observers, Computed(lambda k: factor * unseen[k]))
