"""Scenario discovery, against EMA workbench's PRIM and regions that are known."""

import json

import numpy as np
import pytest
from prim_cases import CASES, REFERENCE, points_and_cases
from sensitivity.formulas import CUBE, swept

import sweep
from sweep.cli import main
from sweep.policy import discovery
from sweep.policy.prim import best_box, inside, peeled

EMA = json.loads(REFERENCE.read_text())["trajectories"]


def shares(box, points, cases):
    within = inside(box, points)
    return (within & cases).sum() / cases.sum(), cases[within].mean()


@pytest.mark.parametrize("name", CASES)
def test_peeling_takes_ema_workbenchs_steps(name):
    points, cases = points_and_cases(name)
    boxes, theirs = peeled(points, cases, 0.05 * len(cases)), EMA[name]
    masses = np.divide(theirs["coverage"], theirs["density"])
    assert len(boxes) == masses.argmin() + 1  # after that it pastes
    ends = points.min(axis=1)[:, None], points.max(axis=1)[:, None]
    np.testing.assert_allclose(np.clip(boxes, *ends), theirs["limits"][: len(boxes)], atol=1e-9)
    expected = np.transpose([theirs["coverage"], theirs["density"]])[: len(boxes)]
    np.testing.assert_allclose([shares(box, points, cases) for box in boxes], expected, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_the_chosen_box_is_as_good_as_any_of_ema_workbenchs(name):
    points, cases = points_and_cases(name)
    coverage, density = shares(best_box(points, cases)[0], points, cases)
    theirs = np.array([EMA[name]["coverage"], EMA[name]["density"]])
    assert 1 / coverage + 1 / density <= (1 / theirs).sum(axis=0).min() + 1e-9


@pytest.fixture(scope="module")
def cube():
    return swept(lambda a, b, c: np.where(c < 0.1, np.nan, a * b), CUBE, kind="lhs", n=4000)


def test_a_known_box_is_found_with_no_other_limit(cube):
    found = sweep.discover(cube, "a > 0.6 and 0.2 < final.x < 0.7").sel(box=1)
    np.testing.assert_allclose([found["low"], found["high"]], [[0.6, 0, 0.2], [1, 1, 0.7]], atol=0.005)
    assert found["restricted"].values.tolist() == [[True, False], [False, False], [True, True]]
    assert found["coverage"] == found["density"] == 1 and found["holdout_density"] > 0.98


@pytest.mark.slow
def test_two_regions_give_two_boxes_and_a_rare_one_is_found(cube):
    found = sweep.discover(cube, "(a > 0.7 and b > 0.6) or (a < 0.2 and c < 0.3)")
    assert found.sizes["box"] == 2 and found["coverage"].sum() == 1 and (found["density"] == 1).all()
    rare = sweep.discover(cube, "a > 0.9 and b < 0.1")
    assert rare["coverage"].item() == rare["density"].item() == 1


def test_a_least_density_costs_coverage(cube):
    loose, strict = (sweep.discover(cube, "R0 > 2", density=least).sel(box=1) for least in (0.6, 0.98))
    assert loose["density"] >= 0.6 and strict["density"] >= 0.98 and strict["coverage"] < loose["coverage"]


def test_noise_gives_no_box(cube):
    small = cube.isel(sample=slice(600))
    noise = np.random.default_rng(0).random((12, 600)) < 0.3
    assert sum(sweep.discover(small, cases)["coverage"].notnull().sum() for cases in noise) == 0


def test_flagged_and_undefined_points_are_counted(cube):
    spoilt = cube.copy(deep=True)
    spoilt["status"][:7] = 6
    with pytest.warns(sweep.SweepWarning, match="7 flagged"):
        found = sweep.discover(spoilt, "final.y > 0.3")
    assert (found["points"], found["undefined"]) == (3993, (cube["c"][7:] < 0.1).sum())
    assert found["low"].sel(box=1, factor="c") == pytest.approx(0.1, abs=0.01)


def test_a_large_result_is_sampled_and_says_so(cube, monkeypatch):
    monkeypatch.setattr(discovery, "MOST_SEARCHED", 500)
    found = sweep.discover(cube, "stability.endemic")
    assert found["cases"] == 1200 and "sample of 500" in found["note"].item()
    assert found["low"].sel(box=1, factor="a") == pytest.approx(0.7, abs=0.01)


def test_each_scenario_has_its_own_boxes(store, result, capsys):
    found = sweep.discover(store, "peak.I > 0.33")
    cases = result["peak"].sel(state="I") > 0.33
    assert found["cases"].values.tolist() == cases.sum(["covered", "sample"]).values.tolist()
    box = found.sel(scenario="masks", box=1)
    within = sum(
        (box["low"].sel(factor=n) <= result[n]) & (result[n] <= box["high"].sel(factor=n))
        for n in box["factor"].values
    )
    assert box["density"] == pytest.approx(cases.sel(scenario="masks").where(within == 3).mean())
    assert (np.diff(found["low"].sel(box=1, factor="beta")) > 0).all()
    assert main(["discover", store, "--where", "peak.I > 9", "--select", "scenario=none"]) == 0
    assert "holds at no point" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("final.y", "where a condition is needed"),
        ("final.Y > 1", "Did you mean 'y'"),
        ("fnal.y > 1", "Did you mean 'final'"),
        ("trajectory.y > 1", "value for each time"),
        ("stability == 'endemic'", "stability.endemic"),
        ("1 > 0", "names no output"),
        ("__import__('os').getcwd()", "where"),
        (3, "is a condition"),
    ],
)
def test_mistakes_are_named(cube, where, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.discover(cube, where)
