"""Cost-effectiveness against a linear programme and sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.optimize import linprog

import sweep
from sweep.cli import main
from sweep.policy.economics import comparators

OUTPUTS = ("final.S", "final.R")  # the tests write their own numbers into these


def holding(result, costs, burdens, error=0.0):
    """The shared result with these (scenario, draw) costs and burdens, at both crossed values."""
    result = result.copy(deep=True)
    for state, values in zip("SR", (costs, burdens), strict=True):
        values = np.reshape(values, (3, 1, -1))
        result["final"].loc[{"state": state}] = np.broadcast_to(values, result["status"].shape)
    result["error"][...] = error
    return result


def table_of(result, **options):
    return sweep.cost_effectiveness(result, *OUTPUTS, baseline="none", select={"covered": 0}, **options)


@pytest.mark.parametrize(
    ("costs", "burdens", "dominance", "icer"),
    [
        ([1, 11, 41], [10, 5, 2], "none none none", [np.nan, 2, 10]),
        ([1, 31, 41], [10, 5, 2], "none extended none", [np.nan, np.nan, 5]),
        ([1, 51, 41], [10, 5, 2], "none strict none", [np.nan, np.nan, 5]),
        ([9, 1, 7], [10, 5, 2], "strict none none", [np.nan, np.nan, 2]),
        ([1, 11, 17], [10, 5, 2], "none none none", [np.nan, 2, 2]),
        ([1, 11, 11], [10, 5, 5], "none none none", [np.nan, 2, 2]),
        ([1, 1, 11], [10, 5, 5], "strict none strict", [np.nan] * 3),
    ],
)
def test_dominance_and_ratios(result, costs, burdens, dominance, icer):
    table = table_of(holding(result, costs, burdens))
    assert table["dominance"].values.tolist() == dominance.split()
    assert table["dominated"].values.tolist() == [word != "none" for word in dominance.split()]
    np.testing.assert_allclose(table["icer"], icer)
    np.testing.assert_allclose(table["cost"], costs)
    np.testing.assert_allclose(
        table["acer"][1:], (np.array(costs[1:]) - costs[0]) / (10 - np.array(burdens[1:]))
    )
    np.testing.assert_allclose(table["acceptability"].sum("scenario"), 1)


def test_the_frontier_is_what_no_mixture_beats():
    rng = np.random.default_rng(0)
    for costs, burdens in rng.random((8, 2, 7)):
        cheapest = [linprog(costs, [burdens], [most], [np.ones(7)], [1]).fun for most in burdens]
        np.testing.assert_array_equal(comparators(costs, burdens) < 0, cheapest < costs - 1e-9)


def test_draws_give_acceptability_and_an_honest_standard_error(result):
    rng, icers, errors = np.random.default_rng(1), [], []
    for _ in range(30):
        costs = rng.normal([[0], [10], [40]], 3, (3, 200)) + rng.normal(0, 50, 200)
        burdens = rng.normal([[10], [5], [2]], 1, (3, 200))
        table = table_of(holding(result, costs, burdens), willingness=[2, 9])
        icers.append(table["icer"].values[1:])
        errors.append(table["icer_standard_error"].values[1:])
    np.testing.assert_allclose(np.std(icers, axis=0), np.mean(errors, axis=0), rtol=0.3)
    wins = np.bincount((costs + 9 * burdens).argmin(axis=0), minlength=3)
    np.testing.assert_allclose(table["acceptability"].sel(willingness=9), wins / 200)


def test_a_draw_flagged_in_one_scenario_is_left_out_of_all(result):
    costs = np.array([[0.0], [10], [40]]) + 1000 * (np.arange(200) == 7)
    changed = holding(result, costs, [10, 5, 2])
    status = changed["status"]
    status[1, 0, 7] = status.attrs["flag_values"][status.attrs["flag_meanings"].split().index("failed")]
    with pytest.warns(sweep.SweepWarning, match="1 of 200 draws are flagged"):
        table = sweep.cost_effectiveness(changed, *OUTPUTS, baseline="none")
    np.testing.assert_allclose(table["cost"], [[0, 5], [10, 15], [40, 45]])


@pytest.mark.parametrize("burdens", [[10, 5, 4.9999], [10, 5, 5.000001]])
def test_what_the_integration_could_change_is_doubtful(result, burdens):
    with pytest.warns(sweep.SweepWarning, match="of: closed"):
        table = table_of(holding(result, [1, 11, 41], burdens, error=1e-6))
    assert table["doubtful"].values.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cost": "trajectory.I"}, "for each time"),
        ({"baseline": "nome"}, "none"),
        ({"select": {"scenario": ["masks", "closed"]}}, "at least one more"),
        ({"willingness": [-1]}, "willing to pay"),
    ],
)
def test_mistakes_are_explained(result, options, words):
    with pytest.raises(sweep.InputError, match=words):
        sweep.cost_effectiveness(
            result, **{"cost": "final.S", "burden": "final.R", "baseline": "none"} | options
        )


def test_the_command_reads_a_store_in_chunks(store, result, tmp_path, capsys):
    options = ["--cost", "final.S", "--burden", "peak.I", "--willingness", "1", "-o", str(tmp_path / "t.csv")]
    assert main(["summarise", str(store), *options]) == 0
    assert "covered = 0.1" in capsys.readouterr().out
    peaks, written = result["peak"].sel(state="I").mean("sample"), pd.read_csv(tmp_path / "t.csv")
    np.testing.assert_allclose(written["averted"], (peaks[0] - peaks).T.values.ravel(), atol=1e-12)


@pytest.mark.slow
def test_the_figures_show_the_table(result):
    changed = holding(result, [1, 31, 41], [10, 5, 2])
    plane, curves = sweep.plot.figure(changed, cost="final.S", burden="final.R").axes
    lines = {line.get_label(): line.get_xydata().tolist() for line in plane.lines}
    assert lines["frontier"] == [[0, 0], [8, 40]] and lines["masks: dominated"] == [[5, 30]]
    prices, shares = next(line for line in curves.lines if line.get_label() == "closed").get_data()
    np.testing.assert_array_equal(shares[prices != 5], (prices > 5)[prices != 5])
    pyplot.close("all")
