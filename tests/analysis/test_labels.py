"""The right class for each kind of model that misleads. The files in cases/ are the project's own."""

import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import sweep
from sweep.dynamics.structure.regimes import steady_system
from sweep.model.loading import load_system
from tests.analysing import LOGISTIC, analyse, listed, model

CASES = Path(__file__).with_name("cases")


def case(name):
    data = tomllib.loads((CASES / f"{name}.toml").read_text())
    return data["model"] if isinstance(data.get("model"), dict) else data


def run(**study):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sweep.SweepWarning)
        return sweep.Study(**study).run()


def test_a_division_in_a_branch_that_is_not_taken_is_no_obstacle():
    assert analyse(case("guarded_division"), "R0")["R0"] == pytest.approx(3, rel=1e-14)


def test_a_division_in_a_branch_that_is_taken_gives_no_number():
    rates = {"S": "1 - S", "I": "S*(I/(I + J) if S > h else 1)*I - I", "J": "I - J"}
    result = analyse(model("I J", {"h": 0.5}, {"S": 1, "I": 1, "J": 0}, **rates), "R0", h=[0.5, 2])
    assert result["R0"].tolist() == pytest.approx([np.nan, 1], nan_ok=True)


def test_flows_settle_what_equations_leave_in_doubt():
    mapping = {
        "infected": ["I", "J"],
        "parameters": {"b": 3, "mu": 1, "p": 0.25},
        "initial": {"S": 1, "I": 0.1, "J": 0},
        "flows": [
            *("-> S: mu", "S ->: mu*S", "S -> I: b*S*(I + J)", "J ->: mu*J"),
            *("I -> J: p*mu*I", "I ->: (1 - p)*mu*I"),
        ],
    }
    assert analyse(mapping, "R0")["R0"] == pytest.approx(3 * 1.25)


def test_a_flow_may_run_both_ways():
    flows = ["S -> I: b*S*I - g*I"]
    mapping = {"infected": ["I"], "parameters": {"b": 3, "g": 2}, "initial": {"S": 1, "I": 1}, "flows": flows}
    assert analyse(mapping, "R0")["R0"] == pytest.approx(3)


def test_running_totals_are_left_out():
    whole, records = case("cumulative_deaths"), ("stability", "equilibria", "eigenvalues")
    without = whole | {
        key: {k: v for k, v in whole[key].items() if k != "D"} for key in ("initial", "equations")
    }
    got, expected = (analyse(mapping, *records, beta=[0.05, 0.4]) for mapping in (whole, without))
    assert got["stability"].tolist() == ["disease_free", "endemic"]
    np.testing.assert_array_equal(got["equilibrium"][..., :5], expected["equilibrium"])
    np.testing.assert_array_equal(got["growth_rate"], expected["growth_rate"])
    assert np.isnan(got["equilibrium"][..., 5]).all()
    assert got["eigenvalue"][1, 1].tolist() == [0, *expected["eigenvalue"][1, 1]]
    assert "No rate depends on D" in got["notes"]
    assert len(steady_system(load_system(whole)).free) == 5


def test_totals_of_births_and_deaths_are_no_conserved_total():
    rates = {"B": "1", "S": "1 - 4*S*I - S", "I": "4*S*I - 2*I", "D": "S + 2*I", "years": "D"}
    result = analyse(model("I", {}, dict.fromkeys(rates, 1), **rates), "stability", "equilibria")
    assert result["stability"] == "endemic"
    np.testing.assert_allclose(listed(result)[1], [np.nan, 0.5, 0.25, np.nan, np.nan])


def test_a_state_that_a_conserved_total_fixes_is_kept():
    result = analyse(model("", {"k": 1}, {"A": 2, "B": 1}, A="-k*A", B="k*A"), "equilibria")
    assert listed(result).tolist() == [[0, 3]]


@pytest.mark.parametrize("given", [{}, {"disease_free": {"S": 1000, "R": 0}}])
def test_a_growing_population_is_judged_in_proportions(given):
    result = analyse(case("growing_population") | given, "R0", "stability", "equilibria", lam=[0.1, 0.5])
    np.testing.assert_allclose(result["R0"], np.array([0.1, 0.5]) / (0.03 + 0.05 + 0.2))
    assert result["stability"].tolist() == ["disease_free", "endemic"]
    assert "proportions" in result["notes"]

    def rates(_, y):
        new = 0.5 * y[0] * y[1] / y.sum()
        return [0.03 * y.sum() - 0.01 * y[0] - new + 0.05 * y[2], new - 0.26 * y[1], 0.2 * y[1] - 0.06 * y[2]]

    end = solve_ivp(rates, (0, 600), [990, 10, 0], "DOP853", rtol=1e-11).y[:, -1]
    np.testing.assert_allclose(result["equilibrium"][1, 1], end / end.sum(), rtol=1e-8)


def test_a_host_that_the_disease_drives_out_is_extinct():
    betas = [0.2, 0.6, 11 / 15 - 1e-4, 11 / 15 + 1e-4, 1.2]
    classes = analyse(case("false_fold"), "stability", beta=betas)["stability"]
    assert classes.tolist() == ["disease_free", "endemic", "endemic", "extinct", "extinct"]


def test_a_stable_empty_state_is_extinct_unless_the_susceptibles_are_implied():
    dying = LOGISTIC | {"equations": LOGISTIC["equations"] | {"S": "r*S*(1 - S/K) - 0.2*S - b*S*I"}}
    assert analyse(dying, "stability", r=[0.1, 0.21])["stability"].tolist() == ["extinct", "disease_free"]
    implied = model("I", {"b": 0.5}, {"I": 0.1, "R": 0}, I="b*I*(1 - I - R) - I", R="I - R")
    assert analyse(implied, "stability")["stability"] == "disease_free"


@pytest.mark.slow
def test_the_search_also_starts_from_where_integration_leads():
    result = analyse(case("hivtb_model"), "stability", "equilibria", **case("hivtb_missed")["set"])
    assert result["stability"] == "endemic"
    stable = np.nanargmin(result["growth_rate"])
    assert result["equilibrium"][stable, [0, 2]] == pytest.approx([2251.484, 91.276], abs=1e-3)
    assert result["growth_rate"][stable] == pytest.approx(-0.0869, abs=1e-4)


def test_sublinear_incidence_invades_at_an_infinite_rate():
    result = analyse(case("sqrt_incidence"), "stability", "equilibria", p=[0.5, 0.8])
    assert result["stability"].tolist() == ["endemic", "endemic"]
    assert result["growth_rate"][:, 0].tolist() == [np.inf, np.inf]


def test_prior_immunity_is_noted_with_the_way_to_count_it():
    mapping, search = case("prior_immunity"), {"parameter": "immune"}
    assert "[disease_free]" in analyse(mapping, "R0")["notes"]
    counted = mapping | {"disease_free": {"S": "1000*(1 - immune)", "R": "1000*immune"}}
    assert analyse(counted, "threshold", solve_for=search)["threshold"] == pytest.approx(0.6)
    assert not analyse(mapping, "R0", immune=0)["notes"]


@pytest.mark.slow
def test_a_run_that_cycles_beside_a_stable_disease_free_state_is_noted():
    study = {"model": case("cycle_called_disease_free"), "record": ["stability"], "solver": {"t_end": 500}}
    assert "does not settle" in " ".join(run(**study).attrs["notes"])
    assert not run(**study, set={"I": 0.1}).attrs["notes"]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("births", ["r*S*(1 - N/500)", "r*S - 0.001*S^2", "(r + 0.1)*S/(1 + N/100) - 0.1*S"])
def test_a_host_whose_infected_do_not_breed_can_die_out(births):
    rates = {"S": f"{births} - beta*S*I/N", "I": "beta*S*I/N - d*I"}
    host = model(
        "I", {"beta": 3, "r": 0.4, "d": 1.2}, {"S": 400, "I": 5}, definitions={"N": "S + I"}, **rates
    )
    classes = analyse(host, "stability", beta=[1, 1.4, 2, 3])["stability"]
    assert classes.tolist() == ["disease_free", "endemic", "extinct", "extinct"]


def test_proportions_may_settle_with_everybody_infected():
    rates = {"S": "0.4*S - beta*S*I/(S + I)", "I": "beta*S*I/(S + I) - 1.2*I"}
    result = analyse(model("I", {"beta": 3}, {"S": 400, "I": 5}, **rates), "stability", "R0", beta=[1, 3])
    assert result["stability"].tolist() == ["disease_free", "endemic"]
    assert result["R0"] == pytest.approx([1 / 1.6, 3 / 1.6])
