"""Wide random sweeps of the catalogue's models with default settings, against SciPy's Radau."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import Radau
from scipy.sparse import bsr_array

import sweep
from benchmarks.cases import for_peers
from benchmarks.harness import report
from sweep.dynamics.integration.problem import problem_of
from sweep.model.loading import load_system
from sweep.records.stage import Status
from sweep_kernels.array_types import Floats
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.symbolic.calculus import jacobian

_REFERENCE = Path(__file__).parents[2] / "tests/reference/models.json"
_TOLERANCE = 1e-4
# Radau takes all points as one system, which is far quicker. Its norm is a mean over them, so one
# state may be off by a hundred times this in a step.
_REFERENCE_TOLERANCE = 1e-10


def radau(problem: Problem, inputs: dict[str, Any], initial: Floats, t_end: float) -> tuple[Floats, Floats]:
    """Final values and largest magnitudes, shaped like `initial`: (point, state)."""
    count, size = initial.shape

    def by_point(expressions: Any) -> Any:
        equations = for_peers(problem, expressions, inputs, count)
        function = equations.function(np)
        return lambda t, y: np.stack(
            np.broadcast_arrays(*function(t, y.reshape(count, size).T, equations.constants)), 1
        )

    rates = by_point(problem.rates)
    slopes = by_point([slope for row in jacobian(problem.rates, problem.states) for slope in row])
    solver = Radau(
        lambda t, y: rates(t, y).ravel(),
        0,
        initial.ravel(),
        t_end,
        jac=lambda t, y: bsr_array(
            (slopes(t, y).reshape(count, size, size), np.arange(count), np.arange(count + 1))
        ),
        rtol=_REFERENCE_TOLERANCE,
        atol=1e-30,
        first_step=1e-9 * t_end,
    )
    largest = abs(solver.y)
    while solver.status == "running":
        if message := solver.step():
            raise RuntimeError(message)
        largest = np.maximum(largest, abs(solver.y))
    return solver.y.reshape(count, size), largest.reshape(count, size)


def entries() -> dict[str, Any]:
    return json.loads(_REFERENCE.read_text())["models"]


def check(name: str, entry: dict[str, Any], count: int) -> None:
    scenario = next(iter(entry["scenarios"].values()))
    values, t_end = scenario["parameters"], scenario["computed"]["trajectory"]["times"][-1]
    timed = [p for p, about in entry["parameters"].items() if entry["time_unit"] in about["unit"]]
    rng = np.random.default_rng(1)
    points = {p: values[p] * 10 ** rng.uniform(-1, 1, count) for p in timed}
    dataset = sweep.Study(name, table=points, solver={"t_end": t_end}, record=["final"]).run()
    system = load_system(name).with_values(values)
    initial = np.tile(np.array(scenario["initial"], dtype=float), (count, 1))
    truth, largest = radau(problem_of(system), system.inputs() | points, initial, t_end)
    final = dataset["final"].sel(state=entry["states"]).values
    trusted = np.isin(dataset["status"], [Status.OK, Status.RESCUED])
    error = (abs(final - truth) / (abs(final) + 1e-6 * largest))[trusted].max()
    report(f"{name}: per cent ok or rescued", 100 * trusted.mean(), at_least=99)
    report(f"{name}: their worst error, in tolerances", error / _TOLERANCE, at_most=10)
