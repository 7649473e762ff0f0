"""Redoes the points that a study's method could not vouch for, with ever sturdier and dearer methods.

What happens to a point follows from that point alone.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.formula import select
from sweep_kernels.ode.methods import ROSENBROCK, TAYLOR, Stepping
from sweep_kernels.ode.task import Solved, Task
from sweep_kernels.simulation.problem import Problem

USUAL_STIFF_STEPS = 150  # of the Rosenbrock method at a tolerance of 1e-4
_MOST_TAYLOR_WORK = 8000  # operations in a step; more take seconds to compile
# A point counts as stiff once it has had this many Taylor steps for each usual step of the stiff method.
# Where the study's other points suit Taylor steps, it has more.
_PATIENCE, _LONG_PATIENCE = 10, 160
HALVINGS = 3  # of a large problem's step, before the stiff method is tried


@functools.lru_cache(maxsize=16)
def suits_taylor(problem: Problem) -> bool:
    """Whether `auto` may use the Taylor method."""
    return TAYLOR.suits(problem) and TAYLOR.step_work(problem) <= _MOST_TAYLOR_WORK


def usual_stiff_steps(task: Task) -> float:
    return USUAL_STIFF_STEPS * float(max(1e-4 / task.tolerance, 1) ** 0.25)


def impatient(task: Task, *, is_first: bool = False) -> Task:
    """The task with few enough steps that a stiff point does not hold up the Taylor method."""
    steps = (_LONG_PATIENCE if is_first else _PATIENCE) * usual_stiff_steps(task) + 2 * len(task.times)
    return task.limited_to(min(round(steps), task.work_limit))


def solve_and_rescue(
    task: Task, stepping: Stepping, inputs: Mapping[str, Any], count: int
) -> tuple[Solved, NDArray[np.intp]]:
    """The results, and the points that were redone by another method or step."""
    first = impatient(task, is_first=True) if stepping.method == TAYLOR else task
    solved = first.solve(stepping, inputs, count)
    rescue = _Rescue(task, solved, inputs)
    if stepping.method == TAYLOR:
        return solved, rescue.after_taylor(np.flatnonzero(solved.doubted), first.work_limit)
    if stepping.method.is_adaptive:
        return solved, rescue.after_stiff_method()
    return solved, rescue.after_fixed_steps(stepping)


class _Rescue:
    """Each of its stages gives the points that it redid."""

    def __init__(self, task: Task, solved: Solved, inputs: Mapping[str, Any]) -> None:
        self._task, self._solved, self._inputs = task, solved, inputs

    def after_fixed_steps(self, stepping: Stepping) -> NDArray[np.intp]:
        # A step that is too long can overshoot below zero, so negative points are redone too.
        doubted = np.flatnonzero(self._solved.doubted)
        if not doubted.size:
            return doubted
        if self._task.recording.checked and suits_taylor(self._task.problem):
            limited = impatient(self._task)
            self.after_taylor(self._redo(limited, Stepping(TAYLOR), doubted), limited.work_limit)
        elif self._task.recording.checked and self._task.problem.in_memory:
            self._redo(self._task, Stepping(ROSENBROCK), self._with_shorter_steps(stepping, doubted))
        else:
            self._redo(self._task, Stepping(ROSENBROCK), doubted)
        return doubted

    def after_taylor(self, points: NDArray[np.intp], work_limit: int) -> NDArray[np.intp]:
        """Only a point that broke down or ran short of steps can fare better with the stiff method."""
        solved = self._solved
        ran_short = solved.outputs["work"][0, points] >= work_limit / 2
        hopeful = (solved.failed[points] | (ran_short & solved.inaccurate[points])) & ~solved.is_stuck[points]
        self._redo(self._task, Stepping(ROSENBROCK), points[hopeful])
        if work_limit < self._task.work_limit:
            self._try_taylor(self._task, points[hopeful & ran_short])
        return points[hopeful]

    def after_stiff_method(self) -> NDArray[np.intp]:
        doubted = np.flatnonzero(self._solved.failed | self._solved.inaccurate)
        if not doubted.size or not self._task.recording.checked or not suits_taylor(self._task.problem):
            return doubted[:0]
        return self._try_taylor(self._task, doubted)

    def _try_taylor(self, task: Task, points: NDArray[np.intp]) -> NDArray[np.intp]:
        """The last resort. Where it fails too, the stiff method's values stand."""
        solved = self._solved
        points = points[(solved.failed | solved.inaccurate)[points]]
        if not points.size:
            return points
        again = task.solve(Stepping(TAYLOR), select(self._inputs, points), points.size)
        is_better = ~again.failed & (solved.failed[points] | ~again.inaccurate)
        solved.overwrite(points[is_better], again.only(is_better))
        return points[is_better]

    def _with_shorter_steps(self, stepping: Stepping, points: NDArray[np.intp]) -> NDArray[np.intp]:
        """Halves the step, which needs no other kernel. Gives the points that this does not settle."""
        assert stepping.step is not None
        unstable = points[:0]
        for halving in range(1, HALVINGS + 1):
            had_failed = self._solved.failed[points]
            shorter = dataclasses.replace(stepping, step=stepping.step / 2**halving)
            left = self._redo(self._task, shorter, points)
            again = np.intersect1d(points[had_failed], left[self._solved.failed[left]])
            unstable, points = np.union1d(unstable, again), np.setdiff1d(left, again)
        return np.union1d(unstable, points)

    def _redo(self, task: Task, stepping: Stepping, points: NDArray[np.intp]) -> NDArray[np.intp]:
        """Gives those that are still doubted."""
        if not points.size:
            return points
        again = task.solve(stepping, select(self._inputs, points), points.size)
        self._solved.overwrite(points, again)
        return points[again.doubted]
