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
from sweep.dynamics.integration.records import RECORDS
from sweep.dynamics.integration.settings import AUTO, Solver
from sweep.errors import InputError
from sweep.model.system import System
from sweep.records.stage import ERROR, STATUS, Inputs, Quantity, Status
from sweep_kernels.announcing import announced
from sweep_kernels.ode.method_selection import cheapest_stepping, sufficient_stepping
from sweep_kernels.ode.methods import METHODS, RK4, Stepping
from sweep_kernels.ode.observers.peaks import Peaks
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.rescue import solve_and_rescue
from sweep_kernels.ode.run import Recording
from sweep_kernels.ode.task import Solved, Task
from sweep_kernels.symbolic.indexing import size_of


@dataclass(frozen=True)
class IntegrationStage:
    task: Task
    stepping: Stepping
    rescues: bool
    quantities: Sequence[Quantity]
    coords: Mapping[str, Sequence[Any]]
    notes: Sequence[str]

    @property
    def attrs(self) -> dict[str, Any]:
        method, step = self.stepping.method, self.stepping.step
        return {"method": method.name, "dt": step} | ({} if step is None else {"taper": self.stepping.taper})

    def following(self, attrs: Mapping[str, Any]) -> IntegrationStage:
        """This stage with the steps that a store records: another CPU's rounding could sway the pilot."""
        stepping = Stepping(METHODS[attrs["method"]], attrs["dt"], attrs.get("taper", 0.0))
        return dataclasses.replace(self, stepping=stepping)

    def compile(self) -> None:
        self.task.kernel(self.stepping.method).compile()

    def compute(self, inputs: Inputs, count: int) -> dict[str, NDArray[Any]]:
        status = np.full(count, Status.OK, dtype=np.int8)
        if self.rescues:
            solved, rescued = solve_and_rescue(self.task, self.stepping, inputs, count)
            status[rescued] = Status.RESCUED
        else:
            solved = self.task.solve(self.stepping, inputs, count)
        if not self.task.recording.checked:
            status[:] = Status.UNCHECKED
        status[solved.inaccurate] = Status.INACCURATE
        status[solved.negative] = Status.NEGATIVE
        status[solved.failed] = Status.FAILED
        results = {"status": status, **self._values(solved, count)}
        return {quantity.name: results[quantity.name] for quantity in self.quantities}

    def _values(self, solved: Solved, count: int) -> dict[str, NDArray[Any]]:
        outputs, recording = solved.outputs, self.task.recording
        values = outputs["values"].reshape(len(self.task.times), len(recording.kept), count)
        known = ~solved.failed if recording.checked else np.False_
        return {
            "error": np.where(known, outputs["error"][0], np.nan),
            "final": values[-1].T,
            "trajectory": values[: len(self.coords.get("time", ()))].transpose(2, 0, 1),
            **{name: outputs[name].T for name in ("peak", "peak_time") if name in outputs},
        }


def integration_stage(
    system: System,
    solver: Solver,
    records: Collection[str],
    pilot: Inputs,
    pilot_count: int,
    varied: Collection[str] = (),
    *,
    in_memory: bool | None = None,
) -> IntegrationStage:
    """The stage for these records. Without `solver.dt`, the pilot is run to choose the method and step."""
    with announced("Preparing the equations for integration"):
        problem = problem_of(system, varied, in_memory=in_memory)
    positions = _positions(system, problem)
    floors = [math.nan] * size_of(problem.quantities)
    for name, position in positions.items():
        floor = solver.floor.get(name) if isinstance(solver.floor, Mapping) else solver.floor
        floors[position] = math.nan if floor is None else floor
    wanted = set(positions if solver.keep is None else solver.keep)
    kept = {name: position for name, position in positions.items() if name in wanted}
    recorded = tuple(solver.times) if "trajectory" in records else ()
    times = recorded if recorded[-1:] == (solver.t_end,) else (*recorded, solver.t_end)
    task = Task(
        problem,
        Recording(tuple(kept.values()), (Peaks,) if "peak" in records else (), solver.check),
        times=times,
        judged=len(times) if "final" in records else len(recorded),
        floors=tuple(floors),
        tolerance=solver.tolerance,
        work_limit=solver.max_steps,
    )
    return IntegrationStage(
        task,
        _stepping(task, solver, pilot, pilot_count),
        rescues=solver.method == AUTO,
        quantities=[
            STATUS,
            ERROR,
            *(one for record in RECORDS if record.name in records for one in record.quantities),
        ],
        coords={"state": list(kept)} | ({"time": list(recorded)} if "trajectory" in records else {}),
        notes=[],
    )


def _positions(system: System, problem: Problem) -> dict[str, int]:
    """Where each state and observed name lies among the problem's quantities."""
    numbered = (*enumerate(system.states), *enumerate(system.observed, problem.size))
    return {name: position for position, name in numbered}


def _stepping(task: Task, solver: Solver, pilot: Inputs, pilot_count: int) -> Stepping:
    method = RK4 if solver.method == AUTO else METHODS[solver.method]
    if not method.suits(task.problem):
        able = ", ".join(name for name, other in METHODS.items() if other.suits(task.problem))
        cause = f"The method '{method.name}' writes every operation out, which this model is too large for."
        raise InputError(cause, f"Leave the method out of [solver], or choose from: {able}.")
    if method.is_adaptive:
        return Stepping(method)
    if solver.dt is not None or solver.t_end == 0:
        return Stepping(method, solver.dt or 1.0)
    with announced("Choosing the step from a sample of points"):
        if solver.method == AUTO:
            return cheapest_stepping(task, pilot, pilot_count)
        return sufficient_stepping(task, method, pilot, pilot_count)


def kernel_source(system: System) -> str:
    """The RK4 kernel, after a legend that ties its inputs to the model's names."""
    problem = problem_of(system)
    kernel = RK4.kernel(problem, Recording(tuple(_positions(system, problem).values()), checked=False))
    legend = [f"# p{i} = {name!r}" for i, name in enumerate(kernel.inputs)]
    legend += [f"# table{i} = {name!r}" for i, name in enumerate(kernel.tables) if isinstance(name, str)]
    legend += [f"# out{i} = {name!r}" for i, name in enumerate(kernel.outputs)]
    legend += [f"# y_1_{i} = {name!r}" for i, name in enumerate(() if problem.in_memory else system.states)]
    return "\n".join([*legend, "", kernel.listing])
