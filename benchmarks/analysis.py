"""The cost of R0 and stability beside LAPACK, and their agreement with it. Run from the repository's root."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.harness import best_time, cold_cache, is_tiny, report, use_one_core
from benchmarks.workloads import age_structured_seir, contact_matrix
from sweep.dynamics.analysis.stage import AnalysisStage, analysis_stage
from sweep.dynamics.equilibria.classes import Stability
from sweep.model.loading import load_system
from sweep.model.system import System
from sweep.records.stage import Points
from sweep_kernels.codegen.formula import MatrixFormula
from sweep_kernels.symbolic.calculus import jacobian
from sweep_kernels.symbolic.expr import symbol
from tests.lapack_classes import age_structured_R0, lapack_classes, random_parameters
from tests.support import MODELS

DEFAULT = ("R0", "elasticity", "stability")
CLASS_NAMES = np.array([code.name.lower() for code in Stability])


def _scenario(model: str, scenario: str) -> System:
    system = load_system(model)
    return system.holding(system.indexed.changed(system.indexed.scenarios[scenario]))


def _ready(system: System, records: Sequence[str], varied: dict[str, Any]) -> AnalysisStage:
    stage = analysis_stage(system, records, varied=list(varied), points=10**6)
    stage.compile()
    return stage


def _around(system: System, count: int) -> dict[str, Any]:
    random, values = np.random.default_rng(0), system.inputs()
    return {name: values[name] * random.uniform(0.5, 1.5, count) for name in system.parameters}


def _time_per_point(stage: AnalysisStage, inputs: dict[str, Any], count: int) -> float:
    """The seconds of a point, computed in chunks as in a run."""

    def work() -> None:
        for first in range(0, count, 131_072):
            part = {name: x[first : first + 131_072] if np.ndim(x) else x for name, x in inputs.items()}
            stage.compute(Points(part, min(131_072, count - first)))

    return best_time(work, 3) / count


def _time_per_eigvals(system: System, inputs: dict[str, Any], count: int) -> float:
    """The seconds a point of one batched call on 20,000 Jacobians, each at a point's last equilibrium."""
    every = max(count // 20_000, 1)
    sample, size = (
        {name: x[::every] if np.ndim(x) else x for name, x in inputs.items()},
        len(range(0, count, every)),
    )
    found = analysis_stage(system, ["equilibria"]).compute(Points(sample, size))
    last = found["equilibrium"][np.arange(size), (found["equilibrium_kind"] > 0).sum(axis=1) - 1]
    slopes = jacobian(system.expand(system.equations.values()), list(map(symbol, system.states)))
    matrices = MatrixFormula(slopes=slopes)(sample | dict(zip(system.states, last.T, strict=False)), size)[
        "slopes"
    ]
    return best_time(lambda: np.linalg.eigvals(matrices), 3) / size


def _cost(what: str, system: System, records: Sequence[str], varied: dict[str, Any], at_most: float) -> Any:
    count, inputs = len(next(iter(varied.values()))), system.inputs() | varied
    start = time.perf_counter()
    stage = _ready(system, records, varied)
    report(f"{what}: seconds to derive and compile, cold", time.perf_counter() - start, at_most=15)
    ours = _time_per_point(stage, inputs, count)
    report(f"{what}: nanoseconds a point", ours * 1e9)
    report(
        f"{what}: cost in calls of eigvals", ours / _time_per_eigvals(system, inputs, count), at_most=at_most
    )
    return stage.compute(Points(inputs, count))


def cholera(count: int = 1 << 19) -> None:
    system = _scenario("cholera_sveirb", "case2")
    _cost("cholera R0, elasticities and class", system, DEFAULT, _around(system, count), 0.25)


def tb_map(side: int = 1000) -> None:
    inflow, reinfection = np.meshgrid(np.linspace(1, 300, side), np.geomspace(1e-4, 1, side), indexing="ij")
    varied = {"A": inflow.ravel(), "beta": reinfection.ravel()}
    classes = _cost("tb_detection map", _scenario("tb_detection", "paper"), DEFAULT, varied, 0.5)["stability"]
    for name, share in zip(CLASS_NAMES, np.bincount(classes) / len(classes), strict=False):
        if share:
            report(f"tb_detection map: share {name}", share)


def agreement(count: int = 100_000, models: Sequence[str] = tuple(MODELS)) -> None:
    for name in models:
        entry = MODELS[name]
        system, varied = (
            _scenario(name, next(iter(entry["scenarios"]))),
            random_parameters(entry, count, seed=0),
        )
        codes = _ready(system, ["stability"], varied).compute(Points(system.inputs() | varied, count))[
            "stability"
        ]
        truth = "nonisolated" if entry["closed"] else lapack_classes(entry, varied)[0]
        wrong = (CLASS_NAMES[codes] != truth) & (codes != Stability.CRITICAL)
        report(f"{name}: classes of {count:,} that differ from LAPACK's", wrong.sum(), at_most=0)
        open_ones = np.isin(codes, [Stability.CRITICAL, Stability.UNDETERMINED])
        report(f"{name}: per cent critical or undetermined", 100 * open_ones.mean(), at_most=0.1)


def ages(count: int = 20_000, groups: int = 15) -> None:
    start = time.perf_counter()
    system = load_system(age_structured_seir(groups))
    varied = _around(system, count)
    stage = _ready(system, DEFAULT, varied)
    report(
        f"{4 * groups} states: seconds to derive and compile, cold", time.perf_counter() - start, at_most=60
    )
    few = {name: values[:20] for name, values in varied.items()}
    report(
        f"{4 * groups} states: milliseconds a point with the class",
        1e3 * _time_per_point(stage, system.inputs() | few, 20),
    )
    stage, inputs = _ready(system, ["R0", "elasticity"], varied), system.inputs() | varied
    report(
        f"{4 * groups} states: microseconds a point for R0 and elasticities",
        1e6 * _time_per_point(stage, inputs, count),
    )
    truth = [
        age_structured_R0(contact_matrix(groups), **{name: values[i] for name, values in few.items()})
        for i in range(20)
    ]
    error = np.abs(stage.compute(Points(inputs, count))["R0"][:20] / truth - 1).max()
    report(f"{4 * groups} states: largest relative error of R0", error, at_most=1e-9)


def main() -> None:
    if is_tiny(__doc__):
        cholera(64)
        tb_map(8)
        ages(20, groups=1)
        agreement(64, ["seir"])
        return
    use_one_core()
    with cold_cache():
        cholera()
        tb_map()
        ages()
        agreement()


if __name__ == "__main__":
    main()
