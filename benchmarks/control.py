"""Optimal control of two-strain tuberculosis at many points, against a sweep in plain Numba and CasADi.

Eight parameters lie within 30% of their values. An error is the largest relative one of the objective, the
cost and the cases. The truth is the Numba sweep on 16,000 steps. The sweep gets its cheapest settings whose
error is within a bound at 99% of the points: first the tolerance that we were asked for, and then our error.
"""

from __future__ import annotations

import importlib.util
import itertools
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import sweep
from benchmarks.harness import is_tiny, report, use_one_core
from benchmarks.peers import control_with_numba as by_sweeps

MODEL = Path(__file__).parents[1] / "examples/two_strain_tb/model.toml"
_JUDGED = 100  # points at which errors are measured
_STEPS = [round(25 * 2 ** (n / 3)) for n in range(22)]


def points_of(count: int) -> np.ndarray:
    nominal = tomllib.loads(MODEL.read_text())["parameters"]
    return np.random.default_rng(0).uniform(0.7, 1.3, (count, 8)) * [nominal[x] for x in by_sweeps.VARIED]


def ours(tolerance: float) -> Callable[[np.ndarray], dict[str, Any]]:
    nominal = tomllib.loads(MODEL.read_text())["parameters"]
    function = sweep.Study(
        MODEL,
        vary={x: {"from": 0.7 * nominal[x], "to": 1.3 * nominal[x]} for x in by_sweeps.VARIED},
        control={
            "minimise": "total(L2 + I2) + cost",
            "bounds": dict.fromkeys(("u1", "u2"), [by_sweeps.LOW, by_sweeps.HIGH]),
        },
        outcomes={
            "cost": "total(B1/2*u1^2 + B2/2*u2^2)",
            "cases": "total((1 - u2)*q*r2*I1 + betas*(S + L1 + T)*I2/N)",
        },
        solver={
            "t_end": by_sweeps.END,
            "times": [0, 1, 2, 2.5, 3, 3.5, 4, 4.5, 4.75, 5],
            "tolerance": tolerance,
        },
        record=["outcome"],
    ).compile()
    return lambda points: function(**dict(zip(by_sweeps.VARIED, points.T, strict=True)))


def errors(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(found / truth[: len(found)] - 1).max(axis=1), nan=np.inf)


def seconds_a_point(work: Callable[[np.ndarray], object], points: np.ndarray, repeats: int = 2) -> float:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work(points)
        times.append(time.process_time() - began)
    return min(times) / len(points)


def cheapest_sweep(points: np.ndarray, truth: np.ndarray, bound: float) -> tuple[int, float, float]:
    """The steps, the relaxation and the threshold."""

    def passes(*settings: Any) -> bool:
        return bool(
            np.quantile(errors(by_sweeps.solve(points, *settings), truth), 0.99, method="lower") <= bound
        )

    least = next(n for n, steps in enumerate(_STEPS) if passes(steps, 0.5, bound / 100))
    options = itertools.product(_STEPS[least : least + 2], (0.5, 0.6, 0.7, 0.8, 0.9, 1.0))
    able = (
        next(((*one, bound * x) for x in (10, 3, 1, 0.3, 0.1) if passes(*one, bound * x)), None)
        for one in options
    )
    return min(
        filter(None, able), key=lambda one: seconds_a_point(lambda x: by_sweeps.solve(x, *one), points, 1)
    )


def measure(points: np.ndarray, truth: np.ndarray, tolerance: float) -> None:
    function, judged = ours(tolerance), points[: len(truth)]
    result = function(points)
    own = errors(np.c_[result["objective"], result["outcome"]][: len(truth)], truth)
    seconds = seconds_a_point(function, points)
    print(f"{len(points):,} points at a tolerance of {tolerance:g}")
    report("  microseconds a point", seconds * 1e6)
    report("  share that converged", np.mean(result["status"] <= 2), at_least=0.99)
    report("  largest true error", own.max(), at_most=tolerance)
    for title, bound in (("the tolerance", tolerance), ("equal error", np.quantile(own, 0.99))):
        settings = cheapest_sweep(judged, truth, bound)
        theirs = seconds_a_point(lambda x: by_sweeps.solve(x, *settings), points[: len(points) // 5])  # noqa: B023
        what = f"  times as fast as Numba at {title} ({bound:.1g}; {settings[0]} steps)"
        report(what, theirs / seconds, at_least=3 if bound < tolerance else None)
    if importlib.util.find_spec("casadi"):
        from benchmarks.peers.control_with_casadi import solver

        solve = next(
            one for one in map(solver, (126, 252, 504)) if errors(one(judged[:5]), truth).max() <= tolerance
        )
        report("  times as fast as CasADi at the tolerance", seconds_a_point(solve, judged[:5], 1) / seconds)


def main() -> None:
    if is_tiny(__doc__):
        report("share that converged", np.mean(ours(1e-4)(points_of(8))["status"] <= 2), at_least=0.99)
        return
    use_one_core()
    points = points_of(10_000)
    truth = by_sweeps.solve(points[:_JUDGED], 16_000, 0.7, 1e-9)
    measure(points, truth, 1e-4)


if __name__ == "__main__":
    main()
