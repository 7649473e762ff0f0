import math
from fractions import Fraction

import numpy as np
import pytest

from sweep.errors import InputError, Place
from sweep.text.builtins import FUNCTIONS
from sweep.text.grammar import parse_tokens
from sweep.text.numbers import number, whole_number
from sweep.text.scope import Scope
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic.expr import symbol
from sweep_kernels.symbolic.graph import evaluate

VALUES = {
    "S": 7.0,
    "I": 3.0,
    "E": 5.0,
    "N": 11.0,
    "beta": 0.5,
    "gamma": 0.25,
    "lambda": 2.0,
    "μ": 0.125,
    "β1": 4.0,
}


def value_of(text, values=VALUES):
    scope = Scope({name: symbol(name) for name in values})
    return evaluate([parse_tokens(tokenize(text, Place()), scope, Place())], values)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I*I + E", 14),
        ("lambda*S - gamma", 13.75),
        ("-I^2", -9),
        ("2^I^2", 512),
        ("2*I^2 + 1", 19),
        ("2^-1*I", 1.5),
        ("S/2/2", 1.75),
        ("S - I - 1", 3),
        ("1 < I <= 3", 1),
        ("S > E > N", 0),
        ("not I > 5 and S > 5", 1),
        ("1 if I > 5 else 2 if S > 5 else 3", 2),
        ("min(S, I, E) + max(S, N) + mod(-S, I)", 16),
        ("[S - I]*{E + 1}", 24),
        ("1_000 + .5 + 5. + 1E2", 1105.5),
        ("S\n + I", 10),
        ("−beta × S · I ÷ 2", -5.25),
        ("S\u00a0–\u2009I\u200b", 4),
        ("\u00b5*8", 1),  # the micro sign
        ("β₁ + 𝛽1", 8),
        ("β*S + λ", 5.5),
        ("I² + S⁻¹*7", 10),
        ("2.5×10⁻³", 0.0025),
        ("2·10^3", 2000),
        ("1.5e−3", 0.0015),
        ("（S＋I）", 10),
        ("(I ≤ 3) + (S ≥ 8) + (S ≠ I)", 2),
        ("2*π", 2 * math.pi),
    ],
)
def test_expression_has_its_usual_value(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-15)


def test_a_declared_name_hides_a_builtin_which_its_prefix_still_reaches():
    values = {"pi": 2.0, "exp": 3.0, "not": 4.0, "or": 5.0}
    assert value_of("pi*exp + not*or", values) == 26
    assert value_of("math.exp(math.pi)", values) == pytest.approx(math.exp(math.pi))
    with pytest.raises(InputError, match=r"math\.exp"):
        value_of("exp(1 - pi)", values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gama*I", "Did you mean 'gamma'"),
        ("Beta", "Did you mean 'beta'"),
        ("mu*S", "Did you mean 'μ'"),
        ("beta S I", r"missing between 'beta' and 'S'.\nWrite beta\*S"),
        ("2gamma", r"Write 2\*gamma"),
        ("βSI", r"Did you mean 'beta\*S\*I'"),
        ("beta(1 - S)", r"Write beta\*\(\.\.\.\)"),
        ("(S + I)(S - I)", r"'\*' is missing"),
        ("(S + I", "never closed"),
        ("S + I)", "closes nothing"),
        ("S + * I", "missing after '\\+'"),
        ("", "empty"),
        ("0,5*S", "decimals with a point"),
        ("exp(0,5)", "one argument, not 2"),
        ("10 000", "thousands"),
        ("0·5*S", "raised dot"),
        ("½*S", "with '/'"),
        ("5%", "0.05"),
        ("“beta”*S", "Curly quotes"),
        ("dS = beta", "right-hand side"),
        ("e^S", r"exp\(x\)"),
        ("[S]", "S_concentration"),
        ("sqr(S)", "x.2 for a square, and sqrt"),
        ("Exp(S)", "Did you mean 'exp'"),
        ("log2(S)", r"log\(x\)/log\(2\)"),
        ("log(S, 2)", r"log\(x\)/log\(b\)"),
        ("S // 2", r"floor\(a/b\)"),
        ("S <> 2", "'!='"),
        ("S./I", "without the dot"),
        ("S if I", "no 'else'"),
        ("S/(1/0)", "undefined"),
        ("1e999*S", "too large"),
        ("__import__('os')", "no function '__import__'"),
        ("S.real", "no meaning"),
    ],
)
def test_mistake_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        value_of(text)


@pytest.mark.parametrize("name", ["asin", "acos", "sinh", "cosh", "asinh", "acosh", "atanh", "ceil"])
def test_composed_function_agrees_with_numpy_also_near_zero_and_outside_its_domain(name):
    x = np.array([0, 1e-200, 1e-12, 1e-5, 0.3, 0.999, 1, 1.001, 2.5, 40, 600])
    x = np.concatenate([x, -x])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(
        evaluate([FUNCTIONS[name].build(symbol("x"))], {"x": x})[0], expected, rtol=1e-13
    )


def test_factorial_is_exact_for_whole_numbers_and_undefined_for_others():
    found = value_of("factorial(n)", {"n": np.array([0, 5, 20, 171, -1, 2.5])})
    np.testing.assert_array_equal(found, [1, 120, math.factorial(20), np.inf, np.nan, np.nan])


@pytest.mark.parametrize(
    "given", ["2.5e-1", "1/4", " 0.25 ", "25×10⁻²", np.float32(0.25), np.array(0.25), Fraction(1, 4)]
)
def test_number_may_be_text_or_any_numeric_type(given):
    assert number(given, Place()) == 0.25


@pytest.mark.parametrize(
    "given", [True, None, [1], "a", "3 days", "1,5", math.nan, "inf", 10**400, 1j, np.ones(2)]
)
def test_what_is_not_one_finite_number_is_refused(given):
    with pytest.raises(InputError):
        number(given, Place())


def test_whole_numbers_are_exact():
    given = [1e6, "2^16", 2**63 + 1, str(2**63 + 1)]
    assert [whole_number(value, Place()) for value in given] == [10**6, 65536, 2**63 + 1, 2**63 + 1]
    with pytest.raises(InputError, match="whole number"):
        whole_number(2.5, Place())
