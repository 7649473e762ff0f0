"""The generator against NumPy's, and the samplers against SciPy's distributions."""

import functools

import numpy as np
import pytest
from scipy import stats
from stochastic_models import fit_of

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.stochastic import samplers
from sweep_kernels.stochastic.generator import SEEDS, Generator
from sweep_kernels.symbolic.expr import ONE, symbol

MEANS = [1e-6, 1e-3, 0.3, 5, 63.9, 64, 90, 1e3, 1e6, 1e9]


@functools.cache
def kernel():
    build = Builder("Draws", refills=True)
    generator, (a, b) = Generator(build), map(symbol, "ab")
    build.output("uniform", uniforms := generator.uniforms(3))
    build.output("exponential", [samplers.exponential(uniforms[0])])
    build.output("chance", [samplers.chance_of(a)])
    build.output("rough_log", [samplers.rough_log(a)])
    build.output("poisson", [samplers.poisson(generator, a)])
    build.output("binomial", [samplers.binomial(generator, a, b)])
    build.release(ONE)
    return build.finish()


def draws(name, a, b=0.0, count=200_000):
    seeds = np.random.default_rng(1).integers(0, 2**52, (3, count)).astype(float)
    return kernel()(
        {"a": a, "b": b, **{x.value: words for x, words in zip(SEEDS, seeds, strict=True)}}, count
    )[name][0]


def test_the_generator_is_sfc64():
    seeds = np.array([[0, 0, 0], [5, 6, 7], [2**53 - 1, 2**52, 0xDEADBEEF]], np.uint64)
    inputs = {word.value: column.astype(float) for word, column in zip(SEEDS, seeds.T, strict=True)}
    found = kernel()({"a": 0.0, "b": 0.0, **inputs}, len(seeds))["uniform"].T
    for words, own in zip(seeds, found, strict=True):
        reference = np.random.SFC64()
        reference.state = reference.state | {"state": {"state": np.append(words, np.uint64(1))}}
        assert (own * 2**52 - 0.5).tolist() == (reference.random_raw(15)[12:] >> 12).tolist()
    # The first outputs of PractRand's generator from the seed 0.
    known = (0x3ACFA029E3CC6041, 0xF5B6515BF2EE419C, 0x1259635894A29B61)
    assert (found[0] * 2**52 - 0.5).tolist() == [output >> 12 for output in known]


def test_the_short_logarithm_and_exponential_keep_their_digits():
    np.testing.assert_allclose(draws("exponential", 0.0), -np.log(draws("uniform", 0.0)), rtol=2e-15)
    hazards = np.geomspace(1e-200, 1e200, 20_001)
    found = kernel()({"a": hazards, "b": 0.0, **{word.value: 0.0 for word in SEEDS}}, len(hazards))["chance"][
        0
    ]
    np.testing.assert_allclose(found, -np.expm1(-hazards), rtol=2e-15)


def test_the_rough_logarithm_is_within_the_error_that_rejection_allows_it():
    numbers = np.geomspace(1e-70, 1e3, 200_000)
    assert np.abs(draws("rough_log", numbers) - np.log(numbers)).max() < samplers.ROUGH_LOG_ERROR


@pytest.mark.parametrize("mean", MEANS)
def test_poisson_numbers_match_scipy(mean):
    counts = draws("poisson", mean)
    assert (counts % 1 == 0).all() and counts.min() >= 0
    assert fit_of(counts, stats.poisson(mean)) > 1e-3
    assert mean < 5 or fit_of(counts, stats.poisson(1.02 * mean)) < 1e-9


@pytest.mark.slow_after(len(MEANS))
@pytest.mark.parametrize("mean", MEANS)
@pytest.mark.parametrize("chance", [1e-6, 0.1, 0.5, 0.93])
def test_binomial_numbers_match_scipy(mean, chance):
    trials = np.ceil(mean / chance)
    counts = draws("binomial", trials, mean / trials)
    assert (counts % 1 == 0).all() and counts.min() >= 0 and counts.max() <= trials
    assert fit_of(counts, stats.binom(trials, mean / trials)) > 1e-4
    assert mean < 5 or fit_of(counts, stats.binom(trials, 1.02 * mean / trials)) < 1e-9


@pytest.mark.slow
def test_a_tiny_mean_gives_one_just_where_its_uniform_number_says():
    """No sample could show 2% of a mean of 1e-6. So the mean is put either side of a run's own number."""
    seeds = np.random.default_rng(2).integers(0, 2**52, (3, 2_000_000))
    inputs = {word.value: words.astype(float) for word, words in zip(SEEDS, seeds, strict=True)}
    drawn = kernel()({"a": 3e-6, "b": 0.0, **inputs}, seeds.shape[1])["poisson"][0]
    assert drawn.any()
    for words in seeds.T[drawn > 0]:
        reference = np.random.SFC64()
        reference.state = reference.state | {"state": {"state": np.append(words, 1).astype(np.uint64)}}
        mean = -np.log(((reference.random_raw(16)[15] >> 12) + 0.5) / 2**52)
        own = {word.value: float(value) for word, value in zip(SEEDS, words, strict=True)}
        means = mean * np.array([1 - 1e-6, 1 + 1e-6])
        assert kernel()({"a": means, "b": 0.0, **own}, 2)["poisson"][0].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(("trials", "chance"), [(128, 0.5), (650, 0.1), (1e15, 7e-14), (1e4, 0.3)])
def test_rejection_is_right_in_a_large_sample(trials, chance):
    assert fit_of(draws("binomial", trials, chance, 3_000_000), stats.binom(trials, chance), 2000) > 1e-3


def test_the_edges_of_a_binomial_are_certain():
    assert draws("binomial", 7.0, 1.0, 50).tolist() == [7] * 50
    assert not draws("binomial", 7.0, 0.0, 50).any() and not draws("binomial", 0.0, 0.5, 50).any()
