"""The chance of a major outbreak, against closed forms and against simulation."""

import numpy as np
import pytest
from scipy import optimize
from stochastic_models import AGES, run, score

import sweep
from sweep.dynamics.stochastic import outbreak

SEIR = {
    "infected": ["E", "I"],
    "parameters": {"beta": 0.6, "sigma": 0.2, "gamma": 0.1, "mu": 0.05, "N": 1000},
    "initial": {"S": "N - E - I", "E": 2, "I": 1, "R": 0},
}
SEIR_FLOWS = {
    "flows": [
        *("S -> E: beta*S*I/N", "E -> I: sigma*E", "I -> R: gamma*I", "-> S: mu*N"),
        *(f"{state} ->: mu*{state}" for state in "SEIR"),
    ]
}
SEIR_EQUATIONS = {
    "equations": {
        "S": "mu*N - beta*S*I/N - mu*S",
        "E": "beta*S*I/N - (sigma + mu)*E",
        "I": "sigma*E - (gamma + mu)*I",
        "R": "gamma*I - mu*R",
    }
}
PROGRESSION_AS_NEW = {"new_infections": {"E": "beta*S*I/N", "I": "sigma*E"}}


def chances(model, **study):
    result = sweep.Study(model, record=["outbreak_probability"], **study).run(workers=1)
    return result["outbreak_probability"].values, result["outbreak_probability_error"].values


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("form", [SEIR_FLOWS, SEIR_EQUATIONS, SEIR_EQUATIONS | PROGRESSION_AS_NEW])
def test_seir(form):
    R0 = np.array([0, 0.5, 1, 1 + 1e-6, 1.01, 2, 30, 1e6])
    found, errors = chances(SEIR | form, vary={"beta": R0 * 0.15 / 0.8})
    from_one = 1 - 1 / np.maximum(R0, 1)
    expected = 1 - (1 - from_one) * (1 - 0.8 * from_one) ** 2
    assert (np.abs(found - expected) <= errors + 1e-15).all() and errors.max() < 1e-8
    assert not found[:2].any()


@pytest.mark.slow
def test_a_host_and_a_vector():
    model = {
        "infected": ["I", "Y"],
        "flows": ["S -> I: a*Y*S/1000", "I -> S: r*I", "X -> Y: b*X*I/1000", "Y -> X: m*Y"],
        "parameters": {"a": 0.3, "b": 0.1, "r": 0.1, "m": 0.12},
        "initial": {"S": "1000 - I", "I": 1, "X": "5000 - Y", "Y": 0},
    }
    to_vectors, to_hosts = 0.5 / 0.1, 0.3 / 0.12
    host = (to_hosts + 1) / (to_hosts * (to_vectors + 1))  # the chance of dying out, from Bartlett (1964)
    vector = (to_vectors + 1) / (to_vectors * (to_hosts + 1))
    found, _ = chances(model, vary={"I": [0, 1, 3], "Y": [0, 2]})
    np.testing.assert_allclose(found, 1 - np.outer(host ** np.array([0, 1, 3]), [1, vector**2]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        {"flows": ["S -> I: beta*S*W", "I ->: I", "-> W: xi*I", "W ->: 2*W"]},
        {"equations": {"S": "-beta*S*W", "I": "beta*S*W - I", "W": "xi*I - 2*W"}},
    ],
)
def test_shedding_is_a_birth_and_not_a_move(form):
    model = {
        "infected": ["I", "W"],
        "parameters": {"beta": 0.2, "xi": 0.5},
        "initial": {"S": 99, "I": 1, "W": 0},
    }
    ends = optimize.brentq(lambda q: 1 / (1 + 0.5 * (1 - 1 / (1 + 10 * (1 - q)))) - q, 0, 0.999)
    assert chances(model | form)[0] == pytest.approx(1 - ends, abs=1e-10)


@pytest.mark.slow
def test_an_indexed_model_matches_simulation(monkeypatch):
    study = {
        "outcomes": {"large": "total(sum(infection)) > 300"},
        "record": ["outcome", "outbreak_probability"],
    }
    model = {**AGES, "events": []}
    result = run(model, 4000, 2000, **study)
    chance = result["outbreak_probability"].values
    assert 0.1 < chance[0] < 0.9 and (chance == chance[0]).all()
    assert score(result["outcome"].values[:, 0], chance[0]) < 3
    monkeypatch.setattr(outbreak, "_MOST_DENSE", 0)
    assert chances(model)[0] == pytest.approx(chance[0], abs=1e-12)


@pytest.mark.slow
def test_a_fractional_start_has_none_and_says_why():
    with pytest.warns(sweep.SweepWarning, match="whole number of individuals"):
        found, _ = chances(SEIR | SEIR_FLOWS, vary={"I": [0.5, 1]})
    assert np.isnan(found).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contact", "more"),
    [
        ("c", {"tables": {"c": {"times": [0, 50], "values": ["0.5*k", 1]}}}),
        ("k*(1 - 0.5*cos(t/60))", {}),
        ("0.5*k", {"events": [{"at": 30, "set": {"k": 0.1}}]}),
    ],
)
@pytest.mark.parametrize("size", [1, 30])
def test_rates_that_change_are_held_at_the_start_and_a_note_says_so(contact, more, size):
    model = more | {
        "infected": ["I"],
        "dimensions": {"place": {"size": size, "index": "p"}},
        "flows": [f"S[p] -> I[p]: {contact}*S[p]*I[p]/100", "I[p] ->: 0.1*I[p]"],
        "parameters": {"k": 1},
        "initial": {"S[p]": "100 - I[p]", "I[p]": "p == 1"},
    }
    susceptible = {"S[p]": 100}
    with pytest.warns(sweep.SweepWarning, match="as they are at time 0"):
        found, _ = chances(model | {"disease_free": susceptible}, vary={"k": [0.1, 0.4, 1]})
    assert found == pytest.approx([0, 0.5, 0.8])


def test_a_model_without_an_R0_is_refused():
    with pytest.raises(sweep.InputError, match="needs an R0"):
        chances({"flows": ["X ->: X"], "initial": {"X": 1}})
