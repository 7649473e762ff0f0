"""Observed series, and the distributions of an observation, with their log densities as graphs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.text.builtins import log1p
from sweep_kernels import Floats
from sweep_kernels.symbolic import INF, ONE, Expr, equal, log, polynomial, symbol, where

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
LONGER = 1.5  # an interval this many times the others suggests absent rows; months differ by only 1.11
_SHIFT = 8  # from here on, these terms of Stirling's series are exact to 1e-14
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)

# No name in a model can hold a bracket, so these symbols never meet a user's.
OBSERVED = symbol("(observed)")


def column_symbol(key: str) -> Expr:
    """What stands for an argument, such as `trials` or `sd`, that has a number for each observation."""
    return symbol(f"({key})")


@dataclass(frozen=True)
class ObservedSeries:
    """Numbers observed at some times, and their distribution about the model.

    The graphs are in the model's names, like those of `System.observed`, with `OBSERVED` and the keys of
    `columns` besides. They have no free index. An incidence in them runs from the series' previous time,
    observed or not, and at first from 0. `earlier` is a value at that previous time.

    Its log-likelihood is `constant` plus the sum of `log_density` over the times that are observed.
    """

    name: str
    times: tuple[float, ...]  # strictly rising, within the run
    values: tuple[float, ...]  # NaN where nothing was observed
    distribution: str
    arguments: Mapping[str, Expr]  # `mean`, and the distribution's other arguments
    log_density: Expr  # minus infinity where the model rules the observation out
    valid: Expr  # false where the arguments are impossible, as a mean below zero is
    constant: float = 0.0  # the terms that depend on the data alone
    columns: Mapping[Expr, tuple[float, ...]] = field(default_factory=dict)  # other numbers at each time
    scenario: str = ""  # whose run it is compared with; by default the study's own
    rowless: tuple[int, ...] = ()  # the positions of times that the data lack, as where a gap ends
    whole_days: bool = False  # whether each count names the days that it covers, as a week's label does

    @property
    def count(self) -> int:
        """The number of observations."""
        return sum(not math.isnan(value) for value in self.values)


@dataclass(frozen=True)
class ObservationFamily:
    """A family's functions. After the observation or the generator, they take the mean and `arguments`."""

    arguments: tuple[str, ...]
    counts: bool  # whether an observation is a whole number
    log_density: Callable[..., Expr]  # less `constant`
    constant: Callable[[float], float]  # of the observation alone
    valid: Callable[..., Any]  # of graphs or of arrays
    draw: Callable[..., Any]


def observed_series(
    name: str,
    times: Sequence[float],
    values: Sequence[float],
    distribution: str,
    arguments: Mapping[str, Expr],
    columns: Mapping[Expr, tuple[float, ...]] | None = None,
    scenario: str = "",
) -> ObservedSeries:
    """A series with the density of one of `FAMILIES`. It checks nothing."""
    family = FAMILIES[distribution]
    given = [arguments[key] for key in ("mean", *family.arguments)]
    return ObservedSeries(
        name,
        tuple(map(float, times)),
        tuple(map(float, values)),
        distribution,
        dict(zip(("mean", *family.arguments), given, strict=True)),
        family.log_density(OBSERVED, *given),
        family.valid(*given),
        math.fsum(family.constant(value) for value in values if not math.isnan(value)),
        columns or {},
        scenario,
    )


def _stirling_tail(x: Expr) -> Expr:
    inverse = 1 / x
    return inverse * polynomial(inverse * inverse, _STIRLING)


def _shifted_product(x: Expr) -> Expr:
    """x (x + 1) ... (x + 7), from the pairs of factors with the same sum."""
    outer = x * (x + 7)
    return (outer * (outer + 6)) * ((outer + 10) * (outer + 12))


def log_gamma_ratio(x: Expr, step: Expr) -> Expr:
    """log(Gamma(x + step) / Gamma(x)) for x > 0 and step >= 0, with no cancellation where x is huge."""
    low, high = x + _SHIFT, x + step + _SHIFT
    stirling = (low - 0.5) * log1p(step / low) + step * (log(high) - 1)
    tails = _stirling_tail(high) - _stirling_tail(low)
    return stirling + tails - log(_shifted_product(x + step) / _shifted_product(x))


def _times_log(count: Expr, x: Expr) -> Expr:
    """count * log(x), and 0 where the count is 0."""
    return where(equal(count, 0), 0, count * log(x))


def _negative_binomial(y: Expr, mean: Expr, size: Expr) -> Expr:
    return log_gamma_ratio(size, y) - size * log1p(mean / size) + _times_log(y, mean / (size + mean))


def _binomial(y: Expr, mean: Expr, trials: Expr) -> Expr:
    failures = trials - y
    chances = _times_log(y, mean / trials) + where(equal(failures, 0), 0, failures * log1p(-mean / trials))
    return where(failures < 0, -INF, log_gamma_ratio(failures + ONE, y) + chances)


def _beta_binomial(y: Expr, mean: Expr, trials: Expr, size: Expr) -> Expr:
    def rising(x: Expr, count: Expr) -> Expr:
        return where(equal(count, 0), 0, log_gamma_ratio(x, count))

    failures = trials - y
    chances = rising(size * (mean / trials), y) + rising(size * ((trials - mean) / trials), failures)
    return where(failures < 0, -INF, log_gamma_ratio(failures + ONE, y) + chances - rising(size, trials))


def _draw_beta_binomial(random: np.random.Generator, mean: Any, trials: Any, size: Any) -> Any:
    share = mean / np.where(trials > 0, trials, 1)
    chance = random.beta(*np.maximum([size * share, size * (1 - share)], 1e-300))
    return random.binomial(np.rint(trials).astype(np.int64), chance)


def _normal(y: Expr, mean: Expr, sd: Expr) -> Expr:
    score = (y - mean) / sd
    return -0.5 * score * score - log(sd)


def _lognormal(y: Expr, median: Expr, sd: Expr) -> Expr:
    score = log(y / median) / sd
    return -0.5 * score * score - log(sd)


def _of_count(y: float) -> float:
    return -math.lgamma(y + 1)


FAMILIES = {
    "poisson": ObservationFamily(
        (),
        True,
        lambda y, mean: _times_log(y, mean) - mean,
        _of_count,
        lambda mean: mean >= 0,
        lambda random, mean: random.poisson(mean),
    ),
    "negative_binomial": ObservationFamily(
        ("size",),
        True,
        _negative_binomial,
        _of_count,
        lambda mean, size: (mean >= 0) & (size > 0),
        lambda random, mean, size: random.poisson(mean * random.gamma(size, 1 / size, np.shape(mean))),
    ),
    "binomial": ObservationFamily(
        ("trials",),
        True,
        _binomial,
        _of_count,
        lambda mean, trials: (mean >= 0) & (mean <= trials),
        lambda random, mean, trials: random.binomial(
            np.rint(trials).astype(np.int64), mean / np.where(trials > 0, trials, 1)
        ),
    ),
    "beta_binomial": ObservationFamily(
        ("trials", "size"),
        True,
        _beta_binomial,
        _of_count,
        lambda mean, trials, size: (mean >= 0) & (mean <= trials) & (size > 0),
        _draw_beta_binomial,
    ),
    "normal": ObservationFamily(
        ("sd",),
        False,
        _normal,
        lambda y: -_LOG_ROOT_TWO_PI,
        lambda mean, sd: sd > 0,
        lambda random, mean, sd: random.normal(mean, sd),
    ),
    "lognormal": ObservationFamily(
        ("sd",),
        False,
        _lognormal,
        lambda y: -_LOG_ROOT_TWO_PI - math.log(y),
        lambda median, sd: (median >= 0) & (sd > 0),
        lambda random, median, sd: median * np.exp(random.normal(0, sd, np.shape(median))),
    ),
}


def time_before_long_first(ends: Sequence[float] | Floats) -> float | None:
    """The time to add so that the first interval is like the second, if from 0 it is far the longest."""
    return 2 * ends[0] - ends[1] if ends[0] > LONGER * np.diff(ends).max() else None
