"""The first recorded incidence counts from time 0, which must not pass unsaid after a long wait."""

import warnings

import pytest

import sweep

SIS = {
    "parameters": {"beta": 0.3},
    "initial": {"S": 900, "I": 100},
    "flows": ["S -> I: beta*S*I/1000", "I -> S: 0.1*I"],
    "observe": {"weekly": "incidence(beta*S*I/1000)", "per_head": "weekly/1000"},
}
BY_AGE = {
    "dimensions": {"age": {"size": 2, "index": "a"}},
    "initial": {"I[a]": 1},
    "flows": ["I[a] ->: 0.001*I[a]"],
    "observe": {"weekly[a]": "incidence(I[a])"},
}


def run(model, keep, first):
    solver = {"t_end": 3710, "times": {"from": first, "to": 3710, "points": 10}}
    return sweep.Study(model=model, record=["trajectory"], keep=[keep], solver=solver).run()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("model", "keep"), [(SIS, "weekly"), (SIS, "per_head"), (BY_AGE, "weekly")])
def test_a_long_first_interval_is_pointed_out(model, keep):
    with pytest.warns(sweep.SweepWarning, match=f"{keep} is the incidence from time 0 to 3647.* time 3640"):
        run(model, keep, 3647)


@pytest.mark.slow
@pytest.mark.parametrize(("keep", "first"), [("I", 3647), ("weekly", 371), ("weekly", 0)])
def test_even_intervals_and_states_need_no_note(keep, first):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sweep.SweepWarning)
        assert not run(SIS, keep, first).attrs.get("notes")
