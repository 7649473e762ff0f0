"""R0 of large models: its cost against a default trajectory, its error, and the time to derive it."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.harness import cold_cache, is_tiny, report, use_one_core
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.settings import Solver
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.model.system import System
from sweep.records.stage import Points

_DEFAULT = ["R0", "elasticity"]
_TARGETS = {"covid_hospital": 0.25, "influenza_towns": 1.0}


def _seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least CPU time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _points(system: System, name: str, count: int) -> dict[str, Any]:
    """Within a factor of 1.5; but `away` over four decades, as its small values cluster the eigenvalues."""
    values = (
        np.geomspace(1e-4, 1, count)
        if name == "away"
        else system.inputs()[name] * np.linspace(0.5, 1.5, count)
    )
    return system.inputs() | {name: np.random.default_rng(0).permutation(values)}


def against_trajectories(system: System, varied: Sequence[str], count: int, t_end: float = 365) -> None:
    for name in varied:
        inputs = _points(system, name, count)
        stages = [
            integration_stage(system, Solver(t_end), ["final"], inputs, count, [name]),
            analysis_stage(system, ["R0"], varied=[name]),
            analysis_stage(system, _DEFAULT, varied=[name]),
        ]
        trajectory, R0, both = (
            _seconds(lambda s=stage, x=inputs: s.compute(Points(x, count)), 2) for stage in stages
        )
        what = f"{system.name}, varying {name}:"
        report(f"{what} milliseconds a point for R0", 1e3 * R0 / count)
        report(f"{what} R0 over a default trajectory", R0 / trajectory, at_most=_TARGETS.get(system.name))
        report(f"{what} with elasticities", both / trajectory)


def towns(count: int) -> System:
    document = copy.deepcopy(dict(load_system("influenza_towns").document))
    document["dimensions"]["town"]["size"] = count
    return load_system(document)


def uneven_towns(count: int) -> None:
    """The towns' own parameters leave the eigenvector's pattern over towns alone, so each search starts near
    its end. Here one moves it, which is the hard case, and the usual one for Rt."""
    document = copy.deepcopy(dict(load_system("influenza_towns").document))
    document["name"], document["parameters"]["tilt"] = "uneven_towns", 0.01
    document["definitions"]["force[p, a]"] = "beta*(1 + tilt*sin(p))*sum(contacts[a, b]*met[p, b], b)"
    against_trajectories(load_system(document), ["tilt"], count)


def error_in_towns(size: int, count: int) -> None:
    """The towns' R0 is that of one town, whatever `away` is, since travel keeps prevalence level."""
    system = towns(size)
    values = value_arrays(system.indexed)
    exact = np.abs(np.linalg.eigvals(values["contacts"])).max() * values["beta"] / values["gamma"]
    inputs = system.inputs() | {"away": np.geomspace(1e-9, 1, count)}
    result = analysis_stage(system, ["R0"], varied=["away"]).compute(Points(inputs, count))
    errors = np.abs(result["R0"] / exact - 1)
    report(f"{size} towns, away from 1e-9 to 1: largest relative error of R0", errors.max(), at_most=1e-9)
    report(f"{size} towns: largest error over its bound", (errors / result["R0_error"]).max(), at_most=1)


def chain(states: int, parameters: int = 1) -> System:
    """SIR with many stages and no indices, whose rate of transmission is a sum of many parameters."""
    stages, names = [f"I{k}" for k in range(states - 2)], [f"b{k}" for k in range(parameters)]
    parts = {f"part{k}": " + ".join(names[k : k + 1000]) for k in range(0, parameters, 1000)}
    moves = zip(stages, [*stages[1:], "R"], strict=True)
    return load_system(
        {
            "infected": stages,
            "parameters": {"rate": 0.1 * len(stages), **dict.fromkeys(names, 0.3 / parameters)},
            "initial": {"S": 990, **dict.fromkeys(stages, 0), "I0": 10, "R": 0},
            "definitions": {"ill": " + ".join(stages), "beta": " + ".join(parts), **parts},
            "flows": ["S -> I0: beta*S*ill/(S + ill + R)", *(f"{a} -> {b}: rate*{a}" for a, b in moves)],
        }
    )


def _first_result(system: System) -> float:
    return _seconds(lambda: analysis_stage(system, _DEFAULT).compute(Points(system.inputs(), 1)))


def _derivation(system: System) -> float:
    return _seconds(lambda: analysis_stage(system, _DEFAULT).compile())


def start_up(scale: int) -> None:
    first = _first_result(towns(4 * scale))
    report(f"{4 * scale} towns: seconds to the first R0 and elasticities, cold", first, at_most=5)
    few, many = (_derivation(towns(size)) for size in (4 * scale, 40 * scale))
    report(
        f"{40 * scale} towns: cold time to derive and compile, over {4 * scale} towns'",
        1 + (many - few) / first,
        at_most=1.5,
    )
    for what, small, large in (
        (f"{100 * scale:,} states", chain(25 * scale), chain(100 * scale)),
        (f"{1900 * scale:,} parameters", chain(3, 475 * scale), chain(3, 1900 * scale)),
    ):
        quarter, whole = _first_result(small), _first_result(large)
        report(f"{what}: seconds to the first R0 and elasticities", whole)
        report(f"{what}: that over a quarter of the size", whole / quarter, at_most=5)


def main() -> None:
    if is_tiny(__doc__):
        against_trajectories(load_system("covid_hospital"), ["beta"], 8, t_end=1)
        error_in_towns(3, 8)
        _first_result(chain(210))
        return
    use_one_core()
    with cold_cache():
        start_up(10)
        against_trajectories(load_system("covid_hospital"), ["beta", "case_days"], 256)
        against_trajectories(towns(40), ["beta", "gamma", "away"], 64)
        uneven_towns(64)
        error_in_towns(40, 64)


if __name__ == "__main__":
    main()
