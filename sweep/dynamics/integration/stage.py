"""The stage that integrates: final values, peaks and trajectories, each point with its status and error."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.integration.problem import problem_of
from sweep.dynamics.integration.settings import Solver
from sweep.model.system import System
from sweep.records.stage import STATUS, Inputs, Quantity, Status
from sweep_kernels.codegen.formula import select
from sweep_kernels.ode.explicit import Stepping
from sweep_kernels.ode.integrator import integrator
from sweep_kernels.ode.method_selection import cheapest_stepping, sufficient_stepping
from sweep_kernels.ode.rosenbrock import RODAS4
from sweep_kernels.ode.solving import Outcome, Task
from sweep_kernels.ode.tableaux import DOP853, RK4

_FIXED_STEP = {method.name: method for method in (RK4, DOP853)}
_ERROR = Quantity("error", "estimated relative error of the worst recorded value")
_RECORDED = {
    "final": [Quantity("final", "value at the end of the run", ("state",))],
    "peak": [
        Quantity("peak", "maximum over the run", ("state",)),
        Quantity("peak_time", "time of the maximum; NaN on a plateau", ("state",)),
    ],
    "trajectory": [Quantity("trajectory", "value at each recorded time", ("time", "state"))],
}


@dataclass(frozen=True)
class IntegrationStage:
    task: Task
    stepping: Stepping | None  # None for the adaptive method alone
    rescues: bool
    rows: tuple[int, ...]  # of the task's quantities, those that users see
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]

    @property
    def attrs(self) -> dict[str, Any]:
        if self.stepping is None:
            return {"method": RODAS4.name, "dt": None}
        return {
            "method": self.stepping.method.name,
            "dt": self.stepping.step,
            "taper": self.stepping.taper,
        }

    def following(self, attrs: Mapping[str, Any]) -> IntegrationStage:
        """With the steps that a store records: another CPU's rounding could tip the pilot to others."""
        method = _FIXED_STEP.get(attrs["method"])
        stepping = None if method is None else Stepping(method, attrs["dt"], attrs["taper"])
        return dataclasses.replace(self, stepping=stepping)

    def compile(self) -> None:
        self.task.kernel(RODAS4 if self.stepping is None else self.stepping.method).compile()

    def compute(self, inputs: Inputs, count: int) -> dict[str, NDArray[Any]]:
        status = np.full(count, Status.OK, dtype=np.int8)
        if self.stepping is None:
            outcome = self.task.solve_adaptive(inputs, count)
        else:
            outcome = self.task.solve_fixed(self.stepping, inputs, count)
            # A step that is too long can overshoot below zero, so those points are redone too.
            doubted = np.flatnonzero(outcome.failed | outcome.inaccurate | outcome.negative)
            if self.rescues and doubted.size:
                outcome.overwrite(doubted, self.task.solve_adaptive(select(inputs, doubted), doubted.size))
                status[doubted] = Status.RESCUED
        if not self.task.checked:
            status[:] = Status.UNCHECKED
        status[outcome.inaccurate] = Status.INACCURATE
        status[outcome.negative] = Status.NEGATIVE
        status[outcome.failed] = Status.FAILED
        results = {"status": status, **self._values(outcome, count)}
        return {quantity.name: results[quantity.name] for quantity in self.quantities}

    def _values(self, outcome: Outcome, count: int) -> dict[str, NDArray[Any]]:
        outputs, size = outcome.outputs, len(self.task.problem.quantities)
        rows = slice(None) if len(self.rows) == size else list(self.rows)
        values = outputs["values"].reshape(len(self.task.times), size, count)[:, rows]
        known = ~outcome.failed if self.task.checked else np.False_
        return {
            "error": np.where(known, outputs["error"][0], np.nan),
            "final": values[-1].T,
            "trajectory": values[: len(self.coords.get("time", ()))].transpose(2, 0, 1),
            **{name: outputs[name][rows].T for name in ("peak", "peak_time") if name in outputs},
        }


def integration_stage(
    system: System, solver: Solver, records: Collection[str], pilot: Inputs, pilot_count: int
) -> IntegrationStage:
    """Without `solver.dt`, this runs the pilot to choose the method and step."""
    problem = problem_of(system)
    names = [*system.states, *system.observed]
    rows = (*range(len(system.states)), *range(len(problem.states), len(problem.quantities)))
    floors = [math.nan] * len(problem.quantities)
    for row, name in zip(rows, names, strict=True):
        floor = solver.floor.get(name) if isinstance(solver.floor, Mapping) else solver.floor
        floors[row] = math.nan if floor is None else floor
    recorded = tuple(solver.times) if "trajectory" in records else ()
    times = recorded if recorded[-1:] == (solver.t_end,) else (*recorded, solver.t_end)
    task = Task(
        problem,
        times=times,
        judged=len(times) if "final" in records else len(recorded),
        floors=tuple(floors),
        tolerance=solver.tolerance,
        work_limit=solver.max_steps,
        checked=solver.check,
        peaks="peak" in records,
    )
    return IntegrationStage(
        task,
        _stepping(task, solver, pilot, pilot_count),
        rescues=solver.method == "auto",
        rows=rows,
        quantities=[
            STATUS,
            _ERROR,
            *(q for record in _RECORDED if record in records for q in _RECORDED[record]),
        ],
        coords={"state": names} | ({"time": list(recorded)} if "trajectory" in records else {}),
        notes=[],
    )


def _stepping(task: Task, solver: Solver, pilot: Inputs, pilot_count: int) -> Stepping | None:
    if solver.method == RODAS4.name:
        return None
    method = _FIXED_STEP.get(solver.method, RK4)
    if solver.dt is not None or solver.t_end == 0:
        return Stepping(method, solver.dt or 1.0)
    if solver.method == "auto":
        return cheapest_stepping(task, pilot, pilot_count)
    return sufficient_stepping(task, method, pilot, pilot_count)


def kernel_source(system: System) -> str:
    """The RK4 kernel, after a legend that ties its inputs to the model's names."""
    kernel = integrator(problem_of(system), RK4, checked=False, peaks=False)
    legend = [f"# p{i} = {name!r}" for i, name in enumerate(kernel.inputs)]
    legend += [f"# table{i} = {name!r}" for i, name in enumerate(kernel.tables) if isinstance(name, str)]
    legend += [f"# out{i} = {name!r}" for i, name in enumerate(kernel.outputs)]
    legend += [f"# y_1_{i} = {name!r}" for i, name in enumerate(system.states)]
    return "\n".join([*legend, "", kernel.listing])
