"""A study file and its Python twin."""

import json
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from sweep.study.planning import prepare

DECAY = {
    "name": "decay",
    "parameters": {"k": 1.0, "c": 0.0},
    "initial": {"x": 1},
    "equations": {"x": "-k*x - c"},
}
FILE = """
model = "decay.toml"
record = ["trajectory", "final"]
[set]
x = "2e0"
[vary]
c = [0, -1]
k = { from = 0.5, to = 2, points = 4 }
[solver]
t_end = 2
times = { from = 0, to = 2, points = 3 }
[observe]
twice = "2*x"
half = "x/2"
"""


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "project"
    folder.mkdir()
    (folder / "decay.toml").write_text(sweep.Model.load(DECAY).to_toml())
    (folder / "study.toml").write_text(FILE)
    return folder


def test_a_file_gives_the_closed_form(folder):
    result = sweep.Study.load(folder / "study.toml").run()
    assert result["trajectory"].dims == ("k", "c", "time", "state")
    assert list(result["state"].values) == ["x", "half", "twice"]
    k, c, t = result["k"], result["c"], result["time"]
    truth = (2 + c / k) * np.exp(-k * t) - c / k
    np.testing.assert_allclose(
        result["trajectory"].sel(state="x"), truth.transpose("k", "c", "time"), rtol=2e-4
    )


def test_python_in_another_order_is_the_same_study(folder):
    twin = sweep.Study(
        sweep.Model.load(folder / "decay.toml"),
        observe={"half": "x/2", "twice": "2*x"},
        solver={"times": np.array([2, 0, 1]), "t_end": np.float32(2), "method": "auto", "dt": None},
        vary={"k": {"points": np.int64(4), "to": 2.0, "from": "1/2"}, "c": np.array([0.0, -1.0])},
        set={"x": 2.0},
        design={"kind": "grid"},
        record=("final", "trajectory"),
    )
    ours, theirs = twin.run(), sweep.Study.load(folder / "study.toml").run()
    xr.testing.assert_identical(ours, theirs)
    assert json.dumps(ours.attrs["study"], allow_nan=False) == json.dumps(theirs.attrs["study"])


def test_a_store_holds_no_path_and_resumes_from_another_folder(folder, tmp_path):
    (folder / "points.csv").write_text("k\n" + "\n".join(map(str, range(1, 5))))
    text = """model = '{0}/decay.toml'
        design.file = '{0}/points.csv'
        record = ['final']
        solver.t_end = 1
        run.chunk = 2"""
    (folder / "study.toml").write_text(text.format(folder))
    half = sweep.Study.load(folder / "study.toml").run(folder / "out.zarr", part=(1, 2))
    assert int((half["status"] == 0).sum()) == 2
    assert "project" not in (folder / "out.zarr/zarr.json").read_text()
    moved = shutil.move(folder, tmp_path / "moved")
    (moved / "study.toml").write_text(text.format("."))
    whole = sweep.Study.load(moved / "study.toml").run(moved / "out.zarr")
    np.testing.assert_allclose(whole["final"].sel(state="x"), np.exp(-np.arange(1, 5)), rtol=2e-4)


def test_a_changed_setting_is_not_resumed(tmp_path):
    sweep.Study(DECAY, record=["final"], solver={"t_end": 1}).run(tmp_path / "out.zarr")
    with pytest.raises(sweep.InputError, match="t_end was 1 and is now 2"):
        sweep.Study(DECAY, record=["final"], solver={"t_end": 2}).run(tmp_path / "out.zarr")


def test_a_data_frame_gives_the_points_as_it_was_when_the_study_was_made():
    draws = pd.DataFrame({"k": [1.0, 2.0, 3.0]})
    study = sweep.Study(DECAY, table=draws, record=["final"], solver={"t_end": 1})
    draws.loc[0, "k"] = 9
    np.testing.assert_allclose(study.run()["final"].sel(state="x"), np.exp([-1, -2, -3]), rtol=2e-4)
    with pytest.raises(sweep.InputError, match="Both 'table' and 'design'"):
        sweep.Study(DECAY, table=draws, design={"kind": "lhs"})


def test_a_name_is_never_described_as_a_constant():
    model = DECAY | {"parameters": {"pi": 1, "k": 1, "c": 0}}
    study = sweep.Study(model, set={"k": "2*pi", "c": "1e-1/2"}, record="final", solver={"t_end": 0})
    assert prepare(study).plan.attrs["study"]["set"] == {"c": 0.05, "k": "2*pi"}


def test_a_long_list_is_described_by_its_hash():
    def described(last):
        values = np.append(np.arange(20_000.0), last)
        return prepare(
            sweep.Study(DECAY, vary={"k": values}, record="final", solver={"t_end": 0})
        ).plan.attrs["study"]

    assert len(json.dumps(described(3e4))) < 1000
    assert described(3e4) != described(4e4)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("model", "solver", "record"),
    [
        ("seir", {"t_end": 1}, ["final", "R0", "elasticity", "stability"]),
        ("seir", None, ["R0", "elasticity", "stability"]),
        (DECAY, {"t_end": 1}, ["final", "stability"]),
        (DECAY | {"equations": {"x": "-k*x*cos(t)"}}, {"t_end": 1}, ["final"]),
    ],
)
def test_the_default_record_is_what_the_model_can_have(model, solver, record):
    attrs = prepare(sweep.Study(model, solver=solver)).plan.attrs
    assert attrs["study"]["record"] == record
    assert any("Not recorded: stability" in note for note in attrs["notes"]) == ("stability" not in record)


def test_an_ambiguous_r0_is_asked_about_and_not_dropped():
    model = DECAY | {"infected": ["x"], "initial": {"s": 1, "x": 1}}
    model["equations"] = {"s": "1 - s", "x": "(k - c + 1)*x*s - exp(x) + 1"}
    with pytest.raises(sweep.InputError, match=r"Add a \[new_infections\] table"):
        sweep.Study(model, solver={"t_end": 1}).run()


def test_flagged_points_raise_a_warning_that_says_where_they_are():
    study = sweep.Study(DECAY, vary={"c": [0, 0.1, 5, 6]}, record=["final"], solver={"t_end": 1})
    with pytest.warns(
        sweep.SweepWarning, match="2 of 4 points have the status 'negative'. Found at c 5 to 6"
    ) as seen:
        study.run()
    assert seen[0].filename == __file__


def test_a_clean_run_raises_no_warning():
    with warnings.catch_warnings(action="error"):
        result = sweep.Study("seir", vary={"gamma": [0.1, 0.2]}, solver={"t_end": 1}).run()
    assert (result["status"] == 1).all()


def test_indices_are_the_same_in_memory_and_in_a_store(tmp_path):
    study = sweep.Study(
        DECAY,
        vary={"k": {"from": 1, "to": 2}, "x": {"from": 1, "to": 2}},
        design={"kind": "saltelli", "n": 64},
        record=["final"],
        solver={"t_end": 1},
        sensitivity={"of": ["final.x"]},
    )
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        xr.testing.assert_allclose(
            study.run()["sobol_total"], study.run(tmp_path / "out.zarr")["sobol_total"]
        )


@pytest.mark.slow
def test_one_study_serves_both_run_and_branch(tmp_path):
    sis = {
        "infected": ["I"],
        "parameters": {"beta": 1, "gamma": 0.5},
        "initial": {"S": 0.9, "I": 0.1},
        "equations": {"S": "gamma*I - beta*S*I", "I": "beta*S*I - gamma*I"},
    }
    study = sweep.Study(sis, vary={"beta": {"from": 0.1, "to": 1, "points": 5}}, set={"gamma": 0.25})
    np.testing.assert_allclose(study.branch(tmp_path / "out.zarr")["special_value"], [0.25])
    np.testing.assert_allclose(study.run()["R0"], np.linspace(0.4, 4, 5))
    with pytest.raises(sweep.InputError, match="already"):
        study.branch(tmp_path / "out.zarr")
    with pytest.raises(sweep.InputError, match="one range or two"):
        sweep.Study(sis).branch()


def test_a_model_describes_itself_and_survives_pickling():
    model = pickle.loads(pickle.dumps(sweep.Model.load(DECAY)))
    assert (model.name, model.states, model.parameters, model.initial) == (
        "decay",
        ("x",),
        {"k": 1, "c": 0},
        {"x": 1},
    )


def test_notebook_display_escapes_text_and_shortens_lists():
    model = sweep.Model.load(DECAY | {"parameters": {"k": {"value": 1, "about": "<b>rate</b>"}, "c": 0}})
    assert "&lt;b&gt;rate" in model._repr_html_()
    assert "-k*x - c" in model._repr_html_()
    study = sweep.Study(model, vary={"k": np.arange(5000.0)})
    assert "0, ..., 4999 (5,000 values)" in study._repr_html_()
    assert repr(study) == "<Study of decay over k>"


def test_negative_draws_are_named_and_an_undefined_R0_is_a_warning():
    flows = ["S -> I: beta*S*I", "I -> R: gamma*I"]
    initial, parameters = {"S": 0.9, "I": 0.1, "R": 0}, {"beta": 0.3, "gamma": 0.1}
    model = {"infected": ["I"], "parameters": parameters, "initial": initial, "flows": flows}
    with pytest.warns(sweep.SweepWarning) as caught:
        sweep.Study(model, vary={"gamma": [-0.1, 0.1, 0.2]}, solver={"t_end": 5}).run()
    said = " ".join(str(warning.message) for warning in caught)
    assert "If gamma should not be negative" in said and "R0 is undefined at 1 of 3 points" in said


DERIVED = {
    "infected": ["I"],
    "parameters": {"r": 2, "gamma": 0.1, "beta": {"value": "r*gamma", "max": 1}},
    "initial": {"S": 0.9, "I": 0.1},
    "flows": ["S -> I: beta*S*I", "I -> S: gamma*I"],
    "scenarios": {"fast": {"beta": 0.9}},
}


def test_a_derived_parameter_is_held_to_its_bounds_and_never_replaced_in_silence():
    assert sweep.Study(DERIVED, vary={"r": [2, 10]}, record=["R0"]).run()["R0"][1] == pytest.approx(10)
    with pytest.raises(sweep.InputError, match="'beta' would be 5, but its maximum is 1"):
        sweep.Study(DERIVED, vary={"r": [2, 50]}).run()
    with pytest.warns(sweep.SweepWarning, match="scenario's value of 'beta' is not used"):
        sweep.Study(DERIVED, scenario="fast", vary={"r": [2]}, record=["R0"]).run()
    with pytest.raises(sweep.InputError, match="except"):
        sweep.Study(DERIVED, scenario="fast", vary={"*": {"plus_minus": "5%", "points": 2}}).run()


def sampled(**more):
    vary = {"r": {"from": 0.5, "to": 3}, "gamma": {"from": 0.1, "to": 0.2}}
    return sweep.Study(DERIVED, vary=vary, design={"kind": "lhs", "n": 64}, solver={"t_end": 9}, **more)


@pytest.mark.slow
def test_running_again_keeps_the_indices_that_were_saved_since(tmp_path):
    study, store = sampled(sensitivity={"of": ["final.I"]}), tmp_path / "out.zarr"
    study.run(store)
    saved = sweep.indices(store, confidence=0.5)["prcc_low"].values
    np.testing.assert_array_equal(study.run(store)["prcc_low"], saved)


def test_results_that_xarray_has_masked_or_stacked_can_be_analysed_and_exported(tmp_path):
    result = sampled().run()
    masked, picked = result.where(result.R0 > 1, drop=True), result.isel(sample=result.R0.values > 1)
    xr.testing.assert_equal(sweep.indices(masked, "final.I"), sweep.indices(picked, "final.I"))
    grid = sweep.Study(DERIVED, vary={"r": [0.5, 2], "gamma": [0.1]}, record=["stability"]).run()
    for name, selection in (("masked", masked), ("stacked", grid.stack(point=["r", "gamma"]))):
        sweep.export(selection, tmp_path / f"{name}.nc")
        sweep.export(selection, tmp_path / f"{name}.csv")
        assert (tmp_path / f"{name}.csv").read_text().count('"endemic"') == (selection.stability == 2).sum()
    with xr.open_dataset(tmp_path / "masked.nc") as exported, pytest.raises(sweep.InputError, match="store"):
        sweep.indices(exported, "R0")


def test_a_missing_value_in_a_lone_column_is_no_blank_line(tmp_path):
    (tmp_path / "draws.csv").write_text('r\n2\n\n""\n3\n')
    with pytest.raises(sweep.InputError, match="line 4.*empty"):
        sweep.Study(DERIVED, table=tmp_path / "draws.csv").run()
