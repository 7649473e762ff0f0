"""Rates that cancel, overflow, switch or vanish, against closed forms."""

import numpy as np
import pytest
from analysing import analyse, listed, model
from scipy.optimize import brentq

OPEN = {"L": 10, "mu": 0.02, "g": 0.1, "b": 1e-3}  # R0 = 500 b / 0.12


def open_sir(incidence, removal="0", **parameters):
    rates = {"S": f"L - ({incidence}) - mu*S", "I": f"({incidence}) - (g + mu)*I - {removal}"}
    return model("I", OPEN | parameters, {"S": 490, "I": 10}, **rates, new_infections={"I": incidence})


def closed(infected, parameters, initial, *flows):
    return {"infected": infected.split(), "parameters": parameters, "initial": initial, "flows": list(flows)}


@pytest.mark.slow
@pytest.mark.parametrize("incidence", ["S*(1 - exp(-b*I))", "S - S*exp(-b*I)", "S*(1 - exp(-b)**I)"])
def test_a_chance_of_infection_that_cancels_near_zero(incidence):
    result = analyse(open_sir(incidence), "stability", "equilibria", b=np.geomspace(1e-6, 2.3e-4, 200))
    assert set(result["stability"]) == {"disease_free"}
    assert set((result["equilibrium_kind"] != "none").sum(axis=1)) == {1}
    endemic = brentq(lambda i: (500 - 6 * i) * -np.expm1(-1e-3 * i) - 0.12 * i, 1, 80, xtol=1e-13)
    found = listed(analyse(open_sir(incidence), "equilibria"))
    assert found == pytest.approx(np.array([[500, 0], [500 - 6 * endemic, endemic]]), rel=1e-9)


@pytest.mark.parametrize("excess", ["max(I - cap, 0)", "(I - cap)*(I - cap > 0)", "-min(0, 2*(cap - I))/2"])
def test_deaths_beyond_a_capacity(excess):
    result = analyse(open_sir("b*S*I", f"0.05*({excess})", cap=2), "R0", "stability")
    assert (result["R0"], result["stability"]) == (pytest.approx(0.5 / 0.12), "endemic")


def test_an_s_curve_whose_exponential_overflows():
    source = open_sir("b*S*I*(1 - 0.5/(1 + exp(-k*(I - level))))", k=10, level=100)
    result = analyse(source, "elasticity", "stability", "equilibria")
    assert result["elasticity"][3:] == pytest.approx([1, 0, 0])
    assert result["stability"] == "endemic" and result["equilibrium_type"][0] == "saddle"


def test_a_rate_of_zero_drops_nobody_from_a_closed_population():
    flows = ("S -> I: 0.3*S*I/1000", "I -> Q: q*I", "I -> R: 0.1*I", "Q -> R: 0.1*Q", "I -> D: f*I")
    source = closed("I Q", {"q": 0.1, "f": 0.1}, {"S": 750, "I": 100, "Q": 100, "R": 0, "D": 50}, *flows)
    result = analyse(source, "R0", "equilibria", q=[0, 0.1, 0], f=[0, 0, 0.1])
    assert result["R0"] == pytest.approx([3, 1.5, 1.5])
    assert result["equilibrium"][:, 0].tolist() == [[1000, 0, 0, 0, 0]] * 3


def test_the_vaccinated_stay_so_when_vaccination_and_waning_are_zero():
    flows = ("S -> I: 0.3*S*I/1000", "I -> R: 0.1*I", "S -> V: v*S", "R -> S: w*R")
    source = closed("I", {"v": 0, "w": 0}, {"S": 700, "V": 200, "I": 100, "R": 0}, *flows)
    assert analyse(source, "R0")["R0"] == pytest.approx(2.4)


def test_a_choice_of_origin_for_the_first_cases_is_noted():
    flows = ("S -> I: 0.3*S*I/1000", "V -> I: 0.06*V*I/1000", "I -> R: 0.1*I")
    source = closed("I", {}, {"S": 700, "V": 200, "I": 100, "R": 0}, *flows)
    result = analyse(source, "R0")
    assert result["R0"] == pytest.approx(2.52) and "start in I as S rather than V." in result["notes"]
    assert analyse(source, "R0", I=0)["notes"] == ""


@pytest.mark.parametrize("incidence", ["S*(1 - exp(-b*I))", "10*S*log(1 + b*I/10)"])
def test_rounding_does_not_make_two_equilibria_of_one(incidence):
    source = open_sir(incidence, L=0.02)
    source["initial"] = {"S": 0.99, "I": 0.01}
    excess = np.geomspace(1e-4, 1, 200)
    result = analyse(source, "stability", "equilibria", b=0.12 * (1 + excess))
    # Closer to the threshold, cancellation leaves the slow eigenvalue's sign in doubt.
    assert set(result["stability"][excess > 3e-4]) == {"endemic"} and "bistable" not in result["stability"]
    assert set((result["equilibrium_kind"] != "none").sum(axis=1)) == {2}


def test_an_s_curve_of_plain_numbers_whose_exponential_overflows():
    assert analyse(open_sir("b*S*I*(1 - 0.9/(1 + exp(-30*(I - 30))))"), "R0")["R0"] == pytest.approx(
        0.5 / 0.12
    )


def test_R0_has_no_elasticity_to_the_power_of_the_incidence():
    elasticity = analyse(open_sir("b*S*I**p", p=1), "elasticity")["elasticity"]
    assert elasticity[3:] == pytest.approx([1, np.nan], nan_ok=True)


def test_periodic_R0_where_infection_swings_over_many_decades():
    """With one infected state, it is the R0 of the mean rates."""
    source = open_sir("b*(1 + a*cos(2*pi*t/365))*S*I", a=0.2, g=0.98, b=4e-3)
    assert analyse(source, "R0_periodic", a=[0.01, 0.2, 0.9])["R0_periodic"] == pytest.approx(2, rel=1e-7)
