import math

import mpmath
import numpy as np
import pytest

from sweep_kernels.symbolic.expr import ONE, ZERO, apply, const, symbol, where
from sweep_kernels.symbolic.functions import interpolate
from sweep_kernels.symbolic.graph import evaluate
from sweep_kernels.symbolic.operations import NUMPY, STEPWISE
from sweep_kernels.symbolic.regrouping import fused_count
from sweep_kernels.symbolic.taylor_coefficients import Series, cheapest_rates, solution_series

X, T, P = symbol("x"), symbol("t"), symbol("p")
ORDER = 7
SMOOTH = {
    name: getattr(mpmath, name)
    for name in ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "atan"]
}
# Each is smooth just after x = 0.7, with p = 1.7.
CASES = {
    **{name: (apply(name, X * X + 0.2), lambda x, f=f: f(x * x + 0.2)) for name, f in SMOOTH.items()},
    "add sub neg mul div": (-(X + 2) * (X - 3) / (X * X * X + P), lambda x: (x + 2) * (3 - x) / (x**3 + 1.7)),
    "pow": (
        X**P + (X + 1) ** -3 + P**X + X**X + X**2.5,
        lambda x: x**1.7 + (x + 1) ** -3 + 1.7**x + x**x + x**2.5,
    ),
    "abs": (abs(X * X - 1) + abs(X**3), lambda x: 1 - x * x + x**3),
    "min max": (apply("min", X**2, X) + apply("max", X**3, 1 / X), lambda x: x * x + 1 / x),
    "mod": (apply("mod", 9 * X * X, X + 1), lambda x: 9 * x * x - 2 * (x + 1)),
    "where": (where((X > 0.5) & (X < 1), X**3, 1 / X) * apply("floor", 5 * X), lambda x: 3 * x**3),
    "table": (interpolate(X * X, [0, 0.4, 1], [0, 1, 4]), lambda x: 1 + 5 * (x * x - 0.4)),
}


def coefficients(root, **values):
    return evaluate(Series({X: [X, ONE, *[ZERO] * ORDER]}).coefficients(root, ORDER), values)


@pytest.mark.parametrize("name", CASES)
def test_coefficients_match_numerical_derivatives_in_high_precision(name):
    root, function = CASES[name]
    with mpmath.workdps(40):
        expected = [float(term) for term in mpmath.taylor(function, mpmath.mpf(0.7), ORDER)]
    np.testing.assert_allclose(coefficients(root, x=0.7, p=1.7), expected, rtol=1e-11, atol=1e-13)


def test_every_operation_has_a_case():
    assert set(NUMPY) - STEPWISE <= set(" ".join(CASES).split())


def test_powers_of_zero():
    assert coefficients(X**3, x=0.0) == [0, 0, 0, 1, 0, 0, 0, 0]
    assert coefficients(X**P, x=0.0, p=0.5) == [0] * (ORDER + 1)


def test_the_series_of_a_solution_is_scaled_by_its_unit():
    series = solution_series(T, [X], [2 * T * X], const(0.5), 8)  # x = exp(t^2)
    expected = [0.5**k / math.factorial(k // 2) * (k % 2 == 0) for k in range(9)]
    np.testing.assert_allclose(evaluate(series.coefficients(X, 8), {"t": 0.0, "x": 1.0}), expected)


def test_regrouping_shares_products_of_series():
    states = s, v, i = symbol("s"), symbol("v"), symbol("i")
    rates = (-P * s * i, -0.3 * P * v * i, P * (s + 0.3 * v) * i - i)
    cheap = cheapest_rates(T, states, rates)
    values = {"s": 0.3, "v": 0.5, "i": 0.7, "p": 1.1}
    np.testing.assert_allclose(evaluate(cheap, values), evaluate(rates, values))

    def operations(form):
        last = solution_series(T, states, form, T, 12).coefficient(states, 12)
        return fused_count(last, [T, *states])

    assert operations(cheap) < 0.8 * operations(rates)
