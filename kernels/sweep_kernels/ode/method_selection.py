"""Picks a method and step from a pilot sample. Costs are operation counts, so every run agrees."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.formula import select
from sweep_kernels.codegen.kernel import Floats
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import DOP853, RK4, ROSENBROCK, Stepping
from sweep_kernels.ode.task import Solved, Task

_FEWEST_STEPS = 32
_MOST_STEPS = 2**20
_MOST_VALUES = 2**22
_BISECTIONS = 3  # of each doubling
_MARGIN_WITHOUT_RESCUE = 1.25  # for points that are harder than any in the pilot
_USUAL_ADAPTIVE_STEPS = 150
_ADAPTIVE_OVERHEAD = 1.5  # lanes wait for the slowest, and stages for one another
# Short of these, the eighth-order kernel cannot repay its compilation.
_FEWEST_POINTS_FOR_HIGH_ORDER = 64
_FEWEST_STEPS_FOR_HIGH_ORDER = 96


def sufficient_stepping(task: Task, method: Method, inputs: Mapping[str, Any], count: int) -> Stepping:
    """The longest step at which every point passes, of those that can."""
    pilot = _Pilot(task, inputs, count)
    needed = pilot.steps_needed(method, lambda steps: True)
    return pilot.stepping(method, _with_margin(needed[np.isfinite(needed)].max(initial=_FEWEST_STEPS)))


def cheapest_stepping(task: Task, inputs: Mapping[str, Any], count: int) -> Stepping:
    """The stepping with the least work, counting the rescue of points that fail."""
    pilot = _Pilot(task, inputs, count)
    work, stepping = pilot.cheapest(RK4, math.inf)
    # Peaks are interpolated to fourth order, and a kink lowers every method's order.
    suits_high_order = (
        count >= _FEWEST_POINTS_FOR_HIGH_ORDER and not task.recording.observers and task.problem.is_smooth()
    )
    # RK4's step bounds the other from below, which spares an easy study the derivation of twelve stages.
    if suits_high_order and all(
        work > _FEWEST_STEPS_FOR_HIGH_ORDER * pilot.step_work(method) for method in (RK4, DOP853)
    ):
        work, stepping = min((work, stepping), pilot.cheapest(DOP853, work), key=lambda option: option[0])
    return stepping


def _with_margin(steps: float) -> float:
    return 2.0 * math.ceil(steps * _MARGIN_WITHOUT_RESCUE / 2)


class _Pilot:
    """Trial runs on a sample of points. All work is counted for one point, with the check on."""

    def __init__(self, task: Task, inputs: Mapping[str, Any], count: int) -> None:
        self._can_rescue = task.recording.checked
        self._task = dataclasses.replace(task, recording=dataclasses.replace(task.recording, checked=True))
        self._problem = task.problem
        self._inputs = inputs
        self._count = count
        self._adaptive_steps: Floats | None = None
        self._adaptive_step_work = 3 * _ADAPTIVE_OVERHEAD * (ROSENBROCK.step_work(self._problem) + 1)

    def step_work(self, method: Method) -> float:
        return 1.5 * (method.step_work(self._problem) + 1)

    def stepping(self, method: Method, steps: float) -> Stepping:
        return Stepping.tapered(method, float(self._task.times[-1] / steps))

    def cheapest(self, method: Method, work_to_beat: float) -> tuple[float, Stepping]:
        step_work = self.step_work(method)

        def is_worthwhile(steps: int) -> bool:
            # The adaptive kernel is compiled and tried only once fixed steps begin to look dear.
            if self._adaptive_steps is None and steps * step_work > self._rescue_work().mean():
                self._adaptive_steps = self._try_adaptive()
            return steps / 2 * step_work < min(work_to_beat, self._rescue_work().mean())

        needed = self.steps_needed(method, is_worthwhile)
        rescue = self._rescue_work()
        if self._can_rescue:
            candidates = np.unique(needed[np.isfinite(needed)]).tolist()
        else:
            candidates = [_with_margin(needed.max())] if np.isfinite(needed).all() else []
        options: list[tuple[float, Stepping]] = [
            (steps * step_work + rescue[needed > steps].sum() / self._count, self.stepping(method, steps))
            for steps in candidates
        ]
        if self._adaptive_steps is not None or not options:
            options.append((float(rescue.mean()), Stepping(ROSENBROCK)))
        return min(options, key=lambda option: option[0])

    def steps_needed(self, method: Method, is_worthwhile: Callable[[int], bool]) -> Floats:
        """For each point, or infinity where no worthwhile number passes."""
        needed = np.full(self._count, np.inf)
        steps = _FEWEST_STEPS
        while steps <= _MOST_STEPS and np.isinf(needed).any() and is_worthwhile(steps):
            passed = self._passing(method, steps, np.flatnonzero(np.isinf(needed)))
            needed[passed] = steps
            for level in range(2, _BISECTIONS + 2 if steps > _FEWEST_STEPS else 0):
                for enough in np.unique(needed[passed]):
                    fewer = int(enough) - (steps >> level)
                    needed[self._passing(method, fewer, passed[needed[passed] == enough])] = fewer
            steps *= 2
        return needed

    def _passing(self, method: Method, steps: int, points: NDArray[np.intp]) -> NDArray[np.intp]:
        solve = functools.partial(self._task.solve, self.stepping(method, steps))
        passed = [~(outcome.failed | outcome.inaccurate) for outcome in self._outcomes(solve, points)]
        return points[np.concatenate(passed)]

    def _try_adaptive(self) -> Floats:
        outcomes = self._outcomes(
            functools.partial(self._task.solve, Stepping(ROSENBROCK)), np.arange(self._count)
        )
        return np.concatenate([outcome.outputs["work"][0].copy() for outcome in outcomes])

    def _outcomes(self, solve: Callable[[Any, int], Solved], points: NDArray[np.intp]) -> Iterator[Solved]:
        """A few points at a time, since long trajectories of the whole pilot might not fit in memory."""
        values = points.size * len(self._task.times) * len(self._task.recording.kept)
        for part in np.array_split(points, min(values // _MOST_VALUES + 1, points.size)):
            yield solve(select(self._inputs, part), part.size)

    def _rescue_work(self) -> Floats:
        steps = self._adaptive_steps
        return self._adaptive_step_work * (
            np.full(self._count, _USUAL_ADAPTIVE_STEPS) if steps is None else steps
        )
