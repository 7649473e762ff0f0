"""A study that continues a fit: its projection, its scores, its table for a hub and its figure."""

import csv
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import signal, stats
from support import ROOT

import sweep
from sweep.cli import main
from sweep.errors import InputError, SweepWarning
from sweep.policy.forecasts import HUB_QUANTILES

pytestmark = pytest.mark.slow

DECAY = {
    "name": "decay",
    "time_unit": "day",
    "start_date": "2024-01-06",
    "parameters": {"gamma": 0.05, "delta": 0},
    "initial": {"I": 4000},
    "flows": ["I ->: (gamma + delta)*I"],
}
TIMES = np.arange(7.0, 71, 7)
COUNTS = [590, 410, 300, 200, 150, 100, 75, 47, 70, 12]
SERIES = {"mean": "rho*incidence(gamma*I)", "distribution": "poisson"}


@pytest.fixture(scope="module")
def fit():
    data = {"cases": SERIES | {"times": TIMES[:6], "values": COUNTS[:6]}}
    vary = {"gamma": {"from": 0.02, "to": 0.1}, "rho": {"from": 0.2, "to": 0.8}}
    return sweep.Study(DECAY, vary=vary, data=data, fit={"draws": 2000}).fit()


def following(fit, model=DECAY, **more):
    scenarios = {"scenario": ["none", "treat"], "scenarios": {"none": {}, "treat": {"delta": 0.05}}}
    solver = {"t_end": 77, "scenarios_from": 42}
    return sweep.Study(model, table=fit, record=["final"], solver=solver, **scenarios | more)


@pytest.fixture(scope="module")
def ahead(fit):
    return following(fit, data={"cases": {"times": TIMES, "values": COUNTS}}).run()


def test_the_series_go_on_with_their_observation_model(fit):
    with warnings.catch_warnings(action="error", category=SweepWarning):
        result = following(fit).run()
    assert "rho" not in result.coords and result["forecast_point"].values[-1] == "cases@77"
    gamma, rho, times = fit["gamma"].values[:, None], fit["rho"].values[:, None], np.arange(0.0, 78, 7)
    for name, delta in (("none", 0), ("treat", 0.05)):
        ill = 4000 * np.exp(-gamma * times - delta * np.maximum(times - 42, 0))
        means = -rho * np.diff(ill) * gamma / (gamma + delta * (times[1:] > 42))
        np.testing.assert_allclose(result["forecast_mean"].sel(scenario=name), means, rtol=1e-4)
        scores = (result["forecast"].sel(scenario=name).values - means) / np.sqrt(means)
        assert abs(scores.mean()) < 0.03 and abs(scores.std() - 1) < 0.03
    again = following(fit, run={"chunk": 300}).run()
    np.testing.assert_array_equal(again["forecast"], result["forecast"])


def test_a_changed_model_or_value_is_warned_of(fit):
    with pytest.warns(SweepWarning, match="delta was 0 and is now 0.01"):
        following(fit, set={"delta": 0.01}).run()
    with pytest.warns(SweepWarning, match="initial.I was 4000 and is now 3000"):
        following(fit, DECAY | {"initial": {"I": 3000}}).run()


def test_scores_follow_their_definition(ahead):
    scores = sweep.score(ahead).sel(scenario="none")
    assert scores["time"].values.tolist() == [49, 56, 63, 70]
    for row, seen in enumerate(COUNTS[6:]):
        drawn = ahead["forecast"].sel(scenario="none", forecast_point=f"cases@{49 + 7 * row}").values
        total = 0.5 * abs(seen - np.median(drawn))
        for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
            low, high = np.quantile(drawn, [alpha / 2, 1 - alpha / 2])
            total += alpha / 2 * (high - low + 2 / alpha * (max(low - seen, 0) + max(seen - high, 0)))
        assert scores["wis"][row] == pytest.approx(total / 11.5)
    assert scores["covered"].sel(interval=95).values.tolist() == [True, True, False, False]
    assert scores["underprediction"][2] > 0 == scores["overprediction"][2]


def test_the_table_for_a_hub(ahead, tmp_path):
    sweep.export_forecast(
        ahead, tmp_path / "hub.csv", columns={"location": "=US"}, select={"scenario": "none"}
    )
    with open(tmp_path / "hub.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 5 * 23 and [float(row["output_type_id"]) for row in rows[:23]] == list(HUB_QUANTILES)
    median = rows[23 + 11]
    assert median | {"value": ""} == {
        "reference_date": "2024-02-17",
        "target": "cases",
        "horizon": "2",
        "target_end_date": "2024-03-02",
        "location": "'=US",
        "output_type": "quantile",
        "output_type_id": "0.5",
        "value": "",
    }
    mean = float(ahead["forecast_mean"].sel(scenario="none", forecast_point="cases@56").mean())
    assert float(median["value"]) == pytest.approx(stats.poisson.median(mean), abs=1)
    with pytest.raises(InputError, match="same task IDs"):
        sweep.export_forecast(ahead, tmp_path / "both.csv", columns={"scenario_id": None})


def test_the_default_figure_has_the_data_the_fit_and_each_scenario(ahead):
    def lines(**options):
        (ax,) = sweep.plot.figure(ahead, **options).axes
        return {line.get_label(): line for line in ax.lines}, ax

    drawn, ax = lines(log="y", ylim=(1, "auto"))
    assert list(drawn) == ["observed", "held back", "fitted", "none", "treat"]
    assert drawn["fitted"].get_xdata()[-1] == drawn["treat"].get_xdata()[0] == 42
    assert drawn["none"].get_linestyle() != drawn["treat"].get_linestyle()
    assert ax.get_yscale() == "log" and ax.get_ylim()[0] == 1
    heights = [one.collections[0].get_paths()[0].get_extents().height for one in (ax, lines(noise=False)[1])]
    assert heights[0] > heights[1]


def test_the_commands(fit, tmp_path, capsys):
    store = tmp_path / "ahead.zarr"
    following(fit, data={"cases": {"times": TIMES, "values": COUNTS}}).run(store)
    assert main(["score", store, "-o", tmp_path / "scores.csv"]) == 0
    assert main(["export", store, "-o", tmp_path / "hub.parquet", "--hubverse", "location=US"]) == 0
    assert main(["plot", store, "-o", tmp_path / "f.png", "--no-noise", "--xlim", "2024-02-01", "auto"]) == 0
    assert main(["info", store]) == main(["export", store, "-o", tmp_path / "all.nc"]) == 0
    assert "in 95%" in capsys.readouterr().out
    with pytest.raises(InputError, match="no forecast"):
        sweep.score(fit)


def test_a_fitted_name_may_be_set(fit):
    model = DECAY | {"parameters": DECAY["parameters"] | {"rho": 0.5}}
    with pytest.raises(InputError, match="left to vary"):
        following(fit, set={"gamma": 0.1})
    with pytest.warns(SweepWarning, match="gamma was fitted and is now set"):
        result = following(fit, model, set={"gamma": 0.1}).run()
    first = result["forecast_mean"].sel(scenario="none", forecast_point="cases@7")
    np.testing.assert_allclose(first, fit["rho"] * 4000 * -np.expm1(-0.7), rtol=1e-4)


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        ([f"2024,{week}" for week in range(2, 12)], {"weeks": "mmwr"}),
        ([f"x,{np.datetime64('2024-01-07') + 7 * week}" for week in range(10)], {"dated": "start"}),
    ],
)
def test_later_counts_are_read_as_the_fit_read_its_own(labels, keys, tmp_path, monkeypatch):
    """The first week begins on Sunday 7 January, and hubs date a week by its Saturday."""
    monkeypatch.chdir(tmp_path)
    rows = [f"{place},{x},{n}" for place in "AB" for x, n in zip(labels, COUNTS, strict=True)]
    Path("cases.csv").write_text(
        "\n".join([f"place,{'year,week' if 'weeks' in keys else 'note,date'},n", *rows])
    )
    series = SERIES | keys | {"file": "cases.csv", "where": {"place": "A"}, "to": "2024-02-17"}
    vary = {"gamma": {"from": 0.02, "to": 0.1}, "rho": {"from": 0.2, "to": 0.8}}
    sweep.Study(DECAY, vary=vary, data={"cases": series}, fit={"draws": 500}).fit("fit.zarr")

    def ahead(**more):
        data = {"cases": {"file": "cases.csv", **more}}
        return sweep.Study(DECAY, table="fit.zarr", data=data, record=["final"]).run()

    with warnings.catch_warnings(action="error", category=SweepWarning):
        result = ahead()
    scores = sweep.score(result)
    assert scores["time"].values.tolist() == [50, 57, 64, 71]
    assert scores["observed"].values.tolist() == COUNTS[6:]
    sweep.export_forecast(result, "hub.csv")
    with open("hub.csv") as file:
        first = next(csv.DictReader(file))
    assert (first["reference_date"], first["target_end_date"]) == ("2024-02-17", "2024-02-24")
    if "weeks" in keys:
        with pytest.raises(InputError, match="from time 37 to 44 overlaps the last one that was fitted"):
            ahead(weeks="iso")


@pytest.mark.parametrize("delay", [None, [0.5, 0.3, 0.2]])
def test_an_indexed_series_goes_on_with_its_delay(delay, tmp_path):
    model = DECAY | {
        "dimensions": {"age": {"labels": ["young", "old"], "index": "a"}},
        "initial": {"I[a]": 4000, "I[old]": 1000},
        "flows": ["I[a] ->: (gamma + delta)*I[a]"],
    }

    def means(gamma, delta=0):
        """Over draws, ages and eleven weeks."""
        gamma, times = np.reshape(gamma, (-1, 1, 1)), np.arange(0.0, 78, 7)
        ill = np.array([[4000], [1000]]) * np.exp(-gamma * times - delta * np.maximum(times - 42, 0))
        counts = -np.diff(ill) * gamma / (gamma + delta * (times[1:] > 42))
        return signal.lfilter(delay or [1], [1], counts)

    seen = np.rint(means(0.05)[0].T)
    series = {"mean": "incidence(gamma*I[a])", "distribution": "poisson", "delay": delay}
    data = {"cases[a]": series | {"times": TIMES[:6], "values": seen[:6]}}
    fit = sweep.Study(model, vary={"gamma": {"from": 0.02, "to": 0.1}}, data=data, fit={"draws": 500}).fit()
    result = following(fit, model, data={"cases[a]": {"times": TIMES, "values": seen[:10]}}).run()
    for name, delta in (("none", 0), ("treat", 0.05)):
        found = result["forecast_mean"].sel(scenario=name).values.reshape(-1, 2, 11)
        np.testing.assert_allclose(found, means(fit["gamma"].values, delta), rtol=1e-4)
    assert sweep.score(result, "cases[old]").sel(scenario="none")["covered"].all()
    assert [ax.get_ylabel() for ax in sweep.plot.figure(result).axes] == ["cases[young]", "cases[old]"]
    sweep.export_forecast(result, tmp_path / "hub.csv")
    assert len((tmp_path / "hub.csv").read_text().splitlines()) == 1 + 2 * 2 * 5 * 23


@pytest.mark.parametrize("burn_in", [400, "steady"])
def test_a_fit_after_a_burn_in_and_its_forecast(burn_in):
    """From its equilibrium `inflow/gamma`, the state doubles at time 0 and then returns."""
    model = {
        "parameters": {"inflow": 10, "gamma": 0.1},
        "initial": {"I": 1},
        "flows": ["-> I: inflow", "I ->: gamma*I"],
        "events": [{"at": 0, "set": {"I": "2*I"}}],
    }

    def level(inflow, gamma, times):
        return inflow[..., None] / gamma[..., None] * (1 + np.exp(-gamma[..., None] * times))

    times, counts = np.arange(3.0, 31, 3), [1760, 1530, 1420, 1290, 1235, 1150, 1130, 1080, 1075, 1040]
    data = {"ill": {"times": times, "values": counts, "mean": "I", "distribution": "poisson"}}
    vary = {"inflow": {"from": 50, "to": 150}, "gamma": {"from": 0.05, "to": 0.15}}
    keys = {"solver": {"burn_in": burn_in}, "record": ["log_likelihood"], "fit": {"draws": 2000}}
    fit = sweep.Study(model, vary=vary, data=data, **keys).fit()
    inflow, gamma = np.meshgrid(np.linspace(50, 150, 500), np.linspace(0.05, 0.15, 500))
    weights = np.exp(stats.poisson.logpmf(counts, level(inflow, gamma, times)).sum(axis=-1))
    assert fit.attrs["log_evidence"] == pytest.approx(np.log(weights.mean()), abs=0.2)
    mean = np.average(gamma, weights=weights)
    spread = np.average((gamma - mean) ** 2, weights=weights) ** 0.5
    assert fit["gamma"].values.mean() == pytest.approx(mean, abs=0.15 * spread)
    assert fit["gamma"].values.std() == pytest.approx(spread, rel=0.1)

    def ahead(**solver):
        return sweep.Study(model, table=fit, record=["final"], solver={"t_end": 36, **solver}).run()

    expected = level(fit["inflow"].values, fit["gamma"].values, np.arange(3.0, 37, 3))
    np.testing.assert_allclose(ahead(burn_in=burn_in)["forecast_mean"], expected, rtol=1e-4)
    with pytest.warns(SweepWarning, match="burn_in was"):
        ahead()


def test_the_two_waves_example(tmp_path, monkeypatch):
    """The commands that open docs/forecasts.md."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for line in (ROOT / "docs/forecasts.md").read_text().split("```sh\n")[1].split("\n```")[0].splitlines():
        assert main(line.split()[1:]) == 0
    last = sweep.open("scenarios.zarr")["forecast_mean"].isel(forecast_point=-1).median("sample")
    assert last.sel(scenario="tighten") < last.sel(scenario="as now") < last.sel(scenario="reopen")
    (ax,) = sweep.plot.figure("scenarios.zarr").axes
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert list(lines) == ["observed", "fitted", "as now", "reopen", "tighten"]
    assert len(lines["observed"]) == 44 and np.abs(np.log(lines["fitted"] / lines["observed"])).max() < 0.25
    for name in ("as now", "reopen", "tighten"):
        assert lines[name][[0, -1], 0].tolist() == [308, 364]
        assert lines[name][-1, 1] == pytest.approx(float(last.sel(scenario=name)), rel=0.05)
