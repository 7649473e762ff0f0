"""Whether fits to simulated data find the truth: the coverage of their intervals, and a hospital model."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

from benchmarks.fitting import SCHOOL
from benchmarks.harness import report
from benchmarks.peers.with_emcee import infected
from benchmarks.two_waves import TWO_WAVES
from sweep import Study, SweepWarning, posterior
from sweep.study.summary import summarise
from sweep_kernels.array_types import Floats

_LEVEL = 0.9
_AGES = [*(f"{first}-{first + 4}" for first in range(0, 75, 5)), "75+"]
_HOSPITAL_TRUTH = {
    "beta": 0.07,
    "latent": 4.6,
    "case_days": 4.5,
    "beds[ward]": 280_000,
    "beds[icu]": 8000,
    "dies_untreated[icu]": 0.6,
    "stay[ward,given,lives]": 9,
    "stay[icu,given,dies]": 11.1,
    "mild_days": 2.1,
    "stepdown_days": 3,
    "dies_untreated[ward]": 0.5,
    "stay[ward,given,dies]": 9,
    "stay[ward,denied,dies]": 4.5,
    "stay[icu,given,lives]": 14.8,
    **{f"hospitalised[{age}]": 0.001 * np.exp(0.33 * group) for group, age in enumerate(_AGES)},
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


def _weekly_cases(truth: Mapping[str, float]) -> Floats:
    """The means of the two-wave model, by SciPy, in logs so that a dying outbreak keeps its digits."""
    steps = [truth["step"] * truth[f"z[{knot}]"] for knot in range(1, 17)]
    log_R = np.cumsum([np.log(truth["R"]), *steps])

    def rates(t: float, state: Floats) -> list[float]:
        S, E, infectious = np.exp(state[:3])
        infection = np.exp(np.interp(t, 21 * np.arange(17), log_R)) / 4 * S * infectious / 5e7
        return [-infection / S, infection / E - 1 / 3, E / 3 / infectious - 1 / 4, infection]

    state, cases = np.log([5e7, truth["seed"], truth["seed"]]), []
    for week in range(44):
        span = (7.0 * week, 7.0 * week + 7)
        *state, new = solve_ivp(rates, span, [*state, 0], "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
        cases.append(0.2 * new)
    return np.array(cases)


def coverage_of_twenty(data_sets: int) -> None:
    """The same for the 20 parameters of the two-wave model, whose intervals are counted together."""
    covered, doubted = [], 0
    for seed in range(data_sets):
        random = np.random.default_rng([20, seed])
        truth = {
            "R": random.lognormal(np.log(3), 0.3),
            "step": stats.truncnorm(0.01 / 0.4, np.inf, scale=0.4).rvs(random_state=random),
            "seed": stats.loguniform(30, 1e5).rvs(random_state=random),
            "size": stats.loguniform(2, 1000).rvs(random_state=random),
        } | {f"z[{knot}]": random.normal() for knot in range(1, 17)}
        values = _counts(random, _weekly_cases(truth), truth["size"])
        data = {"cases": TWO_WAVES["data"]["cases"] | {"values": values}}
        with warnings.catch_warnings(action="ignore", category=SweepWarning):
            study = Study(**TWO_WAVES | {"data": data, "fit": {"draws": 1024, "runs": 2, "seed": seed}})
            fit = study.fit(workers=1)
        draws = posterior(fit)
        ranks = np.array([np.mean(draws[name].values < value) for name, value in truth.items()])
        covered.append(np.abs(ranks - 0.5) <= _LEVEL / 2)
        doubted += bool(doubts := fit.attrs["fit"]["doubts"])
        work = f"{fit.attrs['fit']['evaluations']:,} evaluations"
        print(f"data set {seed}: {covered[-1].sum()} of 20, {work}. {' '.join(doubts)[:150]}", flush=True)
    what = f"20 parameters: share of {20 * data_sets} intervals of {_LEVEL:.0%} that hold the truth"
    report(what, float(np.mean(covered)), at_least=0.85)
    report(what, float(np.mean(covered)), at_most=0.95)
    report("fits that were in doubt, and are counted all the same", doubted)


def hospital(weeks: int) -> None:
    """30 parameters of W3, from weekly deaths and occupancy. Each prior is 0.6 to 1.5 times the truth."""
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
    began = time.process_time()
    study = Study("covid_hospital", solver={"t_end": times[-1]}, **settings)
    fit = study.fit(workers=1, progress=True)
    print(summarise(fit))
    report("the fit, in minutes of one core", (time.process_time() - began) / 60, at_most=30)
    found = posterior(fit)
    gaps = [
        abs(float(found[name].mean() - value) / float(found[name].std()))
        for name, value in _HOSPITAL_TRUTH.items()
    ]
    report("largest distance of a mean from the truth, in deviations", max(gaps), at_most=3.5)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="two data sets")
    parser.add_argument("--hospital", action="store_true", help="fit W3 instead, which takes minutes")
    parser.add_argument("--twenty", type=int, metavar="N", help="only N data sets of 20 parameters")
    arguments = parser.parse_args()
    if arguments.hospital:
        hospital(weeks=30)
    elif arguments.twenty:
        coverage_of_twenty(arguments.twenty)
    else:
        coverage(2 if arguments.tiny else 200)
        if not arguments.tiny:
            coverage_of_twenty(40)


if __name__ == "__main__":
    main()
