"""A seeded search for outcomes and triggered events that are wrong and yet trusted.

Each family puts its points ever closer to an edge: a level beside a peak, two peaks almost equal, an event
beside the end of the run. The truth is a closed form, or SciPy at a tight tolerance.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

from benchmarks.harness import report
from sweep.data.observations import ObservedSeries, observed_series
from sweep.dynamics.integration.planning import integration_stage
from sweep.dynamics.integration.settings import Solver
from sweep.model.loading import load_system
from sweep.records.stage import Points, Status
from sweep_kernels.array_types import Floats
from sweep_kernels.symbolic.expr import apply, symbol

_TOLERANCE = 1e-4
_WAVE = {"x": "w*y + c*x", "y": "c*y - w*x"}, {"x": 0, "y": 1}  # x is exp(c t) sin(w t)
_SIR = {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"}, {"S": 0.999, "I": 0.001}


class Edge(NamedTuple):
    """A model with one outcome or some data, its points, and the right answer at each."""

    equations: tuple[Mapping[str, Any], Mapping[str, Any]]  # and the initial values
    t_end: float
    points: Mapping[str, Floats]
    truth: Floats
    outcome: str = "final(t)"
    events: Sequence[Mapping[str, Any]] = ()
    data: Sequence[ObservedSeries] = ()
    least_size: float = 0.0


def _hair(random: np.random.Generator, count: int) -> Floats:
    """Small numbers of either sign."""
    return np.asarray(random.choice([-1, 1], count) * 10 ** random.uniform(-9, -1, count))


def _beside_the_peak(random: np.random.Generator, count: int) -> tuple[dict[str, Floats], Floats]:
    """A wave with one crest before time 4, a level beside it, and when it is passed or else NaN."""
    w, level = random.uniform(0.6, 1.5, count), 1 + _hair(random, count)
    return {"w": w, "c": 0 * w, "level": level}, np.arcsin(np.where(level < 1, level, np.nan)) / w


def grazing_trigger(random: np.random.Generator, count: int) -> Edge:
    points, time = _beside_the_peak(random, count)
    event = {"when": "x > level", "set": {"mark": "t"}}
    return Edge(_WAVE, 4, points, np.nan_to_num(time), "final(mark)", [event])


def first_over(random: np.random.Generator, count: int) -> Edge:
    return Edge(_WAVE, 4, *_beside_the_peak(random, count), "first(x > level)")


def time_over(random: np.random.Generator, count: int) -> Edge:
    points, time = _beside_the_peak(random, count)
    end = np.minimum(np.pi / points["w"] - time, 4)
    return Edge(_WAVE, 4, points, np.nan_to_num(end - time), "total(x > level)")


def peak_over(random: np.random.Generator, count: int) -> Edge:
    points, time = _beside_the_peak(random, count)
    return Edge(_WAVE, 4, points, 1.0 * np.isfinite(time), "1 if peak(x) > level else 0")


def equal_peaks(random: np.random.Generator, count: int) -> Edge:
    w, c = random.uniform(0.9, 1.1, count), 0.1 * _hair(random, count)
    time = (np.arctan2(w, -c) + 2 * np.pi * (c > 0)) / w
    return Edge(_WAVE, 80, {"w": w, "c": c}, time, "peak_time(x if t < 10 else -t)")


def event_at_the_end(random: np.random.Generator, count: int) -> Edge:
    w, lateness, delay = (
        random.uniform(0.2, 0.35, count),
        _hair(random, count),
        random.choice([0.0, 1], count),
    )
    points = {"w": w, "c": 0 * w, "level": np.sin(w * (4 - delay + lateness)), "wait": delay}
    event = {"when": "x > level", "after": "wait", "set": {"mark": 1, "x": 0}}
    return Edge(_WAVE, 4, points, 1.0 * (lateness < 0), "final(mark)", [event])


def narrow_window(random: np.random.Generator, count: int) -> Edge:
    """A steady rise, which any step follows exactly, through a window that is far shorter than a step."""
    centre, width = random.uniform(2, 8, count), 10 ** random.uniform(-5, -0.5, count)
    points, outcome = {"centre": centre, "width": width}, "total(exp(-((x - centre)/width)^2) > 0.5)"
    return Edge(({"x": "1"}, {"x": 0}), 10, points, 2 * width * np.sqrt(np.log(2)), outcome)


def narrow_peak(random: np.random.Generator, count: int) -> Edge:
    edge = narrow_window(random, count)
    return edge._replace(truth=np.full(count, 2.0), outcome="peak(1 + exp(-((x - centre)/width)^2))")


def _epidemics(random: np.random.Generator, count: int, times: Floats) -> tuple[dict[str, Floats], Floats]:
    """Points, and the susceptible share at the times."""
    beta, gamma = np.exp(random.uniform(np.log([0.2, 0.05]), np.log([3, 0.5]), (count, 2))).T

    def rates(time: float, logarithms: Floats) -> Floats:
        susceptible, infected = np.exp(logarithms).reshape(2, count)
        return np.concatenate([-beta * infected, beta * susceptible - gamma])

    start = np.log([0.999, 0.001]).repeat(count)
    path = solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-13).y
    return {"beta": beta, "gamma": gamma}, np.exp(path[:count])


def one_total(random: np.random.Generator, count: int) -> Edge:
    """With one number judged, its gap can vanish by chance."""
    points, susceptible = _epidemics(random, count, np.array([12.0]))
    return Edge(_SIR, 12, points, 0.999 - susceptible[:, 0], "total(beta*S*I)")


def likelihood(random: np.random.Generator, count: int) -> Edge:
    times, cases = np.arange(0.0, 13, 3), [8, 60, 250, 180]
    points, susceptible = _epidemics(random, count, times)
    mean = 1000 * apply("incidence", symbol("beta") * symbol("S") * symbol("I"))
    series = observed_series("cases", times[1:].tolist(), cases, "poisson", {"mean": mean})
    truth = stats.poisson.logpmf(cases, -1000 * np.diff(susceptible)).sum(axis=1)
    return Edge(_SIR, 12, points, truth, data=[series], least_size=len(cases))


EDGES: dict[str, Callable[[np.random.Generator, int], Edge]] = {
    family.__name__: family
    for family in (
        *(grazing_trigger, first_over, time_over, peak_over, equal_peaks),
        *(event_at_the_end, narrow_window, narrow_peak, one_total, likelihood),
    )
}


def search(edge: Edge, *, in_memory: bool = False, **solver: Any) -> tuple[float, float, int]:
    """The share of points that are trusted, their worst error in tolerances, and the false alarms."""
    equations, initial = edge.equations
    parameters = dict.fromkeys(edge.points, 1.0) | {"mark": 0}
    model = {"name": "edge", "parameters": parameters, "initial": initial, "equations": equations}
    model["signed"] = list(initial)
    system = load_system(model | {"events": list(edge.events), "outcomes": {"found": edge.outcome}})
    inputs, count, record = {**system.inputs(), **edge.points}, len(edge.truth), "outcome"
    record = "log_likelihood" if edge.data else record
    pilot = {name: value[:64] if np.ndim(value) else value for name, value in inputs.items()}  # type: ignore[index]
    settings = Solver(edge.t_end, tolerance=_TOLERANCE, **solver)
    stage = integration_stage(
        system, settings, [record], pilot, min(count, 64), edge.points, in_memory=in_memory, data=edge.data
    )
    results = stage.compute(Points(inputs, count))
    found, is_trusted = results[record].ravel(), np.isin(results["status"], [Status.OK, Status.RESCUED])
    agree = (found == edge.truth) | (np.isnan(found) & np.isnan(edge.truth))
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(
            abs(found - edge.truth) / np.maximum(abs(edge.truth), edge.least_size), nan=np.inf, posinf=np.inf
        )
    errors = np.where(agree, 0, errors) / _TOLERANCE
    return is_trusted.mean(), np.where(is_trusted, errors, 0).max(), np.sum(~is_trusted & (errors <= 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(EDGES), metavar="FAMILY", help=", ".join(EDGES))
    parser.add_argument("--points", type=int, default=2000)
    parser.add_argument("--methods", nargs="+", default=["auto"], help="a name, or one with a step: rk4:0.1")
    parser.add_argument("--in-memory", action="store_true", help="use the kernels of large models")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.families:
        edge = EDGES[name](np.random.default_rng(options.seed), options.points)
        for choice in options.methods:
            method, _, step = choice.partition(":")
            trusted, worst, false_alarms = search(
                edge, in_memory=options.in_memory, method=method, dt=float(step) if step else None
            )
            report(
                f"{name}, {choice}: {false_alarms} false alarms, {trusted:.1%} trusted; their worst error",
                worst,
                at_most=10,
            )


if __name__ == "__main__":
    main()
