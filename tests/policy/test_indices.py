"""Global indices for each cell, and of selections, derived arrays and equilibria."""

import numpy as np
import pytest
import xarray as xr
from policy_model import study
from sensitivity.formulas import CUBE, swept

import sweep
from sweep.cli import main

R0_ONLY = {"record": ["R0"], "solver": None}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "index"), [("saltelli", "sobol_total"), ("morris", "morris_mu"), ("lhs", "prcc")]
)
def test_each_cell_has_the_indices_of_its_own_study(kind, index, tmp_path, capsys):
    settings = {"n": 32, "kind": kind, "sensitivity": {"of": ["peak.I", "trajectory.I"]}}
    stored = study(run={"chunk": 50}, **settings).run(tmp_path / "out.zarr")
    assert stored[index].dims == ("scenario", "covered", "output", "factor", "time")
    alone = study(scenario="closed", **settings).run()
    xr.testing.assert_equal(stored[index].sel(scenario="closed", drop=True), alone[index])
    cell = sweep.indices(tmp_path / "out.zarr", select={"scenario": "closed", "covered": "0.1"})
    np.testing.assert_array_equal(cell[index], alone[index].sel(covered=0.1))
    assert main(["indices", tmp_path / "out.zarr", "--of", "R0"]) == 0
    assert "closed, covered = 0.1" in capsys.readouterr().out
    assert sweep.open(tmp_path / "out.zarr")["output"].values.tolist() == ["peak.I", "trajectory.I", "R0"]


def test_a_derived_array_has_the_indices_of_its_formula():
    result = swept(lambda a, b, c: a + 2 * b + 3 * c, CUBE, kind="saltelli", n=1024)
    difference = result["final"].sel(state="y") - result["R0"] + result["a"]  # a + 3c
    for source, of in (
        (result, difference),
        (result, difference.values),
        (result.assign(gap=difference), "gap"),
    ):
        np.testing.assert_allclose(sweep.indices(source, of)["sobol_total"], [[0.1, 0, 0.9]], atol=0.01)
    with pytest.raises(sweep.InputError, match="other values of 'a'"):
        sweep.indices(result, difference.sortby("a"))
    with pytest.raises(sweep.InputError, match="Give the result first"):
        sweep.indices(difference)


def test_a_draw_that_is_flagged_in_the_baseline_spoils_a_difference(result):
    final = result["final"].sel(state="R")
    averted = (final.sel(scenario="none") - final.sel(scenario="closed")).rename("averted")
    indices = sweep.indices(result, averted)
    assert indices["prcc"].dims == ("covered", "output", "factor") and indices["output"] == "averted"
    assert (indices["prcc"].sel(factor="beta") < -0.9).all()
    spoilt = result.copy(deep=True)
    spoilt["status"][0, :, 5] = 6
    with pytest.warns(sweep.SweepWarning, match="flagged"):
        assert sweep.indices(spoilt, averted)["prcc"].isnull().all()


@pytest.mark.slow
def test_a_condition_keeps_other_draws_in_each_cell(result):
    indices = sweep.indices(result, "peak.I", select={"R0": "3:"})
    cell = result.sel(scenario="masks", covered=0)
    expected = sweep.indices(cell.isel(sample=cell["R0"].values >= 3), "peak.I")
    np.testing.assert_allclose(indices["prcc"].sel(scenario="masks", covered=0), expected["prcc"])
    with pytest.raises(sweep.InputError, match="whole saltelli design"):
        sweep.indices(study(n=8, kind="saltelli", **R0_ONLY).run(), "R0", select={"R0": "3:"})


def test_an_equilibrium_is_the_stable_one():
    model = {
        "infected": ["I"],
        "parameters": {"beta": 0.3, "gamma": 0.2, "mu": 0.02, "idle": 1},
        "initial": {"S": 0.99, "I": 0.01},
        "equations": {"S": "mu - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I"},
    }
    vary = {"beta": {"from": 0.1, "to": 0.6}, "gamma": {"from": 0.1, "to": 0.3}}
    design = {"kind": "saltelli", "n": 64}
    result = sweep.Study(
        model, vary=vary, design=design, record=["R0"], sensitivity={"of": "equilibrium.S"}
    ).run()
    truth = np.minimum(1 / result["R0"], 1)
    np.testing.assert_allclose(result["sobol_total"], sweep.indices(result, truth)["sobol_total"], atol=1e-9)
    assert sweep.summarise(result, "equilibrium.S")["mean"] == pytest.approx(truth.mean())
    assert "constant" in sweep.indices(result, "equilibrium.S", select={"branch": 0})["indices_note"].item()


def test_a_factor_that_varies_by_round_off_is_constant():
    a = np.linspace(0, 1, 40)
    table = {"a": a, "b": 0.3 + np.arange(40) % 5 * 2.0**-54, "c": np.sin(40 * a)}
    indices = sweep.indices(swept(lambda a, b, c: a + c, {}, file=table), "final.y")
    assert indices["prcc"].isnull().values.tolist() == [[False, True, False]]
    assert indices["indices_note"].item() == "Constant up to round-off, and so without a PRCC: b."


def test_a_morris_group_says_why_it_has_no_sigma():
    indices = sweep.indices(swept(vary=CUBE, kind="morris", n=20, groups={"pair": ["a", "b"]}), "final.y")
    assert (
        "no mu or sigma, since its factors move in different directions: pair"
        in indices["indices_note"].item()
    )
