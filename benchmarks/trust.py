"""Can default settings be trusted? Wide random sweeps of every catalogue model, against SciPy's Radau."""

from __future__ import annotations

import argparse
import json
import multiprocessing.pool
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import sweep
from benchmarks.cases import Equations, for_peers
from benchmarks.harness import report
from sweep.dynamics.integration_problem import problem_of
from sweep.dynamics.stage import Status
from sweep.model.loading import load_system
from sweep_kernels.calculus import jacobian
from sweep_kernels.kernel import Floats

_REFERENCE = Path(__file__).parent.parent / "tests/reference/models.json"
_TOLERANCE = 1e-4


def _radau(job: tuple[Equations, list[float], float]) -> Floats:
    """Final values and largest magnitudes for some points. `equations` holds the rates, then the Jacobian."""
    equations, initial, t_end = job
    size = len(initial)
    rates = Equations(equations.rates[:size], equations.constants).function(np)
    slopes = Equations(equations.rates[size:], equations.constants).function(np)
    results = []
    for c in equations.constants.T.tolist():
        path = solve_ivp(
            lambda t, y, c: rates(t, y.tolist(), c),
            (0, t_end),
            initial,
            "Radau",
            jac=lambda t, y, c: np.reshape(slopes(t, y.tolist(), c), (size, size)),
            args=(c,),
            rtol=1e-8,
            atol=1e-30,
            first_step=1e-9 * t_end,
        )
        if not path.success:
            raise RuntimeError(path.message)
        results.append([path.y[:, -1], abs(path.y).max(axis=1)])
    return np.array(results)


def check(name: str, entry: dict, count: int, pool: multiprocessing.pool.Pool) -> None:
    scenario = next(iter(entry["scenarios"].values()))
    values, t_end = scenario["parameters"], scenario["computed"]["trajectory"]["times"][-1]
    timed = [
        p for p, about in entry["parameters"].items() if entry["time_unit"] in about["unit"] and values[p]
    ]
    dataset = sweep.Study(
        model=name,
        vary={p: {"from": values[p] / 10, "to": values[p] * 10, "scale": "log"} for p in timed},
        design={"kind": "random", "n": count, "seed": 1},
        solver={"t_end": t_end},
        record=["final"],
    ).run()
    system = load_system(name).with_values(values)
    problem = problem_of(system)
    inputs = system.inputs() | {
        dataset[c].attrs.get("name", c): dataset[c].values
        for c in dataset.coords
        if dataset[c].dims == ("sample",)
    }
    slopes = [slope for row in jacobian(problem.rates, problem.states) for slope in row]
    equations = for_peers(problem, [*problem.rates, *slopes], inputs, count)
    parts = np.array_split(equations.constants, min(count, 40), axis=1)
    jobs = [(Equations(equations.rates, part), scenario["initial"], t_end) for part in parts]
    truth, largest = np.concatenate(pool.map(_radau, jobs)).swapaxes(0, 1)
    final = dataset["final"].sel(state=entry["states"]).values
    trusted = np.isin(dataset["status"], [Status.OK, Status.RESCUED])
    error = (abs(final - truth) / (abs(final) + 1e-6 * largest))[trusted].max()
    report(f"{name}: per cent ok or rescued", 100 * trusted.mean(), at_least=99)
    report(f"{name}: their worst error, in tolerances", error / _TOLERANCE, at_most=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=2000)
    count = parser.parse_args().points
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, entry in json.loads(_REFERENCE.read_text())["models"].items():
            check(name, entry, count, pool)


if __name__ == "__main__":
    main()
