"""Redoes the points that a study's method could not vouch for, by following each method's `fallback`.

What happens to a point follows from that point alone.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.formula import select
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import METHODS, TAYLOR, Stepping
from sweep_kernels.ode.task import Solved, Task

# A method that was chosen for the whole study has this many times its patience. A point that needs many of
# its steps is then more likely to be long than stiff.
_CHOSEN_PATIENCE = 16


def fallback_of(method: Method) -> Method | None:
    return METHODS[method.fallback] if method.fallback else None


def impatient(task: Task, method: Method, *, is_chosen: bool = False) -> Task:
    """The task with few enough steps that a stiff point does not hold up a method that does not suit it."""
    if method.patience is None or (fallback := fallback_of(method)) is None:
        return task
    patience = method.patience * (_CHOSEN_PATIENCE if is_chosen else 1)
    steps = patience * fallback.expected_steps(task.problem, task.tolerance) + 2 * len(task.times)
    return task.limited_to(min(round(steps), task.work_limit))


def stiff_rate(task: Task, *, is_chosen: bool) -> float:
    """The rate of decay beyond which Taylor steps are sure to run out of patience, as in `impatient`."""
    reach = TAYLOR.at_tolerance(task.tolerance).control.formula.reach
    return reach * impatient(task, TAYLOR, is_chosen=is_chosen).work_limit / task.times[-1]


def solve_and_rescue(
    task: Task, stepping: Stepping, inputs: Mapping[str, Any], count: int
) -> tuple[Solved, NDArray[np.intp]]:
    """The results, and the points that were redone by another method."""
    first = impatient(task, stepping.method, is_chosen=True)
    solved = first.solve(stepping, inputs, count)
    return solved, _Rescue(task, solved, inputs).after(stepping.method, np.flatnonzero(solved.flagged), first)


class _Rescue:
    def __init__(self, task: Task, solved: Solved, inputs: Mapping[str, Any]) -> None:
        self._task, self._solved, self._inputs = task, solved, inputs

    def after(self, method: Method, points: NDArray[np.intp], tried: Task) -> NDArray[np.intp]:
        """Redoes some of the points that `method` has left flagged in the task `tried`, and gives those."""
        task, solved, fallback = self._task, self._solved, fallback_of(method)
        if fallback is None or not points.size:
            return points[:0]
        if not method.is_adaptive:
            # A step that is too long can overshoot below zero, so negative points are redone too. Without
            # the check, only a step that went unstable shows, and that calls for the stiff method.
            if not task.recording.checked and fallback.patience:
                self._redo(task, fallback_of(fallback) or fallback, points)
            else:
                limited = impatient(task, fallback)
                self.after(fallback, self._redo(limited, fallback, points), limited)
            return points
        if method.patience is None:
            return self._try_last(fallback, points) if task.recording.checked else points[:0]
        # Only a point that broke down or ran short of steps can fare better with the stiff method.
        ran_short = solved.outputs["work"][0, points] >= tried.work_limit / 2
        hopeful = (solved.failed[points] | (ran_short & solved.inaccurate[points])) & ~solved.is_stuck[points]
        self._redo(task, fallback, points[hopeful])
        if tried.work_limit < task.work_limit:
            self._try_last(method, points[hopeful & ran_short])
        return points[hopeful]

    def _try_last(self, method: Method, points: NDArray[np.intp]) -> NDArray[np.intp]:
        """The last resort, with all the steps allowed. Gives the points at which it does better."""
        solved = self._solved
        points = points[(solved.failed | solved.inaccurate)[points]]
        if not points.size:
            return points
        again = self._task.solve(Stepping(method), select(self._inputs, points), points.size)
        is_better = ~again.failed & (solved.failed[points] | ~again.inaccurate)
        solved.overwrite(points[is_better], again.only(is_better))
        return points[is_better]

    def _redo(self, task: Task, method: Method, points: NDArray[np.intp]) -> NDArray[np.intp]:
        """Puts another method's results in place of these points'. Gives those that are still flagged."""
        if not points.size:
            return points
        again = task.solve(Stepping(method), select(self._inputs, points), points.size)
        self._solved.overwrite(points, again)
        return points[again.flagged]
