"""Advice never leads to another model that runs, and input that has no effect gets a note."""

import pytest

import sweep
from sweep.errors import InputError, SweepWarning
from sweep.model.idle_input import run_notes
from sweep.model.loading import load_system

MODEL = {
    "time_unit": "day",
    "start_date": "2021-03-01",
    "parameters": {"k1": 0.5, "tau": 5},
    "initial": {"C": 0, "R": 0},
    "definitions": {"force": "k1*C"},
    "equations": {"C": 1, "R": 0},
}


def with_rate(text, **more):
    return load_system(MODEL | {"equations": {"C": text, "R": 0}} | more)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("C - C(t - 7)", "(?s)delays cannot be solved.*incidence"),
        ("C(t - tau)", "delays"),
        ("C[t - 1]", "delays"),
        ("C(max(t - 7, 0))", "delays"),
        ("force(t - 7)", "delays"),
        ("k1(t - 7)", "delays"),
        ("(C + R)(t - 7)", "another time"),
        ("lag(C, 7)", "Delays"),
        ("k1(t)", "Write k1 alone"),
        ("force(t)", "Write force alone"),
        ("force(C)", "Write force alone"),
        ("C(7)", r"at\(C, time\)"),
        ("C[0]", "not an array"),
        ("k 1", "not declared"),
        ("tau.1", "no space or dot"),
        ("C0", r"initial value of C is C\(0\)"),
        ("R0", r"Declare it under \[parameters\]"),
        ("k2", "Declare it"),
        ("expm1(C)", r"exp\(x\) - 1"),
        ("sign(C)", r"\(x > 0\) - \(x < 0\)"),
        ("sinc(C)", "The functions are"),
    ],
)
def test_what_may_be_no_product_and_no_slip_is_not_called_one(text, message):
    with pytest.raises(InputError, match=message) as caught:
        with_rate(text)
    assert "*" not in caught.value.fix.replace("'*'", "") and "Did you mean" not in caught.value.fix


@pytest.mark.parametrize(
    ("flow", "message"),
    [("C <-> R: 1", "each direction"), ("C ⇌ R: 1", "each direction"), ("C + R -> 2 R: 1", "not one state")],
)
def test_a_reaction_is_not_cut_down_to_a_flow(flow, message):
    with pytest.raises(InputError, match=message):
        load_system(MODEL | {"flows": [flow], "equations": {}})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("decay.ode", "par k=0.5 x0=2\nx'=-k*x\ndone\n", "TOML in the model format, and from SBML"),
        ("sir.R", "deriv(S) <- -beta*S*I\n", "neither of the formats"),
        ("sir.toml", "[initial]\nE[a, k] = 0\n", r'Write "E\[a, k\]"'),
        ("sir.toml", "set = { S['old'] = 0 }\n", "subscripts needs quotes"),
        ("sir.txt", "[initial]\nS = 1,5\n", "comma"),
        ("sir.toml", "[parameters]\nk=0.5 x0=2\n", "more than one key"),
        ("sir.toml", '[equations]\nI = "beta*S*I"\n  - gamma*I\n', "part of a formula"),
    ],
)
def test_text_that_is_not_toml_is_not_mended_into_it(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load_system(tmp_path / name)


def table(*times):
    return {"tables": {"imports": {"times": times, "values": [1, 2]}}}


def reset(**keys):
    return {"events": [{"set": {"C": 0}, **keys}]}


WEEKLY = {"at": "1/52", "every": "1/52"}


@pytest.mark.parametrize(
    ("rate", "more", "times", "note"),
    [
        (
            "imports",
            table("2020-03-01", "2020-03-03"),
            (),
            "2020-03-01 to 2020-03-03 (t = -365 to -363), but the run reads it from 2021-03-01 to 2021-03-22",
        ),
        ("imports", table(30, 40), (), "first value holds"),
        ("imports(t - 10*tau)", table(0, 40), (), "first value holds"),
        ("imports(t + 20)", table(30, 40), (), None),
        ("imports(C)", table(30, 40), (), None),
        ("imports", table(-5, 5), (), None),
        ("100*(t == 10)", {}, (), "'t == 10' holds for no length of time"),
        ("mod(t, 7) == 0", {}, (), "no length of time"),
        ("force == 3", {}, (), "no length of time"),
        ("60 < t < 30", {}, (), "no length of time"),
        ("t >= 10 and tau > 1 and t <= 10", {}, (), "no length of time"),
        ("(floor(t) == 10) + (tau == 5) + (R == 1) + (10 < t < 11)", {}, (), None),
        (
            1,
            reset(**WEEKLY, late=True),
            (0.0192307692, 0.0384615385),
            "0.0384615385 lies a hair after event 1",
        ),
        (1, reset(**WEEKLY), (0.01, 0.0192307692), "a hair before"),
        (1, reset(**WEEKLY, late=True), (1 / 52, 2 / 52, 5 / 52), None),
        (
            1,
            reset(at=7, every=7),
            (0, 7, 14, 21),
            "late = true for the value just before, or record incidence",
        ),
        (1, reset(at=7, every=7), (6, 7, 8), None),
        (1, reset(at=7, every=7, until=3), (1,), "never repeats"),
    ],
)
def test_input_with_no_effect_gets_a_note(rate, more, times, note):
    notes = run_notes(with_rate(rate, **more), 21, times)
    assert notes == [] if note is None else len(notes) == 1 and note in notes[0]


def test_what_follows_a_varied_name_gets_no_note():
    system = with_rate("imports(t - 10*tau)", **table(0, 40), **reset(at="tau"))
    assert len(run_notes(system, 21, (5,))) == 2 and run_notes(system, 21, (5,), ["tau"]) == []


def test_notes_reach_the_result_and_a_table_in_weeks_acts_in_days(tmp_path):
    (tmp_path / "weeks.csv").write_text("week,contact\n0,1\n4,0.4\n12,0.8\n")
    tables = {"contact": {"file": str(tmp_path / "weeks.csv")}}
    source = MODEL | reset(at=28, every=28) | {"tables": tables, "equations": {"C": 1, "R": "contact"}}
    study = sweep.Study(source, solver={"t_end": 28, "times": [28]}, record=["trajectory"])
    with pytest.warns(SweepWarning, match="late = true"):
        result = study.run()
    assert result["trajectory"].values.ravel() == pytest.approx([0, 28 * 0.7])
