"""R0, its elasticities and thresholds against closed forms; and what is refused."""

import runpy

import numpy as np
import pytest
from analysing import BIRTHS_AND_DEATHS, HOST_VECTOR, LOGISTIC, RISK_GROUPS, STRAINS, analyse, model, scenario
from lapack_classes import age_structured_R0
from scipy.integrate import solve_ivp
from support import ROOT, literature_model

from sweep.dynamics.analysis.preconditions import refusal
from sweep.dynamics.analysis.stage import analysis_stage
from sweep.dynamics.analysis.threshold import read_threshold
from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.records.stage import Points
from sweep.text.document import Document


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def sir(infection="b*S*I", extra="", parameters=(), **tables):
    """With R0 = 10 b / 0.3 as it stands."""
    values = {"L": 1, "mu": 0.1, "b": 0.06, "g": 0.2} | dict(parameters)
    rates = {"S": f"L - {infection} - mu*S", "I": f"{infection} - (g + mu)*I {extra}"}
    return model("I", values, {"S": 9, "I": 1}, **rates, **tables)


def patches(count, contacts):
    """Closed groups, each of 100 people more than the last."""
    initial, rates = {}, {}
    for i in range(count):
        force = " + ".join(f"{c}*{'b' if i == j else 'c'}*I{j}" for j, c in enumerate(contacts[i]) if c)
        initial |= {f"S{i}": 100 * (i + 1) - 3, f"I{i}": 1, f"R{i}": 2}
        rates |= {f"S{i}": f"-({force})*S{i}", f"I{i}": f"({force})*S{i} - g*I{i}", f"R{i}": f"g*I{i}"}
    return model(" ".join(f"I{i}" for i in range(count)), {"b": 1e-3, "c": 2e-4, "g": 0.1}, initial, **rates)


def _contacts(count, kind):
    dense = np.random.default_rng(count).uniform(0.1, 2, (count, count)).round(2)
    return {"dense": dense, "ring": dense * np.roll(np.eye(count), 1, 1), "chain": np.triu(dense)}[kind]


VERTICAL = model(
    "E I",
    {"b": 0.02, "k": 0.5, "p": 0.2, "e": 0.2, "g": 0.1},
    {"S": 0.9, "E": 0, "I": 0.1},
    S="b - k*I*S - p*b*I - b*S",
    E="k*I*S + p*b*I - (e + b)*E",
    I="e*E - (g + b)*I",
)
DERIVED = model(
    "I",
    {"N": 500, "days": 5, "g": "1/days", "contacts": 3, "beta": "2e-4*contacts*exp(-g)", "seed": 4},
    {"S": "N - seed", "I": "seed", "R": 0},
    S="-beta*S*I",
    I="beta*S*I - g*I",
    R="g*I",
)
CLOSED_FORMS = {
    "host and vector": (
        HOST_VECTOR,
        lambda L, mu, M, m, a, b, c, g, d: np.sqrt(a * a * b * c * M * mu / (L * m * m * (g + mu + d))),
    ),
    "strains": (STRAINS, lambda L, mu, b1, b2, g1, g2, s: L / mu * max(b1 / (g1 + mu), b2 / (g2 + mu))),
    "risk groups": (
        RISK_GROUPS,
        lambda b11, b12, b21, b22, g, n: radius([[b11 * n, b12 * n], [b21 * (1 - n), b22 * (1 - n)]]) / g,
    ),
    "vertical": (VERTICAL, lambda b, k, p, e, g: (k + p * b) * e / ((e + b) * (g + b))),
    "logistic host": (LOGISTIC, lambda r, K, b, g: b * K / g),
    "limited treatment": (
        sir(extra="- r*min(I, beds)", parameters={"r": 0.4, "beds": 2}),
        lambda L, mu, b, g, r, beds: b * L / mu / (g + mu + r),
    ),
    "guarded": (
        sir("max(0, (b - cut)*S*I)", parameters={"cut": 0.01}),
        lambda L, mu, b, g, cut: (b - cut) * L / mu / (g + mu),
    ),
    "expanded protection": (
        sir("(b - cut)*S*I", parameters={"cut": 0.01}),
        lambda L, mu, b, g, cut: (b - cut) * L / mu / (g + mu),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_R0_and_elasticities_against_closed_forms(name):
    mapping, formula = CLOSED_FORMS[name]
    random = np.random.default_rng(0)
    points = {p: value * random.uniform(0.7, 1.4, 20) for p, value in mapping["parameters"].items()}
    result = analyse(mapping, "R0", "elasticity", **points)
    for i in range(20):
        point = {p: values[i] for p, values in points.items()}
        assert result["R0"][i] == pytest.approx(formula(**point), rel=1e-12)
        moved = [[formula(**point | {p: point[p] * np.exp(h)}) for h in (1e-5, -1e-5)] for p in point]
        assert result["elasticity"][i] == pytest.approx([np.log(a / b) / 2e-5 for a, b in moved], abs=1e-8)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("count", "kind"), [(3, "dense"), (6, "dense"), (26, "dense"), (5, "ring"), (4, "chain")]
)
def test_closed_groups_each_start_wholly_susceptible(count, kind):
    contacts, sizes = _contacts(count, kind), 100 * np.arange(1, count + 1)[:, None]

    def truth(b=1e-3, c=2e-4):
        return radius(contacts * np.where(np.eye(count), b, c) * sizes / 0.1)

    result = analyse(patches(count, contacts), "R0", "elasticity", "stability")
    own = np.log(truth(b=1e-3 * np.exp(1e-5)) / truth(b=1e-3 * np.exp(-1e-5))) / 2e-5
    assert result["R0"] == pytest.approx(truth(), rel=1e-12)
    assert result["elasticity"] == pytest.approx([own, 1 - own, -1], abs=1e-8)
    assert result["stability"] == "nonisolated"


def test_elasticities_pass_through_derived_parameters_and_initial_states():
    result = analyse(DERIVED, "R0", "elasticity")
    assert result["R0"] == pytest.approx(6e-4 * np.exp(-0.2) * 500 * 5)
    expected = {"N": 1, "days": 1.2, "g": -1.2, "contacts": 1, "beta": 1, "seed": 0}
    assert dict(zip(result["parameter"], result["elasticity"], strict=True)) == pytest.approx(
        expected, abs=1e-13
    )


def test_a_count_of_cases_is_not_part_of_the_population():
    counted = model(
        "I",
        {"b": 0.05, "g": 0.2},
        {"C": 1, "S": 9, "I": 1, "R": 2},
        S="-b*S*I",
        I="b*S*I - g*I",
        R="g*I",
        C="b*S*I",
    )
    assert analyse(counted, "R0")["R0"] == pytest.approx(0.05 * 12 / 0.2)


def test_a_count_of_deaths_that_grows_for_ever_has_no_bearing_on_R0():
    mapping = sir() | {"initial": {"D": 0, "S": 9, "I": 1}}
    mapping["equations"]["D"] = "mu*(S + I)"
    assert analyse(mapping, "R0")["R0"] == pytest.approx(2)


def test_each_point_gets_the_disease_free_state_of_its_own_regime():
    result = analyse(
        BIRTHS_AND_DEATHS | {"parameters": {"beta": 0.5, "gamma": 0.1, "nu": "mu", "mu": 0.01}},
        "R0",
        "stability",
        mu=[0.01, 0],
    )
    assert result["R0"] == pytest.approx([0.5 / 0.11, 5])
    assert list(result["stability"]) == ["endemic", "nonisolated"]
    result = analyse("seir", "R0", alpha=[10, 0, 10, 0], mu=[0.01, 0, 0, 0.01])
    assert result["R0"][:2] == pytest.approx([4.329004329, 5])
    assert np.isnan(result["R0"][2:]).all()  # the population grows for ever, or dies out


def test_R0_is_nan_where_the_theory_does_not_hold():
    assert np.isnan(analyse(sir(), "R0", b=[-0.06, 0.06, 0.06], g=[0.2, -0.2, 0.2], L=[1, 1, -1])["R0"]).all()


def test_R0_of_zero_or_with_tied_strains_has_no_elasticities():
    assert analyse(sir(), "R0", b=0)["R0"] == 0
    assert np.isnan(analyse(sir(), "elasticity", b=0)["elasticity"]).all()
    assert np.isnan(analyse(STRAINS, "elasticity", b2=5e-4, g2=0.1)["elasticity"]).all()


def test_with_an_allee_effect_the_living_population_is_meant():
    allee = LOGISTIC | {"equations": LOGISTIC["equations"] | {"S": "r*S*(1 - S/K)*(S/50 - 1) - b*S*I"}}
    assert analyse(allee, "R0")["R0"] == pytest.approx(5)


def test_a_given_disease_free_state_is_used_and_checked():
    assert analyse(sir(disease_free={"S": "L/mu"}), "R0")["notes"] == ""
    result = analyse(sir(disease_free={"S": "L"}), "R0")
    assert result["R0"] == pytest.approx(0.2)
    assert "not an equilibrium: S" in result["notes"]


TWO_RESTS = LOGISTIC | {"equations": LOGISTIC["equations"] | {"S": "-r*(S - 1)*(S - 2)*(S - 3) - b*S*I"}}
SEASONAL = literature_model("seasonal_seir")
REFUSED = [
    (sir(extra="+ p*L*I", parameters={"p": 0.01}), "R0", "L, p.*may or may not", "new_infections"),
    (sir(extra="+ i", parameters={"i": 0.01}), "R0", "no disease-free state", "imported"),
    (sir() | {"infected": []}, "R0", "which states are infected", "infected ="),
    (
        model("I", {}, {"S": 9, "I": 1, "R": 0}, S="-S*I/(S + R) - S", I="S*I/(S + R) - I", R="I - R"),
        "R0",
        "no population",
        "disease_free",
    ),
    (TWO_RESTS, "R0", "one stable equilibrium", "disease_free"),
    (SEASONAL, "R0", "depend on the time t", "R0_periodic.*beta1 fixed at 0"),
    (
        model("I", {"b": 1}, {"S": 1, "I": 0}, S="-b*t*S*I", I="b*t*S*I - I"),
        "R0",
        "the time t",
        r"periodic\.$",
    ),
    (SEASONAL, "stability", "depend on the time t", "final"),
    (sir("(b if t < 30 else b/2)*S*I"), "threshold", "depend on the time t", "final"),
    (sir("(b if t < 30 else b/2)*S*I"), "R0_periodic", "only through sin and cos", "cos"),
    (sir("b*(1 + cos(t*t))*S*I"), "R0_periodic", "only through sin and cos", "cos"),
    (sir("b*(2 if cos(t) > 0.999 else 1)*S*I"), "R0_periodic", "smooth rates", "cos"),
    (sir("b*S*I - cos(t)"), "R0_periodic", "stays still", "Keep t"),
    (patches(67, np.eye(67)), "stability", "up to 200 states", "Record 'R0'"),
    (sir(events=[{"at": "3", "set": {"S": "S/2"}}]), "equilibria", "has events", "without"),
]


@pytest.mark.parametrize(("mapping", "record", "cause", "fix"), REFUSED)
def test_refusals_give_the_cause_and_the_fix(mapping, record, cause, fix):
    system = load_system(mapping)
    assert isinstance(refusal(system, record), InputError)
    with pytest.raises(InputError, match=f"(?s){cause}.*{fix}"):
        analysis_stage(system, [record])


def test_forcing_drops_out_only_where_it_is_zero():
    system = load_system(SEASONAL).with_values({"beta1": 0})
    assert refusal(system, "R0", varied=["beta1"]) is not None
    stage = analysis_stage(system, ["R0", "stability"])
    assert "multiplied by 0" in stage.notes[0]
    result = stage.compute(Points(system.inputs() | {"beta1": np.array([0, 0.2])}, 2))
    assert result["R0"] == pytest.approx([13.6888775117, np.nan], nan_ok=True)
    assert [stage.quantities[1].flags[code] for code in result["stability"]] == ["endemic", "undetermined"]


def test_periodic_R0_makes_the_floquet_multiplier_one():
    rates = {
        "S": "1 - S - beta*S*I",
        "E": "beta*S*I - s*(1 + 0.5*sin(3*t))*E",
        "I": "s*(1 + 0.5*sin(3*t))*E - I",
    }
    forced = model(
        "E I", {"s": 2}, {"S": 1, "E": 0, "I": 0.1}, definitions={"beta": "3*exp(cos(2*t))"}, **rates
    )
    number = analyse(forced, "R0_periodic")["R0_periodic"]

    def flow(t, y):
        onset = 2 * (1 + 0.5 * np.sin(3 * t))
        return ([[-onset, 3 * np.exp(np.cos(2 * t)) / number], [onset, -1]] @ y.reshape(2, 2)).ravel()

    monodromy = solve_ivp(flow, (0, 2 * np.pi), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    assert radius(monodromy.reshape(2, 2)) == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
def test_sixty_states():
    workloads = runpy.run_path(str(ROOT / "benchmarks/workloads.py"))
    contacts = workloads["contact_matrix"](15)
    result = analyse(
        workloads["age_structured_seir"](), "R0", "elasticity", beta=[0.03, 0.01], ageing=[5.5e-4, 0.02]
    )
    for beta, ageing, number in zip([0.03, 0.01], [5.5e-4, 0.02], result["R0"], strict=True):
        assert number == pytest.approx(
            age_structured_R0(contacts, beta, 0.25, 0.2, 6, ageing, 1e-5), rel=1e-12
        )
    # R0 is proportional to beta, and does not change with the size of the population or the unit of time.
    assert result["elasticity"][:, [0, 3]] == pytest.approx(np.array([[1, 0]] * 2), abs=1e-11)
    assert result["elasticity"].sum(axis=1) == pytest.approx([0, 0], abs=1e-11)


def test_critical_vaccination_rate_or_nan():
    sigma = np.array([0, 0.1, 0.25, 0.3])
    system = scenario("cholera_sveirb", "case2")
    found = analyse(system, "threshold", solve_for={"parameter": "phi"}, sigma=sigma)["threshold"]
    unvaccinated, waning = analyse(system, "R0", phi=0)["R0"], 0.005 + 5.48e-5
    expected = waning * (unvaccinated - 1) / (1 - sigma * unvaccinated)
    assert found == pytest.approx(np.where(expected > 0, expected, np.nan), rel=1e-11, nan_ok=True)
    assert np.isnan(found).sum() == 2


@pytest.mark.parametrize(
    ("mapping", "table", "expected"),
    [
        (DERIVED, {"parameter": "beta"}, 0.2 / 500),
        (patches(1, [[1]]), {"parameter": "S0"}, 97),
        (sir(), {"parameter": "b", "to": 0.02}, np.nan),
        (sir("b*S*I*exp(x)", parameters={"x": 0}), {"parameter": "x", "from": -5}, -np.log(2)),
        # Two crossings, 2% apart: the lower is meant, unless the range leaves it out.
        (sir("b*S*I/(1 + 1e4*(x - 2)^2)", parameters={"x": 1}), {"parameter": "x"}, 1.99),
        (sir("b*S*I/(1 + 1e4*(x - 2)^2)", parameters={"x": 1}), {"parameter": "x", "from": 2}, 2.01),
        # Past x = 1.5 the rate is negative, and R0 has no value.
        (sir("b*(1.5 - x)*S*I", parameters={"x": 0.1}), {"parameter": "x", "from": 0.1}, 1),
        (sir("b*(1.7 - x)*S*I", parameters={"x": 0.1}), {"parameter": "x"}, 1.2),
        (sir("(b if x < 2 else b/9)*S*I", parameters={"x": 1}), {"parameter": "x"}, np.nan),
    ],
)
def test_thresholds(mapping, table, expected):
    assert analyse(mapping, "threshold", solve_for=table)["threshold"] == pytest.approx(
        expected, rel=1e-11, nan_ok=True
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"parameter": "betta"}, "Did you mean 'beta'"),
        ({}, "needs a parameter"),
        ({"parameter": "N", "form": 1}, "Did you mean 'from'"),
        ({"parameter": "N", "from": 2, "to": 1}, "no range"),
        ({"parameter": ["N", "beta"]}, "scaled together"),
    ],
)
def test_mistakes_in_the_threshold_table(table, message):
    with pytest.raises(InputError, match=message):
        read_threshold(Document.of({"threshold": table}), load_system(DERIVED))
