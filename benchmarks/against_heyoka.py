"""Default settings, with the check, against heyoka's best setting at the same error.

Needs benchmarks/requirements.txt, and a C compiler for the reference.
"""

from __future__ import annotations

import argparse
import tomllib
from functools import partial
from importlib import resources

import numpy as np

from benchmarks import workloads
from benchmarks.attacks.families import Family
from benchmarks.attacks.reference import truth
from benchmarks.cases import Case
from benchmarks.curves import Curve, Run, ours, time_again, tolerances, trace
from benchmarks.harness import RESULTS, report, use_one_core
from sweep_kernels.array_types import Floats

_ERRORS = [1e-4, 1e-6, 1e-8, 1e-10]
# The least lead over those errors, and the lead with the default tolerance.
_TARGETS = {
    "W1": (2, None),
    "W5": (2.5, 3),
    "W6": (1.3, None),
    "seasonal": (1.3, None),
    "wide_cholera": (None, 3),
}


def _cholera(name: str, low: float, high: float) -> Family:
    model = tomllib.loads(
        resources.files("sweep.model").joinpath("catalogue/cholera_sveirb.toml").read_text()
    )
    values = {key: entry["value"] for key, entry in model["parameters"].items()} | model["scenarios"]["case2"]
    initial = {key: str(entry["value"]) for key, entry in model["initial"].items()}
    ranges = {key: [low * value, high * value] for key, value in values.items()}
    return Family(name, 365, ranges, initial, model["equations"], model["definitions"], negligible=1e-12)


def families() -> dict[str, Family]:
    seasonal = workloads.seasonal_seir()
    rates = {"beta": 0.5, "sigma": 0.25, "gamma": 0.2, "waning": 0.005}
    seirs = {"S": "waning*R - beta*S*I", "E": "beta*S*I - sigma*E", "I": "sigma*E - gamma*I"}
    measles = {"S": "mu*(1 - S) - new", "E": "new - (mu + 45.625)*E", "I": "45.625*E - (mu + 73)*I"}
    listed = [
        _cholera("W1", 0.5, 1.5),
        Family(
            "W5",
            730,
            {name: [value / 10, value * 10] for name, value in rates.items()},
            {"S": "1 - 1e-5", "E": "0", "I": "1e-5", "R": "0"},
            seirs | {"R": "gamma*I - waning*R"},
        ),
        Family(
            "W6",
            50,
            {
                name: [value / 1.2, value * 1.2]
                for name, value in {"b0": 1000, "b1": 0.05, "mu": 0.02}.items()
            },
            {"S": "0.06", "E": "0.001", "I": "0.001"},
            measles,
            {"new": "b0*(1 + b1*cos(2*pi*t))*S*I"},
        ),
        Family(
            "seasonal",
            5,
            {name: [0.5 * value, 1.5 * value] for name, value in seasonal["parameters"].items()},
            {name: str(value) for name, value in seasonal["initial"].items()},
            seasonal["equations"],
            seasonal["definitions"],
        ),
        _cholera("wide_cholera", 0.1, 10),
    ]
    return {family.name: family for family in listed}


class FamilyCase(Case):
    """A family's points. The error is the one that 99% of the judged points are within."""

    def __init__(self, family: Family, count: int, judged: int) -> None:
        design = {"design": {"n": count}, "solver": {"t_end": family.t_end}}
        super().__init__({"model": family.model, "vary": {}, **design}, judged=judged)
        points = family.points(count, seed=0)
        self.inputs |= points
        judged_points = {name: values[: self.judged] for name, values in points.items()}
        self._truth = truth(family, judged_points, RESULTS / "references")

    def error(self, finals: Floats) -> float:
        errors = np.nan_to_num(self._truth.errors(finals[: self.judged, None]), nan=1e300, posinf=1e300)
        return float(np.quantile(errors, 0.99, method="higher"))


def _curves(case: Case, *, alone: bool) -> list[Curve]:
    """Ours, ours with the default tolerance alone, and heyoka's."""

    def own(tolerance: float) -> Run:
        return ours(case, case.stage(tolerance=tolerance))

    curves = [
        trace("episweep", case, [partial(own, tolerance) for tolerance in tolerances(1)[1:]], _ERRORS[-1]),
        trace("default", case, [partial(own, 1e-4)], 0),
    ]
    if not alone:
        from benchmarks.peers import with_heyoka

        settings = [partial(with_heyoka.prepare, case, 10.0**-k) for k in range(2, 42, 2)]
        curves.append(trace("heyoka", case, settings, min(_ERRORS[-1], curves[1].settings[0].error)))
    time_again(case, curves)
    return curves


def compare(name: str, case: Case, *, alone: bool) -> None:
    own, default, *peers = _curves(case, alone=alone)
    print(f"\n{name}: microseconds a point at each error\n{'':<10}", *(f"{error:>8.0e}" for error in _ERRORS))
    for curve in (own, *peers):
        print(f"{curve.name:<10}", *(f"{curve.seconds_at(error) * 1e6:>8.3g}" for error in _ERRORS))
    error, seconds = default.front()[0]
    title = f"{name}, default tolerance ({case.stage().attrs['method']}, error {error:.0e})"
    report(f"{title}: microseconds a point", seconds * 1e6)
    for peer in peers:
        least = min(peer.seconds_at(error) / own.seconds_at(error) for error in _ERRORS)
        report(f"{name}, errors 1e-4 to 1e-10: least speed over heyoka", least, at_least=_TARGETS[name][0])
        report(f"{title}: speed over heyoka", peer.seconds_at(error) / seconds, at_least=_TARGETS[name][1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tiny", action="store_true", help="a few points and no peer; its times mean nothing"
    )
    parser.add_argument("names", nargs="*", help=f"of {', '.join(_TARGETS)}; by default, all")
    arguments = parser.parse_args()
    use_one_core()
    known = families()
    for name in arguments.names or (["W5"] if arguments.tiny else known):
        sizes = (64, 64) if arguments.tiny else (2**14, 256)
        compare(name, FamilyCase(known[name], *sizes), alone=arguments.tiny)


if __name__ == "__main__":
    main()
