"""Stratified models against C, JAX, diffrax and deSolve: W3, W4, and three that no kernel was tuned on.

Needs benchmarks/requirements.txt and a C compiler. deSolve also needs R with that package.
"""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

import sweep
from benchmarks.cases import reference, worst_error
from benchmarks.curves import Curve, Run, seconds_in_turns, step_counts, time_again, tolerances, trace
from benchmarks.harness import best_time, match_xla_to_our_vectors, report, use_one_core
from benchmarks.large_cases import LargeCase
from benchmarks.peers import stratified as peers, with_desolve
from benchmarks.workloads import UNTUNED, untuned, w3, w4
from sweep.records.stage import Status

_TRIAL_POINTS, _MOST_TIMED_POINTS, _STUDY_POINTS = 32, 256, 2000
_TUNED = {"W3": (w3, peers.hospital), "W4": (w4, peers.towns)}
_STEPS = {"W3": 730, "W4": 730, "pertussis": 1825, "hiv": 320, "dengue": 730}
_OVER_JAX = {"W3": 8, "W4": 2}
_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
_TIGHTER = tolerances(1, decades=15)[2:]  # the settings of an adaptive peer
_LONGEST_TRIAL = 2.0  # seconds for the judged points, past which a peer's tighter settings are not tried
_BY_AGE = "C vectorised by hand across ages"

_Form = TypeVar("_Form", bound=Callable[[Any], Run])


def _fastest(forms: Iterable[_Form], setting: float) -> _Form:
    return min(forms, key=lambda form: best_time(partial(form(setting), _TRIAL_POINTS), repeats=1))


def _c_forms(case: LargeCase) -> dict[str, list[Any]]:
    return {"C": case.in_c()} | ({_BY_AGE: case.in_c(by_age=True)} if case.by_hand else {})


def same_steps(name: str, case: LargeCase) -> None:
    """RK4 with one step and no check, where all sides give the same numbers."""
    steps = _STEPS[name]
    runs = {"ours": case.ours(dt=case.t_end / steps, method="rk4", check=False)}
    forms = {peer: [model.rk4 for model in models] for peer, models in _c_forms(case).items()}
    if case.by_hand:
        forms["JAX"] = list(peers.jax_rk4(case.by_hand, case.inputs["beta"], case.t_end))
    for peer, some in forms.items():
        runs[peer] = _fastest(some, steps)(steps)
        np.testing.assert_allclose(runs[peer](case.judged), runs["ours"](case.judged), rtol=1e-9, atol=1e-6)
    seconds = dict(zip(runs, seconds_in_turns(case, list(runs.values()), 5), strict=True))
    own = seconds.pop("ours")
    report(f"{name}, {steps} steps of RK4, no check: milliseconds a point", 1e3 * own)
    for peer, theirs in seconds.items():
        target = {"C": 4, "JAX": _OVER_JAX.get(name)}.get(peer)
        report(f"{name}, the same: speed over {peer}", theirs / own, at_least=target)


def case_of(name: str, points: int) -> LargeCase:
    make, read = (partial(untuned, name), None) if name in UNTUNED else _TUNED[name]
    return LargeCase(make(points), _MOST_TIMED_POINTS, read)


def _best_of(
    case: LargeCase,
    down_to: float,
    peer: str,
    ways: Iterable[Callable[[Any], Run]],
    settings: Sequence[float],
) -> Curve:
    runs = ([partial(way, one) for one in settings] for way in ways)
    traced = [trace(peer, case, some, down_to, _LONGEST_TRIAL) for some in runs]
    return Curve(peer, [one for curve in traced for one in curve.settings])


def c_curves(name: str, case: LargeCase, down_to: float) -> Iterator[Curve]:
    """The solvers that are compiled in C together with the model, which are the fastest peers."""
    for peer, models in _c_forms(case).items():
        model = min(models, key=lambda one: best_time(partial(one.dopri5(1e-5, 1), _TRIAL_POINTS), repeats=1))
        yield _best_of(case, down_to, f"{peer}, RK4", [model.rk4], step_counts(_STEPS[name] // 4, 2**0.5))
        ways = [partial(model.dopri5, absolute_share=x) for x in (1, 1e-4, 1e-8)]
        yield _best_of(case, down_to, f"{peer}, DOPRI5", ways, _TIGHTER)


def _peer_curves(name: str, case: LargeCase, down_to: float) -> Iterator[Curve]:
    yield from c_curves(name, case, down_to)
    if with_desolve.is_installed():
        methods = [partial(with_desolve.solver, case.in_c()[0], method) for method in ("ode45", "adams")]
        yield _best_of(case, down_to, "deSolve", methods, _TIGHTER)
    if case.by_hand:
        forms = list(peers.diffrax_adaptive(case.by_hand, case.inputs["beta"], case.t_end))
        ways = [_fastest(forms[:2], 1e-4), _fastest(forms[2:], 1e-4)]
        yield _best_of(case, down_to, "diffrax", ways, _TIGHTER)


def same_error(name: str, case: LargeCase, wanted: Sequence[float]) -> None:
    """Default settings at each tolerance, against each peer at the error that they achieve."""
    own = [trace("", case, [partial(case.ours, tolerance=tolerance)], 0) for tolerance in wanted]
    errors = [curve.settings[0].error for curve in own]
    others = list(_peer_curves(name, case, min(errors)))
    for curve in others:
        curve.keep_beside(errors)
    time_again(case, [*own, *others], repeats=3)
    seconds = [curve.settings[0].seconds for curve in own]
    print(f"\n{name + ', default settings at tolerance':<50}", *(f"{x:>8.0e}" for x in wanted))
    print(f"{'Largest error':<50}", *(f"{error:>8.1e}" for error in errors))
    print(f"{'Milliseconds a point':<50}", *(f"{1e3 * one:>8.3g}" for one in seconds))
    leads = [[curve.seconds_at(x) / one for x, one in zip(errors, seconds, strict=True)] for curve in others]
    for curve, row in zip(others, leads, strict=True):
        print(f"{'Speed over ' + curve.name:<50}", *(f"{lead:>8.3g}" for lead in row))
    report(f"{name}, default settings: speed over the fastest peer", np.min(leads, axis=0)[0], at_least=2)
    report(f"{name}, all those tolerances: speed over the fastest peer", np.min(leads), at_least=1.3)


def scaling(fewest: int) -> None:
    """Ten times the towns, with travel to the nearest five only."""
    cases = [LargeCase(w4(_STUDY_POINTS, towns, is_local=True), 16) for towns in (fewest, 10 * fewest)]
    for title, solver in (
        ("RK4, no check", {"dt": 0.5, "method": "rk4", "check": False}),
        ("default settings", {}),
    ):
        few, many = seconds_in_turns(cases[0], [case.ours(**solver) for case in cases], 3)
        report(
            f"{10 * fewest} towns over {fewest}, local travel, {title}: time a point", many / few, at_most=12
        )


def trust(name: str, points: int, checked: int) -> None:
    """Compares the points with the largest estimates, and as many others, with SciPy on the peers' rates."""
    make, read = _TUNED[name]
    workload = make(points)
    result, case = sweep.Study(**workload).run(), read(workload["model"])
    is_trusted = np.isin(result["status"], [Status.OK, Status.RESCUED])
    report(f"{name}, {points:,} points: per cent ok or rescued", 100 * is_trusted.mean(), at_least=99)
    trusted = np.flatnonzero(is_trusted)
    chosen = sorted({*trusted[:checked], *trusted[np.argsort(-result["error"].values[trusted])[:checked]]})
    rates = (functools.partial(case.flat_rates, beta) for beta in result["beta"].values[chosen].tolist())
    truth = reference(rates, case.start, workload["solver"]["t_end"], method="DOP853", rtol=1e-9, atol=1e-14)
    worst = worst_error(result["final"].values[chosen, : case.start.size], *truth) / 1e-4
    report(f"{name}, {len(chosen)} of them against SciPy: worst error, in tolerances", worst, at_most=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a few points of W3, and no peer")
    parser.add_argument("--quick", action="store_true", help="the default tolerance alone")
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(_STEPS)}, scaling")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*_STEPS, "scaling"}:
        parser.error(f"{unknown.pop()} is no workload")
    use_one_core()
    match_xla_to_our_vectors()
    if arguments.tiny:
        trust("W3", 8, 1)
        return
    for name in arguments.names or [*_STEPS, "scaling"]:
        if name == "scaling":
            scaling(40)
            continue
        case = case_of(name, _STUDY_POINTS)
        same_steps(name, case)
        same_error(name, case, _TOLERANCES[: 1 if arguments.quick else None])
        if case.by_hand:
            trust(name, 2000 if name == "W3" else 200, 5)


if __name__ == "__main__":
    main()
