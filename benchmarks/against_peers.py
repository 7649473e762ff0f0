"""Work against precision, beside other solvers on the same core.

Needs benchmarks/requirements.txt. deSolve also needs R with that package, and a C compiler.
"""

from __future__ import annotations

import argparse
import importlib
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.cases import Case
from benchmarks.curves import Curve, Run, ours, seconds_in_turns, step_counts, time_again, tolerances, trace
from benchmarks.harness import RESULTS, cold_cache, match_xla_to_our_vectors, report, use_one_core
from benchmarks.peers import with_desolve
from sweep_kernels.codegen.target import vector_width
from sweep_kernels.ode.methods import DOP853, RK4

_DEFAULT = "episweep, default"
# For each peer: its module, its function, that function's keywords, and the settings to go through.
_PEERS: dict[str, tuple[str, str, list[dict[str, Any]], Sequence[float]]] = {
    # Its tolerance is relative to the largest state, so a tiny one needs far less than rounding error.
    "heyoka": ("with_heyoka", "prepare", [{}], tolerances(1, decades=40)),
    "JAX RK4": ("with_jax", "prepare_rk4", [{}], step_counts(80, 2**0.5)),
    "Numba RK4": ("with_numba", "prepare", [{}], step_counts(80, 2**0.5)),
    "diffrax": ("with_jax", "prepare_diffrax", [{"method": "Tsit5"}, {"method": "Dopri8"}], tolerances()),
    "libroadrunner": ("with_roadrunner", "prepare", [{}], tolerances()),
    "deSolve lsoda": ("with_desolve", "prepare", [{}], tolerances()),
    "SciPy odeint": ("with_scipy", "prepare", [{}], tolerances()),
}


@dataclass(frozen=True)
class Comparison:
    """The curves of all solvers on one case. Each goes through every `stride`th of its settings."""

    case: Case
    errors: Sequence[float]
    stride: int
    stiff: bool = False

    def curves(self, title: str, peers: Iterable[str]) -> dict[str, Curve]:
        """Traces them, times every setting of every solver again in turns, and prints the table."""
        curves = [*self._ours(), *map(self._peer, peers)]
        time_again(self.case, curves)
        print(f"\n{title}: microseconds a point at each error, and seconds spent compiling and tuning")
        print(f"{'':<18}", *(f"{error:>8.0e}" for error in self.errors), f"{'compile':>8}")
        for curve in (one for one in curves if one.name != _DEFAULT):
            times = (f"{curve.seconds_at(error) * 1e6:>8.3g}" for error in self.errors)
            print(f"{curve.name:<18}", *times, f"{curve.compile_seconds:>8.1f}", flush=True)
        named = {curve.name: curve for curve in curves}
        self._report(title, named)
        return named

    def _report(self, title: str, curves: dict[str, Curve]) -> None:
        peers = [name for name in curves if name in _PEERS]
        span = f"errors {self.errors[0]:.0e} to {self.errors[-1]:.0e}"
        for own in ("episweep", "episweep, checked"):
            least = min(_lead(curves, peer, error, own) for peer in peers for error in self.errors)
            target = 1.2 if (title, own) == ("W1", "episweep") else None
            report(f"{title}, {span}, {own}: over the fastest peer", least, at_least=target)
        error, seconds = curves[_DEFAULT].front()[0]
        report(f"{title}, default settings (error {error:.1e}): microseconds a point", seconds * 1e6)
        for peer in peers:
            target = {"diffrax": 15, "SciPy odeint": 500}.get(peer) if title == "W1" else None
            lead = curves[peer].seconds_at(error) / seconds
            report(f"{title}, default settings: speed over {peer}", lead, at_least=target)

    def _trace(self, name: str, ways: Iterable[tuple[Callable[..., Run], Sequence[Any]]]) -> Curve:
        """One curve with the best of several ways, each of which has its own settings."""
        traced = [
            trace(
                name,
                self.case,
                [partial(way, self.case, one) for one in settings[:: self.stride]],
                self.errors[-1],
            )
            for way, settings in ways
        ]
        settings = [one for curve in traced for one in curve.settings]
        return Curve(name, settings, max(curve.compile_seconds for curve in traced))

    def _ours(self) -> list[Curve]:
        """Our curves without the check, as no peer has one; with it; and with default settings."""

        def by_tolerance(case: Case, tolerance: float, **solver: Any) -> Run:
            return ours(case, case.stage(tolerance=tolerance, **solver))

        def by_steps(case: Case, steps: int, method: Any) -> Run:
            return ours(case, case.fixed_stage(method, steps))

        fixed = [(partial(by_steps, method=method), step_counts(40)) for method in (RK4, DOP853)]
        adaptive = [(partial(by_tolerance, check=False, method="rosenbrock"), tolerances())]
        return [
            self._trace("episweep", adaptive if self.stiff else fixed),
            self._trace("episweep, checked", [(by_tolerance, tolerances())]),
            self._trace(_DEFAULT, [(lambda case, _: ours(case, case.stage()), [None])]),
        ]

    def _peer(self, name: str) -> Curve:
        module, function, variants, settings = _PEERS[name]
        prepare = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
        variants = [{"stiff": self.stiff}] if name == "libroadrunner" else variants
        return self._trace(name, [(partial(prepare, **options), settings) for options in variants])


def _lead(curves: dict[str, Curve], peer: str, error: float, own: str = "episweep") -> float:
    return curves[peer].seconds_at(error) / curves[own].seconds_at(error)


def _report_w1(case: Case, curves: dict[str, Curve]) -> None:
    from benchmarks.peers import with_jax

    runs = [ours(case, case.stage(dt=1, method="rk4", check=False)), with_jax.prepare_rk4(case, 365)]
    plain, jax = seconds_in_turns(case, runs)
    report("W1, no check, dt = 1: speed over JAX RK4", jax / plain, at_least=3.5)
    report("W1 at error 1e-5: speed over heyoka", _lead(curves, "heyoka", 1e-5), at_least=2.5)


def _draw(results: dict[str, dict[str, Curve]], errors: Sequence[float], folder: Path) -> None:
    from matplotlib.figure import Figure

    names = [name for name in results["W1"] if name != _DEFAULT]
    colours = [
        "#000000",
        "#777777",
        "#D55E00",
        "#0072B2",
        "#009E73",
        "#CC79A7",
        "#E69F00",
        "#56B4E9",
        "#882255",
    ]
    figure = Figure(figsize=(9, 7.5), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(2, 2).flat, results.items(), strict=False):
        for name, curve in ((name, curves[name]) for name in names if name in curves):
            times = [curve.seconds_at(error) * 1e6 for error in errors]
            axes.loglog(
                errors,
                times,
                marker="osD^v<>PX"[names.index(name)],
                ms=4,
                color=colours[names.index(name)],
                label=name,
            )
        axes.set(title=title, xlabel="Largest relative error", ylabel="Microseconds a point")
        axes.invert_xaxis()
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(path := folder / f"work-precision-{64 * vector_width()}.png", dpi=110)
    print(f"\nDrew {path}")


def compare_all(errors: Sequence[float], stride: int) -> None:
    use_one_core()
    match_xla_to_our_vectors()
    absent = [] if with_desolve.is_installed() else ["deSolve lsoda"]
    if absent:
        print("deSolve is left out: it needs Rscript, R's package deSolve, and cc.")
    w1, w2 = Case(workloads.w1(2**15)), Case(workloads.w2(2**14), judged=128, stiff=True)
    results = {"W1": Comparison(w1, errors, stride).curves("W1", [p for p in _PEERS if p not in absent])}
    _report_w1(w1, results["W1"])
    peers = [
        name for name in ("heyoka", "libroadrunner", "deSolve lsoda", "SciPy odeint") if name not in absent
    ]
    results["W2"] = Comparison(w2, errors, stride, stiff=True).curves("W2", peers)
    for own in ("episweep", "episweep, checked"):
        lead = _lead(results["W2"], "libroadrunner", 1e-6, own)
        report(f"W2 at error 1e-6: speed of {own} over libroadrunner", lead, at_least=40)
    for title, workload in (
        ("Seasonal SEIR", workloads.seasonal(2**12)),
        ("60-state SEIR", workloads.ages(2**10)),
    ):
        comparison = Comparison(Case(workload, judged=64), errors, stride)
        results[title] = comparison.curves(title, ["heyoka", "Numba RK4"])
    _draw(results, errors, RESULTS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every third setting of each solver, ours too")
    parser.add_argument("--tiny", action="store_true", help="a few points, beside SciPy alone")
    arguments = parser.parse_args()
    errors = [10.0**-k for k in range(3, 11)]
    if arguments.tiny:
        curves = Comparison(Case(workloads.w1(16), judged=2), errors[::5], 4).curves("W1", ["SciPy odeint"])
        with tempfile.TemporaryDirectory() as folder:
            _draw({"W1": curves}, errors[::5], Path(folder))
        return
    with cold_cache():
        compare_all(errors, 3 if arguments.quick else 1)


if __name__ == "__main__":
    main()
