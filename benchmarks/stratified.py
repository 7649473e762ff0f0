"""W3 and W4, the stratified workloads: speed against C and JAX, and the share of points that are trusted."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import sweep
from benchmarks.harness import report, timed, use_one_core
from benchmarks.peers import stratified as peers
from benchmarks.workloads import w3, w4
from sweep.records.stage import Status

_STEP, _STEPS = 0.5, 730
_WORKLOADS = {"W3": (w3, peers.hospital, 6), "W4": (w4, peers.towns, 1.5)}


def _ours(workload: dict[str, Any], **solver: Any) -> peers.Peer:
    compiled = sweep.Study(**workload | {"solver": workload["solver"] | solver}).compile()
    return lambda betas: compiled(beta=betas)["final"]


def _fastest(options: Iterable[peers.Peer], betas: np.ndarray, truth: np.ndarray) -> peers.Peer:
    """The quickest form of a peer, once each is seen to give our numbers."""

    def seconds(peer: peers.Peer) -> float:
        finals = peer(betas)
        np.testing.assert_allclose(finals, truth[:, : finals.shape[1]], rtol=1e-9, atol=1e-6)
        return min(timed(lambda: peer(betas)) for _ in range(2))

    return min(options, key=seconds)


def speed(name: str, points: int, *, with_peers: bool) -> None:
    make, read, over_jax = _WORKLOADS[name]
    workload = make(points)
    betas = np.linspace(workload["vary"]["beta"]["from"], workload["vary"]["beta"]["to"], points)
    runs = {"plain": _ours(workload, dt=_STEP, method="rk4", check=False), "default": _ours(workload)}
    if with_peers:
        case, truth = read(workload["model"]), runs["plain"](betas)
        options = {
            "C": peers.in_c(case, _STEPS, _STEP, by_age=False),
            "C vectorised by hand across ages": peers.in_c(case, _STEPS, _STEP, by_age=True),
            "JAX": peers.in_jax(case, _STEPS, _STEP),
        }
        runs |= {peer: _fastest(forms, betas, truth) for peer, forms in options.items()}
    calls: list[Callable[[], object]] = [functools.partial(run, betas) for run in runs.values()]
    seconds = dict(zip(runs, np.min([list(map(timed, calls)) for _ in range(5)], axis=0), strict=True))
    plain, default = seconds.pop("plain"), seconds.pop("default")
    report(f"{name}, default settings: milliseconds a point", 1e3 * default / points)
    report(f"{name}, RK4 at dt = 0.5, no check: milliseconds a point", 1e3 * plain / points)
    for peer, theirs in seconds.items():
        report(
            f"{name}, the same: speed over {peer}", theirs / plain, at_least=over_jax if peer == "JAX" else 3
        )
        report(f"{name}, default settings: speed over {peer} at dt = 0.5, unchecked", theirs / default)


def trust(name: str, points: int, checked: int) -> None:
    """Compares the points with the largest estimates, and as many others, with SciPy on the peers' rates."""
    make, read, _ = _WORKLOADS[name]
    workload = make(points)
    result, case = sweep.Study(**workload).run(), read(workload["model"])
    is_trusted = np.isin(result["status"], [Status.OK, Status.RESCUED])
    report(f"{name}, {points:,} points: per cent ok or rescued", 100 * is_trusted.mean(), at_least=99)
    trusted = np.flatnonzero(is_trusted)
    chosen = {*trusted[:checked], *trusted[np.argsort(-result["error"].values[trusted])[:checked]]}
    start, worst = np.concatenate([state.ravel() for state in case.states]), 0.0
    for point in chosen:
        rates = functools.partial(case.flat_rates, float(result["beta"][point]))
        path = solve_ivp(rates, (0, _STEP * _STEPS), start, "DOP853", rtol=1e-9, atol=1e-14).y
        found = result["final"].values[point, : start.size]
        scale = abs(found) + 1e-6 * abs(path).max(axis=1) + 1e-300
        worst = max(worst, (abs(found - path[:, -1]) / scale).max() / 1e-4)
    report(f"{name}, {len(chosen)} of them against SciPy: worst error, in tolerances", worst, at_most=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few points of W3, and no peer")
    is_tiny = parser.parse_args().tiny
    use_one_core()
    for name, points, checked in [("W3", 8, 1)] if is_tiny else [("W3", 2000, 10), ("W4", 200, 10)]:
        speed(name, min(points, 64), with_peers=not is_tiny)
        trust(name, points, checked)


if __name__ == "__main__":
    main()
