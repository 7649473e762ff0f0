"""Seeded random expressions and random text."""

import math
import random
import tomllib

import numpy as np
import pytest
from sbml_files import RICH_SBML
from support import parse

from sweep.errors import InputError, Place
from sweep.model.loading import load_system
from sweep.model.settings import configure
from sweep.model.writing import to_text, to_toml
from sweep.text.document import Document
from sweep_kernels.codegen.builder import Builder

NAMES = ("S", "E", "I", "gamma", "β")
FUNCTIONS = ("exp", "log", "log10", "sqrt", "floor", "sin", "cos", "tan", "tanh")
PYTHON = {name: getattr(math, name) for name in (*FUNCTIONS, "pi")} | {"mod": lambda a, b: a % b}
SYSTEM = load_system({"parameters": dict.fromkeys(NAMES, 1)})


def expression(rng, depth):
    """Text with few brackets, so that its value rests on precedence."""
    if depth == 0:
        return rng.choice([*NAMES, *NAMES, "pi", "2.0", "0.5", "3e-1"])
    a, b, c = (expression(rng, rng.randrange(depth // 2, depth)) for _ in range(3))
    compare = rng.choice(["<", "<=", ">", ">="])
    condition = rng.choice(["{} {} {}", "not {} {} {}", "{} {} {} or S > E and I != E", "S < {} {} {}"])
    forms = [
        *(f"{a} {sign} {b}" for sign in "+-*/"),
        f"({a} - {b})",
        f"{a}{rng.choice(['^', '**'])}{rng.choice(['2', '-1', '3', '0.5', '-S', 'E'])}",
        f"-{a}",
        f"{rng.choice([*FUNCTIONS, 'abs'])}({a})",
        f"{rng.choice(['min', 'max', 'mod'])}({a}, {b})",
        f"({a} if {condition.format(b, compare, rng.choice(['1.1', '0.7']))} else {c})",
    ]
    return rng.choice(forms)


def in_python(text, point):
    try:
        return float(eval(text.replace("^", "**"), PYTHON | dict(zip(NAMES, point, strict=True))))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


@pytest.mark.slow
def test_random_expressions_evaluate_in_a_kernel_as_in_python():
    rng = random.Random(1)
    points = np.random.default_rng(1).uniform(0.1, 2, (16, len(NAMES)))
    texts = [expression(rng, 4) for _ in range(400)]
    expected = np.array([[in_python(text, point) for point in points.tolist()] for text in texts])
    # Where a nudge to the inputs moves Python's own answer, rounding decides, and there is no one truth.
    nudged = points * (1 + 1e-13 * np.arange(1, 6))
    moved = np.array([[in_python(text, point) for point in nudged.tolist()] for text in texts])
    with np.errstate(invalid="ignore"):
        settled = abs(moved - expected) <= 1e-9 * abs(expected)
    kept = np.flatnonzero(settled.any(axis=1))
    parsed = [parse(texts[index], SYSTEM, Place()) for index in kept]
    build = Builder("Random expressions", registers=1)
    build.output("values", parsed)
    found = build.finish()(dict(zip(NAMES, points.T.copy(), strict=True)), len(points))["values"]
    assert settled.mean() > 0.7
    np.testing.assert_allclose(found[settled[kept]], expected[settled], rtol=1e-9, atol=1e-14)
    assert [parse(to_text(value), SYSTEM, Place()) for value in parsed] == parsed


PIECES = [
    *"()[]{}+-*/^<>=!,.:;'\"\\#%&|?@$~` \t\n\0",
    *"−×·²⁻½β“”\u00a0\u200b\u0301\u2028٣🙂",
    *("if", "else", "not", "and", "or", "exp(", "min(", "math.", "t", "S(0)", "inf", "nan", "true", "->"),
    *("1", "0", "1e308", "9" * 30, "2020-01-01", "07:30:00", "[[events]]", "[tables.x]", "value", *NAMES),
]
ODD_VALUES = [None, True, -1, 0, 1e308, math.nan, 10**400, "", "S", "t", "beta", [], [[]], ["S"], [1], {}]
ODD_VALUES += [
    {"value": {}},
    {"S": "S"},
    {1: 1},
    {"file": 1},
    [{"at": 1}],
    b"x",
    1j,
    np.ones((2, 2)),
    object(),
]
RICH = tomllib.loads(to_toml(load_system("tb_detection"))) | {
    "start_date": "2020-01-01",
    "signed": ["R"],
    "observe": {"sick": {"value": "E + I", "unit": "person"}},
    "disease_free": {"S": "A/d", "R": 0},
    "tables": {"c": {"times": ["2020-01-01", "2021-01-01"], "values": [1, 2], "interpolation": "step"}},
    "events": [{"at": 1, "every": 2, "until": 9, "late": False, "about": "pulse", "set": {"S": "S/2"}}],
}
STUDY = {"scenario": "paper", "set": {"A": 3}, "observe": {"x": "I"}, "infected": ["E", "I"]}


def outcomes(attempt, count):
    """How many attempts work. Any exception but ours fails the test."""
    worked = 0
    for seed in range(count):
        try:
            attempt(random.Random(seed))
            worked += 1
        except InputError as error:
            assert error.cause and error.fix and len(str(error)) < 2000
    return worked


@pytest.mark.slow
def test_random_text_is_an_expression_or_our_own_error():
    def attempt(rng):
        parse("".join(rng.choices([*PIECES, *NAMES * 8, *"+-*()" * 4], k=rng.randint(0, 7))), SYSTEM, Place())

    assert 100 < outcomes(attempt, 10_000) < 9_900


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mine.toml", "mine.xml"])
def test_a_damaged_file_is_a_model_or_our_own_error(tmp_path, name):
    original = to_toml(load_system(RICH)) if name == "mine.toml" else RICH_SBML

    def attempt(rng):
        text = original
        for _ in range(rng.randint(1, 2)):
            start, other = rng.randrange(len(text)), rng.randrange(len(text))
            insert = rng.choice([rng.choice(PIECES), "", text[other : other + rng.randrange(60)]])
            text = text[:start] + insert + text[start + rng.choice([0, 1, 1, 8]) :]
        (tmp_path / name).write_bytes(text.encode(rng.choice(["utf-8", "utf-16", "cp1252"]), "replace"))
        system = load_system(tmp_path / name)
        assert load_system(tomllib.loads(to_toml(system))).equations == system.equations

    assert 20 < outcomes(attempt, 600) < 580


def replaced(rng, value):
    """A copy with an odd value at one place inside it."""
    if isinstance(value, dict | list) and value and rng.random() < 0.8:
        copy = value.copy()
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        copy[key] = replaced(rng, value[key])
        return copy
    return rng.choice(ODD_VALUES)


@pytest.mark.slow
def test_a_value_of_any_type_gives_a_model_or_our_own_error():
    system = load_system(RICH)

    def attempt(rng):
        whole = rng.choice([RICH, RICH, STUDY])
        key = rng.choice(list(whole))
        changed = whole | {key: replaced(rng, whole[key])}
        to_toml(load_system(changed) if whole is RICH else configure(system, Document.of(changed)))

    assert 20 < outcomes(attempt, 1500) < 1400
