"""What a gradient of the log-likelihood costs, in log-likelihoods, and how honest its error estimate is.

The data are made from each model's own run. The points lie within a few percent of the values that made them.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import sweep
from benchmarks.harness import is_tiny, report, use_one_core
from sweep.dynamics.integration.gradient import likelihood_gradient
from sweep.model.loading import load_system

Case = tuple[
    dict[str, Any], dict[str, float], str, int
]  # a model, its fitted values, the mean, the days apart
DAYS = 308


def knots(count: int, apart: int) -> Case:
    """An SEIR model whose reproduction number is fitted at many knots, and is log-linear between them."""
    levels = 0.25 + 0.45 * np.cos(np.linspace(0, 3 * np.pi, count - 3))
    times = {"from": 0, "to": DAYS, "points": len(levels)}
    model = {
        "dimensions": {"knot": {"size": len(levels), "index": "k"}},
        "parameters": {"b[k]": levels.tolist(), "seed": 500, "gamma": 0.25},
        "tables": {"log_R": {"times": times, "values": "b"}},
        "initial": {"S": 5e7, "E": "seed", "I": "seed"},
        "definitions": {"infection": "exp(log_R)*gamma*S*I/5e7"},
        "flows": ["S -> E: infection", "E -> I: E/3", "I ->: gamma*I"],
    }
    values = {f"b[{k}]": float(x) for k, x in enumerate(levels, 1)} | {"seed": 500.0, "gamma": 0.25}
    return model, values, "0.2*incidence(infection)", apart


def hospital(count: int) -> Case:
    """W3, with its scalars, its beds and as many of its shares by age as make up the count."""
    system = load_system("covid_hospital")
    ages = system.document["dimensions"]["age"]["labels"]
    values = {"beta": 0.07, "latent": 4.6, "mild_days": 2.1, "case_days": 4.5, "stepdown_days": 3.0}
    values |= {"beds[ward]": 280000.0, "beds[icu]": 8000.0}
    for k, age in enumerate(ages):
        values |= {f"hospitalised[{age}]": 0.001 * np.exp(0.33 * k), f"critical[{age}]": 0.132 + 0.012 * k}
        values |= {f"dies_ward[{age}]": 0.01 * np.exp(0.17 * k), f"dies_icu[{age}]": 0.275 + 0.025 * k}
        values |= {f"contacts[{age},{other}]": 5 * np.exp(-((k / 12) ** 3)) for other in ages[k : k + 1]}
        values |= {f"population[{age}]": 2.5e7 * np.exp(-((k / 12) ** 3))}
    mean = "1 + incidence(sum(leaving[a, c, g, 'dies'], a, c, g))"
    return dict(system.document), dict(list(values.items())[: count - 1]), mean, 7


def _compiled(case: Case) -> Any:
    model, values, mean, apart = case
    times = list(range(apart, DAYS + 1, apart))
    run = sweep.Study(
        model | {"observe": {"seen": mean}},
        solver={"t_end": DAYS, "times": times},
        keep=["seen"],
        record=["trajectory"],
    ).compile()()
    means = run["trajectory"][:, 0]
    counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    data = {
        "times": times,
        "values": counts,
        "mean": mean,
        "distribution": "negative_binomial",
        "size": "noise",
    }
    vary = {
        name: {"from": x - 0.03 * abs(x), "to": x + 0.03 * abs(x)}
        for name, x in (values | {"noise": 50}).items()
    }
    return sweep.Study(
        model, vary=vary, data={"seen": data}, solver={"t_end": DAYS}, record=["log_likelihood"]
    ).compile()


def _seconds(works: list[Callable[[], object]], repeats: int) -> list[float]:
    """The least processor time of each, in turns, after a turn that pays for compilation."""
    times = np.empty((repeats + 1, len(works)))
    for turn, work in np.ndindex(times.shape):
        began = time.process_time()
        works[work]()
        times[turn, work] = time.process_time() - began
    return list(times[1:].min(axis=0))


def measure(title: str, case: Case, count: int, target: float | None) -> None:
    function, random = _compiled(case), np.random.default_rng(1)
    points = {name: x * random.uniform(0.97, 1.03, count) for name, x in (case[1] | {"noise": 50}).items()}
    inner = likelihood_gradient(function._evaluator)
    assert not isinstance(inner, str)
    works = [lambda: function(**points), lambda: function.gradient(**points), lambda: inner.at(points, count)]
    plain, checked, guarded, steering = _seconds([*works, lambda: inner.steering(points, count)], 3)
    print(f"{title}, {len(points)} parameters")
    report("  microseconds for a log-likelihood", plain / count * 1e6)
    uses = {"as the sampler takes it": steering, "as a search takes it": guarded, "with its check": checked}
    for use, seconds in uses.items():
        report(f"  a gradient {use}, in microseconds", seconds / count * 1e6)
        report("    in log-likelihoods", seconds / plain, at_most=target)
    found, tight = (inner.at(points, count, checked=True, tolerance=x) for x in (1e-4, 1e-8))
    sizes = np.array([np.abs(points[name]) for name in inner.names])
    errors = np.abs((found.gradient - tight.gradient) * sizes).max(0) / np.abs(tight.gradient * sizes).max(0)
    report(
        "  the largest true error of a gradient that passed", errors[found.status == 1].max(), at_most=1e-4
    )
    report("  the share of points that are flagged", np.mean(found.status != 1))


def main() -> None:
    if is_tiny(__doc__):
        measure("Knots, weekly counts", knots(6, 7), 8, None)
        return
    use_one_core()
    for count, target in ((20, 6), (100, 8)):
        measure("Knots, weekly counts", knots(count, 7), 1024, target)
        measure("Knots, daily counts", knots(count, 1), 1024, target)
        measure("W3, weekly deaths", hospital(count), 32, target)


if __name__ == "__main__":
    main()
