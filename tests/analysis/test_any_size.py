"""R0 and Rt are the same on both sides of every limit on size, and are never infinite in silence."""

import numpy as np
import pytest

import sweep
from sweep.cli import main
from sweep.dynamics.reproduction.matrix_free.rt import effective_number
from sweep.dynamics.reproduction.next_generation import next_generation
from sweep.dynamics.structure import size as limits
from sweep.dynamics.structure.size import too_large_for_formulas
from sweep.errors import InputError
from sweep.model.loading import load_system
from sweep.model.writing import to_text
from sweep.records.record import ChoiceNeeded
from sweep_kernels.symbolic import evaluate, substitute, symbol
from tests.analysing import analyse, model
from tests.analysis.test_labels import run

TIMES = {"t_end": 10, "times": [0, 10]}


def random_model(rng):
    """SEIR by age, from random parts, as flows or as equations."""
    size, pick = int(rng.integers(2, 5)), lambda *choices: choices[rng.integers(len(choices))]
    numbers = {name: rng.uniform(0.1, 0.9) for name in ("beta", "s", "g", "mu", "p", "k", "xi")}
    arrays = {"c[a, b]": rng.random((size, size)).tolist(), "r[a]": rng.uniform(0.1, 0.5, size).tolist()}
    force = pick(
        "beta*sum(c[a, b]*I[b]/N[b], b)",
        "beta*sum(c[a, b]*(I[b] + k*E[b]), b)/N[a]",
        "beta*I[a]/(50 + k*I[a])",
        "1 - exp(-beta*sum(I)/100)",
        "beta*B[a]/(100 + B[a])",
    )
    flows = pick(
        [("S[a]", "E[a]", "force[a]*S[a]")],
        [("S[a]", "E[a]", "p*force[a]*S[a]"), ("S[a]", "I[a]", "(1 - p)*force[a]*S[a]")],
    )
    flows += [("E[a]", "I[a]", "s*E[a]"), ("I[a]", "R[a]", "g*I[a]")]
    flows += [("", "B[a]", "xi*I[a]"), ("B[a]", "", "r[a]*B[a]")]
    flows += [("", "S[a]", "mu*100*a"), *((f"{x}[a]", "", f"mu*{x}[a]") for x in "SEIR")]
    optional = [
        (0.3, [("R[a]", "E[a]", "k*force[a]*R[a]"), ("S[a]", "R[a]", "0.1*S[a]")]),
        (0.3, [("E[a]", "I[a]", "k*force[a]*E[a]")]),
        (0.3, [("I[a]", "E[a]", "0.05*I[a]")]),
        (0.3, [("", "I[a]", "r[a - 1]*I[a - 1]"), ("I[a]", "", "r[a]*I[a]")]),
        (0.3, [("", "E[a]", "sum(c[b, a]*E[b], b)"), ("E[a]", "", "sum(c[a, b], b)*E[a]")]),
        (0.15, [("", "E[a]", "0.04*k*I[a]")]),  # born infected
        (0.15, [("S[a]", "E[a]", "0.04*xi*p*I[a]")]),  # born infected, in place of a healthy birth
        (0.1, [("", "B[a]", "0.05*B[a]")]),
    ]
    flows += [flow for chance, more in optional if rng.random() < chance for flow in more]
    mapping = {
        "infected": ["E", "I", "B"],
        "dimensions": {"age": {"size": size, "index": ["a", "b"]}},
        "parameters": numbers | arrays,
        "initial": {"S[a]": "90*a", "E[a]": 1, "I[a]": 1, "R[a]": 0, "B[a]": 0},
        "definitions": {"N[a]": "S[a] + E[a] + I[a] + R[a]", "force[a]": force},
    }
    if rng.random() < 0.5:
        return mapping | {"flows": [f"{source} -> {target}: {rate}" for source, target, rate in flows]}
    equations = dict.fromkeys(mapping["initial"], "0")
    for source, target, rate in flows:
        equations |= {x: f"{equations[x]} {sign} {rate}" for x, sign in ((source, "-"), (target, "+")) if x}
    return mapping | {"equations": equations}


def written_out(mapping):
    """The same model without indices."""

    system = load_system(mapping)
    plain = {x: x.translate(str.maketrans("[,", "__", "]")) for x in (*system.parameters, *system.states)}
    rates = substitute(system.equations.values(), {symbol(x): symbol(name) for x, name in plain.items()})
    return {
        "infected": [plain[x] for x in system.infected],
        "parameters": {plain[x]: system.inputs()[x] for x in system.parameters},
        "initial": {plain[x]: 1 for x in system.states},
        "equations": {plain[x]: to_text(rate) for x, rate in zip(system.states, rates, strict=True)},
    }


def answer(mapping):
    """R0 with its elasticities, or None if the user is asked which terms are new infections."""
    try:
        result = analyse(mapping, "R0", "elasticity")
    except ChoiceNeeded:
        return None
    return [result["R0"], *result["elasticity"]]


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", range(60))
def test_a_random_model_has_one_answer_on_both_paths(seed, monkeypatch):
    mapping = random_model(np.random.default_rng(seed))
    limit = ("MOST_INDEXED_STATES", "MOST_NUMBERS", "MOST_STATES")[seed % 3]
    mapping = written_out(mapping) if limit == "MOST_STATES" else mapping
    assert not too_large_for_formulas(load_system(mapping))
    by_formulas = answer(mapping)
    monkeypatch.setattr(limits, limit, 1)
    assert too_large_for_formulas(load_system(mapping))
    assert answer(mapping) == (by_formulas and pytest.approx(by_formulas, rel=1e-6, abs=1e-6))


def by_age(size, *flows, infected=("I",), **more):
    ages = {"age": {"size": size, "index": ["a", "b"]}}
    return {"infected": list(infected), "dimensions": ages, "flows": list(flows)} | more


def with_births(size, births):
    return by_age(
        size,
        *("-> S[a]: mu*1000", births, "S[a] -> E[a]: beta*S[a]*I[a]/1000", "E[a] -> I[a]: s*E[a]"),
        *("S[a] ->: mu*S[a]", "E[a] ->: mu*E[a]", "I[a] ->: (gamma + mu)*I[a]"),
        infected=("E", "I"),
        parameters={"beta": 0.3, "gamma": 0.1, "mu": 0.05, "born": 0.04, "s": 0.2},
        initial={"S[a]": 990, "E[a]": 0, "I[a]": 10},
    )


@pytest.mark.parametrize("size", [16, 17])
@pytest.mark.parametrize("births", ["born*I[a]", "born*E[a]", "born*sum(I)/100"])
def test_infected_births_are_asked_about_at_every_size(births, size):
    with pytest.raises(ChoiceNeeded, match="born.* may or may not be a new infection"):
        analyse(with_births(size, f"-> E[a]: {births}"), "R0")


@pytest.mark.parametrize("size", [3, 17])
def test_a_table_settles_infected_births(size):
    table = {"new_infections": {"E[a]": "beta*S[a]*I[a]/1000 + born*I[a]"}}
    assert analyse(with_births(size, "-> E[a]: born*I[a]") | table, "R0")["R0"] == pytest.approx(
        0.34 * 0.8 / 0.15
    )


@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("form", ["stages", "one array"])
def test_piecewise_equations_are_read_piece_by_piece(form, size):
    mapping = by_age(size, parameters={"beta": 0.3, "g": 0.2})
    mapping["dimensions"]["stage"] = {"size": 3, "index": "k"}
    if form == "stages":
        new = "beta*S[a]*sum(I[a, k], k)"
        mapping["initial"], mapping["definitions"] = {"S[a]": 1, "I[a, k]": 0}, {"new[a]": new}
        mapping["equations"] = {
            "S[a]": "-new[a]",
            "I[a, k]": "(new[a] if k == 1 else g*I[a, k - 1]) - g*I[a, k]",
        }
    else:
        new = "beta*X[a, 1]*X[a, 2]"
        mapping["initial"], mapping["infected"] = {"X[a, k]": "k == 1"}, ["X[a, 2]"]
        mapping["equations"] = {
            "X[a, k]": f"-{new} if k == 1 else {new} - g*X[a, 2] if k == 2 else g*X[a, 2]"
        }
    assert analyse(mapping, "R0")["R0"] == pytest.approx(4.5 if form == "stages" else 1.5)


def with_empty_group(size, share):
    return by_age(
        size,
        *("S[a] -> I[a]: beta*S[a]*sum(0.5*share[b], b)", "I[a] -> R[a]: gamma*I[a]"),
        parameters={"beta": 0.05, "gamma": 0.25, "people[a]": 10000, "people[1]": 0},
        initial={"S[a]": "people[a] - I[a]", "I[a]": "10 if a == 2 else 0", "R[a]": 0},
        definitions={"N[a]": "S[a] + I[a] + R[a]", "share[a]": share},
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize(
    "share",
    [
        "I[a]/N[a] if N[a] > 0 else 0",
        "0 if N[a] <= 0 else I[a]/N[a]",
        "I[a]/people[a] if people[a] > 0 else 0",
    ],
)
def test_an_empty_group_has_no_bearing(share, size):
    found, right = (
        run(model=with_empty_group(size, form), record=["R0", "Rt", "elasticity"], solver=TIMES)
        for form in (share, "I[a]/max(N[a], 1)")
    )
    assert found["R0"] == pytest.approx(0.1 * (size - 1)) and found["status"] == 1
    np.testing.assert_allclose(found["Rt"], right["Rt"], rtol=1e-6)
    np.testing.assert_allclose(found["elasticity"], right["elasticity"], atol=1e-8)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize("share", ["I[a]/N[a] if N[a] > 0 else 0", "max(0, I[a]*S[a])/max(N[a], 1)^2"])
def test_R0_passes_over_an_empty_group(share, size):
    assert analyse(with_empty_group(size, share), "R0")["R0"] == pytest.approx(0.1 * (size - 1))


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize(
    ("divisor", "named"),
    [("people[a]", r"people\[1\]"), ("N[a]", r"[NS]\[1\]"), ("(S[a] + I[a])", r"S\[1\] and I\[1\]")],
)
def test_an_empty_group_without_a_guard_is_named(divisor, named, size):
    with pytest.raises(InputError, match=f"divides by {named}.* empty"):
        analyse(with_empty_group(size, f"I[a]/{divisor}"), "R0")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("size", "power", "gamma"), [(2, 1, 0), (30, 1, 0), (2, 0.5, 1)])
def test_an_infinite_number_is_never_silent(size, power, gamma, tmp_path, capsys):
    flows = f"S[a] -> I[a]: S[a]*I[a]^{power}", "I[a] ->: gamma*I[a]"
    mapping = by_age(size, *flows, parameters={"gamma": 1}, initial={"S[a]": 1, "I[a]": 0})
    study = {"model": mapping, "vary": {"gamma": [gamma]}}
    with pytest.warns(sweep.SweepWarning, match="R0 is infinite at 1 of 1"):
        assert sweep.Study(**study, record=["R0"]).run(tmp_path / "out.zarr")["R0"] == np.inf
    with pytest.warns(sweep.SweepWarning, match="R0 is infinite at 1 of this store's points"):
        sweep.open(tmp_path / "out.zarr")
    assert main(["info", tmp_path / "out.zarr"]) == 0 and "nobody leaves" in capsys.readouterr().out
    result = run(**study, record=["Rt"], solver=TIMES)
    assert not (result["Rt"] < 1e30).any() and result["status"] == 4


@pytest.mark.parametrize(
    ("size", "link"),
    [
        (5, "S[a] -> I[a]: 0.1*S[a]*I[a - 1]"),
        (30, "S[a] -> I[a]: 0.1*S[a]*I[a - 1]"),
        (60, "S[a] -> I[a]: S[a]*sum(I[b]*(b > a), b)"),
        (30, "I[a] -> I[a + 1]: 0.1*I[a]"),
    ],
)
def test_a_one_way_chain_of_equal_places(size, link):
    flows = "S[a] -> I[a]: beta*S[a]*I[a]", "I[a] -> R[a]: gamma*I[a]", link
    mapping = by_age(
        size, *flows, parameters={"beta": 0.3, "gamma": 0.1}, initial={"S[a]": 1, "I[a]": 0, "R[a]": 0}
    )
    assert analyse(mapping, "R0", beta=[0.3, 0.6])["R0"] == pytest.approx([3, 6], rel=1e-10)


@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize(
    "event",
    [
        {"when": "sum(I) > 100", "set": {"beta": 0.1}},
        {"when": "sum(I) > 100", "after": 7, "set": {"gamma": "2*gamma"}},
        {"when": "I[1] > 100", "set": {"S[1]": "S[1]/2"}},
    ],
)
def test_R0_is_taken_before_any_triggered_event(event, size):
    flows = "S[a] -> I[a]: beta*S[a]*I[a]/1000", "I[a] ->: gamma*I[a]"
    mapping = by_age(size, *flows, parameters={"beta": 0.3, "gamma": 0.1}, initial={"S[a]": 999, "I[a]": 1})
    result = analyse(mapping | {"events": [event]}, "R0", "threshold", solve_for={"parameter": "beta"})
    assert [result["R0"], result["threshold"]] == pytest.approx([3, 0.1])
    assert "before any triggered event" in result["notes"]
    with pytest.raises(InputError, match="has events|up to 48 states"):
        analyse(mapping | {"events": [event]}, "stability")


def test_the_algebra_of_R0_is_shown_beside_a_triggered_event():

    events = [{"when": "I > 0.1", "set": {"b": 1}}]
    system = load_system(model("I", {"b": 3}, {"S": 1, "I": 0}, S="-b*S*I", I="b*S*I - I", events=events))
    assert evaluate([next_generation(system).R0], system.inputs()) == [3]


def test_Rt_follows_a_table_that_counts_reinfection_as_new():
    new = "I*(2*S + 3*J)"
    rates = {"S": "-2*S*I", "I": f"{new} - I", "J": "I - 3*I*J - J", "new_infections": {"I": new}}
    number = effective_number(load_system(model("I J", {}, {"S": 1, "I": 1, "J": 1}, **rates)), ())
    state = np.array([[0.5, 0.1, 0.2]])[:, number.positions]
    assert number(number.model.model.inputs, np.zeros(1), state, None)[0] == pytest.approx(
        [2 * 0.5 + 3 * 0.2]
    )
