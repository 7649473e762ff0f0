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
from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.formula import select
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.conclusion import causes
from sweep_kernels.ode.error_estimate.regrowth import may_regrow
from sweep_kernels.ode.events.sliding import can_follow_slides
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import Stepping
from sweep_kernels.ode.run import Recording
from sweep_kernels.simulation import problem as settings
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.remembering import remembered_derivation

_PASSES = 5  # of the adaptive method, each with a tighter local tolerance than the last
_LEAST_GROWTH = 1.05  # of the steps in a pass; with less, the next is tightened as far as it may be
_UNCHECKED_FRACTION = 0.1  # of the tolerance: the loosest local tolerance without a check

_writing = threading.Lock()


@functools.lru_cache(maxsize=64)
def _kernel(method: Method, problem: Problem, recording: Recording) -> Kernel:
    def derive() -> Kernel:
        with announced(f"Deriving the {method.name} kernel"):
            return method.kernel(problem, recording)

    return remembered_derivation((method, problem, recording), derive)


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

    @property
    def is_stuck(self) -> NDArray[np.bool_]:
        """Where a run ended on a switch or a trigger that it could not leave. No tighter pass would."""
        marks = [self.outputs[name][0] for name in ("sliding", "endless") if name in self.outputs]
        return np.greater(sum(marks, np.zeros_like(self.outputs["work"][0])), 0)

    @property
    def flagged(self) -> NDArray[np.bool_]:
        return self.failed | self.inaccurate | self.negative

    def only(self, points: NDArray[Any]) -> Solved:
        return Solved({name: values[:, points] for name, values in self.outputs.items()}, self.tolerance)

    def overwrite(self, points: NDArray[np.intp], other: Solved) -> None:
        for name, values in self.outputs.items():
            if name != "segments":  # a count for the pilot, which only one kernel keeps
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
                self._kernels[method.name] = _kernel(
                    method.at_tolerance(self.tolerance), self.problem, self.recording
                )
        return self._kernels[method.name]

    def limited_to(self, work_limit: int) -> Task:
        """The same task with another limit on its steps."""
        if work_limit not in self._limited:
            self._limited[work_limit] = dataclasses.replace(self, work_limit=work_limit)
        return self._limited[work_limit]

    def solve(self, stepping: Stepping, inputs: Mapping[str, Any], count: int) -> Solved:
        """The outputs of one method at `count` points, with the `cause` of each that is flagged."""
        if stepping.method.is_adaptive:
            solved = self._solve_adaptive(stepping.method, inputs, count, stepping.slack)
            if stepping.method.for_slides and "sliding" in solved.outputs:
                self._follow_slides(stepping.method.for_slides, solved, inputs)
        else:
            lengths = {settings.STEP.value: stepping.step, settings.TAPER.value: stepping.taper}
            solved = self._run(stepping.method, {**inputs, **lengths}, count)
        self._flag_faded(solved, inputs)
        solved.outputs["cause"] = np.zeros((1, count))
        if (flagged := np.flatnonzero(solved.failed | solved.inaccurate)).size:
            steps = None if stepping.step is None else self.times[-1] / stepping.step + len(self.times)
            solved.outputs["cause"][0, flagged] = causes(solved.only(flagged).outputs, steps, self.work_limit)
        return solved

    def _solve_adaptive(
        self, method: Method, inputs: Mapping[str, Any], count: int, slack: float = 1
    ) -> Solved:
        """Tightens the local tolerance of each point until its global error passes."""
        rule = method.tightening
        assert rule is not None
        fraction = (
            rule.first_fraction if self.recording.checked else min(rule.first_fraction, _UNCHECKED_FRACTION)
        )
        first = min(max(self.tolerance * fraction, rule.tightest), rule.loosest) * slack
        solved = self._run(method, {**inputs, settings.LOCAL_TOLERANCE.value: first}, count)
        again = np.flatnonzero(solved.failed | solved.inaccurate) if self.recording.checked else np.arange(0)
        local, work = np.full(again.size, first), solved.outputs["work"][0]
        earlier_work = np.zeros_like(work)
        for retries in range(_PASSES - 1 if again.size else 0):
            repeater = (retries and method.later_passes) or method
            affordable = (work[again] < self.work_limit / 2) & ~solved.is_stuck[again]
            wanted = np.where(solved.failed[again], retries == 0, solved.inaccurate[again])
            can_change = (local > rule.tightest) | (retries <= 1 and method.later_passes is not None)
            again, local = (one[affordable & wanted & can_change] for one in (again, local))
            if not again.size:
                break
            with np.errstate(all="ignore"):
                shrink = np.nan_to_num(0.3 * self.tolerance / solved.outputs["error"][0, again])
            # If the last pass took hardly more steps than the one before, something else was limiting them.
            shrink[work[again] < _LEAST_GROWTH * earlier_work[again]] = 0
            earlier_work[again] = work[again]
            local = np.maximum(local * np.clip(shrink, *rule.factors), rule.tightest)
            tightened = {**select(inputs, again), settings.LOCAL_TOLERANCE.value: local}
            retry = self._run(repeater, tightened, again.size)
            retry.outputs["spent"] = retry.outputs["spent"] + solved.outputs["spent"][:, again]
            solved.overwrite(again, retry)
        return solved

    def _follow_slides(self, method: Method, solved: Solved, inputs: Mapping[str, Any]) -> None:
        sliding = np.flatnonzero(solved.outputs["sliding"][0])
        if sliding.size and can_follow_slides(self.problem):
            solved.overwrite(sliding, self._solve_adaptive(method, select(inputs, sliding), sliding.size))

    @functools.cached_property
    def _limited(self) -> dict[int, Task]:
        return {}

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
        outputs["spent"] = outputs["work"].copy()  # in all passes
        return Solved(outputs, self.tolerance)

    def _flag_faded(self, solved: Solved, inputs: Mapping[str, Any]) -> None:
        """Flags points whose faded states could grow back: both solutions lose those together."""
        faded = np.flatnonzero(solved.outputs["faded"][0])
        if faded.size and self.recording.checked:
            known, states = {**select(inputs, faded), **self._settings}, solved.outputs["last"][:, faded]
            regrown = faded[may_regrow(self.problem, known, states)]
            solved.outputs["error"][0, regrown] = solved.outputs["drift"][0, regrown] = np.inf
