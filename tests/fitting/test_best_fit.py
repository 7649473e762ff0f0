"""The best fit, its errors and its profiles, against SciPy on closed-form solutions."""

import numpy as np
import pytest
import xarray as xr
from fitting.outbreaks import COUNTS, DECAY, TIMES, decay_study
from matplotlib.figure import Figure
from scipy import optimize, stats
from support import ROOT

import sweep
from sweep.cli import main
from sweep.fitting.optimiser import by_differences, curvature, maximise
from sweep.plot.choice import draw

RANGES = {"rate": {"from": 0.05, "to": 2, "scale": "log"}, "y": {"from": 10, "to": 300}}


def poisson(rate, y):
    return stats.poisson.logpmf(COUNTS, y * np.exp(-rate * TIMES)).sum()


def profile_of_rate(rate):
    return poisson(rate, COUNTS.sum() / np.exp(-rate * TIMES).sum())


def test_the_best_point_its_errors_and_its_profile_are_those_of_the_closed_form():
    fit = decay_study(vary=RANGES).best_fit(profile=True)
    report, rate = fit.attrs["fit"], fit.attrs["fit"]["parameters"]["rate"]
    best = optimize.minimize_scalar(lambda rate: -profile_of_rate(rate), (0.2, 0.4), tol=1e-12)
    assert fit.sizes["sample"] == 1 and fit["rate"].item() == rate["best"] == pytest.approx(best.x, rel=1e-4)
    assert fit["log_likelihood"].item() == pytest.approx(-best.fun, abs=1e-3)
    assert report["reached"] == report["starts"] == 64 and not report["doubts"] + report["undetermined"]
    means = fit["y"].item() * np.exp(-best.x * TIMES)
    slopes = np.array([-TIMES * means, means / fit["y"].item()])
    errors = np.sqrt(np.diag(np.linalg.inv(slopes / means @ slopes.T)))
    assert [one["standard_error"] for one in report["parameters"].values()] == pytest.approx(errors, rel=1e-3)
    cut = -best.fun - stats.chi2(1).ppf(0.95) / 2
    ends = [optimize.brentq(lambda rate: profile_of_rate(rate) - cut, best.x, far) for far in (0.1, 1)]
    assert [rate["low"], rate["high"]] == pytest.approx(ends, abs=0.01 * errors[0])
    held, heights = draw(Figure, fit, "profiles", of="rate").axes[0].lines[1].get_xydata()[:5].T
    assert heights == pytest.approx([profile_of_rate(one) + best.fun for one in held], abs=1e-3)
    residuals = draw(Figure, fit, "residuals").axes[0].lines[1].get_ydata()
    assert residuals == pytest.approx((COUNTS - means) / np.sqrt(means), rel=0.08, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_normal_series_without_sd_is_fitted_by_least_squares(unit):
    series = {"distribution": "normal", "values": unit * COUNTS, "mean": f"{unit}*y"}
    report = decay_study(series, vary=RANGES).best_fit().attrs["fit"]
    best, covariance = optimize.curve_fit(lambda t, rate, y: y * np.exp(-rate * t), TIMES, COUNTS, (0.3, 100))
    found = [report["parameters"][name] for name in RANGES]
    assert [one["best"] for one in found] == pytest.approx(best, rel=1e-4)
    # curve_fit leaves the residuals' own curvature out of its Hessian.
    assert [one["standard_error"] for one in found] == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.02)
    squares = np.square(COUNTS - best[1] * np.exp(-best[0] * TIMES)).sum()
    assert report["sum_of_squares"] == pytest.approx(unit**2 * squares, rel=1e-4)


@pytest.mark.slow
def test_a_product_and_an_idle_name_are_told_from_one_that_the_data_determine():
    ranges = RANGES | {"share": {"from": 0.5, "to": 2}, "phase": {"from": 0, "to": 1}}
    with pytest.warns(sweep.SweepWarning) as caught:
        fit = decay_study({"mean": "share*y"}, vary=ranges).best_fit(profile=True)
    said, report = "\n".join(str(one.message) for one in caught), fit.attrs["fit"]
    assert "cannot tell share and y apart" in said and "do not determine phase" in said
    (ridge,) = [one for one in report["undetermined"] if "y" in one]
    assert ridge["share"] / ridge["y"] == pytest.approx(-fit["share"].item() / fit["y"].item(), rel=0.01)
    alone = decay_study(vary=RANGES).best_fit(profile=True).attrs["fit"]["parameters"]["rate"]
    for key in ("best", "standard_error", "low", "high"):
        assert report["parameters"]["rate"][key] == pytest.approx(alone[key], rel=0.01)
    share = report["parameters"]["share"]
    assert share["standard_error"] is share["low"] is share["high"] is None


@pytest.mark.slow
def test_a_maximum_on_a_bound_and_a_rival_maximum_are_named():
    with pytest.warns(sweep.SweepWarning, match="rate is at its lower bound, 0.33"):
        fit = decay_study(vary=RANGES | {"rate": {"from": 0.33, "to": 2}}).best_fit(profile=True)
    assert fit["rate"].item() == 0.33 and fit.attrs["fit"]["parameters"]["rate"]["low"] is None
    assert fit.attrs["fit"]["best_log_likelihood"] == pytest.approx(profile_of_rate(0.33), abs=1e-5)
    with pytest.warns(sweep.SweepWarning, match="Another maximum .* values of phase"):
        ranges = {"rate": RANGES["rate"], "phase": {"from": -2, "to": 2}}
        decay_study({"mean": "phase^2*y"}, vary=ranges).best_fit()


@pytest.mark.slow
def test_the_command_stores_a_best_fit_that_other_commands_take(tmp_path, capsys):
    study, store = ROOT / "examples/school_influenza.toml", tmp_path / "best.zarr"
    assert main(["fit", study, "-o", store, "--profile"]) != 0
    assert main(["fit", study, "-o", store, "--best", "--profile"]) == 0
    assert "starts reached the best value" in capsys.readouterr().out
    assert main(["info", store]) == main(["verify", store]) == 0
    assert main(["export", store, "-o", tmp_path / "best.nc"]) == 0
    for kind in ("fit", "residuals", "profiles"):
        assert main(["plot", store, "--kind", kind, "-o", tmp_path / f"{kind}.png"]) == 0
    xr.testing.assert_equal(
        sweep.open(store).load(), sweep.Study.load(study).best_fit(workers=3, profile=True)
    )
    with pytest.raises(sweep.InputError, match="another kind of result"):
        sweep.Study.load(study).fit(store)
    with pytest.raises(sweep.InputError, match="has no posterior"):
        sweep.posterior(store)


@pytest.mark.slow
def test_a_best_fit_is_the_table_of_a_later_study():
    fit = decay_study(vary=RANGES).best_fit()
    later = sweep.Study(DECAY, table=fit, record="final", solver={"t_end": 2}).run()
    assert later["final"].item() == pytest.approx(fit["y"].item() * np.exp(-2 * fit["rate"].item()), rel=1e-4)


def test_every_start_climbs_a_curved_valley_and_finds_its_curvature():
    def objective(points):
        return -optimize.rosen(points), -optimize.rosen_der(points)

    starts = np.random.default_rng(0).uniform(0, 2, (10, 16))
    found = maximise(objective, starts, 1e-10)
    assert found.converged.all() and np.abs(found.points - 1).max() < 1e-4
    values, _ = curvature(by_differences(lambda points: objective(points)[0]), np.ones(10), np.eye(10))
    assert values == pytest.approx(np.linalg.eigvalsh(optimize.rosen_hess(np.ones(10))), rel=1e-4)


def test_a_dear_start_waits_its_turn_and_still_ends_at_its_maximum():
    """Each start climbs a curved valley, and the last lies in a copy of it that costs 20 times as much."""
    calls = []

    def objective(points):
        calls.append(is_far := points[0] > 50)
        near = points - 100 * is_far
        values, gradients = -optimize.rosen(near), -np.transpose([optimize.rosen_der(x) for x in near.T])
        return values + is_far, gradients

    starts = np.random.default_rng(0).uniform(-1.5, -0.5, (2, 9)) + 100 * (np.arange(9) == 8)
    ends = maximise(objective, starts, 1e-10, effort=lambda: np.where(calls[-1], 20.0, 1.0))
    assert sum(is_far.any() for is_far in calls[:30]) <= 5
    assert ends.converged.all()
    np.testing.assert_allclose(ends.points - 100 * (np.arange(9) == 8), 1, atol=1e-3)
