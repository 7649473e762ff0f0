"""Runs the integrators on points, and judges what they return."""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.announcing import announced
from sweep_kernels.codegen.formula import select
from sweep_kernels.codegen.kernel import Floats, Kernel
from sweep_kernels.ode import problem as settings
from sweep_kernels.ode.error_estimate.regrowth import may_regrow
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import Stepping
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.run import Recording

_PASSES = 5  # of the adaptive method, each with a tighter local tolerance than the last
_LOCAL_TOLERANCES = (1e-14, 1e-3)
_UNCHECKED_MARGIN = 0.1

_writing = threading.Lock()


@functools.lru_cache(maxsize=64)
def _kernel(method: Method, problem: Problem, recording: Recording) -> Kernel:
    with announced(f"Deriving the {method.name} kernel"):
        return method.kernel(problem, recording)


@dataclass(frozen=True)
class Solved:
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

    def overwrite(self, points: NDArray[np.intp], other: Solved) -> None:
        for name, values in self.outputs.items():
            values[:, points] = other.outputs[name]


@dataclass(frozen=True)
class Task:
    """A problem and what is wanted of it. Kernels are written when first used, since most need only one."""

    problem: Problem
    recording: Recording
    times: tuple[float, ...]
    judged: int
    floors: tuple[float, ...]
    tolerance: float
    work_limit: int

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def kernel(self, method: Method) -> Kernel:
        if method.name not in self._kernels:
            with _writing:
                self._kernels[method.name] = _kernel(method, self.problem, self.recording)
        return self._kernels[method.name]

    def solve(self, stepping: Stepping, inputs: Mapping[str, Any], count: int) -> Solved:
        if stepping.method.is_adaptive:
            solved = self._solve_adaptive(stepping.method, inputs, count)
        else:
            steps = {settings.STEP.value: stepping.step, settings.TAPER.value: stepping.taper}
            solved = self._run(stepping.method, {**inputs, **steps}, count)
        self._doubt_faded(solved, inputs)
        return solved

    def _solve_adaptive(self, method: Method, inputs: Mapping[str, Any], count: int) -> Solved:
        """Tightens the local tolerance of each point until its global error passes."""
        first = self.tolerance * (1 if self.recording.checked else _UNCHECKED_MARGIN)
        local = np.full(count, np.clip(first, *_LOCAL_TOLERANCES))
        tightening = {**inputs, settings.LOCAL_TOLERANCE.value: local}
        solved = self._run(method, tightening, count)
        work = solved.outputs["work"][0].copy()
        for retries in range(_PASSES - 1 if self.recording.checked else 0):
            affordable = (solved.outputs["work"][0] < self.work_limit / 2) & (local > _LOCAL_TOLERANCES[0])
            again = np.flatnonzero(np.where(solved.failed, retries == 0, solved.inaccurate) & affordable)
            if not again.size:
                break
            with np.errstate(all="ignore"):
                shrink = np.nan_to_num(0.3 * self.tolerance / solved.outputs["error"][0, again])
            local[again] = np.maximum(local[again] * np.clip(shrink, 3e-3, 0.3), _LOCAL_TOLERANCES[0])
            retry = self._run(method, select(tightening, again), again.size)
            work[again] += retry.outputs["work"][0]
            solved.overwrite(again, retry)
        solved.outputs["work"][0] = work
        return solved

    @functools.cached_property
    def _kernels(self) -> dict[str, Kernel]:
        return {}

    @functools.cached_property
    def _settings(self) -> dict[str, Any]:
        return {
            settings.TIMES.value: np.array(self.times, dtype=np.float64),
            settings.TIME_COUNT.value: len(self.times),
            settings.JUDGED_COUNT.value: self.judged,
            settings.FLOORS.value: np.array(self.floors, dtype=np.float64),
            settings.TOLERANCE.value: self.tolerance,
            settings.WORK_LIMIT.value: self.work_limit,
        }

    def _run(self, method: Method, inputs: Mapping[str, Any], count: int) -> Solved:
        rows = len(self.times) * len(self.recording.kept)
        outputs = self.kernel(method)({**inputs, **self._settings}, count, {"values": rows, "gaps": rows})
        outputs.pop("gaps", None)
        return Solved(outputs, self.tolerance)

    def _doubt_faded(self, solved: Solved, inputs: Mapping[str, Any]) -> None:
        """Flags points whose faded states could grow back: both solutions lose those together."""
        faded = np.flatnonzero(solved.outputs["faded"][0])
        if faded.size and self.recording.checked:
            known, states = {**select(inputs, faded), **self._settings}, solved.outputs["last"][:, faded]
            solved.outputs["error"][0, faded[may_regrow(self.problem, known, states)]] = np.inf
