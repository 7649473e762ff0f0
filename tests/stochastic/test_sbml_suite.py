"""The SBML Test Suite's stochastic cases (Evans, Gillespie and Wilkinson 2008), by the suite's own rule."""

import numpy as np
import pandas as pd
import pytest
from sbml_files import SIR, compartment, reaction, sbml, setting, species
from scipy import stats
from stochastic_models import chain, fit_of, run
from support import SHARED

import sweep

CASES = sorted(SHARED.glob("sbml/stochastic/0*"))
RUNS = 10_000
# Nearly all of its runs die out and a few grow large. The rule takes the variance of s^2 to be a normal's,
# 2 sigma^4/n, and here it is up to 30 times that. So its own kurtosis sets the range instead.
HEAVY_TAILED = {"00003"}


@pytest.mark.slow
@pytest.mark.skipif(not CASES, reason="the SBML Test Suite is not in ../shared")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_a_case_of_the_suite(case):
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    expected = pd.read_csv(case / f"{case.name}-results.csv")
    names = settings["variables"].replace(",", " ").split()
    study = {"observe": {f"n{i}": f"{name}_amount" for i, name in enumerate(names)}, "record": ["trajectory"]}
    solver = {"times": expected["time"].values}
    result = run(case / f"{case.name}-sbml-l3v2.xml", RUNS, 50, solver=solver, **study)
    mean_range, sd_range = (
        float(settings[key].strip("()").split(",")[1]) for key in ("meanRange", "sdRange")
    )
    for i, name in enumerate(names):
        values = result["trajectory"].sel(state=f"n{i}").values
        mu, sigma = expected[f"{name}-mean"].values, expected[f"{name}-sd"].values
        np.testing.assert_allclose(values[:, sigma == 0] - mu[sigma == 0], 0, atol=1e-9)
        values, mu, sigma = values[:, sigma > 0], mu[sigma > 0], sigma[sigma > 0]
        z = np.sqrt(RUNS) * (values.mean(axis=0) - mu) / sigma
        y = np.sqrt(RUNS / 2) * (values.var(axis=0, ddof=1) / sigma**2 - 1)
        if case.name in HEAVY_TAILED:
            y /= np.sqrt(1 + stats.kurtosis(values) / 2)
        assert np.count_nonzero(np.abs(z) > mean_range) <= 3
        assert np.count_nonzero(np.abs(y) > sd_range) <= 3


def written(tmp_path, **parts):
    (path := tmp_path / "model.xml").write_text(sbml(**parts))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, chain(0.5)], ids=["exact", "binomial"])
def test_a_concentration_counts_the_individuals_in_its_compartment(options, tmp_path):
    parts = {"Compartments": compartment(3), "Species": species("A", 10) + species("B", 0)}
    path = written(tmp_path, **parts, Reactions=reaction("decay", "A", "B", "0.2*A*cell"))
    amounts = 3 * run(path, 20_000, 2, **options)["final"].sel(state="A").values
    np.testing.assert_allclose(amounts, np.rint(amounts), atol=1e-12)
    assert fit_of(np.rint(amounts), stats.binom(30, np.exp(-0.4))) > 1e-3


@pytest.mark.slow
def test_a_rate_rule_is_refused(tmp_path):
    path = written(tmp_path, **SIR, Rules=setting("rateRule", cell="0.1"))
    with pytest.raises(sweep.InputError, match="'cell' changes, and is not a species that reactions move"):
        run(path, 10, 1)
