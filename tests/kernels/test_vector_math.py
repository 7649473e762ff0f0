import numpy as np
import pytest

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.symbolic.calculus import gradient, jacobian
from sweep_kernels.symbolic.expr import apply, symbol
from sweep_kernels.symbolic.graph import evaluate
from sweep_kernels.symbolic.operations import NUMPY

X, Y = symbol("x"), symbol("y")
SPECIAL = np.array([0, 1, -1, 2, -2, 3, 0.5, -0.5, 0.1, 1e-310, 700, -745, 710, np.inf, -np.inf, np.nan])
UNARY = ["exp", "log", "log10", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh", "atan", "neg", "not"]
BINARY = ["add", "sub", "mul", "div", "pow", "min", "max", "lt", "le", "eq", "ne", "and", "or", "mod"]
EXPONENTS = [2, 3, -1, -2, 0.5, 1.5, -0.5, 0.3, 17, 100]


@pytest.fixture(scope="module")
def run():
    build = Builder("Every operation")
    for op in UNARY + BINARY:
        build.output(op, [apply(op, X) if op in UNARY else apply(op, X, Y)])
    build.output("powers", [X**exponent for exponent in EXPONENTS])
    kernel = build.finish()
    return lambda x, y=0.0: kernel({"x": x, "y": y}, len(x))


def wide_sample(seed, low, high):
    rng = np.random.default_rng(seed)
    return rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(low, high, 20_000)


@pytest.mark.parametrize("op", UNARY)
def test_functions_of_one_value_are_within_a_few_ulps(run, op):
    x = np.concatenate([wide_sample(0, -8, 6), 1 + wide_sample(1, -12, 0), SPECIAL])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(x)[op][0], NUMPY[op](x), rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("op", BINARY)
def test_functions_of_two_values(run, op):
    special = SPECIAL[np.isfinite(SPECIAL) & (SPECIAL != 1e-310)] if op == "mod" else SPECIAL
    pairs = np.array(np.meshgrid(special, special)).reshape(2, -1)
    x, y = np.concatenate([[wide_sample(2, -3, 3), wide_sample(3, -2, 1.5)], pairs], axis=1)
    with np.errstate(all="ignore"):
        rtol = 2e-13 if op == "pow" else 0  # the error of exp(y log x) grows with y log x
        np.testing.assert_allclose(run(x, y)[op][0], NUMPY[op](x, y), rtol=rtol, atol=1e-323)


def test_constant_powers(run):
    x = np.concatenate([wide_sample(4, -3, 3), [0, 1, -1, np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(x)["powers"], x ** np.c_[EXPONENTS], rtol=2e-13)


def test_whole_results_are_exact(run):
    n = np.arange(0.0, 14)
    assert run(10**n)["log10"][0].tolist() == n.tolist()
    assert run(np.full(14, 3.0), n)["pow"][0].tolist() == (3**n).tolist()


def test_an_angle_too_large_to_have_a_phase_gives_nan(run):
    assert np.isnan(run(np.array([1e18]))["cos"]).all()


@pytest.mark.parametrize("op", UNARY + BINARY)
def test_derivatives_match_central_differences(op):
    value = apply(op, X * Y) if op in UNARY else apply(op, X, Y)
    rng = np.random.default_rng(5)
    x, y = rng.uniform(0.3, 1.1, (2, 50))

    def at(dx, dy):
        return evaluate([value], {"x": x + dx, "y": y + dy})[0]

    expected = [(at(1e-7, 0) - at(-1e-7, 0)) / 2e-7, (at(0, 1e-7) - at(0, -1e-7)) / 2e-7]
    for derivatives in (gradient(value, [X, Y]), jacobian([value], [X, Y])[0]):
        for found, truth in zip(evaluate(derivatives, {"x": x, "y": y}), expected, strict=True):
            np.testing.assert_allclose(found, truth, rtol=1e-6, atol=1e-8)
