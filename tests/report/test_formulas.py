"""The endemic formulas, a and b, and the elasticities: read back from the text, and tried elsewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from support import MODELS

import sweep
from sweep.cli import main
from sweep.model.loading import load_system
from sweep.report import rational

CATALOGUE = Path(sweep.__file__).parent / "model/catalogue"
SMALL = [path.stem for path in sorted(CATALOGUE.glob("*.toml")) if "[dimensions" not in path.read_text()]
CLOSED = {"si": "not isolated", "sir": "There is none", "seir_printed": "There is none"}
OPEN = ["seir", *(name for name in SMALL if name not in (*CLOSED, "seir"))]


def model(flows, infected, parameters, **more):
    """Births into S, and deaths from every state at the rate mu."""
    states = dict.fromkeys(x for flow in flows for x in re.findall(r"\w+", flow.partition(":")[0]))
    flows = ["-> S: births", *flows, *(f"{x} ->: mu*{x}" for x in states)]
    values = {"parameters": {"births": 10, "mu": 0.05} | parameters, "initial": dict.fromkeys(states, 5)}
    return {"flows": flows, "infected": infected, **values, **more}


OTHERS = {
    "saturated_treatment": model(
        ["S -> I: beta*S*I", "I -> R: g*I + r*I/(1 + a*I)"],
        ["I"],
        {"beta": 0.004, "g": 0.1, "r": 1, "a": 0.5},
    ),
    "asymptomatic": model(
        ["S -> E: force*S", "E -> I: p*s*E", "E -> A: (1 - p)*s*E", "I ->: d*I", "A -> R: g*A"],
        ["E", "I", "A"],
        {"beta": 0.5, "beta2": "0.5*beta", "p": 0.6, "s": 0.3, "d": 0.1, "g": 0.2},
        definitions={"force": "(beta*I + beta2*A)/(S + E + I + A + R)"},
    ),
    "vector": model(
        ["S -> I: b*p*S*Y/(S + I)", "I ->: d*I", "-> X: eggs", "X -> Y: b*q*X*I/(S + I)"],
        ["I", "Y"],
        {"b": 0.5, "p": 0.4, "q": 0.3, "d": 0.2, "eggs": 10},
    ),
}


@pytest.fixture
def show(capsys, tmp_path):
    def run(source, *words):
        if not isinstance(source := OTHERS.get(source, source) if isinstance(source, str) else source, str):
            (tmp_path / "model.toml").write_text(tomli_w.dumps(source))
            source = str(tmp_path / "model.toml")
        assert main(["show", source, *words]) == 0
        return capsys.readouterr().out

    return run


class Printed(dict):
    """Values by name. Any other name is worked out from its last printed formula, as a reader would."""

    def __init__(self, text, values):
        super().__init__(values)
        rows = re.findall(r"^  (\S+) += (.*?)(?: = \S+)?$", text.partition("\nEndemic equilibrium")[0], re.M)
        self.formulas = dict(rows)

    def __missing__(self, name):
        code = re.sub(
            r"\b[A-Za-z]\w*", lambda x: f"self['{x[0]}']" if x[0] != "e" else "e", self.formulas[name]
        )
        return eval(
            re.sub(r"self\['(sqrt|max)'\]", r"\1", code).replace("^", "**"), {"self": self, "sqrt": np.sqrt}
        )


def random_points(name, record, count=40):
    """Each point's named values, with what a study records there. The points are not those of the check."""
    source = OTHERS.get(name, name)
    system, rng = load_system(source), np.random.default_rng(28)
    inputs = {key: value for key, value in system.inputs().items() if key in system.parameters}
    table = {}
    for key, value in inputs.items():
        factor = np.exp(rng.normal(0, 0.8, count))
        table[key] = value * factor / (1 + value * (factor - 1) if value < 1 else 1)
    found = (
        sweep.Study(source, design={"kind": "table", "file": pd.DataFrame(table)}, record=record)
        .run()
        .compute()
    )
    for at in range(count):
        yield {key: column[at] for key, column in table.items()}, found.isel(sample=at)


def listing(show, name):
    """The model's own derived values and definitions."""
    return "".join(re.findall(r"^(?:Derived values|Definitions)\n(?:.+\n)+", show(name), re.M))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", [*OPEN, *OTHERS])
def test_the_endemic_formulas_give_the_numerical_equilibria(show, name):
    text, compared = show(name, "--endemic"), 0
    force, known = re.search(r"^  (\w+): the force", text, re.M)[1], listing(show, name)
    states = load_system(OTHERS.get(name, name)).states
    assert "R0 - 1" in text or "R0^2 - 1" in text
    for values, point in random_points(name, ["R0", "equilibria"]):
        printed = Printed(known + text, values | {"R0": float(point["R0"])})
        if "0" in printed.formulas:
            roots = np.roots([printed[c] for c in re.findall(r"c\d+", printed.formulas["0"])])
        else:
            roots = np.array([printed[force]])
        ours = [
            [Printed(known + text, printed | {force: x.real})[s] for s in states]
            for x in roots
            if x.real > 0 and not x.imag
        ]
        every = point["equilibrium"].sel(state=list(states))
        theirs = every.values[(every.sel(state="I") > 0).values].tolist()
        np.testing.assert_allclose(sorted(x for x in ours if min(x) >= 0), sorted(theirs), rtol=1e-6)
        compared += len(theirs)
    assert compared >= 3


@pytest.mark.slow
@pytest.mark.parametrize("name", CLOSED)
def test_a_closed_model_has_no_formula(show, name):
    assert CLOSED[name] in show(name, "--endemic")


def test_the_coefficients_for_cholera_are_the_corrected_ones(show):
    entry = MODELS["cholera_sveirb"]
    text = show("cholera_sveirb", "--scenario", "case2", "--centre-manifold")
    printed = Printed(
        text, {k: v for k, v in entry["scenarios"]["case2"]["parameters"].items() if k != "beta"}
    )
    assert printed["a"] == pytest.approx(-7.9094359904243e-08, rel=1e-12, abs=0)
    assert printed["b"] == pytest.approx(0.000976335796289914, rel=1e-12, abs=0)
    assert printed["v_B"] == pytest.approx(0.000190582806768, rel=1e-11, abs=0)
    assert "forward" in text


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sveit", "tb_therapy", *OTHERS])
def test_a_and_b_are_those_of_the_continuation(show, name):
    text = show(name, "--centre-manifold")
    numbers = {key: float(x) for key, x in re.findall(r"^  (\w+) += .*?(\S+)$", text, re.M)}
    parameter = re.search(r"Here (\w+) has", text)[1]
    vary = {parameter: {"from": 0.9 * numbers[parameter], "to": 1.1 * numbers[parameter]}}
    found = sweep.Study(OTHERS.get(name, name), vary=vary).branch()
    point = found.isel(special=list(found["special_kind"].values).index("transcritical"))
    right, left = (
        re.search(rf"{side},\s+which\s+is\s+1\s+in\s+(\w+)", text)[1] for side in ("right", "left")
    )
    w, v = float(point["special_right"].sel(state=right)), float(point["special_left"].sel(state=left))
    a, b = (numbers.get(f"{x}_CS", numbers.get(x)) for x in "ab")
    expected = [float(point[f"special_{x}"]) for x in ("value", "a", "b")]
    assert [numbers[parameter], a * v * w**2, b * v * w] == pytest.approx(expected, rel=1e-6)
    assert f"is {point['special_direction'].item()}" in text


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", [*OPEN, *OTHERS])
def test_the_elasticities_hold_at_other_points(show, name):
    text = listing(show, name) + show(name, "--elasticities")
    assert "alone" not in text
    for values, point in random_points(name, ["elasticity"], 3):
        printed = Printed(text, values)
        ours = [printed[f"Upsilon[{key}]"] for key in point["parameter"].values]
        np.testing.assert_allclose(ours, point["elasticity"], rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_a_wrong_formula_is_not_printed(show, monkeypatch):
    true = rational.Algebra.expression
    monkeypatch.setattr(rational.Algebra, "expression", lambda *arguments: 1.001 * true(*arguments))
    text = show("seir", "--endemic", "--centre-manifold")
    assert text.count("formulas that were derived do not give") == 2 and " = " not in text.replace(
        "R0 = 1", ""
    )


@pytest.mark.slow
def test_what_cannot_be_written_is_declined_with_the_reason(show):
    waning = [flow for k in range(12) for flow in (f"V{k} -> V{k + 1}: w{k}*V{k}", f"V{k} -> I: s{k}*V{k}*I")]
    rates = {f"{x}{k}": 0.01 * (k + 1) for x in "ws" for k in range(12)}
    long = model(["S -> I: beta*S*I", "S -> V0: v*S", *waning], ["I"], {"beta": 0.1, "v": 0.1} | rates)
    text = show(long, "--endemic", "--centre-manifold", "--elasticities")
    assert text.count("too long for a page") == 2 and "numbers alone" in text
    cautious = model(["S -> I: beta*S*I*exp(-I)"], ["I"], {"beta": 0.1})
    text = show(cautious, "--endemic", "--centre-manifold")
    assert "not quotients of polynomials" in text and "is forward" in text
    strains = model(["S -> I: b1*S*I", "S -> J: b2*S*J"], ["I", "J"], {"b1": 0.1, "b2": 0.2})
    text = show(strains, "--endemic", "--elasticities")
    assert "one strain" in text and "those of R0_J" in text and "Upsilon[b1]     = 0" in text
