"""Runs the integrators on points, and judges what they return."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.formula import select
from sweep_kernels.codegen.kernel import Floats, Kernel
from sweep_kernels.ode import problem as settings
from sweep_kernels.ode.explicit import Stepping
from sweep_kernels.ode.integrator import integrator
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.regrowth import regrowth
from sweep_kernels.ode.rosenbrock import RODAS4
from sweep_kernels.ode.run import Method

_PASSES = 5  # of the adaptive method, each with a tighter local tolerance than the last
_LOCAL_TOLERANCES = (1e-14, 1e-3)
_UNCHECKED_MARGIN = 0.1

_writing = threading.Lock()


@functools.lru_cache(maxsize=64)
def _kernel(problem: Problem, method: Method | None, checked: bool = False, peaks: bool = False) -> Kernel:
    return regrowth(problem) if method is None else integrator(problem, method, checked=checked, peaks=peaks)


@dataclass(frozen=True)
class Outcome:
    """An integrator's outputs, each with the points along its last axis."""

    outputs: dict[str, Floats]
    tolerance: float

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.equal(self.outputs["finite"][0], 0)

    @property
    def negative(self) -> NDArray[np.bool_]:
        return np.not_equal(self.outputs["negative"][0], 0)

    @property
    def inaccurate(self) -> NDArray[np.bool_]:
        return ~(self.outputs["error"][0] <= self.tolerance)

    def overwrite(self, points: NDArray[np.intp], other: Outcome) -> None:
        for name, values in self.outputs.items():
            values[:, points] = other.outputs[name]


@dataclass(frozen=True)
class Task:
    """A problem and what is wanted of it. Kernels are written when first used, since most need only one."""

    problem: Problem
    times: tuple[float, ...]
    judged: int
    floors: tuple[float, ...]
    tolerance: float
    work_limit: int
    checked: bool
    peaks: bool

    def kernel(self, method: Method) -> Kernel:
        with _writing:
            return _kernel(self.problem, method, self.checked, self.peaks)

    def solve_fixed(self, stepping: Stepping, inputs: Mapping[str, Any], count: int) -> Outcome:
        steps = {settings.STEP.value: stepping.step, settings.TAPER.value: stepping.taper}
        outcome = self._run(stepping.method, {**inputs, **steps}, count)
        self._doubt_faded(outcome, inputs)
        return outcome

    def solve_adaptive(self, inputs: Mapping[str, Any], count: int) -> Outcome:
        """Tightens the local tolerance of each point until its global error passes."""
        first = self.tolerance * (1 if self.checked else _UNCHECKED_MARGIN)
        local = np.full(count, np.clip(first, *_LOCAL_TOLERANCES))
        tightening = {**inputs, settings.LOCAL_TOLERANCE.value: local}
        outcome = self._run(RODAS4, tightening, count)
        work = outcome.outputs["work"][0].copy()
        for retries in range(_PASSES - 1 if self.checked else 0):
            affordable = (outcome.outputs["work"][0] < self.work_limit / 2) & (local > _LOCAL_TOLERANCES[0])
            again = np.flatnonzero(np.where(outcome.failed, retries == 0, outcome.inaccurate) & affordable)
            if not again.size:
                break
            with np.errstate(all="ignore"):
                shrink = np.nan_to_num(0.3 * self.tolerance / outcome.outputs["error"][0, again])
            local[again] = np.maximum(local[again] * np.clip(shrink, 3e-3, 0.3), _LOCAL_TOLERANCES[0])
            retry = self._run(RODAS4, select(tightening, again), again.size)
            work[again] += retry.outputs["work"][0]
            outcome.overwrite(again, retry)
        outcome.outputs["work"][0] = work
        self._doubt_faded(outcome, inputs)
        return outcome

    def _settings(self) -> dict[str, Any]:
        return {
            settings.TIMES.value: self.times,
            settings.TIME_COUNT.value: len(self.times),
            settings.JUDGED_COUNT.value: self.judged,
            settings.FLOORS.value: self.floors,
            settings.TOLERANCE.value: self.tolerance,
            settings.WORK_LIMIT.value: self.work_limit,
        }

    def _run(self, method: Method, inputs: Mapping[str, Any], count: int) -> Outcome:
        rows = len(self.times) * len(self.problem.quantities)
        outputs = self.kernel(method)({**inputs, **self._settings()}, count, {"values": rows, "gaps": rows})
        outputs.pop("gaps", None)
        return Outcome(outputs, self.tolerance)

    def _doubt_faded(self, outcome: Outcome, inputs: Mapping[str, Any]) -> None:
        """Both solutions lose a state to underflow together, so their gap cannot show it."""
        faded = np.flatnonzero(outcome.outputs["faded"][0])
        if not faded.size or not self.checked:
            return
        finals = outcome.outputs["values"][-len(self.problem.quantities) :, faded]
        states = {state.value: final for state, final in zip(self.problem.states, finals, strict=False)}
        with _writing:
            kernel = _kernel(self.problem, None)
        safe = kernel({**select(inputs, faded), **states, **self._settings()}, faded.size)["safe"][0]
        outcome.outputs["error"][0, faded[safe == 0]] = np.inf
