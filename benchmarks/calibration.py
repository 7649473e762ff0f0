"""Whether fits to simulated data find the truth: the coverage of their intervals, and a hospital model."""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import numpy as np

from benchmarks.fitting import SCHOOL
from benchmarks.harness import report
from benchmarks.peers.with_emcee import infected
from sweep import Study, SweepWarning
from sweep.study.summary import summarise
from sweep_kernels.array_types import Floats

_LEVEL = 0.9
_HOSPITAL_TRUTH = {
    "beta": 0.07,
    "latent": 4.6,
    "case_days": 4.5,
    "beds[ward]": 280_000,
    "beds[icu]": 8000,
    "dies_untreated[icu]": 0.6,
    "stay[ward,given,lives]": 9,
    "stay[icu,given,dies]": 11.1,
}
_HOSPITAL_MEANS = {
    "deaths": "incidence(sum(leaving[a, c, g, 'dies'], a, c, g))",
    "ward": "occupied['ward']",
    "icu": "occupied['icu']",
}
_HOSPITAL_SIZE = 400  # of the negative binomial: noise of 5% on a large count


def _counts(random: np.random.Generator, mean: Floats, size: float) -> Floats:
    return random.negative_binomial(size, size / (size + np.maximum(mean, 0))).astype(float)


def coverage(data_sets: int) -> None:
    """The coverage of intervals, which should be exact: each data set is from a draw of the priors."""
    random, covered, doubted = np.random.default_rng(0), [], 0
    for seed in range(data_sets):
        truth = {
            "beta": random.uniform(0.5, 5),
            "gamma": random.uniform(0.1, 2),
            "k": 1000 ** random.random(),
        }
        values = _counts(random, infected(truth["beta"], truth["gamma"], 1e-10), truth["k"])
        data = {"in_bed": SCHOOL["data"]["in_bed"] | {"values": values}}
        settings = {"data": data, "record": ["log_likelihood"], "fit": {"draws": 2048, "seed": seed}}
        with warnings.catch_warnings(action="ignore", category=SweepWarning):
            fit = Study(**SCHOOL | settings).fit(workers=1)
        ranks = np.array([np.mean(fit[name].values < value) for name, value in truth.items()])
        covered.append(np.abs(ranks - 0.5) <= _LEVEL / 2)
        doubted += bool(fit.attrs["fit"]["doubts"])
    for name, share in zip(truth, np.mean(covered, axis=0), strict=True):
        what = f"{name}: share of {data_sets} intervals of {_LEVEL:.0%} that hold the truth"
        report(what, share, at_least=0.85)
        report(what, share, at_most=0.95)
    report("fits that were in doubt, and are counted all the same", doubted)


def hospital(weeks: int, draws: int) -> None:
    """Eight parameters of W3, from weekly deaths and occupancy. Each prior is 0.6 to 1.5 times the truth."""
    times, random = 7.0 * np.arange(1, weeks + 1), np.random.default_rng(0)
    observe = {f"mean_{name}": mean for name, mean in _HOSPITAL_MEANS.items()}
    solver = {"t_end": times[-1], "times": times, "tolerance": 1e-6}
    truth = Study(
        "covid_hospital", set=_HOSPITAL_TRUTH, observe=observe, record="trajectory", solver=solver
    ).run()
    data: dict[str, Any] = {
        name: {
            "times": times,
            "values": _counts(random, truth["trajectory"].sel(state=f"mean_{name}").values, _HOSPITAL_SIZE),
            "mean": mean,
            "distribution": "negative_binomial",
            "size": _HOSPITAL_SIZE,
        }
        for name, mean in _HOSPITAL_MEANS.items()
    }
    vary = {name: {"from": 0.6 * value, "to": 1.5 * value} for name, value in _HOSPITAL_TRUTH.items()}
    settings: dict[str, Any] = {"record": ["log_likelihood"], "vary": vary, "data": data}
    checked = {"t_end": times[-1]}
    quick = checked | {"method": "rk4", "dt": 0.5, "check": False}  # a fifth of the work; checked below
    began = time.process_time()
    fit = Study("covid_hospital", solver=quick, fit={"draws": draws}, **settings).fit()
    print(summarise(fit))
    report("the fit, in seconds of one core", time.process_time() - began)
    again = Study("covid_hospital", solver=checked, **settings).compile()
    gaps = again(**{name: fit[name].values for name in vary})["log_likelihood"] - fit["log_likelihood"].values
    report("largest change in a draw's log-likelihood, with the check", np.abs(gaps).max(), at_most=0.5)
    for name, value in _HOSPITAL_TRUTH.items():
        found = fit[name].values
        report(
            f"{name}: distance from the truth, in deviations",
            abs(found.mean() - value) / found.std(),
            at_most=3,
        )
        report(f"{name}: deviation over the prior's", found.std() / (0.9 * value / np.sqrt(12)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="two data sets")
    parser.add_argument("--hospital", action="store_true", help="fit W3 instead, which takes minutes")
    arguments = parser.parse_args()
    if arguments.hospital:
        hospital(weeks=30, draws=2048)
    else:
        coverage(2 if arguments.tiny else 200)


if __name__ == "__main__":
    main()
