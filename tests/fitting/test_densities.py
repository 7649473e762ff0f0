"""The log density of each distribution of an observation, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from sweep.data.observations import FAMILIES, OBSERVED, observed_series
from sweep_kernels.symbolic.expr import symbol
from sweep_kernels.symbolic.graph import evaluate

TRUTH = {
    "poisson": lambda y, mean, other: stats.poisson.logpmf(y, mean),
    "negative_binomial": lambda y, mean, size: stats.nbinom.logpmf(y, size, size / (size + mean)),
    "binomial": lambda y, mean, trials: stats.binom.logpmf(y, trials, mean / trials),
    "normal": lambda y, mean, sd: stats.norm.logpdf(y, mean, sd),
    "lognormal": lambda y, median, sd: stats.lognorm.logpdf(y, sd, scale=median),
}


def log_density(distribution, y, mean, other):
    arguments = {"mean": symbol("mean"), **dict.fromkeys(FAMILIES[distribution].arguments, symbol("other"))}
    series = observed_series("y", [1], [y], distribution, arguments)
    (value,) = evaluate([series.log_density], {OBSERVED.value: y, "mean": mean, "other": other})
    return value + series.constant


@pytest.mark.parametrize("distribution", TRUTH)
def test_a_density_is_scipys(distribution):
    random = np.random.default_rng(0)
    mean, other = 10 ** random.uniform(-3, 5, 200), 10 ** random.uniform(-3, 4, 200)
    if distribution == "binomial":
        other = np.ceil(mean + other)
    for y in (0, 1, 2, 7, 50, 12_345)[distribution == "lognormal" :]:
        expected = TRUTH[distribution](y, mean, other)
        np.testing.assert_allclose(log_density(distribution, y, mean, other), expected, rtol=1e-9, atol=1e-9)


def test_a_negative_binomial_of_huge_size_is_a_poisson():
    assert log_density("negative_binomial", 7, 5.0, 1e15) == pytest.approx(stats.poisson.logpmf(7, 5), 1e-12)


@pytest.mark.parametrize("distribution", ["poisson", "negative_binomial", "binomial"])
def test_a_mean_of_zero_allows_only_a_count_of_zero(distribution):
    assert log_density(distribution, 0, 0.0, 3.0) == pytest.approx(0, abs=1e-13)
    assert log_density(distribution, 1, 0.0, 3.0) == -np.inf


def test_a_certain_success_allows_no_failure():
    assert log_density("binomial", 3, 3.0, 3.0) == pytest.approx(0, abs=1e-13)
    assert log_density("binomial", 2, 3.0, 3.0) == -np.inf


@pytest.mark.parametrize("distribution", TRUTH)
def test_draws_follow_the_density(distribution):
    family, other = FAMILIES[distribution], {"binomial": 20.0, "lognormal": 0.4}.get(distribution, 3.0)
    given = [np.full(20_000, value) for value in (6.0, other)[: 1 + len(family.arguments)]]
    draws = family.draw(np.random.default_rng(0), *given)
    grid = np.arange(200.0) if family.counts else np.linspace(-20, 60, 8000)
    weights = np.exp(TRUTH[distribution](grid, 6.0, other))
    moments = [np.average(grid**power, weights=weights) for power in (1, 2)]
    assert [draws.mean(), np.mean(draws**2.0)] == pytest.approx(moments, rel=0.03)


def test_a_beta_binomial_is_scipys():
    family, random = FAMILIES["beta_binomial"], np.random.default_rng(0)
    share, size = random.uniform(size=200), 10 ** random.uniform(-3, 4, 200)
    graph = family.log_density(OBSERVED, *map(symbol, ("mean", "trials", "size")))

    def density(y, mean, trials, size):
        given = {OBSERVED.value: y, "mean": mean, "trials": trials, "size": size}
        return evaluate([graph], {name: np.float64(x) for name, x in given.items()})[0] + family.constant(y)

    for y, trials in ((0, 1), (1, 1), (7, 20), (20, 20), (21, 20), (1234, 50_000)):
        expected = stats.betabinom.logpmf(y, trials, size * share, size * (1 - share))
        np.testing.assert_allclose(density(y, share * trials, trials, size), expected, rtol=1e-9, atol=1e-9)
    assert [density(y, 0, 5, 2) for y in (0, 1)] == pytest.approx([0, -np.inf], abs=1e-13)
    draws = family.draw(random, *(np.full(20_000, value) for value in (6.0, 20.0, 3.0)))
    assert (draws.mean(), draws.var()) == pytest.approx(stats.betabinom(20, 0.9, 2.1).stats(), rel=0.03)
