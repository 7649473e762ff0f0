"""Exponential, binomial and Poisson numbers within a kernel, exact at any size.

A small mean is drawn by inversion: probabilities are summed from 0 until they pass a uniform number. A large
one is drawn by transformed rejection with a squeeze, which takes the same few steps at any size. Those are
the algorithms BTRS and PTRS (Hoermann 1993, The generation of binomial random variates; and The transformed
rejection method for generating Poisson random variables). Their tests are rearranged here so that no two
large terms cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sweep_kernels.stochastic.generator import Generator
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, apply, where
from sweep_kernels.symbolic.functions import differ, floor, larger, polynomial, smaller, sqrt

# Inversion costs a little for each unit of the mean, and rejection a few logarithms. They break even here.
LARGEST_INVERTED_MEAN = 64
_MOST_TERMS, _TERMS_A_ROUND = 160, 8  # beyond the first, less than 1e-22 of the probability is left
_MOST_TRIALS = 1000  # each is accepted with a chance of over 0.7
ROUGH_LOG_ERROR = 1e-3  # more than that of `rough_log`
# Chebyshev's fit to 2 atanh(s)/s in powers of s^2, for |s| up to (sqrt(2) - 1)/(sqrt(2) + 1).
_LOG_SERIES = (
    2.0000000000000004,
    0.6666666666655292,
    0.40000000061741614,
    0.2857141602110767,
    0.22223434547517906,
    0.18121934431215214,
    0.16837659970680488,
)


class _Hat(NamedTuple):
    """A candidate is floor((2 a / (1/2 - |u|) + b) u + centre), for u uniform between -1/2 and 1/2."""

    a: Expr
    b: Expr
    centre: Expr
    squeeze: Expr  # a central candidate is accepted at once with this chance
    height: Expr


def exponential(uniform: Expr) -> Expr:
    """The exponential number of mean 1 that a uniform one stands for."""
    return -_log(uniform)


def binomial(generator: Generator, trials: Expr, chance: Expr, hazard: Expr = NAN) -> Expr:
    """The successes in a whole number of `trials`, in the lanes that are active.

    A caller that knows -log(1 - chance) gives it as `hazard`, which saves a logarithm.
    """
    build, counts_failures = generator.build, chance > 0.5
    p = where(counts_failures, 1 - chance, chance)
    mean, odds, drawn = trials * p, p / (1 - p), build.variable("drawn", ZERO)
    with build.when((mean > 0) & (mean < LARGEST_INVERTED_MEAN)):
        own_hazard = build.variable("hazard", hazard)
        with build.when(counts_failures | differ(hazard, hazard)):
            own_hazard.set(-_log1p(-p))
        none = _exp(-trials * own_hazard.get())
        drawn.set(smaller(_by_inversion(generator, none, (trials + 1) * odds, odds), trials))
    with build.when(mean >= LARGEST_INVERTED_MEAN):
        spread, mode = sqrt(mean * (1 - p)), floor((trials + 1) * p)
        b = 1.15 + 2.53 * spread
        a = 0.0248 * b + (0.01 * p - 0.0873)
        hat = _Hat(a, b, mean + 0.5, 0.92 - 4.2 * (1 / b), (2.83 + 5.1 * (1 / b)) * spread)

        def log_ratio_to_mode(k: Expr) -> Expr:
            # Were the mode not tied to k, the compiler would work out these terms before every draw.
            top = where(k >= 0, mode, 0)
            beyond, successes, failures = k - top, top + 1, trials - top + 1
            stirling = _stirling_rest(top) + _stirling_rest(trials - top)
            return (
                beyond * _log(odds * failures / successes)
                - (k + 0.5) * _log1p(beyond / successes)
                - (trials - k + 0.5) * _log1p(-beyond / failures)
                + (stirling - _stirling_rest(k) - _stirling_rest(trials - k))
            )

        def bounds(k: Expr) -> tuple[Expr, Expr]:
            """Those of Kachitvichyanukul and Schmeiser (1988), about the normal approximation."""
            apart, precision = abs(k - mode), 1 / (mean * (1 - p))
            normal = -0.5 * apart * apart * precision
            margin = apart * precision * (((apart * (1 / 3) + 0.625) * apart + 1 / 6) * precision + 0.5)
            margin = where((apart + 1) * precision < 0.5, margin, INF)
            return normal - margin, normal + margin

        drawn.set(_by_rejection(generator, hat, trials, log_ratio_to_mode, bounds))
    return where(counts_failures, trials - drawn.get(), drawn.get())


def poisson(generator: Generator, mean: Expr) -> Expr:
    """A Poisson number in the lanes that are active."""
    build = generator.build
    drawn = build.variable("drawn", ZERO)
    with build.when((mean > 0) & (mean < LARGEST_INVERTED_MEAN)):
        drawn.set(_by_inversion(generator, _exp(-mean), mean, ZERO))
    with build.when(mean >= LARGEST_INVERTED_MEAN):
        b = 0.931 + 2.53 * sqrt(mean)
        height = (1.1239 + 1.1328 / (b - 3.4)) * sqrt(math.tau * mean)
        hat = _Hat(0.02483 * b - 0.059, b, mean + 0.43, 0.9277 - 3.6224 / (b - 2), height)

        def log_ratio_to_normal_peak(k: Expr) -> Expr:
            beyond = k + 1 - mean
            return beyond - (k + 0.5) * _log1p(beyond / mean) - _stirling_rest(k)

        drawn.set(_by_rejection(generator, hat, INF, log_ratio_to_normal_peak, lambda k: (-INF, INF)))
    return drawn.get()


def _by_inversion(generator: Generator, first: Expr, a: Expr, b: Expr) -> Expr:
    """A number whose probability is `first` at 0, and at each later k is a/k - b times that before."""
    build = generator.build
    reciprocals = build.table(1 / np.arange(1.0, _MOST_TERMS + 1))
    search = build.variables("search", [*generator.uniforms(1), first, ZERO])
    with build.repeat(_MOST_TERMS // _TERMS_A_ROUND, rolled=True) as round_:
        left, probability, count = search.get()
        for reciprocal in reciprocals.read(round_ * _TERMS_A_ROUND, _TERMS_A_ROUND):
            left = left - probability
            probability, count = probability * (a * reciprocal - b), count + (left > 0)
        search.set([left, probability, count], masked=False)
        build.break_unless(build.active & (left > 0))
    return search[2]


def _by_rejection(
    generator: Generator,
    hat: _Hat,
    largest: Expr,
    log_density: Callable[[Expr], Expr],
    bounds: Callable[[Expr], tuple[Expr, Expr]],
) -> Expr:
    """The first candidate that is accepted. Cheap `bounds` on the density settle most that need it."""
    build = generator.build
    drawn, is_wanted = build.variable("candidate", ZERO), build.variable("wanted", ONE)
    with build.repeat_while(is_wanted.get, _MOST_TRIALS):
        u, v = generator.uniforms(2)
        to_edge = 0.5 - abs(u - 0.5)
        steepness = 1 / to_edge
        drawn.set(k := floor((2 * hat.a * steepness + hat.b) * (u - 0.5) + hat.centre))
        is_wanted.set(~((to_edge >= 0.07) & (v <= hat.squeeze)))
        # Some lane nearly always misses the squeeze, so the next test has no branch to mispredict.
        with build.only(is_wanted.get() & (k >= 0) & (k <= largest)):
            ratio = v * hat.height / (hat.a * steepness * steepness + hat.b)
            level, (low, high) = rough_log(ratio), bounds(k)
            is_wanted.set(level >= low - ROUGH_LOG_ERROR)
            with build.when((level >= low - ROUGH_LOG_ERROR) & (level <= high + ROUGH_LOG_ERROR)):
                is_wanted.set(_log(ratio) > log_density(k))
    return drawn.get()


def chance_of(hazard: Expr) -> Expr:
    """1 - exp(-hazard), with every digit however small the hazard is."""
    power, rest = _exp_parts(larger(-hazard, -700))
    return (1 - power) - power * rest


def _exp_parts(x: Expr) -> tuple[Expr, Expr]:
    """A power of two, and the r for which exp(x) is that times 1 + r. It is for x from -700 to 0."""
    exponent = apply("nearest", x * math.log2(math.e))
    small = x - exponent * math.log(2)
    square = small * small
    odd, even = (polynomial(square, [1 / math.factorial(k) for k in range(first, 13, 2)]) for first in (1, 2))
    return apply("two_to", exponent), small * odd + square * even


def _exp(x: Expr) -> Expr:
    power, rest = _exp_parts(x)
    return power + power * rest


def _log(x: Expr) -> Expr:
    """The logarithm of an ordinary positive number. It takes half the operations of one for any number."""
    exponent = apply("exponent", x * math.sqrt(2))
    power = apply("two_to", exponent)
    s = (x - power) / (x + power)
    return exponent * math.log(2) + s * polynomial(s * s, _LOG_SERIES)


def rough_log(x: Expr) -> Expr:
    """The logarithm of an ordinary positive number, by Chebyshev's cubic for its mantissa."""
    cubic = polynomial(apply("mantissa", x) - 1, [0.00057, 0.98126, -0.39420, 0.10584])
    return apply("exponent", x) * math.log(2) + cubic


def _log1p(x: Expr) -> Expr:
    """log(1 + x), with what rounding took from a small x put back."""
    return _log(1 + x) + (x - ((1 + x) - 1))


def _stirling_rest(k: Expr) -> Expr:
    """log(k!) less Stirling's formula in k + 1. It is rough below 20, where rejection almost never draws."""
    inverse = 1 / (k + 1)
    return inverse * polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680])
