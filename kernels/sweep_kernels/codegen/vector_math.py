"""Elementary functions in plain arithmetic, so that they run in vector registers.

Each reduces its argument (Cody and Waite, 1980) and sums a Taylor series whose remainder is below
rounding error. `nearest`, `two_to`, `exponent`, `mantissa` and `fma` are single instructions or nearly.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from sweep_kernels.symbolic.expr import INF, NAN, ONE, Expr, apply, where
from sweep_kernels.symbolic.functions import differ, equal, floor, larger, polynomial, smaller, sqrt

# Each leading part ends in zero bits, so that its product with a whole number is exact.
_LN2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
_LOG10_2 = (3.01029995663611771306e-01, 3.69423907715893078616e-13)
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_SMALLEST_NORMAL = 2.0**-1022
_LARGEST_ANGLE = 1e15  # beyond it, neighbouring numbers are too far apart to have a phase
_LARGEST_MULTIPLIED_POWER = 64  # up to this, repeated squaring is faster and closer than exp(y log x)


def _reduced_exp(x: Expr) -> tuple[Expr, Expr]:
    """n and p with exp(x) = 2^n (1 + p)."""
    n = apply("nearest", x * math.log2(math.e))
    r = x - n * _LN2[0] - n * _LN2[1]
    square = r * r
    even = polynomial(square, [1 / math.factorial(k) for k in range(2, 14, 2)])
    odd = polynomial(square, [1 / math.factorial(k) for k in range(3, 14, 2)])
    return n, r + square * (even + r * odd)


def exp(x: Expr) -> Expr:
    n, p = _reduced_exp(smaller(710, larger(-750, x)))
    half = floor(n * 0.5)  # two factors, since 2^n itself may be out of range
    return (1 + p) * apply("two_to", half) * apply("two_to", n - half)


def tanh(x: Expr) -> Expr:
    n, p = _reduced_exp(smaller(40, 2 * abs(x)))
    grown = apply("two_to", n) * p + (apply("two_to", n) - 1)
    return where(x < 0, -grown, grown) / (grown + 2)


def _reduced_log(x: Expr) -> tuple[Expr, Expr]:
    """n and log(m) with x = 2^n m and m near 1."""
    subnormal = x < _SMALLEST_NORMAL
    scaled = where(subnormal, x * 2.0**54, x)
    m = apply("mantissa", scaled)
    high = m > math.sqrt(2)
    f = where(high, m * 0.5, m) - 1
    s = f / (f + 2)
    tail = s * s * polynomial(s * s, [2 / k for k in range(3, 23, 2)])
    return apply("exponent", scaled) + where(subnormal, -54, 0) + high, f - s * (f - tail)


def _log_or_limit(x: Expr, value: Expr) -> Expr:
    return where((x > 0) & (x < INF), value, where(equal(x, 0), -INF, where(x < 0, NAN, x)))


def log(x: Expr) -> Expr:
    n, rest = _reduced_log(x)
    return _log_or_limit(x, n * _LN2[0] + (n * _LN2[1] + rest))


def log10(x: Expr) -> Expr:
    n, rest = _reduced_log(x)
    return _log_or_limit(x, n * _LOG10_2[0] + (n * _LOG10_2[1] + rest * math.log10(math.e)))


def _is_odd(n: Expr) -> Expr:
    return differ(floor(n * 0.5), n * 0.5)


def _sine(x: Expr, quarter_turns: int) -> Expr:
    n = apply("nearest", x * (2 / math.pi))
    r = x - n * _HALF_PI[0] - n * _HALF_PI[1] - n * _HALF_PI[2]
    square = r * r
    sine = r + r * square * polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8)])
    cosine = polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    quadrant = n + quarter_turns
    value = where(_is_odd(quadrant), cosine, sine)
    return where(abs(x) < _LARGEST_ANGLE, where(_is_odd(floor(quadrant * 0.5)), -value, value), NAN)


def atan(x: Expr) -> Expr:
    steep = abs(x) > 1
    z = where(steep, 1 / abs(x), abs(x))
    for _ in range(2):
        z = z / (1 + sqrt(1 + z * z))  # halves the angle
    angle = 4 * z * polynomial(z * z, [(-1) ** k / (2 * k + 1) for k in range(12)])
    angle = where(steep, math.pi / 2 - angle, angle)
    return where(x < 0, -angle, angle)


def power(x: Expr, y: Expr) -> Expr:
    if y.op == "const" and abs(y.value) <= _LARGEST_MULTIPLIED_POWER and y.value % 0.5 == 0:
        value = _whole_power(x, int(abs(y.value))) * (sqrt(x) if y.value % 1 else 1)
        return 1 / value if y.value < 0 else value
    size = where(equal(abs(x), 1) | equal(y, 0), 1, exp(y * log(abs(x))))
    whole = equal(floor(y), y)
    # The result is rounded where it should be whole, as floor(2**n) and n**2 == 9 expect.
    size = where(whole & (y >= 0) & equal(floor(x), x), apply("nearest", size), size)
    return where(x < 0, where(whole, where(_is_odd(y), -size, size), where(x > -INF, NAN, size)), size)


def _whole_power(x: Expr, n: int) -> Expr:
    if n == 0:
        return ONE
    half = _whole_power(x, n // 2)
    return half * half * (x if n % 2 else 1)


def mod(x: Expr, y: Expr) -> Expr:
    quotient = floor(x / y)
    rest = apply("fma", -quotient, y, x)
    # Rounding can lift the quotient to a whole number that the exact one falls short of.
    return where(where(y < 0, rest > 0, rest < 0), rest + y, rest)


FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "exp": exp,
    "log": log,
    "log10": log10,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
    "tanh": tanh,
    "atan": atan,
    "pow": power,
    "mod": mod,
    "min": lambda x, y: where(differ(x, x), x, smaller(x, y)),
    "max": lambda x, y: where(differ(x, x), x, larger(x, y)),
}
