"""Lists of scenarios and crossed values, on the same draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from policy_model import CONTACT, SIR, VARY, peak, recovered, study

import sweep
from sweep.cli import main
from sweep.study.planning import prepare


def test_every_cell_matches_the_closed_forms(result):
    assert result["final"].dims == ("scenario", "covered", "sample", "state")
    assert result["beta"].dims == ("sample",) and result["scenario"].values.tolist() == list(CONTACT)
    ratio = xr.DataArray(list(CONTACT.values()), dims="scenario") * result["beta"] / result["gamma"]
    ratio, covered = (
        one.transpose(*result["status"].dims).values for one in xr.broadcast(ratio, result["covered"])
    )
    np.testing.assert_allclose(result["peak"].sel(state="I"), peak(ratio, covered), rtol=2e-4)
    np.testing.assert_allclose(result["final"].sel(state="R"), recovered(ratio, covered), rtol=2e-4)


def test_a_cell_is_the_study_of_that_scenario_alone(result):
    alone = study(scenario="masks").run()
    xr.testing.assert_equal(alone["peak"], result["peak"].sel(scenario="masks", drop=True))


@pytest.mark.slow
def test_parts_on_a_cluster_resume_to_the_same_values(result, tmp_path):
    path, planned = tmp_path / "out.zarr", study(run={"chunk": 200})
    part = planned.run(path, part=(2, 2))
    assert (part["status"] == 0).any() and part["beta"].equals(result["beta"])
    with (
        LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        xr.testing.assert_equal(planned.run(path, client=client), result)
    with pytest.raises(sweep.InputError, match="scenario"):
        study(scenario=["masks", "none", "closed"]).run(path)


def test_a_resumed_run_follows_each_scenarios_own_step():
    plan = prepare(study()).plan
    attrs = plan.result_attrs
    if attrs["by_scenario"]["masks"]["dt"]:
        attrs["by_scenario"]["masks"]["dt"] /= 2
    stage = plan.stages[0].following(attrs)
    assert stage.attrs["by_scenario"] == attrs["by_scenario"]


@pytest.mark.parametrize(
    ("settings", "dims"),
    [
        ({"vary": None, "design": None, "cross": None}, ("scenario",)),
        ({"vary": {"beta": [0.3, 0.5]}, "design": None}, ("scenario", "covered", "beta")),
        ({"scenario": None}, ("covered", "sample")),
        ({"scenario": ["masks"], "cross": None}, ("scenario", "sample")),
    ],
)
def test_cells_go_with_any_design(settings, dims):
    assert study(n=4, record=["R0"], solver=None, **settings).run()["R0"].dims == dims


def test_a_table_keeps_its_other_columns_and_exports_a_row_for_each_point(tmp_path):
    table = {"file": {"beta": [0.3, 0.5], "region": ["north", "south"]}, "carry": ["region"]}
    study(vary=None, design=table, record=["R0"], solver=None).run(tmp_path / "out.zarr")
    assert (
        main(["export", tmp_path / "out.zarr", "-o", tmp_path / "out.csv", "--select", "scenario=masks"]) == 0
    )
    rows = pd.read_csv(tmp_path / "out.csv")
    assert rows["region"].tolist() == ["north", "south"] * 2 and set(rows["scenario"]) == {"masks"}
    np.testing.assert_allclose(rows["R0"], 8 * rows["beta"] * 0.999 * (1 - rows["covered"]), rtol=2e-3)


def test_the_dimension_gives_way_to_a_varied_name():
    model = SIR | {"parameters": SIR["parameters"] | {"scenario": 1}}
    result = sweep.Study(model, scenario=["none", "masks"], vary={"scenario": [1, 2]}, record=["R0"]).run()
    assert result["R0"].dims == ("scenario_output", "scenario")
    assert sweep.summarise(result, "R0", baseline="none")["mean"].values[1] == pytest.approx(-0.8, rel=2e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vary": VARY | {"contact": {"from": 0.5, "to": 1}}}, "'masks' gives 'contact' a value of its own"),
        ({"cross": {"contact": [0.5, 1]}}, "'masks' gives 'contact' a value of its own"),
        ({"scenario": ["none", "maks"]}, "Did you mean 'masks'"),
        ({"cross": {"covered": [0, 2]}}, "cross.covered: .* its maximum is 0.99"),
    ],
)
def test_mistakes_are_refused(settings, message):
    with pytest.raises(sweep.InputError, match=message):
        study(**settings).run()


def test_a_value_that_set_replaces_gets_a_note():
    with pytest.warns(sweep.SweepWarning, match=r"\[set\] replaces the value of 'contact'"):
        study(n=2, set={"contact": 0.5}, record=["R0"], solver=None).run()
