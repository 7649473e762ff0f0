"""Summaries, indices, thresholds, figures and stores of stochastic results."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import optimize, stats
from stochastic_models import LARGE, SIR, chain, final_sizes, run

import sweep
from sweep.cli import main
from sweep.policy.noisy_search import Excess, ThresholdKind, noisy_zeros

# A Poisson count with the mean a + b: its variance by chance is that mean.
ARRIVALS = {"flows": ["-> X: a + b"], "parameters": {"a": 1, "b": 1}, "initial": {"X": 0}}
RANGES = {"a": {"from": 0, "to": 12}, "b": {"from": 0, "to": 6}}


def test_a_summary_keeps_chance_apart_from_the_parameters():
    result = run(ARRIVALS, 10, 1, vary=RANGES, design={"kind": "random", "n": 4000})
    assert result["final"].dims == ("sample", "replicate", "state") and result["a"].dims == ("sample",)
    summary, counts = sweep.summarise(result, "final.X"), result["final"].values[..., 0]
    assert summary["chance_sd"] == pytest.approx(3, rel=0.02)
    assert summary["parameter_sd"] == pytest.approx(np.sqrt(15), rel=0.03)
    assert summary["chance_share"] == pytest.approx(9 / 24, abs=0.02)
    assert summary["standard_error"] == pytest.approx(stats.sem(counts.mean(axis=1)))
    assert summary["chance_error"] == pytest.approx(3 / 200, rel=0.02)
    np.testing.assert_allclose(summary["quantiles"], np.quantile(counts, [0.025, 0.5, 0.975]))
    np.testing.assert_allclose(
        summary["mean_quantiles"], np.quantile(counts.mean(axis=1), [0.025, 0.5, 0.975])
    )


@pytest.mark.slow
def test_a_store_in_any_chunks_has_the_same_summary(tmp_path):
    study = {"vary": RANGES, "design": {"kind": "lhs", "n": 7}}
    expected = sweep.summarise(run(ARRIVALS, 50, 1, **study), "final.X")
    for chunk in (16, 120):
        run(ARRIVALS, 50, 1, store=(store := tmp_path / f"{chunk}.zarr"), run={"chunk": chunk}, **study)
        xr.testing.assert_allclose(sweep.summarise(store, "final.X"), expected)


@pytest.mark.slow
def test_the_bounds_on_a_probability_cover_it_and_never_close():
    exact = final_sizes(30, 0.03)[10:].sum()
    result = run(SIR, 200, 1e4, cross={"R": np.arange(400)}, outcomes=LARGE, record=["outcome"])
    summary = sweep.summarise(result, "outcome.large")
    assert 0.92 < ((summary["mean_low"] < exact) & (exact < summary["mean_high"])).mean() < 0.98
    never = sweep.summarise(
        run(SIR, 200, 1e4, set={"S": 5}, outcomes=LARGE, record=["outcome"]), "outcome.large"
    )
    assert never["mean_high"] == pytest.approx(
        stats.binomtest(0, 200).proportion_ci(method="wilson").high, rel=0.02
    )


@pytest.mark.slow
def test_the_mean_given_that_an_outbreak_took_off():
    scenarios = {"few": {"S": 30}, "many": {"S": 50}}
    outcomes = {**LARGE, "cases": "S(0) - final(S)"}
    result = run(
        SIR, 20_000, 1e4, scenario=list(scenarios), scenarios=scenarios, outcomes=outcomes, record=["outcome"]
    )
    summary = sweep.summarise(result, "outcome.cases", select={"outcome.large": 1})
    for name, changes in scenarios.items():
        chances, own = final_sizes(changes["S"], 0.03)[10:], summary.sel(scenario=name)
        assert (
            abs(own["mean"] - np.average(np.arange(10, changes["S"] + 1), weights=chances))
            < 3.5 * own["standard_error"]
        )
        assert own["draws"] == result["outcome"].sel(scenario=name, measure="large").sum()


@pytest.mark.slow
def test_sobol_indices_are_of_the_mean_and_give_the_share_of_chance(tmp_path):
    study = {"vary": RANGES, "design": {"kind": "saltelli", "n": 4096}, "sensitivity": {"of": "final.X"}}
    result = run(ARRIVALS, 3, 1, store=tmp_path / "s.zarr", **study)
    for name in ("sobol_first", "sobol_total"):  # without the correction, the totals would be 0.83 and 0.33
        np.testing.assert_allclose(result[name].values[0], [0.8, 0.2], atol=0.04)
    assert result["sobol_chance_low"] < 9 / 24 < result["sobol_chance_high"]
    assert result["sobol_chance_high"] - result["sobol_chance_low"] < 0.05
    again = sweep.indices(run(ARRIVALS, 3, 1, **study), "final.X")
    np.testing.assert_allclose(again["sobol_total"], result["sobol_total"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "index"),
    [
        ({"vary": RANGES, "design": {"kind": "sobol", "n": 64}}, "prcc"),
        ({"vary": RANGES, "design": {"kind": "morris", "n": 20}}, "morris_mu_star"),
        (
            {"table": pd.DataFrame(np.random.default_rng(0).random((30, 2)) * [12, 6], columns=["a", "b"])},
            "prcc",
        ),
    ],
)
def test_other_designs_and_their_indices_are_of_the_mean(points, index, tmp_path):
    result = run(ARRIVALS, 400, 1, **points)
    np.testing.assert_allclose(result["final"].mean("replicate")[:, 0], result["a"] + result["b"], atol=1)
    first, second = sweep.indices(result, "final.X")[index].values[0]
    assert first > second > 0.5
    sweep.export(result, tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv")
    assert len(table) == result["status"].size and table["replicate"].max() == 399


@pytest.mark.slow
def test_a_threshold_on_a_probability():
    threshold = {"parameter": "beta", "of": "outcome.large", "equals": 0.2, "from": 0.1, "to": 6}
    study = {
        "vary": {"S": [5, 30, 50]},
        "outcomes": LARGE,
        "threshold": threshold,
        "record": ["threshold", "outcome"],
    }
    result = run(SIR, 4000, 1e4, **study)
    assert (result["threshold"].fillna(0).std("replicate") < 1e-12).all()
    result = result.isel(replicate=0)
    assert result["threshold_kind"].values.tolist() == [
        ThresholdKind.ALWAYS_BELOW,
        *[ThresholdKind.CROSSING] * 2,
    ]
    for susceptible in (30, 50):
        exact = optimize.brentq(
            lambda beta, s=susceptible: final_sizes(s, beta / 50)[10:].sum() - 0.2, 0.1, 6
        )
        own = result.sel(S=susceptible)
        assert abs(own["threshold"] - exact) < 3.5 * own["threshold_error"] < 0.1 * exact


def test_the_error_of_a_noisy_zero_is_its_standard_error():
    uniforms = np.random.default_rng(0).random((300, 1000))

    def excess(trial, rows):
        happens = uniforms[rows] < trial[:, None] ** 2
        return Excess(happens.mean(axis=1) - 0.3, happens.std(axis=1) / np.sqrt(1000))

    zeros, errors, kinds = noisy_zeros(excess, np.linspace(0, 1, 9), 300)
    assert (kinds == ThresholdKind.CROSSING).all()
    assert np.std((zeros - np.sqrt(0.3)) / errors) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_the_bias_of_a_step_is_estimated_and_warned_of():
    model = {"flows": ["A -> B: 0.2*A", "B ->: 0.2*B"], "initial": {"A": 10**5, "B": 0}}
    chance = -np.expm1(-0.05)
    exact = 10**5 * (40 * chance * (1 - chance) ** 39 - 2 * np.exp(-2))
    with pytest.warns(sweep.SweepWarning, match=r"dt = 0.25 biases the mean of final\.B"):
        result = sweep.Study(model, solver={"t_end": 10}, stochastic={"replicates": 500, "dt": 0.25}).run()
    assert result.attrs["step_bias"]["bias"] == pytest.approx(exact, rel=0.15)
    small = run(model, 500, 10, set={"A": 50}, stochastic={"method": "binomial", "dt": 2**-6})
    assert not small.attrs["step_bias"]["matters"]


@pytest.mark.slow
def test_the_default_method_is_exact_unless_that_is_slow():
    assert run(SIR, 10, 100, stochastic={"method": "auto"}).attrs["method"] == "exact"
    with pytest.warns(
        sweep.SweepWarning, match="would be slow. These runs are a binomial chain with dt = 0.03125"
    ):
        values = {"S": 10**7, "N": 10**7, "I": 100}
        result = sweep.Study(SIR, set=values, solver={"t_end": 100, "check": False}, stochastic={}).run()
    assert (result.attrs["method"], result.sizes["replicate"]) == ("binomial", 100)


@pytest.mark.slow
def test_a_run_resumes_in_parts_on_a_cluster(tmp_path):
    from distributed import Client

    def study(seed=0):
        options = {
            "solver": {"t_end": 100, "check": False},
            "run": {"chunk": 32},
            "vary": {"beta": [1, 2, 3]},
        }
        return sweep.Study(SIR, stochastic={"replicates": 50, "dt": 0.5, "seed": seed}, **options)

    study().run(store := tmp_path / "s.zarr", part=(1, 2))
    with pytest.raises(sweep.InputError, match="seed"):
        study(1).run(store)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        xr.testing.assert_equal(study().run(store, client=client).compute(), study().run())


@pytest.mark.slow
def test_cost_effectiveness_is_of_each_points_mean():
    scenarios, outcomes = {"none": {}, "act": {"b": 0}}, {"cost": "1 - b", "cases": "final(X)"}
    study = {"vary": {"a": RANGES["a"]}, "design": {"kind": "lhs", "n": 20}, "outcomes": outcomes}
    result = run(ARRIVALS, 500, 1, scenario=list(scenarios), scenarios=scenarios, record=["outcome"], **study)
    table = sweep.cost_effectiveness(
        result, "outcome.cost", "outcome.cases", baseline="none", willingness=[2]
    )
    assert table["averted"].sel(scenario="act") == pytest.approx(1, abs=0.05)
    assert table["acceptability"].sel(scenario="act") == 1 and table["draws"].max() == 20


@pytest.mark.slow
def test_the_figures(tmp_path, capsys):
    study = {
        "outcomes": LARGE,
        "record": ["final", "trajectory", "outcome"],
        "solver": {"times": np.arange(101)},
    }
    one = run(SIR, 200, 100, store=tmp_path / "one.zarr", **study)
    *paths, curve = sweep.plot.figure(one).axes[0].lines
    np.testing.assert_array_equal(paths[3].get_ydata(), one["trajectory"].sel(state="I", replicate=3))
    expected = sweep.Study(SIR, solver={"t_end": 100}, record=["final"]).run()["final"].sel(state="I")
    assert curve.get_ydata()[-1] == pytest.approx(float(expected), rel=1e-3)
    shares = sweep.plot.size_distribution(one, "final.R").patches[0].get_data().values
    sizes = one["final"].sel(state="R").values.astype(int)
    np.testing.assert_allclose(shares, np.bincount(sizes - sizes.min()) / 200)
    grid = run(SIR, 200, 100, vary={"beta": [1, 2, 3], "S": [20, 40]}, **study)
    means = grid["outcome"].sel(measure="large").mean("replicate")
    painted = sweep.plot.figure(grid, kind="map").axes[0].collections[0]
    np.testing.assert_allclose(painted.get_array(), means.T)
    assert painted.colorbar.ax.get_ylabel() == "chance of large"
    line = sweep.plot.response(grid, "outcome.large", select={"S": 40}).lines[0]
    np.testing.assert_allclose(line.get_ydata(), means.sel(S=40))
    sweep.plot.heat_map(grid, "trajectory.R")
    sweep.plot.figure(grid, of="status")
    sweep.plot.trajectories(one)
    pyplot.close("all")
    assert main(["info", str(tmp_path / "one.zarr")]) == main(["summarise", str(tmp_path / "one.zarr")]) == 0
    assert re.search(r"(?s)200 runs.*mean large=.*mean \(95% bounds\)", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("model", "study", "words"),
    [
        ("sir", {}, "needs flows, and 'S' is given by an equation"),
        (SIR, {"stochastic": {"replicates": 0}}, "out of range"),
        (SIR, {"stochastic": {"method": "exact", "dt": 1}}, "takes no steps"),
        (SIR, {"stochastic": {"method": "binomal"}}, "binomial"),
        (SIR, {"stochastic": {"replicate": 5}}, "replicates"),
        (SIR, {"solver": {"t_end": 9, "burn_in": "steady"}}, "never settles"),
        (SIR, {"solver": {"t_end": 9, "times": [1]}, "record": ["Rt"]}, "not along a stochastic run"),
        (
            SIR,
            {"data": {"ill": {"mean": "I", "distribution": "poisson", "times": [1], "values": [2]}}},
            "cannot be fitted",
        ),
        pytest.param(SIR, {"set": {"S": 30.5}}, "'S' starts at 30.5", marks=pytest.mark.slow),
        pytest.param(
            SIR, {"observe": {"x": "I*cos(t)"}, "record": ["peak"]}, "changes with t", marks=pytest.mark.slow
        ),
    ],
)
def test_what_cannot_be_run_is_refused_with_the_reason(model, study, words):
    with pytest.raises(sweep.InputError, match=words):
        sweep.Study(model, **{"solver": {"t_end": 9}, "stochastic": {}, **study}).run()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ({"flows": ["-> X: 3.5 - X"]}, "negative_rate"),
        ({"flows": ["-> X: 5*cos(t)"]}, "negative_rate"),
        ({"flows": ["-> X: 1/(3 - X)"]}, "not_finite"),
        ({"flows": ["-> X: 1 + X*X"]}, "move_limit"),
        ({"flows": ["-> X: 1"], "events": [{"at": 1, "set": {"X": "X - 1000.5"}}]}, "negative_count"),
    ],
)
def test_a_run_that_goes_wrong_is_flagged_with_its_cause(model, cause):
    settings = {"replicates": 20, "method": "exact", "max_moves": 10**4}
    with pytest.warns(sweep.SweepWarning, match="20 of 20 runs have the status 'failed'"):
        result = sweep.Study({**model, "initial": {"X": 0}}, solver={"t_end": 100}, stochastic=settings).run()
    assert set(result["cause"].values) == {result["cause"].attrs["flag_meanings"].split().index(cause)}
    assert result["final"].isnull().all()


@pytest.mark.slow
def test_notes_tell_what_is_not_a_count():
    model = {**SIR, "flows": [*SIR["flows"], "-> C: gamma*I"], "initial": {**SIR["initial"], "C": 0}}
    study = {"observe": {"days": "incidence(I)"}, "solver": {"t_end": 9, "times": [1.1], "check": False}}
    with warnings.catch_warnings(action="ignore"):
        notes = (
            sweep.Study(model, **study, record=["trajectory"], stochastic=chain(0.5)["stochastic"])
            .run()
            .notes
        )
    assert [note.split(",")[0] for note in notes] == [
        "The flow into 'C' has the rate of another flow",
        "'days' is not written as a sum of flows' rates",
        "Some recorded times",
    ]


@pytest.mark.slow
def test_scenarios_over_draws_can_be_drawn_and_searched():
    scenarios = {"none": {}, "masks": {"beta": "0.5*beta"}}
    study = {"vary": {"beta": {"from": 1, "to": 6}}, "design": {"kind": "lhs", "n": 40}, "outcomes": LARGE}
    study |= {"record": ["final", "trajectory", "outcome"], "solver": {"times": np.arange(101)}}
    result = run(SIR, 20, 100, scenario=list(scenarios), scenarios=scenarios, **study)
    none, masks = (ax.lines[-1].get_ydata().max() for ax in sweep.plot.figure(result, kind="paths").axes)
    assert none >= masks
    for kind in (None, "comparison", "response"):
        assert sweep.plot.figure(result, kind=kind).axes[0].has_data()
    pyplot.close("all")
    assert sweep.summarise(result, "outcome.large", baseline="none")["mean_high"].sel(scenario="masks") < 0
    assert sweep.discover(result, "outcome.large > 0.5")["points"].values.tolist() == [800, 800]
