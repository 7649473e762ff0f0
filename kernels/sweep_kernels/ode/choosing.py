"""Picks the method and step that make a study cheapest, from a pilot sample and operation counts."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.ode.explicit import RungeKutta
from sweep_kernels.ode.rosenbrock import RODAS4
from sweep_kernels.ode.solving import Task, select

_FEWEST_STEPS = 32
_MOST_STEPS = 2**20
_REFINEMENTS = 3  # bisections of each doubling
_USUAL_ADAPTIVE_STEPS = 150
_ADAPTIVE_OVERHEAD = 1.5  # lanes wait for the slowest, and stages for one another
_MARGIN_WITHOUT_RESCUE = 1.25  # for the points that are harder than any in the pilot


@dataclass(frozen=True)
class Choice:
    """A fixed-step method with its step, or neither for the adaptive method."""

    method: RungeKutta | None
    step: float | None


class _Pilot:
    def __init__(self, task: Task, inputs: Mapping[str, Any], count: int) -> None:
        self._task = dataclasses.replace(task, checked=True)
        self._inputs = inputs
        self.count = count
        self.adaptive_step_work = 3 * _ADAPTIVE_OVERHEAD * RODAS4.step_work(task.problem)

    @functools.cached_property
    def adaptive_work(self) -> NDArray[np.float64]:
        return (
            self._task.solve_adaptive(self._inputs, self.count).outputs["work"][0] * self.adaptive_step_work
        )

    def passes(self, method: RungeKutta, steps: int, points: NDArray[np.intp]) -> NDArray[np.bool_]:
        step = self._task.times[-1] / steps
        outcome = self._task.solve_fixed(method, step, select(self._inputs, points), points.size)
        return ~(outcome.failed | outcome.inaccurate)

    def steps_needed(self, method: RungeKutta, step_work: float, *, or_adaptive: bool) -> NDArray[np.float64]:
        """For each point, or infinity where no affordable number passes."""
        needed = np.full(self.count, np.inf)
        steps = _FEWEST_STEPS
        while steps <= _MOST_STEPS and (pending := np.flatnonzero(np.isinf(needed))).size:
            # The adaptive kernel is compiled only once fixed steps begin to look dear.
            dear = or_adaptive and steps * step_work > _USUAL_ADAPTIVE_STEPS * self.adaptive_step_work
            if dear and steps / 2 * step_work * self.count > self.adaptive_work.sum():
                break
            self._refine(method, needed, pending[self.passes(method, steps, pending)], steps)
            steps *= 2
        return needed

    def _refine(
        self, method: RungeKutta, needed: NDArray[np.float64], points: NDArray[np.intp], steps: int
    ) -> None:
        needed[points] = steps
        for level in range(1, _REFINEMENTS + 1 if steps > _FEWEST_STEPS else 0):
            for enough in np.unique(needed[points]):
                group = points[needed[points] == enough]
                fewer = int(enough) - (steps >> level + 1)
                needed[group[self.passes(method, fewer, group)]] = fewer

    def rescue_work(self) -> NDArray[np.float64]:
        if "adaptive_work" in vars(self):
            return self.adaptive_work
        return np.full(self.count, _USUAL_ADAPTIVE_STEPS * self.adaptive_step_work)


def choose(
    task: Task, methods: Sequence[RungeKutta], inputs: Mapping[str, Any], count: int, *, or_adaptive: bool
) -> Choice:
    """With `or_adaptive`, hard points may be left to the adaptive method, or all points go to it."""
    end = task.times[-1]
    if end == 0:
        return Choice(methods[0], 1.0)
    pilot = _Pilot(task, inputs, count)
    step_work = {method: 1.5 * method.step_work(task.problem) + 1 for method in methods}
    needs = {m: pilot.steps_needed(m, step_work[m], or_adaptive=or_adaptive) for m in methods}
    rescue = pilot.rescue_work()
    options = [(float(rescue.mean()), Choice(None, None))] if "adaptive_work" in vars(pilot) else []
    for method, needed in needs.items():
        reachable = np.unique(needed[np.isfinite(needed)])
        if or_adaptive and task.checked:
            for steps in reachable:
                work = steps * step_work[method] + rescue[needed > steps].sum() / count
                options.append((work, Choice(method, float(end / steps))))
        elif reachable.size and (not or_adaptive or np.isfinite(needed).all()):
            steps = 2 * np.ceil(reachable[-1] * _MARGIN_WITHOUT_RESCUE / 2)
            options.append((steps * step_work[method], Choice(method, float(end / steps))))
    fallback = Choice(None, None) if or_adaptive else Choice(methods[0], end / _FEWEST_STEPS)
    return min(options, key=lambda option: option[0])[1] if options else fallback
