"""Triggered events and outcomes: a lockdown against SciPy and heyoka, and what outcomes cost on W3."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import sweep
from benchmarks.harness import is_tiny, report, timed, use_one_core
from benchmarks.peers import lockdown as peers
from benchmarks.workloads import w3
from sweep.records.stage import Status
from sweep_kernels.array_types import Floats

_RANGES = {"beta": (0.4, 0.8), "reduced": (0.15, 0.3), "high": (0.008, 0.02), "low": (0.001, 0.004)}
_TIMED_OUTCOMES = 4
OUTCOMES = {
    "cases": "total(infection)",
    "days_locked": "total(contact < 1)",
    "susceptible": "final(S)",
    "worst": "peak(I)",
    "worst_day": "peak_time(I)",
    "days_crowded": f"total(I > {peers.CROWDED})",
    "first_crowded": f"first(I > {peers.CROWDED})",
}
LOCKDOWN = {
    "name": "lockdown",
    "parameters": {name: low for name, (low, _) in _RANGES.items()} | {"contact": 1},
    "initial": {"S": 1 - peers.SEED, "E": 0, "I": peers.SEED, "R": 0},
    "definitions": {"infection": "contact*beta*S*I"},
    "flows": [
        "S -> E: infection",
        f"E -> I: {peers.SIGMA}*E",
        f"I -> R: {peers.GAMMA}*I",
        f"R -> S: {peers.WANING}*R",
    ],
    "events": [
        {"when": "I > high", "set": {"contact": "reduced"}},
        {"when": "I < low", "set": {"contact": 1}},
    ],
}
_W3_OUTCOMES = {
    "died": "final(sum(D))",
    "days_over": "total(needing['icu'] > beds['icu'])",
    "worst": "peak(needing['icu']/beds['icu'])",
}


def lockdown_points(count: int) -> Floats:
    low, high = np.transpose(list(_RANGES.values()))
    return np.random.default_rng(0).uniform(low, high, (count, len(_RANGES)))


def _lockdown(outcomes: int) -> Callable[[Floats], dict[str, Any]]:
    study = sweep.Study(
        LOCKDOWN,
        vary={name: {"from": low, "to": high} for name, (low, high) in _RANGES.items()},
        design={"kind": "random", "n": 10_000},
        solver={"t_end": peers.END},
        outcomes=dict(list(OUTCOMES.items())[:outcomes]),
        record=["outcome"],
    )
    compiled = study.compile()
    return lambda points: compiled(**dict(zip(peers.NAMES, points.T, strict=True)))


def _errors(found: Floats, truth: Floats) -> Floats:
    """The worst relative error at each point."""
    truth = truth[:, : found.shape[1]]
    agree = (found == truth) | (np.isnan(found) & np.isnan(truth))
    with np.errstate(all="ignore"):
        return np.asarray(np.where(agree, 0, np.nan_to_num(abs(found / truth - 1), nan=np.inf)).max(axis=1))


def agreement(points: Floats, truth: Floats) -> None:
    found = _lockdown(len(OUTCOMES))(points)
    trusted = np.isin(found["status"], [Status.OK, Status.RESCUED])
    report(
        f"Lockdown, {len(points)} points, 7 outcomes: per cent trusted", 100 * trusted.mean(), at_least=100
    )
    report(
        "  worst error against SciPy, in tolerances", _errors(found["outcome"], truth).max() / 1e-4, at_most=1
    )


def _seconds(solve: Callable[[Floats], object], points: Floats) -> float:
    return min(timed(lambda: solve(points)) for _ in range(3)) / len(points)


def _best(settings: Iterable[Iterable[peers.Solver]], points: Floats, truth: Floats, error: float) -> float:
    """The least time a point. Each row of settings is taken up to the first that is as accurate as we are."""
    enough = (
        next(one for one in row if np.quantile(_errors(one(points), truth), 0.9) <= error) for row in settings
    )
    return min(_seconds(solve, points) for solve in enough)


def speed(points: Floats, truth: Floats, *, with_peers: bool) -> None:
    solve = _lockdown(_TIMED_OUTCOMES)
    errors = _errors(solve(points)["outcome"], truth)
    ours = _seconds(solve, lockdown_points(16 * len(points)))
    report("Lockdown, 4 outcomes, default settings: microseconds a point", 1e6 * ours)
    report("  error of nine points in ten", error := np.quantile(errors, 0.9))
    if not with_peers:
        return
    tolerances = 10 ** -np.arange(4, 13, 0.5)
    scipy = (map(functools.partial(peers.with_scipy, one), tolerances) for one in ("DOP853", "LSODA", "RK45"))
    report(
        "  speed over SciPy with events", _best(scipy, points[:16], truth[:16], error) / ours, at_least=200
    )
    heyoka = (map(functools.partial(peers.with_heyoka, batch=batch), tolerances) for batch in (1, 4, 8, 16))
    report(
        "  speed over heyoka with events", _best(heyoka, points[:480], truth[:480], error) / ours, at_least=1
    )


def cost_of_outcomes(count: int) -> None:
    workload = w3(10_000)
    betas = np.linspace(workload["vary"]["beta"]["from"], workload["vary"]["beta"]["to"], count)
    fixed = {"solver": workload["solver"] | {"method": "rk4", "dt": 0.25}}
    for name, settings in {"default settings": {}, "the same steps": fixed}.items():
        records = {"record": ["final"]}, {"record": ["outcome"], "outcomes": _W3_OUTCOMES}
        studies = [sweep.Study(**workload | settings | record).compile() for record in records]
        final, outcomes = np.min([[timed(lambda: f(beta=betas)) for f in studies] for _ in range(4)], axis=0)  # noqa: B023
        report(f"W3, {name}: time of three outcomes over that of `final`", outcomes / final, at_most=1.5)


def main() -> None:
    tiny = is_tiny(__doc__)
    use_one_core()
    points = lockdown_points(4 if tiny else 500)
    truth = peers.with_scipy("DOP853", 1e-11, with_crowding=True)(points)
    agreement(points, truth)
    if not tiny:
        speed(points, truth, with_peers=True)
        cost_of_outcomes(128)


if __name__ == "__main__":
    main()
