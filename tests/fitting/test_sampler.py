"""The sampler and its checks, on likelihoods whose posteriors are known in closed form."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

from benchmarks import posterior_trust
from benchmarks.posterior_trust import Formula
from sweep.design.distributions import Distribution
from sweep.fitting import checkpoint
from sweep.fitting.centring import random_effects
from sweep.fitting.likelihood import Flagged
from sweep.fitting.modes import find_modes
from sweep.fitting.population import log_normal, together
from sweep.fitting.posterior import Posterior, crowded_end, effective_size, r_hat
from sweep.fitting.sampler import Sampler, SamplerState
from sweep.fitting.scouts import finds_more, scouts_of
from sweep.fitting.settings import FitSettings
from sweep.fitting.straightening import Straightening, flat_priors
from sweep.fitting.tempering import NoSupport
from sweep.fitting.thinning import balanced
from sweep.fitting.transport import fit_map


def normal_priors(count):
    """Priors under which the values are the sampler's own normal scores."""
    return {f"x{number}": Distribution("normal", (0.0, 1.0)) for number in range(count)}


def fitted(log_likelihood, count, **settings):
    return Sampler(Formula(log_likelihood, 3.0), normal_priors(count), FitSettings(**settings)).run()


def gaussian(centre, covariance):
    density = stats.multivariate_normal(centre, covariance)
    return lambda scores: np.atleast_1d(density.logpdf(scores.T))


def test_a_narrow_ridge_in_eight_dimensions():
    centre, covariance = np.full(8, 0.5), 1e-3 * (0.999 + 0.001 * np.eye(8))
    posterior = fitted(gaussian(centre, covariance), 8)
    draws = np.array(list(posterior.draws.values()))
    exact = np.linalg.inv(np.linalg.inv(covariance) + np.eye(8))
    offsets = draws - (exact @ np.linalg.solve(covariance, centre))[:, None]
    whitened = np.linalg.solve(np.linalg.cholesky(exact), offsets)
    assert np.abs(whitened.mean(axis=1)).max() < 0.1
    assert np.abs(np.cov(whitened) - np.eye(8)).max() < 0.1
    log_evidence, error = posterior.log_evidence
    assert log_evidence == pytest.approx(gaussian(centre, covariance + np.eye(8))(np.zeros((8, 1))), abs=0.3)
    assert 0 < error < 0.3 and posterior.doubts == []


@pytest.mark.slow
def test_a_mode_that_is_a_hundredth_of_the_volume_keeps_its_weight():
    narrow, wide = gaussian(np.ones(4), 1e-4 * np.eye(4)), gaussian(-np.ones(4), 9e-4 * np.eye(4))
    posterior = fitted(lambda z: np.logaddexp(narrow(z) + math.log(0.3), wide(z) + math.log(0.7)), 4)
    assert np.mean(posterior.draws["x0"] > 0) == pytest.approx(0.3, abs=0.04)
    assert posterior.log_evidence[0] == pytest.approx(-2 - 2 * math.log(2 * math.pi), abs=0.2)


def test_impossible_points_count_against_the_evidence():
    posterior = fitted(lambda scores: np.where(scores[0] > 2, 0.0, -np.inf), 2)
    assert posterior.log_evidence[0] == pytest.approx(stats.norm.logsf(2), abs=0.1)
    assert stats.kstest(posterior.draws["x0"], stats.truncnorm(2, np.inf).cdf).statistic < 0.04
    assert [one.informed for one in posterior.estimates.values()] == [True, False]


@pytest.mark.parametrize(("value", "words"), [(-np.inf, "mean is 0"), (np.nan, "could not be computed")])
def test_data_that_are_never_possible_are_refused(value, words):
    with pytest.raises(NoSupport, match=words):
        fitted(lambda scores: np.full(scores.shape[1], value), 1, draws=64)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("count", [2, 5])
def test_going_on_from_any_step_gives_the_same_draws(count, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    log_likelihood = gaussian(np.ones(count), 1e-2 * np.eye(count))
    sampler = Sampler(Formula(log_likelihood, 3.0), normal_priors(count), FitSettings(draws=101, seed=7))
    store, state, saved = (
        checkpoint.Checkpoint(tmp_path, {"kind": "fit"}, {}, "data_value", overwrite=False),
        SamplerState(),
        [],
    )
    for _ in sampler.steps(state):
        store.save(state, Flagged())
        saved.append(store.load()[0])
    whole = sampler.posterior(state).draws["x1"]
    assert len(saved) > 3 and len(whole) == 101 and saved[-1].populations[0].power == 1
    for state in saved:
        list(sampler.steps(state))
        assert np.array_equal(sampler.posterior(state).draws["x1"], whole)
    assert not np.array_equal(fitted(log_likelihood, count, draws=101, seed=8).draws["x1"], whole)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("family", ["funnel", "two_modes", "random_effects"])
def test_awkward_posteriors_are_those_of_quadrature(family, gradient):
    case = getattr(posterior_trust, family)(np.random.default_rng(1), 6)
    posterior = posterior_trust.fitted(case, 6, 0, gradient=gradient)
    assert posterior_trust.is_right(*posterior_trust.errors(case, posterior)) and not posterior.doubts


@pytest.mark.slow
def test_scouts_find_the_end_of_a_ridge_at_which_every_run_stops_short():
    case = posterior_trust.bounds(random := np.random.default_rng(70), 6)
    sampler = Sampler(
        Formula(case.log_likelihood, 3.0), normal_priors(6), FitSettings(seed=random.integers(9))
    )
    posterior = sampler.run()
    assert posterior_trust.is_right(*posterior_trust.errors(case, posterior)) and not posterior.doubts
    scores = np.hstack([one.scores for one in posterior.populations])
    for kept, is_lost in ((1, False), (0.96, True)):
        some = scores[:, scores[0] <= np.quantile(scores[0], kept)]
        (upper,) = [
            one for one in scouts_of(some, case.log_likelihood(some), fit_map) if one.fence[:2] == [0, 1]
        ]
        assert together([finds_more(upper, some, fit_map, 3.0, random)], sampler.likelihood) == [is_lost]


@pytest.mark.parametrize("flat", [{}, {0: Straightening(2.0)}])
def test_a_map_is_inverted_and_differentiated_exactly(flat):
    random = np.random.default_rng(0)
    case = posterior_trust.random_effects(random, 5)
    effects = random_effects(case.log_likelihood, case.priors, random.normal(0, 0.5, (5, 4)))
    assert [(one.rows, one.scale_row, one.power) for one in effects] == [((1, 2, 3, 4), 0, 1)]
    points = 0.2 * random.standard_normal((5, 2000))
    points[2] = points[1] ** 2 + points[1] * points[3] + 0.1 * points[2] * np.exp(3 * points[0])
    points[1:] = (1 + points[1:]) * np.exp(-effects[0].log_scale(points))
    shape, latent = fit_map(points, effects, flat), random.standard_normal((5, 20))
    assert shape.effects and shape.monomials and shape.log_deviation_slopes.any()
    assert [one.weight > 0 for one in shape.flat.values()] == [True] * len(flat)
    scores, pull_back = shape.scores(latent)
    np.testing.assert_allclose(shape.latent(scores)[0], latent, atol=1e-9)
    steps = 1e-6 * np.eye(5)[:, :, None]
    jacobians = np.array([shape.scores(latent + step)[0] - shape.scores(latent - step)[0] for step in steps])
    log_jacobians = np.linalg.slogdet(jacobians.T / 2e-6)[1]
    np.testing.assert_allclose(shape.latent(scores)[1], log_normal(latent) - log_jacobians, atol=1e-5)

    def log_density(latent):
        scores = shape.scores(latent)[0]
        return log_normal(scores) + log_normal(latent) - shape.latent(scores)[1]

    np.testing.assert_allclose(
        pull_back(-scores), Formula(log_density).gradient(latent), rtol=1e-4, atol=1e-5
    )


def test_a_map_from_the_middle_of_a_ridge_follows_it_to_the_bounds():
    prior, random = Distribution("uniform", (0.5, 2.0)), np.random.default_rng(0)
    first = random.uniform(0.52, 1.9, 4000)
    values = np.array([first, np.exp(1e-3 * random.standard_normal(4000)) / first])  # their product is known
    scores, is_middle = stats.norm.ppf((values - 0.5) / 1.5), np.abs(np.log(first)) < 0.3
    shape = fit_map(scores[:, is_middle], flat=flat_priors({"a": prior, "b": prior}))
    across = shape.latent(scores[:, np.abs(np.log(first)) < 0.5])[0][1]
    assert np.abs(across).max() < 6 and across.std() == pytest.approx(1, abs=0.15)


def test_draws_that_press_against_a_bound_stay_scores():
    scores = stats.norm.ppf(np.random.default_rng(0).exponential(0.003, (1, 2000)))
    assert fit_map(scores, flat=flat_priors({"a": Distribution("uniform", (0.0, 1.0))})).flat[0].weight == 0


def test_a_tail_that_every_run_leaves_stuck_or_spreading_is_doubted():
    good = fitted(gaussian([0], [[1]]), 1)
    assert good.doubts == []
    for unmoved in (
        lambda x: np.where(x > 1.2, x, np.roll(x, 7).clip(max=1.2)),
        lambda x: np.roll(x, 7).clip(max=1),
    ):
        runs = [dataclasses.replace(one, unmoved=unmoved(one.scores)) for one in good.populations]
        (doubt,) = dataclasses.replace(good, populations=runs).doubts
        assert "stop short in the upper tail of x0:" in doubt


def test_runs_that_end_in_different_modes_are_doubted():
    sides = [fitted(gaussian([side], [[1e-2]]), 1, draws=64).populations for side in (-1, 1)]
    posterior = Posterior(normal_priors(1), FitSettings(draws=2048), [*sides[0][:3], sides[1][0]])
    assert "disagree, by R-hat, on x0" in posterior.doubts[0]
    assert posterior.estimates["x0"].effective_size < 20


def test_the_checks_see_copies_and_a_difference_in_spread():
    random = np.random.default_rng(0)
    draws, families = random.standard_normal((4, 1000)), np.tile(np.arange(1000), (4, 1))
    assert effective_size(draws, families) > 3800 and r_hat(draws) < 1.005
    assert effective_size(draws[:, :100].repeat(10, axis=1), families // 10) == pytest.approx(400, rel=0.05)
    assert r_hat(draws * np.array([[1], [1], [1], [2]])) > 1.02


@pytest.mark.parametrize(
    ("fractions", "end"),
    [
        (stats.expon(scale=0.02), "lower"),
        (stats.beta(30, 1), "upper"),
        (stats.halfnorm(scale=0.1), "lower"),
        (stats.norm(0.02, 0.003), ""),
        (stats.uniform(), ""),
        (stats.loguniform(0.01, 1), ""),  # a product is known, and the other factor's bound cuts the ridge
    ],
)
def test_draws_that_press_against_a_bound_are_told_from_those_near_it(fractions, end):
    assert crowded_end(stats.norm.ppf(fractions.rvs(4000, random_state=0))) == end


@pytest.mark.parametrize(("centre", "width", "end"), [(1.5, 0.6, ""), (4, 0.01, "upper"), (-4, 0.6, "lower")])
def test_draws_from_a_prior_with_no_bound_are_named_only_far_out(centre, width, end):
    scores = np.random.default_rng(0).normal(centre, width, 4000)
    assert crowded_end(scores, (-np.inf, np.inf)) == end


def test_balanced_picks_have_the_quantiles_of_all_the_visits_and_favour_none():
    random = np.random.default_rng(0)
    visits = random.standard_exponential((4, 10, 2000))
    picks, levels = balanced(visits, random), np.array([0.025, 0.5, 0.975])
    shares = (picks[..., None] < np.quantile(visits, levels, axis=(0, 2)).T[:, None]).mean(axis=1)
    # Picks at random would be out by 0.87 of these standard errors, and by about 2 at worst.
    assert np.abs((shares - levels) / np.sqrt(levels * (1 - levels) / 2000)).max() < 0.7
    is_picked = (visits == picks).all(axis=1)
    assert (is_picked.sum(axis=0) == 1).all() and np.abs(is_picked.mean(axis=1) - 0.25).max() < 0.04


@pytest.mark.slow
def test_starts_that_stall_on_a_curved_ridge_make_one_mode():
    def log_likelihood(x):
        roughness = 1e-4 * np.sin(1e7 * x.sum(axis=0))  # as from an integration's changing steps
        return smooth(x) + roughness

    def smooth(x):
        return -np.square((x[0] - np.sin(x[1:]).sum(axis=0) - 0.3 * x[1] ** 2) / 1e-3) / 2

    class Rough(Formula):
        def with_gradient(self, scores):
            return self(scores), Formula(smooth).gradient(scores)

    found = find_modes(Rough(log_likelihood, 3.0), [], 8, 12, np.random.default_rng(0))
    assert len(found) == 1 and np.abs(found[0].point).max() < 0.1
