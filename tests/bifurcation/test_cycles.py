"""Branches of cycles, against AUTO-07p and shooting (reference/cycles.json), closed forms and SciPy."""

import numpy as np
import pytest
from cycling import entries, reference_model
from scipy.integrate import solve_ivp

import sweep

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


@pytest.fixture(autouse=True)
def from_hopf_points_alone(request, monkeypatch):
    """Trial runs would compile a kernel for each of these models."""
    if "attractor" not in request.node.name:
        monkeypatch.setattr("sweep.bifurcation.cycles.tracing.attractor_seeds", lambda system, model: [])


def followed(model, name, low, high, **keys):
    return sweep.Study(model, vary={name: {"from": low, "to": high}}, **keys).branch(cycles=True)


def cycles_at(found, value):
    steps = np.argwhere(found.cycle_value.values == value)
    return [found.isel(cycle_branch=branch, cycle_step=step) for branch, step in steps]


def assert_special(found, kind, entry):
    (value,) = entry["value"].values()
    points = found.isel(special=np.flatnonzero(found.special_kind == kind))
    point = points.isel(special=int(abs(points.special_value - value).values.argmin()))
    assert float(point.special_value) == pytest.approx(value, abs=entry["atol"])
    if "period" in entry:
        assert float(point.special_period) == pytest.approx(entry["period"], rel=entry["period_rtol"])


def assert_multipliers(cycle, expected):
    for real, imaginary in expected:
        assert abs(cycle.cycle_multiplier - complex(real, imaginary)).min() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "varied", "low", "high", "ends"),
    [
        ("catalytic_oscillator", "q2", 1.0, 1.1, ["hopf", "hopf"]),
        ("ruan_wang_sirs", "A", 12.3, 12.6, ["hopf", "homoclinic"]),
        ("dengue_two_strain", "phi", 0.1, 0.56, ["hopf", "range"]),
    ],
)
def test_the_reference_cycles_and_their_bifurcations(name, varied, low, high, ends):
    found = followed(reference_model(name), varied, low, high)
    assert list(found.cycle_ends.values[0]) == ends
    for entry in entries(name, "limit_cycle"):
        (cycle,) = (x for x in cycles_at(found, entry["at"][varied]) if x.cycle_stable == entry["stable"])
        assert float(cycle.cycle_period) == pytest.approx(entry["period"], rel=1e-7)
        np.testing.assert_allclose(cycle.cycle_min, list(entry["min"].values()), rtol=1e-5)
        np.testing.assert_allclose(cycle.cycle_max, list(entry["max"].values()), rtol=1e-5)
        assert_multipliers(cycle, [*entry["multipliers"], (1, 0)])
    for entry in entries(name, "unstable_cycle_period"):
        (cycle,) = (x for x in cycles_at(found, entry["at"][varied]) if not x.cycle_stable)
        assert float(cycle.cycle_period) == pytest.approx(entry["value"], rel=entry["rtol"])
    for quantity in ("fold_of_cycles", "homoclinic", "torus_bifurcation"):
        for entry in (entry for entry in entries(name, quantity) if "at" not in entry):
            assert_special(found, quantity.removesuffix("_bifurcation"), entry)
    assert (found.special_kind == "fold_of_cycles").sum() == len(entries(name, "fold_of_cycles"))


@pytest.mark.slow
def test_a_cycle_whose_hopf_point_is_out_of_range_is_found_from_its_attractor():
    entry = entries("ruan_wang_sirs", "limit_cycle")[0]
    found = followed(reference_model("ruan_wang_sirs"), "A", 12.43, 12.45)
    assert list(found.special_kind.values) == ["fold_of_cycles"] and found.sizes["cycle_branch"] == 1
    assert min(x.cycle_period for x in cycles_at(found, 12.44)) == pytest.approx(entry["period"], rel=1e-7)


def test_a_second_homoclinic_end():
    entry = entries("ruan_wang_sirs", "homoclinic")[1]
    assert_special(
        followed(reference_model("ruan_wang_sirs"), "A", 7, 9, set=entry["at"]), "homoclinic", entry
    )


@pytest.mark.slow
def test_circles_of_a_known_radius_fold_where_they_should():
    growth = "(p + 2*(x^2 + y^2) - (x^2 + y^2)^2)"
    model = {
        "equations": {"x": f"{growth}*x - 3*y", "y": f"{growth}*y + 3*x"},
        "parameters": {"p": 0},
        "initial": {"x": 1, "y": 0},
        "signed": ["x", "y"],
    }
    found = followed(model, "p", -2, 1)
    assert list(found.special_kind.values) == ["fold_of_cycles", "hopf"]
    assert float(found.special_value[0]) == pytest.approx(-1, abs=1e-9)
    branch = found.isel(cycle_branch=0)
    squares = branch.cycle_max.sel(state="x").values ** 2
    np.testing.assert_allclose(branch.cycle_value, squares**2 - 2 * squares, atol=1e-7)
    np.testing.assert_allclose(branch.cycle_period, 2 * np.pi / 3, rtol=1e-8)
    exact = np.exp(4 * squares * (1 - squares) * 2 * np.pi / 3)
    np.testing.assert_allclose(branch.cycle_multiplier.prod("mode"), exact, rtol=1e-5, atol=1e-9)
    assert (branch.cycle_stable == (squares > 1 + 1e-6)).all()


@pytest.mark.slow
def test_a_stiff_relaxation_cycle_closes_under_scipy():
    model = {
        "equations": {"x": "y", "y": "1000*((p - x^2)*y - x)"},
        "parameters": {"p": 1},
        "initial": {"x": 1, "y": 0},
        "signed": ["x", "y"],
    }
    (cycle,) = cycles_at(followed(model, "p", -0.5, 1), 1)

    def rates(t, u):
        return [u[1], 1000 * ((1 - u[0] ** 2) * u[1] - u[0])]

    turns = solve_ivp(
        rates, (0, 4), [2, 0], "LSODA", rtol=1e-11, atol=1e-11, events=lambda t, u: u[0]
    ).t_events[0]
    assert float(cycle.cycle_period) == pytest.approx(turns[-1] - turns[-3], rel=1e-7)
    assert cycle.cycle_stable and abs(cycle.cycle_multiplier[1]) < 1e-12


@pytest.mark.slow
def test_a_deep_trough_keeps_its_digits_and_its_error_is_covered():
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "x*y/(1 + x) - 0.3*y"}
    model = {"equations": equations, "parameters": {"K": 1}, "initial": {"x": 1, "y": 1}}
    (cycle,) = cycles_at(followed(model, "K", 1, 10), 10)

    def rates(t, logs):
        x, y = np.exp(logs)
        return [1 - x / 10 - y / (1 + x), x / (1 + x) - 0.3]

    run = solve_ivp(
        rates, (0, 300), [0, 0], "DOP853", rtol=1e-12, atol=1e-12, events=lambda t, u: rates(t, u)[0]
    )
    trough = np.exp(run.y_events[0][-2:, 0].min())
    assert trough < 1e-10
    assert abs(cycle.cycle_min.sel(state="x") / trough - 1) < cycle.cycle_error < 1e-6
