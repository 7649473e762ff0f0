"""A first result beside a repeat, a large stiff model beside `odeint`, and many conditions beside few.

A first result is timed in a new process with the kernels cached, from the study's keywords to its dataset.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import odeint

import sweep
from benchmarks import workloads
from benchmarks.harness import best_time, report, timed
from benchmarks.large_start_up import first_run
from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.settings import Solver
from sweep.model.loading import load_system
from sweep.records.stage import Points
from sweep_kernels import Floats

_AGES, _PEOPLE, _DISCHARGE, _END = 15, 1e6, 0.3, 400
# The infected enter a ward almost at once, and leave it slowly.
WARD = {
    "dimensions": {"age": {"size": _AGES, "index": "a"}},
    "infected": ["I"],
    "parameters": {"k": 1e4, "g": _DISCHARGE, "level": 1},
    "initial": {"I[a]": _PEOPLE, "H[a]": 0},
    "flows": ["I[a] -> H[a]: k*I[a]", "H[a] ->: g*H[a]"],
    "outcomes": {"empty": "first(sum(H) < level and t > 1)", "late": "log(at(sum(H), 100))"},
}
_WARD_POINTS = {"k": [1e2, 1e3, 1e4, 1e5], "level": [1e-6, 1]}
_TOLERANCE = 1e-4
_WARD_STUDY = {"model": WARD, "vary": _WARD_POINTS, "record": ["outcome"], "solver": {"t_end": _END}}

# Prints the seconds to import the library, and then those of each of four runs.
_RUNS = """
import pickle, sys, time
workload, marks = pickle.load(sys.stdin.buffer), [time.perf_counter()]
from sweep import Study
for _ in range(4):
    marks.append(time.perf_counter())
    Study(**workload).run(workers=1)
marks.append(time.perf_counter())
print(*(later - mark for mark, later in zip(marks, marks[1:])))
"""


def _in_new_processes(workload: dict[str, Any], count: int) -> tuple[float, float, float]:
    """The least seconds for the imports, for the first run, and for a repeat."""
    command, given = [sys.executable, "-W", "ignore", "-c", _RUNS], pickle.dumps(workload)
    printed = [subprocess.check_output(command, input=given).split() for _ in range(count)]
    imports, first, *repeats = np.array(printed, float).min(axis=0)
    return imports, first, min(repeats)


def _one_run() -> None:
    workload = tomllib.loads(Path(__file__).with_name("one_run.toml").read_text())
    imports, first, repeat = _in_new_processes(workload, 4)
    report("One point of 400 states: seconds to import the library", imports)
    report("One point of 400 states: seconds for a first run", first)
    report("One point of 400 states: time over a repeat's", first / repeat, at_most=3)


def _lone_point(name: str, workload: workloads.Workload) -> None:
    """The integration of one point with lanes across its strata, beside that with a point in each lane."""
    system, solver = load_system(workload["model"]), Solver(**workload["solver"])
    point = Points(system.inputs(), 1)
    stages = [integration_stage(system, solver, ["final"], point.inputs, 1, is_lone=x) for x in (True, False)]
    across, idle = (best_time(functools.partial(one.compute, point), repeats=30) for one in stages)
    report(f"One point of {name}: milliseconds to integrate", 1e3 * across)
    report(f"One point of {name}: speed over a kernel whose other lanes are idle", idle / across)


def ward_outcomes(k: Floats, level: Floats | float) -> Floats:
    """The exact outcomes, along the last axis."""
    log_height = np.log(_AGES * _PEOPLE * k / (k - _DISCHARGE))
    return np.stack([(log_height - np.log(level)) / _DISCHARGE, log_height - 100 * _DISCHARGE], -1)


def _ward_by_odeint(rtol: float, atol: float) -> Floats:
    """The outcomes from daily values. The time of the crossing is interpolated in their logarithms."""

    def rates(y: Floats, _: float, k: float) -> Floats:
        entering = k * y[:_AGES]
        return np.concatenate([-entering, entering - _DISCHARGE * y[_AGES:]])

    days, start, found = np.arange(_END + 1.0), np.repeat([_PEOPLE, 0], _AGES), []
    for k, level in itertools.product(*_WARD_POINTS.values()):
        ward = odeint(rates, start, days, (k,), rtol=rtol, atol=atol, mxstep=10**6)[:, _AGES:].sum(axis=1)
        logs = np.log(np.maximum(ward, 1e-300))
        day = 1 + int(np.argmax(ward[1:] < level))
        found.append([day - (np.log(level) - logs[day]) / (logs[day - 1] - logs[day]), logs[100]])
    return np.array(found)


def _stiff_ward(processes: int) -> None:
    exact = ward_outcomes(*np.array(list(itertools.product(*_WARD_POINTS.values()))).T)

    def ours() -> Floats:
        return sweep.Study(**_WARD_STUDY).run(workers=1)["outcome"].values.reshape(exact.shape)

    def error(outcomes: Floats) -> float:
        return float(np.abs(outcomes / exact - 1).max())

    report("A stiff ward: largest error", error(ours()), at_most=_TOLERANCE)
    settings = itertools.product(10.0 ** -np.arange(3, 7), 10.0 ** -np.arange(8, 15))
    enough = [one for one in settings if error(_ward_by_odeint(*one)) <= _TOLERANCE]
    peer = min(timed(lambda: _ward_by_odeint(*one)) for one in enough)  # noqa: B023
    _, first, repeat = _in_new_processes(_WARD_STUDY, processes)
    report("A stiff ward: seconds for a first run", first)
    report("A stiff ward: its time over odeint's, at its fastest setting", first / peer, at_most=2)
    report("A stiff ward: a repeat's time over odeint's", repeat / peer, at_most=2)


def _epidemic(levels: int = 0, triggers: int = 0) -> dict[str, Any]:
    """An SIR study with the time spent above each of some levels, or with an event at each."""
    model = {
        "parameters": {"beta": 0.3, "gamma": 0.1, "contact": 1},
        "initial": {"S": 9990, "I": 10, "R": 0},
        "flows": ["S -> I: contact*beta*S*I/1e4", "I -> R: gamma*I"],
        "events": [
            {"when": f"I > {20 * k}", "set": {"contact": "0.99*contact"}} for k in range(1, triggers + 1)
        ],
        "outcomes": {"size": "final(R)"} | {f"over{k}": f"total(I > {20 * k})" for k in range(1, levels + 1)},
    }
    vary = {"beta": {"from": 0.2, "to": 0.5, "points": 16}}
    return {"model": model, "vary": vary, "record": ["outcome"], "solver": {"t_end": 200}}


def _time_a_level(levels: int) -> float:
    """Seconds for each point and level. The levels are spread below the lowest peak, of about 1,500."""
    outcomes = {f"over{k}": f"total(I > {1000 * k / levels})" for k in range(1, levels + 1)}
    function = sweep.Study(**_epidemic(), outcomes=outcomes).compile()
    rates = np.linspace(0.2, 0.5, 1024)
    return best_time(lambda: function(beta=rates), repeats=3) / rates.size / levels


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only the stiff ward")
    is_tiny = parser.parse_args().tiny
    _stiff_ward(1 if is_tiny else 3)
    if is_tiny:
        return
    _one_run()
    large = {"W3": workloads.w3(1), "W4": workloads.w4(1)}
    for name, workload in (large | {name: workloads.untuned(name, 1) for name in workloads.UNTUNED}).items():
        _lone_point(name, workload)
    costs = {levels: _time_a_level(levels) for levels in (16, 50, 200)}
    for levels, cost in costs.items():
        report(f"{levels} levels: microseconds for each point and level", 1e6 * cost)
    report("200 levels: time for each, over that with 16", costs[200] / costs[16], at_most=1.5)
    for kind, count in (("levels", 50), ("triggers", 30)):
        few, many = (first_run(_epidemic(**{kind: n}))[1] for n in (5, count))
        report(f"{count} {kind}, from an empty cache: seconds", many)
        report(f"{count} {kind}, from an empty cache: time over that with 5", many / few, at_most=4)


if __name__ == "__main__":
    main()
