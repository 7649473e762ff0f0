import json

import numpy as np
import pytest
from support import parse

from sweep.errors import InputError, Place
from sweep.model.loading import load_system
from sweep.model.settings import check_range, configure, current_values
from sweep.model.system import TIME
from sweep.model.writing import names_of, to_text
from sweep.text.document import Document
from sweep_kernels.symbolic.graph import evaluate

SEIR = """name = "seir"
infected = ["E", "I"]

[parameters]
beta = { value = "contacts*risk", unit = "1/day", about = "transmission rate", min = 0, max = 5 }
contacts = 10
risk = { value = 0.05, min = 0, max = 1 }
sigma = "1/5"
gamma = 0.1
mu = "1e-2"

[initial]
S = "1000 - I"
E = 0
I = 10
R = 0

[definitions]
lambda = "beta*I/N"
N = "S + E + I + R"

[equations]
S = "mu*N - lambda*S - mu*S"
E = "lambda*S - (sigma + mu)*E"
I = "sigma*E - (gamma + mu)*I"
R = "gamma*I - mu*R"

[new_infections]
E = "lambda*S"

[observe]
prevalence = "I/N"

[scenarios.fast]
beta = 0.9
"""
FLOWS = """flows = [
    "-> S: mu*N", "S -> E: lambda*S", "E → I: sigma*E", "I->R : gamma*I",
    "S ->: mu*S", "E ->: mu*E", "I ->: mu*I", "R ->: mu*R",
]
"""
EQUATIONS = SEIR[SEIR.index("[equations]") : SEIR.index("[new_infections]")]
STATE = {"S": 600.0, "E": 100.0, "I": 200.0, "R": 100.0}


@pytest.fixture
def load(tmp_path):
    def load(text=SEIR):
        (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
        return load_system("mine.toml", tmp_path)

    return load


def values_of(system, expressions):
    return evaluate(system.expand(expressions), system.inputs() | STATE | {TIME.value: 3.0})


def study(system, varied=(), **keys):
    return configure(system, Document.of(keys), varied)


@pytest.mark.parametrize("text", [SEIR, FLOWS + SEIR.replace(EQUATIONS, "")], ids=["equations", "flows"])
def test_rates_are_those_written(load, text):
    system = load(text)
    assert values_of(system, system.equations.values()) == pytest.approx([-56, 39, -2, 19])
    assert values_of(system, system.start()) == [990, 0, 10, 0]
    assert values_of(system, [*system.new_infections.values(), *system.observed.values()]) == pytest.approx(
        [60, 0, 0.2]
    )


def test_expressions_reach_definitions_observed_names_initial_values_and_the_time(load):
    system = load()
    assert values_of(system, [parse("N*prevalence + S(t) - S(0) + t", system, Place())]) == [-187]
    assert to_text(system.equations["E"], names_of(system)) == "lambda*S - (sigma + mu)*E"


def test_a_model_needs_no_states_and_takes_numpy_values():
    system = load_system({"parameters": {"x": np.float32(0.5), "n": np.int64(3)}, "observe": {"y": "x^n"}})
    assert values_of(system, system.observed.values()) == [0.125]
    assert json.loads(json.dumps(system.document))["parameters"] == {"x": 0.5, "n": 3}


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ('R = "gamma*I', 'R = "gama*I', 26, "Did you mean 'gamma'"),
        ('"beta*I/N"', '"beta I/N"', 19, r"Write beta\*I"),
        ("mu*R", "2mu*R", 26, r"Write 2\*mu"),
        ('R = "gamma*I - mu*R"', "", 16, "'R' has no equation"),
        ('R = "gamma*I', 'dR = "gamma*I', 26, "Did you mean 'R'"),
        ('R = "gamma*I', 'D = "mu*I"\nR = "gamma*I', 26, r"Add D = \.\.\. under \[initial\]"),
        ("+ I + R", "+ I + lambda", 19, "circle: lambda -> N -> lambda"),
        ("contacts = 10", 'contacts = "beta"', 5, "circle: beta -> contacts -> beta"),
        ("I = 10", 'I = "S/100"', 13, "circle: S -> I -> S"),
        ("value = 0.05", "value = 1.05", 7, "1.05, but its maximum is 1"),
        ("contacts = 10", "contacts = 200", 5, r"'beta' \(transmission rate\) would be 10"),
        ("beta = 0.9", "beta = -0.9", 35, "minimum is 0"),
        ("beta = 0.9", "beta = 0.9\nrisk = 0.1", 35, "cannot both be given"),
        ("beta = 0.9", "bta = 0.9", 35, "Did you mean 'beta'"),
        ("E = 0", "E = -1", 14, "`signed`"),
        ("gamma = 0.1", 'gamma = "0.1*t"', 9, r"under \[definitions\]"),
        ("gamma = 0.1", 'gamma = "1/N"', 9, r"S\(0\)"),
        ("gamma = 0.1", "gamma = nan", 9, "finite"),
        ("gamma = 0.1", "gamma = [0.1, 0.2]", 9, "one number"),
        ("gamma = 0.1", 'gamma = "2020-03-01"', 9, "Add start_date"),
        ("gamma = 0.1", 'gamma = { unit = "1/day" }', 9, "has no value"),
        ("gamma = 0.1", "gamma = 0.1\nN = 1", 21, r"both \[parameters\] and \[definitions\]"),
        ("gamma = 0.1", 'gamma = 0.1\n"μ" = 1\n"\u00b5" = 2', 11, "look alike"),
        ("gamma = 0.1", "gamma-1 = 0.1", 9, "cannot be a name"),
        ("min = 0, max = 1", "minimum = 0", 7, "Unknown key 'minimum'"),
        ("[parameters]", "[paramters]", 4, "Did you mean 'parameters'"),
        ('["E", "I"]', '["E", "i"]', 2, "Did you mean 'I'"),
        ('E = "lambda*S"\n', 'S = "lambda*S"\n', 29, "not listed as infected"),
        ("[observe]", "[disease_free]\nS = 1000\n[observe]", 31, "lacks 'R'"),
        ("[equations]", FLOWS + "[equations]", 22, r"top-level key.*\[definitions\]"),
        ("beta = 0.9", "beta = 0.9\n" + FLOWS, 36, "top-level key"),
        ("contacts = 10", 'contacts = 10\ntime_unit = "day"', 7, "top-level key"),
        ("[equations]", '[equations]\nsigned = ["S"]', 23, "top-level key"),
        ("[parameters]", 'flows = ["S -> X: 1"]\n[parameters]', 4, "'X' is not a state"),
        ("[parameters]", 'flows = [\n"S -> E 1"]\n[parameters]', 5, "a colon"),
        ("[parameters]", 'flows = ["S ->: 1"]\n[parameters]', 24, "both an equation and a flow"),
        ('prevalence = "I/N"', 'infected = "E + i"', 32, "Did you mean 'I'"),
        ('name = "seir"', 'model = "seir"', 1, "a study, not a model"),
    ],
)
def test_mistake_has_its_file_line_cause_and_fix(load, old, new, line, message):
    assert SEIR.count(old) == 1
    with pytest.raises(InputError, match=message) as caught:
        load(SEIR.replace(old, new))
    assert (
        caught.value.place.file.endswith("mine.toml") and caught.value.place.line == line and caught.value.fix
    )


def test_unknown_model_gets_a_suggestion(load, tmp_path):
    load()
    for name, match in [("cholera_sveir", "'cholera_sveirb'"), ("mine", "'mine.toml'")]:
        with pytest.raises(InputError, match=f"Did you mean {match}"):
            load_system(name, tmp_path)


def test_setting_an_input_carries_through_and_varying_makes_an_input(load):
    system = study(load(), ["S"], set={"risk": "1/10", "I": 50})
    assert current_values(system).items() >= {"beta": 1.0, "S": 950.0}.items()
    assert "beta" not in system.inputs() and system.inputs()["S(0)"] == 950


def test_a_scenario_gives_way_only_where_it_would_silence_the_study(load):
    system = load(SEIR.replace('"contacts*risk"', '"contacts*gamma"'))
    assert current_values(study(system, scenario="fast", set={"contacts": 20}))["beta"] == 2
    assert current_values(study(system, scenario="fast", set={"gamma": 0.2}))["beta"] == 0.9
    assert "beta" not in study(system, ["contacts"], scenario="fast").inputs()


def test_a_study_observes_and_says_what_is_infected(load):
    observe = {"sick": "E + I", "N": "N", "share": "sick/N", "prevalence": "I/N"}
    system = study(load(), observe=observe, infected=["I"], new_infections={"I": "sigma*E"})
    assert list(system.observed) == ["prevalence", "N", "share", "sick"]
    assert values_of(system, [*system.observed.values(), *system.new_infections.values()]) == [
        0.2,
        1000,
        0.3,
        300,
        20,
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scenario": "fats"}, "Did you mean 'fast'"),
        ({"set": {"gama": 1}}, "Did you mean 'gamma'"),
        ({"set": {"N": 1}}, r"'N' is worked out"),
        ({"set": {"risk": 2}}, "maximum is 1"),
        ({"set": {"I": 2000}}, "'S' would start at -1000"),
        ({"set": {"gamma": "2*gamma"}}, "circle"),
        ({"set": {"gamma": "1/(sigma - 0.2)"}}, "works out as inf"),
        ({"set": {"gamma": 1}, "varied": ["gamma"]}, "both set and varied"),
        ({"set": {"beta": 1}, "varied": ["risk"]}, "cannot both be given"),
        ({"varied": ["beta", "contacts"]}, "cannot both be given"),
        ({"observe": {"I": "E"}}, "is a state"),
        ({"observe": {"N": "S + I"}}, "its own 'N'"),
        ({"infected": ["I"]}, "New infections enter 'E'"),
    ],
)
def test_a_study_that_does_not_fit_its_model_is_refused(load, keys, message):
    with pytest.raises(InputError, match=message):
        study(load(), **keys)


def test_ranges_are_held_to_bounds_and_signs(load):
    with pytest.raises(InputError, match="would be 1.5"):
        check_range(load(), "risk", 0, 1.5, Place())
    with pytest.raises(InputError, match="would start at -1"):
        check_range(load(), "R", -1, 1, Place())
    assert current_values(study(load('signed = ["R"]\n' + SEIR), set={"R": -1}))["R"] == -1
