"""What only Python can give a study: text for a switch, masked arrays and short floats."""

import numpy as np
import pandas as pd
import pytest

import sweep
from sweep.study.planning import prepare

MASKED = np.ma.array([0.1, 0.2, 0.3], mask=[False, True, False])


def test_text_is_not_taken_for_permission_to_overwrite(tmp_path):
    store = tmp_path / "out.zarr"
    sweep.Study("sir", vary={"gamma": [0.1]}, record="R0").run(store)
    other = sweep.Study("sir", vary={"gamma": {"from": 0.1, "to": 0.2, "points": 2}}, record="R0")
    for command in (other.run, other.branch):
        with pytest.raises(sweep.InputError, match="overwrite must be True or False, not 'no'"):
            command(store, overwrite="no")
    assert sweep.open(store)["gamma"].values.tolist() == [0.1]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"vary": {"gamma": MASKED}}, "vary.gamma"),
        ({"vary": {"gamma": list(MASKED)}}, "vary.gamma"),
        ({"set": {"gamma": MASKED[1]}}, "set.gamma"),
        ({"table": {"gamma": MASKED}}, "design.file.gamma"),
        ({"solver": {"t_end": 1, "times": MASKED}, "record": "trajectory"}, "solver.times"),
    ],
)
def test_a_masked_value_is_refused(settings, key):
    with pytest.raises(sweep.InputError, match="masked") as caught:
        sweep.Study("sir", **settings)
    assert caught.value.place.key == key


def test_a_masked_value_in_a_model_is_refused_and_an_empty_mask_is_not():
    with pytest.raises(sweep.InputError, match="masked"):
        sweep.Model.load({"parameters": {"k": MASKED[1]}, "initial": {"y": 1}, "equations": {"y": "-k*y"}})
    result = sweep.Study("sir", vary={"gamma": np.ma.array([0.1, 0.2])}, record="R0").run()
    assert result["gamma"].values.tolist() == [0.1, 0.2]


@pytest.mark.parametrize("kind", [np.asarray, list, pd.Series])
@pytest.mark.parametrize("t_end", [0.3, np.float32(0.3)])
def test_short_floats_are_the_times_that_they_print_as(kind, t_end):
    times = np.float32([0, 0.1, 0.2, np.nextafter(np.float32(0.3), np.float32(1))])
    study = sweep.Study("sir", record="trajectory", solver={"t_end": t_end, "times": kind(times), "dt": 0.1})
    assert prepare(study).plan.attrs["study"]["solver"]["times"] == [0, 0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"vary": {"gama": [1, 2]}}, "Did you mean 'gamma'"),
        ({"vary": {"gamma": [-1, 2]}}, "minimum"),
        ({"vary": {"gamma": {"from": 1, "to": 2}}, "design": {"kind": "lhs"}}, "n"),
        ({"table": "absent.csv"}, "absent.csv"),
        ({"record": "trajectory", "solver": {"t_end": 1}}, "needs the times"),
        (
            {"vary": {"gamma": [1, 2]}, "solver": {"t_end": 1}, "sensitivity": {"of": "final.J"}},
            "no state 'J'",
        ),
    ],
)
def test_a_mistake_shows_when_the_study_is_made(settings, words):
    with pytest.raises(sweep.InputError, match=words):
        sweep.Study("sir", **settings)


def test_a_range_without_points_is_no_mistake_until_it_is_run():
    study = sweep.Study("sir", vary={"gamma": {"from": 0.1, "to": 0.2}})
    with pytest.raises(sweep.InputError, match="points"):
        study.run()


def test_a_second_run_keeps_its_plan_unless_the_table_has_changed(tmp_path):
    (table := tmp_path / "points.csv").write_text("gamma\n0.1\n")
    study = sweep.Study("sir", table=table, record="R0")
    assert prepare(study) is prepare(study)
    table.write_text("gamma\n0.2\n0.4\n")
    assert study.run()["gamma"].values.tolist() == [0.2, 0.4]
