"""Parts of the SBML specification that the shared cases do not reach, against closed forms."""

import math
import tomllib

import numpy as np
import pytest
from integrating import integrate
from sbml_files import SIR, compartment, event, function, mathml, parameters, reaction, sbml, setting, species

from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.model.settings import configure, current_values
from sweep.model.writing import to_toml
from sweep.records.stage import Points
from sweep.text.document import Document
from sweep_kernels.symbolic.graph import evaluate


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "mine.sbml").write_text(text, encoding=encoding)
        system = load_system(tmp_path / "mine.sbml")
        assert load_system(tomllib.loads(to_toml(system))).document == system.document
        assert system.is_imported
        return system

    return load


def trajectory(system, times, observe=None, **values):
    document = {**system.document, "observe": system.document.get("observe", {}) | (observe or {})}
    result = integrate(document, values, ["trajectory"], t_end=times[-1], times=times, dt=0.125, method="rk4")
    assert set(result.status) == {"ok"}
    return dict(
        zip(result.stage.coords["state"], np.moveaxis(result.trajectory, 2, 0).squeeze(), strict=True)
    )


def test_identifiers_mean_in_a_study_what_they_mean_in_sbml(load):
    study = {"set": {"I": 20, "cell": 4}, "observe": {"amount": "I_amount", "rate": "recovery", "x": "I"}}
    system = configure(load(sbml(**SIR)), Document.of(study))
    values = current_values(system)
    assert values.items() >= {"I": 20, "N": 1010, "gamma": 99, "recovery_gamma": 0.1}.items()
    assert evaluate(system.observed.values(), values) == [80, 8, 20]
    assert system.signed == ("S", "I", "R")


def test_a_study_gives_an_imported_model_its_r0(load):
    from sweep.dynamics.analysis.stage import analysis_stage

    study = {"infected": ["I"], "new_infections": {"I": "infection/cell"}}
    system = configure(load(sbml(**SIR)), Document.of(study))
    assert analysis_stage(system, ["R0"]).compute(Points(system.inputs(), 1))["R0"][0] == pytest.approx(
        3, rel=1e-12
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_encoding_and_leading_space_change_nothing(load, encoding):
    system = load("\n " + sbml('name="Fièvre"', **SIR), encoding)
    assert (
        system.document == load(sbml('name="Fièvre"', **SIR)).document
        and system.document["about"] == "Fièvre"
    )


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("rem(-seven, 2) + 10*rem(seven, -2)", 9),
        ("quotient(-seven, 2)", -3),
        ("root(3, -1 - seven)", -2),
        ("log(2, seven + 1)", 3),
        ("factorial(seven)", 5040),
        ("xor(seven, 1, seven > 1) + 2*xor(seven, true) + 4*implies(seven < 1, false)", 5),
        ("lt(1, seven, 8) + 2*lt(1, seven, 5) + and() + or()", 2),
        ("piecewise(1, seven < 0, 2, seven > 0, 3, seven > 1)", 2),
        ("piecewise(1, seven < 0)", math.nan),
        ("arccot(-seven)", math.atan(-1 / 7)),
        ("sech(seven) + coth(seven)", 1 / math.cosh(7) + 1 / math.tanh(7)),
        ("1.1e-7*seven", 1.1e-7 * 7),
        ("min(seven, endless)", 7),
        ("twice(seven) + speed(grows)", 14 + 3),
    ],
)
def test_maths_follows_the_specification(load, formula, expected):
    text = sbml(
        FunctionDefinitions=function("twice", "lambda(grows, once(grows) + grows)")
        + function("once", "lambda(x, x)")
        + function("speed", "lambda(x, rateOf(x))"),
        Parameters=parameters(seven=7, endless="INF", grows=0, y=0),
        Rules=setting("assignmentRule", y=formula) + setting("rateRule", grows="3"),
    )
    found = evaluate([load(text).definitions["y"]], {"seven": 7.0})[0]
    assert found == pytest.approx(expected, rel=1e-14, nan_ok=True)


def test_identifiers_may_be_our_builtins_and_keywords(load):
    rule = setting("rateRule", y="a*time + exp(b) + c*(!d)")
    renamed = {"a": "t", "b": "exp", "c": "if", "d": "not"}
    for old, new in renamed.items():
        rule = rule.replace(f"> {old} <", f"> {new} <")
    system = load(sbml(Parameters=parameters(y=0, **{"t": 2, "exp": 1, "if": 5, "not": 0}), Rules=rule))
    assert evaluate(system.equations.values(), system.inputs() | {"(t)": 3.0}) == [6 + math.e + 5]


def test_events_fire_when_their_triggers_turn_true(load):
    counts = {  # trigger, its value before the start; firings by t = 0, 1, 2 and 4
        "a": ("time >= 1", "true", [0, 1, 1, 1]),
        "b": ("time > 1", "true", [0, 0, 1, 1]),
        "c": ("time >= 0", "true", [0, 0, 0, 0]),
        "d": ("time >= 0", "false", [1, 1, 1, 1]),
        "e": ("time > 0", "true", [0, 1, 1, 1]),
        "f": ("time < 1", "true", [0, 0, 0, 0]),
        "g": ("(time >= 1 && time < 2) || !(2*time < 6)", "true", [0, 1, 1, 2]),
        "h": ("time >= 1 || time >= T - 1", "true", [0, 1, 1, 1]),
        "i": ("T - time <= 0 && T > 1", "true", [0, 0, 1, 1]),
        "j": ("time/T > 1 && T < 1", "true", [0, 0, 0, 0]),
        "k": ("time == T", "true", [0, 0, 1, 1]),
    }
    events = "".join(event(trigger, first, **{n: f"{n} + 1"}) for n, (trigger, first, _) in counts.items())
    system = load(sbml(Parameters=parameters(T=2, **dict.fromkeys(counts, 0)), Events=events))
    found = trajectory(system, (0, 1, 2, 4), {name: name for name in counts})
    assert {name: found[name].tolist() for name in counts} == {name: row[2] for name, row in counts.items()}


def test_a_swept_trigger_time_and_a_value_taken_at_the_start(load):
    text = sbml(
        Parameters=parameters(T=1, k=1, first=0, y=0),
        InitialAssignments=setting("initialAssignment", "symbol", first="k"),
        Rules=setting("rateRule", y="k + 100*first"),
        Events=event("time >= T", k="3"),
    )
    assert trajectory(load(text), (4,), T=[-1, 0, 1, 2.5, 9])["y"] == pytest.approx([404, 404, 410, 407, 404])


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("lists", "sizes"),
    [
        ({"Rules": setting("assignmentRule", cell="2 + v*time")}, [3, 5]),
        ({"Rules": setting("assignmentRule", cell="piecewise(8, time > 2, 2)")}, [2, 8]),
        ({"Rules": setting("assignmentRule", cell="2*v"), "Events": event("time > 2", v="4")}, [2, 8]),
        ({"Events": event("time > 2", cell="8")}, [2, 8]),
    ],
    ids=["smooth", "piecewise", "rule and event", "event"],
)
def test_amounts_are_kept_when_a_compartment_changes_size(load, lists, sizes):
    text = sbml(
        Compartments=compartment(2),
        Species=species("X", 5) + species("B", 3, boundary="true"),
        Parameters=parameters(v=1),
        Reactions=reaction("decay", "X", "B", "0.5*X*cell"),
        **lists,
    )
    found = trajectory(load(text), (1, 3))
    assert found["X"] == pytest.approx(10 * np.exp([-0.5, -1.5]) / sizes, rel=1e-5)
    assert found["B"] == pytest.approx(6 / np.array(sizes), rel=1e-5)


def test_an_event_sets_a_concentration_in_the_size_before_it(load):
    text = sbml(
        Compartments=compartment(0.5), Species=species("X", 2), Events=event("time > 1", X="0.2", cell="0.2")
    )
    assert evaluate([load(text).events[0].changes["X"]], {"cell": 0.5}) == [0.5]


def test_priorities_order_simultaneous_events(load):
    events = [event("time > 1", extra=f"<priority>{mathml(p)}</priority>", k=p) for p in "132"]
    system = load(sbml(Parameters=parameters(k=0), Events="".join(events)))
    assert [item.changes["k"].value for item in system.events] == [3, 2, 1]


@pytest.mark.parametrize(
    ("events", "triggered"),
    [
        ([event("I > 100", beta="0"), event("time > 5", gamma="1")], [False, True]),
        ([event("time > gamma", gamma="gamma + 1")], [True]),
        ([event("sin(time) > 0", beta="0"), event("time > 5", gamma="1")], [True, True]),
        ([event("time > 1", extra=f"<delay>{mathml('2')}</delay>", beta="0")], [True]),
        ([event("time > 99", S="0"), event("time > gamma", R="S")], [True, True]),
        (
            [event("I > 1", extra=f"<priority>{mathml('1')}</priority>", S="0"), event("time > 5", R="0")],
            [True, True],
        ),
    ],
)
def test_an_event_is_at_a_set_time_only_where_that_keeps_its_order(load, events, triggered):
    assert [item.when is not None for item in load(sir(Events="".join(events))).events] == triggered


def test_elements_without_maths_do_nothing(load):
    bare = '<event useValuesFromTriggerTime="true"><trigger initialValue="false" persistent="true"/></event>'
    plain = event("I > 100", beta="0")
    lacking = plain.replace("</trigger>", "</trigger><delay/><priority/>").replace(
        "</listOfEventAssignments>", '<eventAssignment variable="S"/></listOfEventAssignments>'
    )
    rules = '<algebraicRule/><rateRule variable="beta"/><assignmentRule variable="gamma"/>'
    system, wanted = (
        load(sir(Events=bare + lacking, Rules=rules, Constraints="<constraint/>")),
        load(sir(Events=plain)),
    )
    assert (system.events, system.equations) == (wanted.events, wanted.equations)


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
PORTS = '<comp:listOfPorts><comp:port comp:id="p" comp:idRef="S"/></comp:listOfPorts></model>'
FBC = 'xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2" fbc:required="false"'


def sir(**lists):
    return sbml(**SIR | lists)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sir(Rules=setting("rateRule", beta="delay(S, 1)")), "Delays in SBML"),
        (sir(Rules=f"<algebraicRule>{mathml('N - S')}</algebraicRule>"), "Algebraic rules"),
        (sir(Constraints=f"<constraint>{mathml('S > 0')}</constraint>"), "Constraints"),
        (sir().replace('reversible="false"', 'reversible="false" fast="true"'), "Fast reactions"),
        (sir(Events=event("I == 100", beta="0")), "may never be seen to hold"),
        (sbml("", COMP, **SIR).replace("</model>", PORTS), "package 'comp'"),
        (sbml('fbc:strict="true"', FBC, **SIR), "package 'fbc'"),
        (sir().replace(' value="0.0003"', ""), "'beta' is used, but has no value"),
        (sir().replace(' stoichiometry="1"', ""), "stoichiometry"),
        (sir(Rules=setting("rateRule", beta="gama")), "Did you mean 'gamma'"),
        (sir(Rules=setting("rateRule", S="1")), "A reaction changes 'S'"),
        (sir(Rules=setting("assignmentRule", beta="gamma", gamma="beta")), "circle"),
        (sir(FunctionDefinitions=function("mass_action", "lambda(k, a, b, mass_action(k, a, b))")), "circle"),
        (sir(Parameters=parameters(beta=1, N=0, S=1)), "declared twice"),
        (sir().replace('value="99"', 'value="9,9"'), "not valid SBML"),
        (sir()[:-20], "not well-formed"),
        ("<!DOCTYPE html><html></html>", "web page"),
        ("<COPASI/>", "<COPASI>"),
    ],
    ids=lambda value: "" if "<" in value else value,
)
def test_what_is_unsupported_or_wrong_is_refused_by_name_and_line(load, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load(text)
    assert caught.value.place.file.endswith("mine.sbml") and caught.value.place.line
