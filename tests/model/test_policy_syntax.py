"""Triggered events, running quantities, outcomes and relative scenarios, as they are read and checked."""

import math

import pytest

from sweep.errors import InputError, SweepWarning
from sweep.model.array_values import value_arrays
from sweep.model.loading import load_system
from sweep.model.settings import configure, current_values, plainly_set
from sweep.model.writing import to_text
from sweep.text.document import Document
from sweep_kernels.symbolic.graph import evaluate

MODEL = {
    "infected": ["I"],
    "flows": ["S[a] -> I[a]: infection[a]", "I[a] ->: gamma*I[a]"],
    "dimensions": {"age": {"labels": ["young", "old"], "index": "a"}},
    "parameters": {"beta": {"value": 0.5, "max": 1}, "gamma": "beta/5", "risk[a]": [1, 2]},
    "initial": {"S[a]": "100 - I[a]", "I[a]": 1},
    "definitions": {"infection[a]": "beta*risk[a]*S[a]*sum(I)"},
    "observe": {"ill": "sum(I)", "cases[a]": "total(infection[a])"},
}


def in_scenario(changes, varied=(), source=MODEL, **study):
    study = Document.of({"scenario": "s", "scenarios": {"s": changes}, **study})
    return configure(load_system(source), study, varied)


def first_rate(system, **inputs):
    """Of S[young] at the start."""
    inputs = system.inputs() | inputs
    state = dict(zip(system.states, evaluate(system.expand(system.start()), inputs), strict=True))
    return evaluate(system.expand([system.equations["S[young]"]]), inputs | state)[0]


def test_an_outcome_may_share_a_name_with_what_it_measures_and_use_other_outcomes():
    outcomes = {
        "cost": "beta*ill + sum(I) + peak",
        "ill": "final(ill)",
        "I[a]": "at(I[a], 1/gamma)",
        "peak": "peak(ill)",
    }
    system = configure(load_system(MODEL), Document.of({"outcomes": outcomes}))
    assert list(system.outcomes) == ["cost", "ill", "I[young]", "I[old]", "peak"]
    assert to_text(system.outcomes["cost"]) == (
        "beta*final(I[young] + I[old]) + (at(I[young], 1/gamma) + at(I[old], 1/gamma)) "
        "+ peak(I[young] + I[old])"
    )


def test_a_relative_value_acts_on_the_points_own_and_on_all_that_reads_it():
    plain = first_rate(load_system(MODEL))
    assert plain == -0.5 * 99 * 2
    assert first_rate(in_scenario({"beta": "0.7*beta"})) == pytest.approx(0.7 * plain)
    assert first_rate(in_scenario({"beta": "0.7*beta"}, set={"beta": 1})) == pytest.approx(1.4 * plain)
    varied = in_scenario({"beta": "0.7*beta"}, ["beta"], observe={"used": "beta"})
    assert first_rate(varied, beta=0.25) == pytest.approx(0.35 * plain)
    assert [current_values(varied)[name] for name in ("beta", "gamma")] == pytest.approx([0.5, 0.07])
    assert evaluate(varied.expand([varied.observed["used"]]), varied.inputs()) == [0.35]


def test_arrays_and_initial_states_take_relative_values():
    system = in_scenario({"risk": "risk/2", "risk[old]": 3, "I[young]": "10*I['young']"}, ["I[young]"])
    assert value_arrays(system.indexed)["risk(scenario)"].tolist() == [0.5, 3]
    assert first_rate(system, **{"I[young](0)": 2}) == -0.5 * 0.5 * 80 * 21
    study = Document.of({"scenarios": {"s": {"risk": "risk/2", "risk[old]": 3, "beta": 0.1}}})
    assert plainly_set(load_system(MODEL), study, "s") == {"risk[old]", "beta"}


def test_a_relative_value_keeps_to_bounds():
    with pytest.raises(InputError, match="would be 1.5, but its maximum is 1"):
        in_scenario({"beta": "3*beta"})


def test_a_change_that_from_r0_would_undo_is_pointed_out():
    source = MODEL | {"parameters": {"beta": {"from_R0": 2}, "gamma": 0.1, "risk[a]": [1, 2]}}
    with pytest.warns(SweepWarning, match="changes risk, but 'beta' is solved again"):
        in_scenario({"risk": "risk/2"}, source=source)
    scaled = in_scenario({"beta": "beta/2"}, source=source)
    assert first_rate(scaled, beta=1) == -99 and first_rate(scaled.for_from_R0, beta=1) == -198
    assert not in_scenario({"beta": 0.1}, source=source).from_R0


def test_a_study_can_solve_for_a_parameter_that_the_model_gives_a_value():
    source = MODEL | {"parameters": {"beta": 0.5, "gamma": 0.1, "risk[a]": [1, 2]}}
    system = in_scenario({"beta": 0.9}, source=source, set={"beta": {"from_R0": "20*gamma"}})
    assert {name: to_text(target) for name, target in system.from_R0.items()} == {"beta": "20*gamma"}
    assert math.isnan(system.inputs()["beta"])


def event(**keys):
    return {"events": [{"set": {"beta": 0.1}, **keys}]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (event(at="ill > 50"), "write `when` in place of `at`"),
        (event(when=30), "takes a condition"),
        (event(when="ill == 50"), "Use >= for a rise"),
        (event(when="t == 50"), "`at` for a set time"),
        (event(when="sum(cases) > 50"), "cannot depend on `total`"),
        (event(when="ill > 50", at=3), "either `at` or `when`"),
        (event(when="ill > 50", every=3), "`every` goes with `at`"),
        (event(at=3, once=True), "`once` goes with `when`"),
        (event(when="ill > 50", after="-beta"), "delay of 0 or more"),
        (event(when="ill > 50", once="yes"), "true or false"),
        ({"flows": ["S[a] -> I[a]: cases[a]"]}, "A rate cannot depend on `total`"),
        ({"flows": ["S[a] -> I[a]: total(I[a])"]}, "add a state"),
        ({"observe": {"x": "total(incidence(beta))"}}, "cannot stand inside"),
        ({"observe": {"x": "peak(beta)"}}, r"belongs under \[outcomes\]"),
        ({"outcomes": {"x": "ill"}}, "(?s)cannot depend on the state 'I'.*final, peak"),
        ({"outcomes": {"x": "t"}}, "cannot depend on the time"),
        ({"outcomes": {"x": "peak(final(ill))"}}, "cannot stand inside 'peak'"),
        ({"outcomes": {"x": "total(ill > y)", "y": "peak(ill)"}}, "'y' is not known until"),
        ({"outcomes": {"x": "total(sum(cases))"}}, "cannot stand inside 'total'"),
        ({"outcomes": {"x": "peak(incidence(ill))"}}, "depends on the recorded times"),
        ({"outcomes": {"x": "at(ill, ill)"}}, "time of `at` cannot depend"),
        ({"outcomes": {"x": "at(ill)"}}, "two arguments"),
        ({"outcomes": {"x": "y", "y": "x"}}, "circle"),
        ({"outcomes": {"beta": "final(beta)"}}, "has its own 'beta'"),
    ],
)
def test_a_mistake_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        load_system(MODEL | changes)


@pytest.mark.parametrize("when", ["beta == 0.5 and ill > 5", "floor(t) == 7", "I[1] == 0"])
def test_equality_with_something_that_rests_is_a_trigger(when):
    (read,) = load_system(MODEL | event(when=when, after="1/gamma", once=True)).events
    assert read.at is None and read.once and to_text(read.after) == "1/gamma"
