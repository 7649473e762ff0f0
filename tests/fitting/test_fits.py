"""Whole fits: against quadrature, through stores and workers, and on to later studies and figures."""

import itertools
import re
import warnings

import distributed
import numpy as np
import pytest
import xarray as xr
from fitting.outbreaks import COUNTS, DECAY, TIMES, decay_study
from matplotlib.figure import Figure
from scipy import stats
from support import ROOT

import sweep
from sweep.cli import main
from sweep.fitting import checkpoint, likelihood, progress
from sweep.plot.choice import draw
from sweep.study.summary import summarise

PRIORS = {
    "rate": {"from": 0.05, "to": 2, "scale": "log"},
    "y": {"distribution": "normal", "mean": 90, "sd": 20, "min": 0},
}
SMALL = {"draws": 256}


def check_against_quadrature(fit, grids, log_posterior):
    """`log_posterior` is the log of the prior's density times the likelihood, on the even `grids`."""
    weights = np.exp(log_posterior)
    cell = np.prod([np.ptp(grid) / (len(weights) - 1) for grid in grids.values()])
    assert fit.attrs["log_evidence"] == pytest.approx(np.log(weights.sum() * cell), abs=0.2)
    for name, grid in grids.items():
        mean = np.average(grid, weights=weights)
        deviation = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
        assert float(fit[name].mean()) == pytest.approx(mean, abs=0.1 * deviation)
        assert float(fit[name].std()) == pytest.approx(deviation, rel=0.1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.zarr"
    with warnings.catch_warnings(action="error", category=sweep.SweepWarning):
        decay_study(vary=PRIORS).fit(path)
    return path


def test_a_correlated_posterior_is_that_of_quadrature(store):
    rate, y = np.meshgrid(np.linspace(0.1, 0.6, 400), np.linspace(40, 180, 400))
    terms = stats.poisson.logpmf(COUNTS, y[..., None] * np.exp(-rate[..., None] * TIMES)).sum(axis=-1)
    prior = stats.loguniform(0.05, 2).logpdf(rate) + stats.truncnorm(-4.5, np.inf, 90, 20).logpdf(y)
    check_against_quadrature(sweep.open(store), {"rate": rate, "y": y}, terms + prior)


def test_two_modes_of_unequal_weight_are_those_of_quadrature():
    priors = {"rate": {"from": 0.05, "to": 1}, "phase": {"distribution": "normal", "mean": 0.5, "sd": 1}}
    fit = decay_study({"mean": "phase^2*y"}, vary=priors).fit()
    rate, phase = np.meshgrid(np.linspace(0.1, 0.6, 600), np.linspace(-1.6, 1.6, 600))
    means = 100 * phase[..., None] ** 2 * np.exp(-rate[..., None] * TIMES)
    terms = stats.poisson.logpmf(COUNTS, means).sum(axis=-1) + stats.norm(0.5, 1).logpdf(phase) - np.log(0.95)
    check_against_quadrature(fit, {"rate": rate, "phase": phase}, terms)
    assert 0.2 < float((fit["phase"] < 0).mean()) < 0.35


def test_the_summary_and_the_predictions_describe_the_draws(store):
    fit = sweep.open(store).load()
    low, median, high = np.quantile(fit["rate"], [0.025, 0.5, 0.975])
    assert f"{median:.4g}" in (row := summarise(fit).splitlines()[2]) and f"{low:.4g} to {high:.4g}" in row
    means = fit["y"].values[:, None] * np.exp(-fit["rate"].values[:, None] * TIMES)
    np.testing.assert_allclose(fit["data_mean"], np.quantile(means, fit["quantile"], axis=0).T, rtol=0.02)
    below = stats.poisson.cdf(fit["data_predicted"].sel(quantile=0.75).values, means).mean(axis=0)
    assert (below > 0.72).all() and (below < 0.87).all()
    assert fit["data_value"].values.tolist() == COUNTS.tolist()
    draws = sweep.posterior(store)
    assert np.array_equal(draws["rate"].sel(chain=2), fit["rate"][fit["chain"].values == 2])


@pytest.mark.slow
def test_the_draws_are_the_same_on_threads_and_on_a_cluster(monkeypatch):
    study = decay_study(vary=PRIORS, fit=SMALL)
    alone = study.fit(workers=1)
    monkeypatch.setattr(likelihood, "_SHORTEST_TASK", 1e-9)
    xr.testing.assert_identical(study.fit(workers=3), alone)
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
        xr.testing.assert_identical(study.fit(client=cluster), alone)


def test_a_stopped_fit_goes_on_from_its_last_temperature(tmp_path, monkeypatch):
    study, calls, stop_at = decay_study(vary=PRIORS, fit=SMALL), itertools.count(1), [0]
    evaluate = likelihood.PooledLikelihood.__call__

    def counted(self, scores):
        if next(calls) == stop_at[0]:
            raise KeyboardInterrupt
        return evaluate(self, scores)

    monkeypatch.setattr(likelihood.PooledLikelihood, "__call__", counted)
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    whole, needed = study.fit(), next(calls) - 1
    stop_at[0] = 2 * needed
    with pytest.raises(KeyboardInterrupt):
        study.fit(tmp_path / "fit.zarr")
    with pytest.raises(sweep.InputError, match="unfinished"):
        sweep.open(tmp_path / "fit.zarr")
    with pytest.raises(sweep.InputError, match="fit.seed was 0 and is now 1"):
        decay_study(vary=PRIORS, fit=SMALL | {"seed": 1}).fit(tmp_path / "fit.zarr")
    resumed = study.fit(tmp_path / "fit.zarr")
    assert 0 < (after := next(calls)) - stop_at[0] - 1 < needed
    xr.testing.assert_equal(resumed, whole)
    assert resumed.attrs["fit"] == whole.attrs["fit"]
    xr.testing.assert_equal(study.fit(tmp_path / "fit.zarr"), whole)
    assert next(calls) == after + 1 and main(["verify", tmp_path / "fit.zarr"]) == 0


def test_a_fit_and_a_sweep_do_not_take_each_others_stores(store, tmp_path):
    grid = decay_study(vary={"rate": [0.1]})
    grid.run(tmp_path / "grid.zarr")
    with pytest.raises(sweep.InputError, match="another kind of result"):
        decay_study(vary=PRIORS).fit(tmp_path / "grid.zarr")
    with pytest.raises(sweep.InputError, match="--overwrite"):
        grid.run(store)
    with pytest.raises(sweep.InputError, match="not the result of a fit"):
        sweep.Study(DECAY, table=tmp_path / "grid.zarr", solver={"t_end": 1})


def warnings_of(study):
    with pytest.warns(sweep.SweepWarning) as caught:
        fit = study.fit()
    return fit, "\n".join(str(one.message) for one in caught)


def test_idle_crowded_and_failing_parameters_are_named():
    priors = {"rate": {"from": 0.4, "to": 2}, "phase": {"from": 0, "to": 1}, "share": {"from": -1, "to": 5}}
    fit, said = warnings_of(decay_study({"mean": "share*y"}, vary=priors))
    assert "The data say little about phase" in said and "rate piles up at its lower bound, 0.4" in said
    assert fit.attrs["fit"]["flagged"]["negative"] > 500 and "They lie at share -" in said
    assert "caution" in summarise(fit)


@pytest.mark.slow
def test_failures_beside_the_posterior_put_it_in_doubt():
    _, said = warnings_of(decay_study({"mean": "share*y"}, vary=PRIORS, set={"share": "1 - 2*(rate > 0.3)"}))
    assert "part of the posterior may be cut off" in said


def test_a_model_that_cannot_give_the_data_is_doubted_here_and_in_later_studies():
    fit, said = warnings_of(
        decay_study({"values": COUNTS[[0, 7, 1, 6, 2, 5, 3, 4]] * 5}, vary=PRIORS, fit=SMALL)
    )
    assert "does not explain the data" in said and "DOUBT" in summarise(fit)
    with pytest.warns(sweep.SweepWarning, match="The fit that gives these points is in doubt"):
        sweep.Study(DECAY, table=fit, record="final", solver={"t_end": 2}).run()


def test_a_fit_is_the_table_of_a_later_study():
    fit = decay_study(
        {"mean": "share*y"}, vary={"rate": PRIORS["rate"], "share": {"from": 0.5, "to": 2}}
    ).fit()
    later = sweep.Study(DECAY, table=fit, record="final", solver={"t_end": 2}).run()
    assert later.attrs["varied"] == ["rate"]
    np.testing.assert_allclose(later["final"][:, 0], 100 * np.exp(-2 * fit["rate"].values), rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"vary": None}, "nothing to fit"),
        ({"vary": {"rate": [0.1, 0.2]}}, "no prior"),
        ({"data": None, "record": "final"}, "needs data"),
        ({"cross": {"phase": [0, 1]}, "design": {"kind": "lhs", "n": 4}}, "cannot be crossed"),
        ({"fit": {"draws": 3}}, "out of range"),
        ({"fit": {"chains": 3}}, "Unknown key"),
    ],
)
def test_what_a_fit_cannot_honour_is_refused(settings, words):
    with pytest.raises(sweep.InputError, match=words):
        decay_study(**{"vary": PRIORS} | settings).fit()


def test_the_figures_show_the_data_the_bands_and_the_priors(store):
    fit = sweep.open(store)
    (ax,) = draw(Figure, fit, None).axes
    assert ax.lines[1].get_xydata().tolist() == np.transpose([TIMES, COUNTS]).tolist()
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == float(fit["data_predicted"].max())
    rate, _, y = draw(Figure, fit, "pairs").axes
    shares, edges, _ = y.patches[1].get_data()
    np.testing.assert_allclose(shares, np.diff(stats.truncnorm(-4.5, np.inf, 90, 20).cdf(edges)), rtol=1e-9)
    assert rate.get_xscale() == "log"
    with pytest.raises(sweep.InputError, match="Did you mean 'rate'"):
        draw(Figure, fit, "pairs", of="rat")


def test_the_command_fits_the_school_example_as_emcee_does(tmp_path, capsys):
    assert main(["fit", ROOT / "examples/school_influenza.toml", "-o", tmp_path / "school.zarr"]) == 0
    assert "DOUBT" not in capsys.readouterr().out
    fit = sweep.open(tmp_path / "school.zarr")
    ours = np.array([fit["beta"], fit["gamma"], np.log(fit["k"])])
    # From 96,000 draws of emcee on odeint, by benchmarks/peers/with_emcee.py.
    means, deviations = np.array([1.734, 0.543, 2.209]), np.array([0.0502, 0.0449, 0.5739])
    assert (np.abs(ours.mean(axis=1) - means) < 0.1 * deviations).all()
    np.testing.assert_allclose(ours.std(axis=1), deviations, rtol=0.1)


CASES = ROOT / "tests/fitting/cases"


@pytest.mark.slow
def test_a_random_effect_keeps_the_upper_tail_of_its_scale():
    fit = sweep.Study.load(CASES / "random_effects.toml").fit()
    # By quadrature of y ~ normal(0, hypot(tau, 0.03)).
    assert float(fit["tau"].quantile(0.975)) == pytest.approx(1.765, abs=0.1)
    assert fit.attrs["log_evidence"] == pytest.approx(-13.37, abs=0.1) and not fit.attrs["fit"]["doubts"]


@pytest.mark.slow
def test_running_totals_that_are_fitted_as_they_stand_get_a_caution():
    fit, _ = warnings_of(sweep.Study.load(CASES / "cumulative.toml"))
    assert any("cumulative = true" in one for one in fit.attrs["fit"]["cautions"])


@pytest.mark.slow
def test_counts_with_no_noise_converge_with_their_size_at_its_bound():
    fit, said = warnings_of(sweep.Study.load(CASES / "smooth_counts.toml"))
    assert not fit.attrs["fit"]["doubts"] and "k piles up at its upper bound" in said


@pytest.mark.slow
def test_a_fit_by_gradients_is_the_same_on_any_workers(monkeypatch):
    more = {name: {"from": 0.5, "to": 2} for name in ("a", "b", "c")}
    study = decay_study({"mean": "a*y + b*t + c"}, vary=PRIORS | more, fit=SMALL)
    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        alone = study.fit(workers=1)
        monkeypatch.setattr(likelihood, "_SHORTEST_TASK", 1e-9)
        xr.testing.assert_identical(study.fit(workers=3), alone)
        with distributed.LocalCluster(host="127.0.0.1", protocol="tcp", **options) as cluster:
            xr.testing.assert_identical(study.fit(client=cluster), alone)


def test_progress_reaches_the_log_and_describes_a_stopped_fit(tmp_path, monkeypatch, capsys, caplog):
    def stop_at_a_temperature(self, state, flagged):
        if state.populations[0].level == 2:
            raise KeyboardInterrupt

    for name in ("_QUIET", "_BETWEEN_LINES"):
        monkeypatch.setattr(progress, name, 0)
    study, store = decay_study(vary=PRIORS, fit=SMALL), tmp_path / "fit.zarr"
    with monkeypatch.context() as patch, caplog.at_level("INFO", "sweep"), pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", stop_at_a_temperature)
        study.fit(store, progress=True)
    line = r"tempering from the priors, at the power .*; best log-likelihood -2\d.*, about \d+ \w+ left"
    assert re.search(line, capsys.readouterr().err) and re.search(line, caplog.text)
    assert main(["info", store]) == 0
    assert re.search(f"(?s)decay: an unfinished fit.*{line}", capsys.readouterr().out)
