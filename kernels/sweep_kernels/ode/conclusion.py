"""The end of a run: the verdict that its kernel writes, and the cause that is read off it for a flagged
point.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.ode.error_estimate.richardson import CheckedRun, CoarseSolution
from sweep_kernels.ode.handover import hand_over
from sweep_kernels.ode.observers.outcomes import Ending, Outcomes
from sweep_kernels.ode.run import Run, Solution
from sweep_kernels.ode.steppers.base import Stepper
from sweep_kernels.ode.steppers.runge_kutta import CLASSICAL, RungeKutta
from sweep_kernels.simulation.problem import END, Problem
from sweep_kernels.simulation.state_space.base import Computed, filled
from sweep_kernels.simulation.triggers import Triggers
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF

# Two caps on the Richardson factor; a lower cap flags more points. The first holds where events end steps
# early: near the end of a step, the error of its cubic is only of second order in that step.
_INTERPOLATED_FACTOR = 3
# The second holds for outcomes: one number's gap can pass through zero by chance, while its error does not.
_OUTCOME_FACTOR = 3

# Under fixed steps, a drift of less than this for each step is put down to round-off. These two limits only
# choose the cause that is reported, never whether a point is flagged.
_ROUNDOFF_A_STEP = 50 * UNIT_ROUNDOFF
_WIDE_DRIFT = 1e-3  # under adaptive steps, a wider drift is put down to a sensitive model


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
    if run.recording.hands_over:
        hand_over(run)
    run.conclude(reached, run.richardson_factor, where(is_grazing, INF, error))


def _ending(solution: Solution, factor: float) -> Ending:
    unseen = solution.unseen if isinstance(solution, CoarseSolution) else filled(ZERO)
    return Ending(solution.at(END).states, solution.observers, Computed(lambda k: factor * unseen[k]))


class Cause(enum.IntEnum):
    """The codes of the variable `cause`. Stores hold them, so new ones are only appended."""

    NONE = 0
    LONG_STEP = 1  # a fixed step is too long
    STEP_LIMIT = 2
    NOT_FINITE = 3
    SLIDING = 4  # a state is held on a switching surface by the rates on both sides
    ROUNDOFF = 5
    SENSITIVE = 6  # small errors grow large
    UNDERFLOW = 7
    ENDLESS = 8  # a trigger fires without end
    GRAZING = 9  # too close to tell whether or when a condition turns


def causes(outputs: Mapping[str, Floats], fixed_steps: float | None, work_limit: int) -> NDArray[np.intp]:
    """The cause at each point of a kernel's outputs, given that the point is failed or inaccurate.

    `fixed_steps` is the number of steps in the run, or None under an adaptive method. The first test that
    holds gives the cause.
    """
    work, failed = outputs["work"][0], outputs["finite"][0] == 0
    optional = ("drift", "sliding", "endless", "grazing")
    drift, sliding, endless, grazing = (
        outputs[name][0] if name in outputs else 0 * work for name in optional
    )
    is_fixed = fixed_steps is not None
    tests = {
        Cause.ENDLESS: endless > 0,
        Cause.SLIDING: sliding > 0,
        Cause.STEP_LIMIT: work >= np.where(failed, work_limit, np.inf if is_fixed else work_limit / 2),
        Cause.NOT_FINITE: failed,
        Cause.GRAZING: grazing > 0,
        Cause.UNDERFLOW: np.isposinf(drift) & (not is_fixed),
        Cause.ROUNDOFF: drift <= (_ROUNDOFF_A_STEP * (fixed_steps or 0) if is_fixed else _WIDE_DRIFT),
    }
    return np.select(list(tests.values()), list(tests), Cause.LONG_STEP if is_fixed else Cause.SENSITIVE)
