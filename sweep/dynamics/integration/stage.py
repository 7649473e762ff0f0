"""The stage that integrates: final values, peaks, trajectories and outcomes, with their status and error."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.integration.history import (
    SLACK,
    START,
    TIGHT_SLACK,
    History,
    Past,
)
from sweep.dynamics.integration.one_clock import after_burn_in
from sweep.dynamics.integration.quantities import LOG_LIKELIHOOD
from sweep.dynamics.integration.stiffness import LeavingRates
from sweep.records.stage import CAUSE, ERROR, STATUS, Points, Quantity, Results, Status
from sweep_kernels.ode import (
    METHODS,
    ROSENBROCK,
    NoGradient,
    Stepping,
    Task,
    solve_and_rescue,
    stiff_rate,
)


@dataclass(frozen=True)
class IntegrationStage:
    """Integrates points from 0 to `t_end`.

    Attributes:
        task: The problem, with what to record and the tolerance.
        stepping: The method, and the step if that is fixed.
        rescues: Whether a point that fails its check is redone with adaptive steps.
        leaving: What tells the stiff points, which skip the study's method. None if the pilot had none.
    """

    task: Task
    stepping: Stepping
    rescues: bool
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]
    constants: Mapping[str, float] = field(default_factory=dict)  # inputs that are not the model's
    leaving: LeavingRates | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        method, step = self.stepping.method, self.stepping.step
        own = {"slack": self.stepping.slack} if step is None else {"taper": self.stepping.taper}
        return {"method": method.name, "dt": step} | own

    def following(self, attrs: Mapping[str, Any]) -> IntegrationStage:
        """This stage with the method and step that a store records.

        A resumed run must not choose them again, since another CPU's rounding could sway the pilot.
        """
        stepping = Stepping(
            METHODS[attrs["method"]], attrs["dt"], attrs.get("taper", 0.0), attrs.get("slack", 1.0)
        )
        return dataclasses.replace(self, stepping=stepping)

    def compile(self) -> None:
        self.task.kernel(self.stepping.method).compile()

    def compute(self, points: Points) -> Results:
        if self.leaving is None or self.stepping.method is ROSENBROCK:
            return self._solved(points, self.stepping)
        is_stiff = self.leaving.fastest(points.inputs, points.count) > stiff_rate(self.task, is_chosen=False)
        if not is_stiff.any():
            return self._solved(points, self.stepping)
        stiff, others = np.flatnonzero(is_stiff), np.flatnonzero(~is_stiff)
        results = self._solved(points.take(stiff), Stepping(ROSENBROCK))
        results["status"][results["status"] == Status.OK] = Status.RESCUED
        if not others.size:
            return results
        rest, order = self._solved(points.take(others), self.stepping), np.argsort(np.r_[stiff, others])
        return {name: np.concatenate([values, rest[name]])[order] for name, values in results.items()}

    def _solved(self, points: Points, stepping: Stepping) -> Results:
        inputs = {**points.inputs, **self.constants} if self.constants else points.inputs
        count = points.count
        is_checked = self.task.recording.checked
        status = np.full(count, Status.OK if is_checked else Status.UNCHECKED, dtype=np.int8)
        if self.rescues:
            solved, rescued = solve_and_rescue(self.task, stepping, inputs, count)
            if is_checked and rescued.size:
                status[rescued] = Status.RESCUED
        else:
            solved = self.task.solve(stepping, inputs, count)
        error = solved.outputs["error"][0].copy() if is_checked else np.full(count, np.nan)
        if solved.flagged.any():
            status[solved.inaccurate] = Status.INACCURATE
            status[solved.negative] = Status.NEGATIVE
            status[solved.failed], error[solved.failed] = Status.FAILED, np.nan
        results = {"status": status, "error": error}
        return results | {one.name: self._values(one.name, solved.outputs) for one in self.quantities[2:]}

    def _values(self, name: str, outputs: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
        """One quantity with the points first, from the kernel's outputs, which have them last."""
        if name == "log_likelihood":
            return np.asarray(outputs["outcome"][-1])
        if name == "outcome":
            return outputs[name][: len(self.coords["measure"])].T
        if name == "cause":
            return outputs[name][0].astype(np.int8)
        if name in ("peak", "peak_time"):
            return outputs[name].T
        shape = len(self.task.times), len(self.task.recording.kept), outputs["values"].shape[1]
        values = outputs["values"].reshape(shape)
        return np.asarray(
            values[-1].T if name == "final" else values[: len(self.coords["time"])].transpose(2, 0, 1)
        )


@dataclass(frozen=True)
class ContinuedStage:
    """Gives what `future` does, as if its run had covered the history too.

    Attributes:
        future: The stage for the part after the history. It has the method and step that the pilot chose.
        whole: The task from time 0, before any of it was left to the history.
        burn_in: Its length, or STEADY, or None.
    """

    history: History
    future: IntegrationStage
    whole: Task
    burn_in: float | str | None
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]

    @property
    def quantities(self) -> Sequence[Quantity]:
        return self.future.quantities

    @property
    def attrs(self) -> dict[str, Any]:
        return self.future.attrs

    def following(self, attrs: Mapping[str, Any]) -> ContinuedStage:
        """This stage with the method and step that a store records."""
        return dataclasses.replace(self, future=self.future.following(attrs))

    def compile(self) -> None:
        self.history.compile()
        self.future.compile()

    def compute(self, points: Points) -> Results:
        past = self.history.past(points.inputs, points.count, SLACK)
        results = self._after(past, points)
        rows = np.flatnonzero((results[STATUS.name] == Status.INACCURATE) & (past.status == Status.OK))
        if rows.size:
            some = points.take(rows)
            again = self._after(self.history.past(some.inputs, some.count, TIGHT_SLACK), some)
            is_better = again[STATUS.name] < Status.INACCURATE
            again[STATUS.name][:] = Status.RESCUED
            for name, values in again.items():
                results[name][rows[is_better]] = values[is_better]
        return results

    def _after(self, past: Past, points: Points) -> Results:
        task = self.future.task
        results = self.future.compute(points.with_inputs(self.history.inputs_for(task.problem, past)))
        if "trajectory" in results and len(past.values):
            earlier = past.values.T.reshape(points.count, -1, len(task.recording.kept))
            results["trajectory"] = np.concatenate([earlier, results["trajectory"]], axis=1)
        status, is_flagged = results[STATUS.name], past.status != Status.OK
        status[is_flagged] = np.maximum(status, past.status)[is_flagged]
        results[CAUSE.name] = np.where(is_flagged & (past.cause > 0), past.cause, results[CAUSE.name])
        if task.recording.checked:
            results[ERROR.name] = np.maximum(results[ERROR.name], past.error)
        return results

    def in_one_run(self) -> IntegrationStage:
        """A stage that gives the log-likelihood from a single problem, which can be differentiated.

        Its burn-in has the rates of the run, so it does not serve a listed scenario.
        """
        if isinstance(self.burn_in, str):
            raise NoGradient('A burn-in to "steady" has no gradient. One of a fixed length has.')
        task, length = self.whole, self.burn_in or 0.0
        problem = (
            after_burn_in(task.problem, length, self.history.legs[0].task.problem.states)
            if length
            else task.problem
        )
        recording = dataclasses.replace(task.recording, takes_over=False, has_trajectory=False)
        task = dataclasses.replace(
            task, problem=problem, recording=recording, times=(task.times[-1] + length,), judged=0
        )
        constants = {name: x for name, x in self.future.constants.items() if name != START.value}
        return dataclasses.replace(
            self.future,
            task=task,
            stepping=Stepping(METHODS["taylor"]),
            rescues=True,
            quantities=[STATUS, ERROR, CAUSE, LOG_LIKELIHOOD],
            constants=constants,
        )
