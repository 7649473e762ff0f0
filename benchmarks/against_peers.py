"""Work against precision, beside other solvers on the same core. Needs benchmarks/requirements.txt."""

from __future__ import annotations

import importlib
import os
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.cases import Case
from benchmarks.curves import Curve, Run, ours, seconds_in_turns, step_counts, time_again, tolerances, trace
from benchmarks.harness import RESULTS, cold_cache, is_tiny, report, use_one_core
from sweep_kernels.codegen.target import vector_width
from sweep_kernels.ode.methods import DOP853, RK4

_ERRORS = [10.0**-k for k in range(3, 11)]


def _curve(name: str, case: Case, prepare: Callable[[Case, Any], Run], settings: Iterable[Any]) -> Curve:
    return trace(name, case, [partial(prepare, case, setting) for setting in settings], _ERRORS[-1])


def _our_curves(case: Case, *, stiff: bool) -> list[Curve]:
    """Our curve with the check off, since the peers estimate no global error, and then with it on."""
    checked = _curve("episweep, checked", case, lambda c, tol: ours(c, c.stage(tolerance=tol)), tolerances())
    if stiff:
        options = {"method": "rosenbrock", "check": False}
        return [
            _curve("episweep", case, lambda c, tol: ours(c, c.stage(tolerance=tol, **options)), tolerances()),
            checked,
        ]
    low, high = (
        _curve(m.name, case, lambda c, n, m=m: ours(c, c.fixed_stage(m, n)), step_counts(40))
        for m in (RK4, DOP853)
    )
    return [
        Curve("episweep", low.settings + high.settings, max(low.compile_seconds, high.compile_seconds)),
        checked,
    ]


def _peer_curves(case: Case, names: Iterable[str], *, stiff: bool) -> list[Curve]:
    peers = {
        # Its tolerance is relative to the largest state, so a tiny one needs far less than rounding error.
        "heyoka": ("with_heyoka", "prepare", tolerances(1, decades=40)),
        "JAX RK4": ("with_jax", "prepare_rk4", step_counts(80, 2**0.5)),
        "Numba RK4": ("with_numba", "prepare", step_counts(80, 2**0.5)),
        "diffrax Tsit5": ("with_jax", "prepare_tsit5", tolerances()),
        "libroadrunner": ("with_roadrunner", "prepare", tolerances()),
        "SciPy odeint": ("with_scipy", "prepare", tolerances()),
    }
    curves = []
    for name in names:
        module, function, settings = peers[name]
        prepare = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
        options = {"stiff": stiff} if name == "libroadrunner" else {}
        curves.append(_curve(name, case, partial(prepare, **options), settings))
    return curves


def _compare(title: str, case: Case, peers: Iterable[str], *, stiff: bool = False) -> dict[str, Curve]:
    curves = [*_our_curves(case, stiff=stiff), *_peer_curves(case, peers, stiff=stiff)]
    time_again(case, curves)
    print(f"\n{title}: microseconds a point at each error, and seconds spent compiling and tuning")
    print(f"{'':<18}", *(f"{error:>8.0e}" for error in _ERRORS), f"{'compile':>8}")
    for curve in curves:
        times = (f"{curve.seconds_at(error) * 1e6:>8.3g}" for error in _ERRORS)
        print(f"{curve.name:<18}", *times, f"{curve.compile_seconds:>8.1f}", flush=True)
    return {curve.name: curve for curve in curves}


def _lead(curves: dict[str, Curve], peer: str, error: float, own: str = "episweep") -> float:
    return curves[peer].seconds_at(error) / curves[own].seconds_at(error)


def _least_lead(curves: dict[str, Curve]) -> float:
    return min(_lead(curves, peer, error) for peer in curves if "episweep" not in peer for error in _ERRORS)


def _report_w1(case: Case, curves: dict[str, Curve]) -> None:
    from benchmarks.peers import with_jax

    runs = [ours(case, case.stage(dt=1, method="rk4", check=False)), with_jax.prepare_rk4(case, 365)]
    default = seconds_in_turns(case, [ours(case, case.stage())], 50)[0]
    plain, jax = seconds_in_turns(case, runs)
    report("W1, no check, dt = 1: speed over JAX RK4", jax / plain, at_least=3.5)
    report("W1 at error 1e-5: speed over heyoka", _lead(curves, "heyoka", 1e-5), at_least=2.5)
    report("W1 at errors 1e-3 to 1e-10: least speed over the fastest peer", _least_lead(curves), at_least=1.2)
    error = case.error(ours(case, case.stage())(case.judged))
    for peer, target in (("diffrax Tsit5", 15), ("SciPy odeint", 500)):
        lead = curves[peer].seconds_at(error) / default
        report(f"W1, default settings (error {error:.1e}): speed over {peer}", lead, at_least=target)


def _draw(results: dict[str, dict[str, Curve]], folder: Path = RESULTS) -> None:
    from matplotlib.figure import Figure

    names = list(next(iter(results.values())))
    colours = ["#000000", "#777777", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(2, 2).flat, results.items(), strict=False):
        for name, curve in curves.items():
            times = [curve.seconds_at(error) * 1e6 for error in _ERRORS]
            axes.loglog(
                _ERRORS,
                times,
                marker="osD^v<>P"[names.index(name)],
                ms=4,
                color=colours[names.index(name)],
                label=name,
            )
        axes.set(title=title, xlabel="Largest relative error", ylabel="Microseconds a point")
        axes.invert_xaxis()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / f"work-precision-{64 * vector_width()}.png", dpi=110)
    print(f"\nDrew {path}")


def main() -> None:
    use_one_core()
    # XLA prefers 256 bits unless told. Without AVX-512 for us, it is held to AVX2 as well.
    flags = "--xla_cpu_prefer_vector_width=512" if vector_width() == 8 else "--xla_cpu_max_isa=AVX2"
    os.environ.setdefault("XLA_FLAGS", flags)
    w1, results = Case(workloads.w1(2**15)), {}
    everyone = ["heyoka", "JAX RK4", "Numba RK4", "diffrax Tsit5", "libroadrunner", "SciPy odeint"]
    results["W1"] = _compare("W1", w1, everyone)
    _report_w1(w1, results["W1"])
    w2 = Case(workloads.w2(2**14), judged=128, stiff=True)
    results["W2"] = _compare("W2", w2, ["heyoka", "libroadrunner", "SciPy odeint"], stiff=True)
    for own in ("episweep", "episweep, checked"):
        lead = _lead(results["W2"], "libroadrunner", 1e-6, own)
        report(f"W2 at error 1e-6: speed of {own} over libroadrunner", lead, at_least=40)
    for title, workload in (
        ("Seasonal SEIR", workloads.seasonal(2**12)),
        ("60-state SEIR", workloads.ages(2**10)),
    ):
        results[title] = _compare(title, Case(workload, judged=64), ["heyoka", "Numba RK4"])
        report(
            f"{title} at errors 1e-3 to 1e-10: least speed over the fastest peer", _least_lead(results[title])
        )
    _draw(results)


def _tiny() -> None:
    """W1 beside SciPy, which is always there, down to a loose error."""
    del _ERRORS[2:]
    curves = _compare("W1", Case(workloads.w1(16), judged=2), ["SciPy odeint"])
    report("W1: least speed over the fastest peer", _least_lead(curves))
    with tempfile.TemporaryDirectory() as folder:
        _draw({"W1": curves}, Path(folder))


if __name__ == "__main__":
    if is_tiny(__doc__):
        _tiny()
    else:
        with cold_cache():
            main()
