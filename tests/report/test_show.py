"""`sweep show`: the printed formulas are read back by Python and compared with the reference values."""

import math
import re
import shutil
import subprocess
from decimal import Decimal

import numpy as np
import pytest
import sympy
import tomli_w
from support import LITERATURE, MODELS, literature_model, parse, reference_rates

from sweep.cli import main
from sweep.model.loading import load_system
from sweep.report import latex, stability, tidying
from sweep_kernels.symbolic.expr import const, symbol
from sweep_kernels.symbolic.functions import exp
from sweep_kernels.symbolic.graph import evaluate

AWKWARD = {
    "name": "50% of a_b & {c} \\input",
    "infected": ["I_1"],
    "parameters": {"β": {"value": 2e-5, "about": "$ [x] ~"}, "s": 0.5, "k_a_b": "2*s", "local": 1},
    "initial": {"S": 1, "I_1": 1},
    "equations": {"S": "local - S - β*S*I_1*exp(-I_1)", "I_1": "β*S*I_1*exp(-I_1) - k_a_b*I_1"},
    "observe": {"x": "S if S > 1 and not I_1 > 2 else -2*sqrt(abs(S))^-s*3"},
}


@pytest.fixture
def show(capsys):
    def run(*words, status=0):
        assert main(["show", *words]) == status
        return capsys.readouterr()[bool(status)]

    return run


@pytest.fixture
def model_file(tmp_path):
    def write(document, name="model.toml"):
        (tmp_path / name).write_text(tomli_w.dumps(document), encoding="utf-8")
        return tmp_path / name

    return write


def sides(text, left):
    """What stands after each equals sign, for each line that starts with `left`."""
    return [line.split(" = ") for line in re.findall(rf"^  {re.escape(left)} += (.*)$", text, re.M)]


def whole_R0(text):
    """The formula of R0 with its named parts written in, and its value."""
    section = text.partition("Basic reproduction number")[2].partition("\n\n")[0]
    (_, formula, number), *parts = re.findall(r"^  (\w+) += (.*) = (\S+)$", section, re.M)
    for name, part, _ in parts * 3:
        formula = re.sub(rf"\b{name}\b", f"({part})", formula)
    return formula, number


def value_of(formula, model, values):
    system = load_system(model)
    return evaluate([parse(formula, system, system.place)], values)[0]


def matrix(text, title, labels):
    """The formulas of the first matrix with this title, in either layout."""
    if f"{title}[" not in text:
        rows = re.search(rf"^  {title}  +{labels[0]}\b.*\n((?:.+\n){{{len(labels)}}})", text, re.M)[1]
        return [re.split(r"  +", line.strip())[1:] for line in rows.splitlines()]
    return [[(sides(text, f"{title}[{i}, {j}]") or [["0"]])[0][0] for j in labels] for i in labels]


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("model", [name for name in MODELS if MODELS[name]["R0_formula"]])
def test_the_formula_for_R0_holds_in_every_scenario(show, model):
    entry = MODELS[model]
    formula, number = whole_R0(show(model))
    assert float(number) == pytest.approx(next(iter(entry["scenarios"].values()))["computed"]["R0"], rel=1e-9)
    for scenario in entry["scenarios"].values():
        start = {f"{state}(0)": x for state, x in zip(entry["states"], scenario["initial"], strict=True)}
        ours = value_of(formula, model, scenario["parameters"] | start)
        assert ours == pytest.approx(scenario["computed"]["R0"], rel=1e-12)


@pytest.mark.slow
def test_the_jacobian_and_the_next_generation_matrices(show):
    entry = MODELS["tb_therapy"]
    scenario = entry["scenarios"]["therapy_04"]
    text = show("tb_therapy", "--scenario", "therapy_04", "--jacobian", "--next-generation")

    def at(title, labels, state):
        values = scenario["parameters"] | dict(zip(entry["states"], state, strict=True))
        return np.array(
            [[value_of(x, "tb_therapy", values) for x in row] for row in matrix(text, title, labels)]
        )

    state, rates = np.array([0.5, 0.2, 0.1, 0.3]), reference_rates(entry, scenario["parameters"])
    truth = np.array([np.imag(rates(0, state + 1e-30j * unit)) / 1e-30 for unit in np.eye(4)]).T
    np.testing.assert_allclose(at("J", entry["states"], state), truth, rtol=1e-12)
    F, V = (at(title, entry["infected"], scenario["computed"]["dfe"]) for title in "FV")
    assert np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max() == pytest.approx(scenario["computed"]["R0"])
    assert "Equations" not in text


def test_the_characteristic_polynomial_and_hurwitz_determinants(show):
    text = show("sveit", "--scenario", "case3", "--stability")
    assert "Stability class: endemic" in text
    assert re.findall(r"Equilibrium \d: (.*)", text) == ["disease_free, saddle", "endemic, stable_focus"]
    published = {p["quantity"]: p["computed"] for p in MODELS["sveit"]["published"]}
    b1, b2, b3, b4, b5 = b = [published[f"characteristic.b{k}"] for k in range(1, 6)]
    np.testing.assert_allclose([float(sides(text, f"a[{k}]")[1][0]) for k in range(1, 6)], b, rtol=1e-9)
    fourth = (b1 * b2 - b3) * (b3 * b4 - b2 * b5) - (b1 * b4 - b5) ** 2
    truth = [b1, b1 * b2 - b3, b3 * (b1 * b2 - b3) - b1 * (b1 * b4 - b5), fourth, b5 * fourth]
    np.testing.assert_allclose([float(sides(text, f"D[{k}]")[1][0]) for k in range(1, 6)], truth, rtol=1e-9)


def test_the_factors_vanish_at_the_disease_free_eigenvalues(show):
    entry = MODELS["cholera_sveirb"]
    scenario = entry["scenarios"]["case1"]
    factors = re.findall(r"factor\[\d\] = (.*)", show("cholera_sveirb", "--stability"))
    values = scenario["parameters"] | dict(zip(entry["states"], scenario["computed"]["dfe"], strict=True))
    product = np.prod([eval(factor.replace("^", "**"), values | {"s": 0.3}) for factor in factors])
    eigenvalues = [complex(*pair) for pair in scenario["computed"]["equilibria"][0]["eigenvalues"]]
    assert product == pytest.approx(np.prod(0.3 - np.array(eigenvalues)).real, rel=1e-12)


def test_hurwitz_determinants_with_a_zero_pivot_and_beyond_a_float():
    assert stability.hurwitz_determinants([Decimal(x) for x in (1, 0, 2, 3)]) == [0, -3, -9]
    determinants = stability.hurwitz_determinants(stability.coefficients(-1e-4 * np.arange(1, 31)))
    assert all(determinant > 0 for determinant in determinants)
    assert determinants[-1] < Decimal("1e-1000")


def test_a_host_and_vector_model_with_an_inferred_split(show, model_file):
    text = show(model_file(literature_model("ross_macdonald")), "--set", "a=1/10")
    assert "New infections (inferred)" in text
    formula, number = whole_R0(text)
    parameters = LITERATURE["ross_macdonald"]["parameters"]
    assert (
        float(number),
        value_of(formula, literature_model("ross_macdonald"), parameters),
    ) == pytest.approx((1, 3))


@pytest.mark.slow
def test_R0_in_terms_of_a_disease_free_state_that_is_solved_for(show, model_file):
    document, entry = literature_model("chitnis2008_malaria"), LITERATURE["chitnis2008_malaria"]
    truth, text = entry["expected"][0], show(model_file(document))
    formula, number = whole_R0(text)
    ours = value_of(formula, document, entry["parameters"] | truth["state"])
    assert (float(number), ours) == pytest.approx((truth["recomputed"],) * 2, rel=1e-9)
    assert float(sides(text, "Sh")[0][-1]) == pytest.approx(truth["state"]["Sh"], rel=1e-9)


def test_a_study_file_supplies_the_scenario_and_the_infected_states(show, model_file):
    plain = {key: value for key, value in literature_model("ross_macdonald").items() if key != "infected"}
    assert "No basic reproduction number" in show(model_file(plain), "--all")
    study = model_file({"model": "model.toml", "infected": ["x", "y"], "set": {"a": 0.2}}, "study.toml")
    assert float(sides(show(study), "R0")[0][-1]) == pytest.approx(2)


def test_a_model_that_depends_on_time_is_shown_without_what_it_cannot_have(show, model_file):
    path = model_file(literature_model("seasonal_seir"))
    text = show(path, "--all")
    assert "No basic reproduction number" in text and "Jacobian" in text and "Stability class" not in text
    assert "depend on the time" in show(path, "--stability", status=2)


def test_the_model_file_and_the_kernel(show, tmp_path):
    (tmp_path / "copy.toml").write_text(show("tb_therapy", "--toml"), encoding="utf-8")
    assert load_system(tmp_path / "copy.toml").equations == load_system("tb_therapy").equations
    source = show("sir", "--source")
    assert "def " in source and compile(source, "kernel", "exec")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["sier"], "Did you mean"),
        (["seir", "--scenario", "bsae"], "Did you mean 'base'"),
        (["seir", "--set", "bta=1"], "Did you mean 'beta'"),
        (["seir", "--set", "beta"], "has no value"),
        (["seir", "--toml", "--jacobian"], "nothing else"),
    ],
)
def test_mistakes(show, words, cause):
    assert cause in show(*words, status=2)


@pytest.mark.parametrize(
    ("typed", "written"),
    [
        ("β*(S - (s - 1))/local", r"\frac{\beta \, \left(S - \left(s - 1\right)\right)}{\mathrm{local}}"),
        ("(-s)^2*2 + -3*k_a_b", r"{\left(-s\right)}^{2} \cdot 2 + \left(-3 \, k_{a,b}\right)"),
        ("-(S + s)*1e-5", r"-\left(S + s\right) \cdot 1 \times 10^{-5}"),
        ("(S/s)^I_1", r"{\left(\frac{S}{s}\right)}^{I_{1}}"),
    ],
)
def test_latex_keeps_the_brackets_that_matter(typed, written):
    system = load_system(AWKWARD | {"parameters": AWKWARD["parameters"] | {"k_a_b": 1}})
    assert latex.expression(parse(typed, system, system.place)) == written


def test_text_stays_text_in_latex(show, model_file):
    text = show(model_file(AWKWARD), "--all", "--latex")
    assert r"50\% of a\_b \& \{c\} \textbackslash{}input" in text
    assert text.isascii()
    assert "det(ss - J)" in text  # the model has its own s


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles(show, model_file, tmp_path):
    body = "".join(show(model, "--all", "--latex") for model in (model_file(AWKWARD), "tb_therapy"))
    preamble = "\\documentclass{article}\\usepackage{amsmath}\\begin{document}\n"
    (tmp_path / "page.tex").write_text(f"{preamble}{body}\\end{{document}}\n")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, capture_output=True, text=True, input=""
    )
    assert run.returncode == 0, run.stdout[-1000:]


@pytest.mark.slow_after(14)
@pytest.mark.parametrize("seed", range(20))
def test_tidying_keeps_the_value_of_random_expressions(seed):
    rng = np.random.default_rng(seed)
    pool = [symbol("E"), symbol("I"), symbol("S"), const(0.3), const(2)]
    forms = [lambda a, b: a + b, lambda a, b: a - 2 * b, lambda a, b: a * b, lambda a, b: a / b]
    forms += [lambda a, _: -(a**2), lambda a, b: exp(-a * a) * b]
    for _ in range(8):
        pool.append(forms[rng.integers(len(forms))](pool[-1], pool[rng.integers(len(pool))]))
    tidy = tidying.Tidier({"E": 1.0, "I": 2.0, "S": 3.0})(pool[-1] * pool[0])
    values = {name: rng.uniform(-2, 2, 5) for name in "EIS"}
    np.testing.assert_allclose(*evaluate([tidy, pool[-1] * pool[0]], values), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_trial_division_finds_the_factors_that_sympy_finds(seed):
    rng, (ring, *names) = np.random.default_rng(seed), sympy.ring("a, b, c, d", sympy.QQ)
    product = ring(1)
    for _ in range(3):
        terms = [
            int(rng.integers(1, 4)) * names[i] * names[j] ** int(k)
            for i, j, k in rng.integers(0, (4, 4, 2), (2, 3))
        ]
        product *= terms[0] - terms[1] + int(rng.integers(2))
    found = tidying.factors(product or ring(1))
    assert math.prod(found) == (product or 1)
    assert sum(not factor.is_ground for factor in found) == sum(n for _, n in product.factor_list()[1])


def test_a_sum_of_too_many_terms_is_never_multiplied_out():
    x, names = symbol("x"), [symbol(f"a{k}") for k in range(40)]
    power = sum(names[1:], names[0]) ** 12 + 1  # it has over 10^11 terms
    values = {name.value: 1.0 for name in (x, *names)}
    assert tidying.Tidier(values)(x * power / x) is power
