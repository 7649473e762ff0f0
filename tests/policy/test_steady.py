"""The burn-in "steady", against equilibria that are found by algebra and against long runs."""

import warnings

import numpy as np
import pytest

import sweep
from sweep.errors import SweepWarning

MEASLES = {
    "name": "measles",
    "infected": ["E", "I"],
    "parameters": {"beta": 1250, "swing": 0, "mu": 0.02, "sigma": 35.84, "gamma": 100},
    "initial": {"S": 0.06, "E": 0.001, "I": 0.001, "C": 0},
    "equations": {
        "S": "mu - beta*(1 + swing*cos(2*pi*t))*S*I - mu*S",
        "E": "beta*(1 + swing*cos(2*pi*t))*S*I - (sigma + mu)*E",
        "I": "sigma*E - (gamma + mu)*I",
        "C": "sigma*E",
    },
}


def steady(model, **settings):
    with warnings.catch_warnings(action="ignore", category=SweepWarning):
        solver = {"t_end": 0, "burn_in": "steady"} | settings.pop("solver", {})
        return sweep.Study(model, solver=solver, **{"record": ["final"]} | settings).run()


def meanings(variable):
    return [variable.attrs["flag_meanings"].split()[code] for code in variable.values.ravel()]


@pytest.mark.slow
def test_an_endemic_state_and_a_disease_free_one():
    result = steady(MEASLES, vary={"beta": [50, 200, 1250]})
    R0 = result["beta"].values * 35.84 / (35.86 * 100.02)
    S = np.minimum(1 / R0, 1)
    ill = 0.02 * (1 - S) * 35.84 / (35.86 * 100.02)
    assert set(meanings(result["status"])) == {"ok"}
    np.testing.assert_allclose(result["final"].sel(state=["S", "I"]), np.transpose([S, ill]), rtol=1e-5)
    assert (result["final"].sel(state="C")[1:] == 0).all()  # a total that never stops growing starts anew


@pytest.mark.slow
def test_only_an_annual_orbit_is_steady():
    """Olsen and Schaffer's measles model is annual under weak forcing, then biennial, and chaotic at 0.28."""
    settings = {"set": {"beta": 1800}, "keep": ["S", "I"]}
    result = steady(MEASLES, vary={"swing": [0.05, 0.2, 0.28]}, **settings)
    assert meanings(result["cause"]) == ["none", "unsettled", "unsettled"]
    assert meanings(result["status"]) == ["ok", "inaccurate", "inaccurate"]
    long = steady(MEASLES, vary={"swing": [0.05]}, solver={"burn_in": 400, "tolerance": 1e-8}, **settings)
    np.testing.assert_allclose(result["final"][0], long["final"][0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "scenarios"),
    [
        ("cholera_sveirb", ["case1", "case2"]),
        ("sveit", ["case1", "case3"]),
        ("sveitr", ["case1", "case2"]),
        ("tb_detection", ["paper", "bistable", "bistable_fades"]),
        ("tb_therapy", ["no_therapy", "therapy_04", "therapy_08", "therapy_10", "therapy_04_fades"]),
        ("tb_therapy_fixed_n", ["no_therapy", "therapy_04"]),
    ],
)
def test_the_catalogue_settles_on_its_stable_equilibria(model, scenarios):
    for scenario in scenarios:
        result = steady(model, scenario=scenario, record=["final", "equilibria"])
        assert meanings(result["status"])[0] in ("ok", "rescued"), scenario
        is_stable = ["unstable" not in x and "stable" in x for x in meanings(result["equilibrium_type"])]
        stable, final = result["equilibrium"].values[is_stable], result["final"].values
        gaps = np.abs(stable - final) / (np.abs(stable) + 1e-9 * stable.max())
        is_fading = "fades" in scenario
        assert gaps.max(axis=1).min() < 1e-5, scenario
        assert (final == 0).any() or not is_fading
        assert (
            (final > 0).all()
            or not scenario.startswith(("bistable", "therapy"))
            or is_fading
            or "fixed" in model
        )


@pytest.mark.slow
def test_a_limit_cycle_is_flagged():
    assert meanings(steady("tb_detection", scenario="oscillating")["cause"]) == ["unsettled"]
