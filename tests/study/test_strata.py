"""An indexed model's results: by element, by stratum, in exports and in summaries."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sweep
from sweep.cli import main
from sweep.result.outputs import Contents, split_outside_brackets
from sweep.study.summary import summarise

AGES = ["[0,5)", "5.5/x", "old, frail"]
RATES = np.array([[1.0, 2], [3, 4], [5, 6]]) / 10
DECAY = {
    "name": "decay",
    "dimensions": {"age": {"labels": AGES, "index": "a"}, "stage": {"size": 2, "index": "k"}},
    "parameters": {"speed": 1.0, "rate[a, k]": RATES.tolist()},
    "initial": {"y[a, k]": 1, "z": 2},
    "equations": {"y[a, k]": "-speed*rate[a, k]*y[a, k]", "z": "-speed*z"},
    "observe": {"both[a]": "sum(y[a, k], k)"},
}
SPEEDS = np.array([0.5, 1.0])
EXACT = np.exp(-SPEEDS[:, None, None] * RATES)
SOLVER = {"t_end": 1, "dt": 0.01, "method": "rk4"}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("strata") / "decay.zarr"
    sweep.Study(DECAY, vary={"speed": SPEEDS}, solver=SOLVER, record="final").run(path)
    return path


def test_an_array_gets_the_models_dimensions_and_stays_lazy(store):
    for result in (sweep.open(store), xr.open_zarr(store)):
        y = sweep.strata(result["final"], "y")
        assert y.dims == ("speed", "age", "stage") and y.chunks
        assert (y["age"].values.tolist(), y["stage"].values.tolist()) == (AGES, [1, 2])
        np.testing.assert_allclose(y, EXACT, rtol=1e-8)
    mean = sweep.strata(2 * result["final"].mean("speed"), "both")
    np.testing.assert_allclose(mean, 2 * EXACT.mean(0).sum(-1), rtol=1e-8)


def test_elements_that_are_absent_are_left_out_or_nan(store):
    final = sweep.open(store)["final"].sel(speed=1, state=["y[[0,5),1]", "y[old, frail,2]", "z"])
    expected = [[EXACT[1, 0, 0], np.nan], [np.nan, EXACT[1, 2, 1]]]
    np.testing.assert_allclose(sweep.strata(final, "y"), expected, rtol=1e-8)


@pytest.mark.parametrize(("name", "words"), [("z", "not an array"), ("Y", "Did you mean 'y'")])
def test_a_name_that_is_no_array_is_explained(store, name, words):
    with pytest.raises(sweep.InputError, match=words):
        sweep.strata(sweep.open(store)["final"], name)


def test_an_output_may_have_dots_commas_and_brackets_in_its_labels(store):
    result = sweep.open(store)
    names = split_outside_brackets("final.y[[0,5),2], final.y[ 5.5/x , 1 ],final.y['old, frail',1],final.z")
    values = [Contents.of(result).output(name).values(result).values for name in names]
    expected = [EXACT[:, 0, 1], EXACT[:, 1, 0], EXACT[:, 2, 0], 2 * np.exp(-SPEEDS)]
    np.testing.assert_allclose(values, expected, rtol=1e-8)
    with pytest.raises(sweep.InputError, match="'y' is an array"):
        Contents.of(result).output("final.y")


def test_states_in_rows_bring_a_column_for_each_dimension(store, tmp_path):
    assert main(["export", store, "-o", tmp_path / "long.csv", "--rows", "state"]) == 0
    table = pd.read_csv(tmp_path / "long.csv")
    assert list(table)[:5] == ["speed", "state", "array", "age", "stage"]
    y = table[table["array"] == "y"].set_index(["speed", "age", "stage"])["final"]
    assert y[0.5, "old, frail", 2] == pytest.approx(EXACT[0, 2, 1], 1e-8) and len(y) == 12
    assert table[table["array"] == "z"][["age", "stage"]].isna().all(axis=None)


def test_an_export_selects_by_a_models_dimension_and_takes_outputs(store, tmp_path):
    select = {"age": "old, frail", "stage": 1, "final.z": "1:"}
    sweep.export(store, tmp_path / "some.parquet", variables="final", select=select, rows="state")
    table = pd.read_parquet(tmp_path / "some.parquet")
    assert table[["speed", "state"]].values.tolist() == [[0.5, "y[old, frail,1]"]]
    assert (
        main(["export", store, "-o", tmp_path / "wide.csv", "--variables", "final.y[[0,5),2],final.both"])
        == 0
    )
    wide = pd.read_csv(tmp_path / "wide.csv")
    assert list(wide) == ["speed", "status", "final.y[[0,5),2]", *(f"final.both[{age}]" for age in AGES)]
    np.testing.assert_allclose(wide.iloc[:, 3:], EXACT.sum(-1), rtol=1e-8)
    sweep.export(store, tmp_path / "one.nc", variables="final.both[5.5/x]")
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "one.nc")["final.both[5.5_x]"], EXACT[:, 1].sum(-1))


def test_a_summary_selects_by_a_models_dimension_as_an_export_does():
    draws = {"vary": {"speed": {"from": 0.5, "to": 1}}, "design": {"kind": "lhs", "n": 8}}
    result = sweep.Study(DECAY, **draws, solver=SOLVER, record="final").run()
    by_stratum = sweep.summarise(result, "final", select={"age": "old, frail", "stage": 2})
    xr.testing.assert_equal(by_stratum, sweep.summarise(result, "final", select={"state": "y[old, frail,2]"}))
    assert by_stratum["state"].values.tolist() == ["y[old, frail,2]"]


def test_summaries_and_tables_give_an_array_one_entry():
    study = sweep.Study(DECAY, solver=SOLVER, record="final")
    assert "y[...]=0.5488 to 0.9048, z=0.735759" in summarise(study.run())
    large = DECAY | {"parameters": {"speed": 1, "rate[a, k]": "a*k"}}
    large["dimensions"] = {"age": {"size": 500, "index": "a"}, "stage": {"size": 2, "index": "k"}}
    model = sweep.Model.load(large)
    assert repr(model) == "<Model decay: states y[a, k], z (1,001 in all); 2 parameters>"
    assert len(html := model._repr_html_()) < 4000 and "1 to 1000" in html


def test_keep_stores_only_what_it_lists_in_the_models_order():
    keep = ["both", "y[a, 2]"]
    result = sweep.Study(DECAY, vary={"speed": SPEEDS}, solver=SOLVER, record="final", keep=keep).run()
    assert result["state"].values.tolist() == [*(f"y[{a},2]" for a in AGES), *(f"both[{a}]" for a in AGES)]
    np.testing.assert_allclose(sweep.strata(result["final"], "y"), EXACT[..., 1:], rtol=1e-8)


def test_keep_narrows_the_integration_and_the_equilibria_alike():
    settings = {"scenario": "case2", "record": ["final", "equilibria"], "solver": {"t_end": 10, "dt": 0.1}}
    whole, kept = (sweep.Study("cholera_sveirb", keep=keep, **settings).run() for keep in (None, ["I", "S"]))
    for name in ("final", "equilibrium"):
        xr.testing.assert_allclose(kept[name], whole[name].sel(state=["S", "I"]), rtol=1e-12)


@pytest.mark.parametrize(
    ("keep", "words"),
    [([], "must list"), (["Y"], "Did you mean 'y'"), (["y[a]"], "subscript"), (["z[1]"], "not an array")],
)
def test_a_wrong_keep_is_explained(keep, words):
    with pytest.raises(sweep.InputError, match=words):
        sweep.Study(DECAY, solver=SOLVER, keep=keep)


def test_an_array_of_outcomes_has_its_own_shape_under_a_states_name():
    result = sweep.Study(
        DECAY, outcomes={"y[k]": "final(sum(y[a, k], a))"}, record="outcome", solver=SOLVER
    ).run()
    by_stage = sweep.strata(result["outcome"], "y")
    assert by_stage.dims == ("stage",)
    np.testing.assert_allclose(by_stage, EXACT[1].sum(axis=0), rtol=1e-8)
