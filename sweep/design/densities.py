"""Each family's log density and its derivatives, for arguments that differ from point to point."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sweep.design.distributions import triangular_quantile
from sweep_kernels import Floats

LOG_ROOT_TWO_PI = 0.5 * math.log(math.tau)
_DIFFERENCE = 1e-5  # relative step of a central difference: its truncation and rounding are both near 1e-10


@dataclass(frozen=True)
class Density:
    """A family's functions of a value or a fraction, and then of its arguments, all of which broadcast."""

    is_valid: Callable[..., Any]  # of the arguments alone
    quantile: Callable[..., Floats]
    log: Callable[..., Floats]
    slopes: Callable[..., Sequence[Any]]  # of the log density: by the value, and then by each argument
    shifts: Callable[..., Sequence[Any]]  # of the value by each argument, while its fraction is held


def _normal_slopes(x: Floats, mean: Floats, sd: Floats) -> Sequence[Floats]:
    score = (x - mean) / sd
    return -score / sd, score / sd, (score * score - 1) / sd


def _lognormal_slopes(x: Floats, mean: Floats, sd: Floats) -> Sequence[Floats]:
    by_log, *by_arguments = _normal_slopes(np.log(x), mean, sd)
    return (by_log - 1) / x, *by_arguments


def _loguniform_shifts(x: Floats, low: Floats, high: Floats) -> Sequence[Floats]:
    fraction = np.log(x / low) / np.log(high / low)
    return x * (1 - fraction) / low, x * fraction / high


def _triangular_log(x: Floats, low: Floats, mode: Floats, high: Floats) -> Floats:
    end = np.where((x < mode) | (mode == high), low, high)
    return np.log(2 * (x - end) / (mode - end) / (high - low))


def _triangular_slopes(x: Floats, low: Floats, mode: Floats, high: Floats) -> Sequence[Floats]:
    rises = (x < mode) | (mode == high)
    end = np.where(rises, low, high)
    by_end, by_width = 1 / (mode - end) - 1 / (x - end), 1 / (high - low)
    return 1 / (x - end), by_width + by_end * rises, -1 / (mode - end), by_end * ~rises - by_width


def _triangular_shifts(x: Floats, low: Floats, mode: Floats, high: Floats) -> Sequence[Floats]:
    rises = (x < mode) | (mode == high)
    near, far = np.where(rises, low, high), np.where(rises, high, low)
    by_mode, by_far = (x - near) / (mode - near) / 2, (x - near) / (far - near) / 2
    by_near = 1 - by_mode - by_far
    return np.where(rises, by_near, by_far), by_mode, np.where(rises, by_far, by_near)


def _beta_log(x: Floats, a: Floats, b: Floats, low: Floats, high: Floats) -> Floats:
    share = (x - low) / (high - low)
    shape = special.xlogy(a - 1, share) + special.xlog1py(b - 1, -share)
    return shape - special.betaln(a, b) - np.log(high - low)


def _beta_slopes(x: Floats, a: Floats, b: Floats, low: Floats, high: Floats) -> Sequence[Floats]:
    width, both = high - low, special.digamma(a + b)
    from_low, from_high, by_width = (a - 1) / (x - low), (b - 1) / (high - x), (a + b - 1) / width
    return (
        from_low - from_high,
        np.log((x - low) / width) - special.digamma(a) + both,
        np.log((high - x) / width) - special.digamma(b) + both,
        by_width - from_low,
        from_high - by_width,
    )


def _by_shape(quantile: Callable[[Floats], Floats], shape: Floats) -> Floats:
    """A quantile's derivative by a shape, which has no closed form."""
    step = _DIFFERENCE * shape
    return (quantile(shape + step) - quantile(shape - step)) / (2 * step)


def _beta_shifts(x: Floats, a: Floats, b: Floats, low: Floats, high: Floats) -> Sequence[Floats]:
    share = (x - low) / (high - low)
    p = special.betainc(a, b, share)
    by_a = _by_shape(lambda a: special.betaincinv(a, b, p), a)
    by_b = _by_shape(lambda b: special.betaincinv(a, b, p), b)
    return (high - low) * by_a, (high - low) * by_b, 1 - share, share


def _gamma_shifts(x: Floats, shape: Floats, rate: Floats) -> Sequence[Floats]:
    p = np.minimum(special.gammainc(shape, x * rate), 1 - 2.0**-53)
    return _by_shape(lambda shape: special.gammaincinv(shape, p), shape) / rate, -x / rate


DENSITIES = {
    "uniform": Density(
        lambda low, high: low < high,
        lambda p, low, high: low + p * (high - low),
        lambda x, low, high: -np.log(high - low),
        lambda x, low, high: (0.0, 1 / (high - low), -1 / (high - low)),
        lambda x, low, high: ((high - x) / (high - low), (x - low) / (high - low)),
    ),
    "loguniform": Density(
        lambda low, high: (low > 0) & (low < high),
        lambda p, low, high: np.exp(np.log(low) + p * (np.log(high) - np.log(low))),
        lambda x, low, high: -np.log(x * np.log(high / low)),
        lambda x, low, high: (-1 / x, 1 / (low * np.log(high / low)), -1 / (high * np.log(high / low))),
        _loguniform_shifts,
    ),
    "normal": Density(
        lambda mean, sd: np.isfinite(mean) & (sd > 0),
        lambda p, mean, sd: mean + sd * special.ndtri(p),
        lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - LOG_ROOT_TWO_PI,
        _normal_slopes,
        lambda x, mean, sd: (1.0, (x - mean) / sd),
    ),
    "lognormal": Density(
        lambda mean, sd: np.isfinite(mean) & (sd > 0),
        lambda p, mean, sd: np.exp(mean + sd * special.ndtri(p)),
        lambda x, mean, sd: -0.5 * ((np.log(x) - mean) / sd) ** 2 - np.log(sd * x) - LOG_ROOT_TWO_PI,
        _lognormal_slopes,
        lambda x, mean, sd: (x, x * (np.log(x) - mean) / sd),
    ),
    "triangular": Density(
        lambda low, mode, high: (low <= mode) & (mode <= high) & (low < high),
        triangular_quantile,
        _triangular_log,
        _triangular_slopes,
        _triangular_shifts,
    ),
    "beta": Density(
        lambda a, b, low, high: (a > 0) & (b > 0) & (low < high),
        lambda p, a, b, low, high: low + (high - low) * special.betaincinv(a, b, p),
        _beta_log,
        _beta_slopes,
        _beta_shifts,
    ),
    "gamma": Density(
        lambda shape, rate: (shape > 0) & (rate > 0),
        lambda p, shape, rate: special.gammaincinv(shape, p) / rate,
        lambda x, shape, rate: (
            special.xlogy(shape - 1, x) + shape * np.log(rate) - rate * x - special.gammaln(shape)
        ),
        lambda x, shape, rate: (
            (shape - 1) / x - rate,
            np.log(rate * x) - special.digamma(shape),
            shape / rate - x,
        ),
        _gamma_shifts,
    ),
}
