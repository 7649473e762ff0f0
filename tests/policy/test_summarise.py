"""Means and quantiles over the draws, against NumPy's."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from policy_model import study

import sweep
from sweep.cli import main
from sweep.policy import statistics
from sweep.policy.statistics import streamed_quantiles

LEVELS = [0.025, 0.5, 0.975]


def assert_describes(summary, values, levels=LEVELS):
    for name, expected in (
        ("mean", values.mean("sample")),
        ("quantiles", values.quantile(levels, "sample")),
        ("standard_error", values.std("sample", ddof=1) / np.sqrt(values.count("sample"))),
        ("draws", values.count("sample")),
    ):
        np.testing.assert_allclose(summary[name], expected.transpose(*summary[name].dims), 1e-12, 1e-15)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("baseline", [None, "masks"])
@pytest.mark.parametrize(
    ("of", "variable", "labels"),
    [
        ("final.R", "final", {"state": "R"}),
        ("trajectory.I", "trajectory", {"state": "I"}),
        ("peak", "peak", {}),
        ("R0", "R0", {}),
    ],
)
def test_a_store_and_a_dataset_give_numpys_statistics(store, result, of, variable, labels, baseline):
    values = result[variable].sel(labels)
    values = values if baseline is None else values - values.sel(scenario=baseline)
    for source in (store, result):
        summary = sweep.summarise(source, of, baseline=baseline)
        assert_describes(summary, values)
    if baseline:
        np.testing.assert_allclose(summary["share_lower"], (values < 0).mean("sample"))


@pytest.mark.parametrize("room", [20, 700])
def test_little_memory_changes_nothing(result, monkeypatch, room):
    monkeypatch.setattr(statistics, "MOST_HELD", room)
    values = result["peak"] - result["peak"].sel(scenario="none")
    summary = sweep.summarise(result, "peak.I", baseline="none", quantiles=[0, 0.3, 1])
    assert_describes(summary, values.sel(state="I"), [0, 0.3, 1])


@pytest.mark.parametrize("seed", range(6))
def test_streamed_quantiles_are_exact_for_ties_signs_and_extremes(seed):
    generator = np.random.default_rng(seed)
    values = np.concatenate(
        [
            generator.normal(size=500) * 10.0 ** generator.integers(-300, 300, 500),
            1 + generator.integers(0, 9, 300) * 2.0**-52,
            [0.0, -0.0, -2.5, np.nan] * 100,
        ]
    )
    pieces, levels = np.array_split(generator.permutation(values), 7), np.linspace(0, 1, 12)
    found = streamed_quantiles(lambda: pieces, 1100, levels, room=10 ** (seed % 3 + 1))
    np.testing.assert_allclose(found, np.nanquantile(values, levels), rtol=1e-12)


@pytest.mark.slow
def test_memory_follows_the_limit_and_not_the_draws(monkeypatch):
    monkeypatch.setattr(statistics, "MOST_HELD", 2**16)
    monkeypatch.setattr("sweep.policy.draws._PIECE_VALUES", 2**14)
    status = xr.Variable(
        "sample",
        np.ones(2**21, np.int8),
        {"flag_values": [0, 1, 2, 3, 4], "flag_meanings": "not_computed ok inaccurate negative failed"},
    )
    dataset = xr.Dataset({"status": status, "R0": ("sample", np.arange(2.0**21))})
    sweep.summarise(dataset.isel(sample=slice(9)), "R0")
    tracemalloc.start()
    summary = sweep.summarise(dataset, "R0", quantiles=[0.5])
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary["quantiles"].item() == 2**20 - 0.5 and most < dataset["R0"].nbytes / 4


def test_flagged_and_undefined_draws_are_counted_in_pairs(result):
    spoilt = result.copy(deep=True)
    spoilt["status"][0, 0, :3], spoilt["status"][1, 0, 2:6], spoilt["peak"][2, 1, 9] = 6, 4, np.nan
    with pytest.warns(
        sweep.SweepWarning, match="In some rows, up to 6 of 200 draws are flagged.* 1 of 200 draws have no"
    ):
        summary = sweep.summarise(spoilt, "peak.I", baseline="none")
    assert summary["flagged"].values.tolist() == [[3, 0], [6, 0], [3, 0]]
    assert summary["undefined"].values.tolist() == [[0, 0], [0, 0], [0, 1]]
    values = spoilt["peak"].sel(state="I").where(spoilt["status"] < 4)
    assert_describes(summary, values - values.sel(scenario="none"))
    assert not sweep.summarise(spoilt, "R0")["flagged"].any()  # R0 needs no integration


def test_the_levels_of_a_morris_design_do_not_pass_for_draws():
    with pytest.warns(sweep.SweepWarning, match="does not follow their distributions"):
        sweep.summarise(study(n=4, kind="morris", record=["R0"], solver=None).run(), "R0")


def test_a_list_gives_the_dimension_output(result):
    summary = sweep.summarise(result, ["final", "trajectory.I", "R0"])
    assert summary["quantiles"].dims == ("scenario", "covered", "output", "time", "quantile")
    assert summary["output"].values.tolist() == ["final.S", "final.I", "final.R", "trajectory.I", "R0"]
    assert_describes(summary.sel(output="final.R", time=8), result["final"].sel(state="R"))


def test_selections_and_derived_arrays(result):
    values = result["final"].sel(state="R")
    averted = values.sel(scenario="none") - values
    select = {"scenario": "closed", "covered": 0.1, "beta": "0.4:"}
    summary = sweep.summarise(result, "final.R", baseline="none", select=select)
    assert_describes(summary, -averted.sel(scenario=["closed"], covered=0.1).where(result["beta"] >= 0.4))
    assert_describes(sweep.summarise(result, averted), averted)
    summary = sweep.summarise(result, "final.R", select={"R0": ":3.5"})
    assert_describes(summary, values.where(result["R0"] <= 3.5))
    assert not summary["undefined"].any()


def test_the_command_prints_a_table_and_writes_it(store, result, tmp_path, capsys):
    words = ["summarise", store, "--of", "final.R,peak.I", "--baseline", "none", "-o", tmp_path / "table.csv"]
    assert main(words) == 0
    values = result["peak"].sel(state="I", covered=0)
    low, median, high = (values.sel(scenario="closed") - values.sel(scenario="none")).quantile(LEVELS).values
    text = capsys.readouterr().out
    assert "median (95% interval)" in text and f"{median:.3f} ({low:.3f} to {high:.3f})" in text
    row = pd.read_csv(tmp_path / "table.csv").query(
        "scenario == 'closed' and covered == 0 and output == 'peak.I'"
    )
    assert row["quantiles.0.5"].item() == pytest.approx(median) and row["draws"].item() == 200


def test_a_difference_within_the_integrations_error_is_marked(result):
    from sweep.policy.report import describe_summary

    close = result.copy(deep=True)
    close["peak"][1], close["error"][:] = close["peak"].values[0] * (1 + 1e-7), 1e-5
    rows = describe_summary(sweep.summarise(close, ["peak.I"], baseline="none")).splitlines()
    assert [row.split()[0] for row in rows if row.endswith("?")] == ["masks,", "masks,"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "nnoe"}, "Did you mean 'none'"),
        ({"quantiles": [2.5, 97.5]}, "from 0 to 1"),
        ({"quantiles": []}, "from 0 to 1"),
        ({"of": "final.X"}, "no state 'X'"),
        ({"of": "status"}, "needs a class"),
        ({"of": []}, "No output"),
        ({"select": {"R0": "100:"}}, "No point meets"),
        ({"of": np.zeros(7)}, "one value for each point"),
    ],
)
def test_mistakes_are_named(result, options, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.summarise(result, **{"of": "R0"} | options)
