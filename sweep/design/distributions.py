"""The distribution of a factor, as a map from fractions in (0, 1) to its values.

Quantiles that SciPy finds by iteration are read from piecewise polynomials, some thirty times as fast.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np

from sweep_kernels import Floats
from sweep_kernels.symbolic import Expr, dump, symbols_in

_REACH, _PIECES_A_UNIT = 10, 8  # along the logit of the fraction, in which the log of a quantile is smooth
_PIECES = 2 * _REACH * _PIECES_A_UNIT
_NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
_CHECKS = np.array([0, 0.5, 1])  # where interpolation at Chebyshev's nodes errs most
_TOLERANCE = 1e-11


def _special() -> Any:
    import scipy.special  # uniform factors, the common case, start without it

    return scipy.special


def _triangular_cdf(x: Any, low: Any, mode: Any, high: Any) -> Floats:
    rises = (x <= mode) & (mode > low)
    end = np.where(rises, low, high)
    tail = (x - end) / (high - low) * (x - end) / abs(mode - end)
    return np.where(rises, tail, 1 - tail)


def triangular_quantile(p: Floats, low: Any, mode: Any, high: Any) -> Floats:
    peak = (mode - low) / (high - low)
    return low + (high - low) * np.where(p < peak, np.sqrt(p * peak), 1 - np.sqrt((1 - p) * (1 - peak)))


def _uniform_quantile(p: Floats, low: float, high: float) -> Floats:
    p *= high - low
    p += low
    return p


@dataclass(frozen=True)
class DistributionFamily:
    """A family's functions, which take its arguments last. `quantile` may overwrite its fractions."""

    arguments: tuple[str, ...]
    support: Callable[..., tuple[float, float]]
    cdf: Callable[..., Any]  # of numbers, or of arrays that broadcast
    quantile: Callable[..., Floats]


FAMILIES = {
    "uniform": DistributionFamily(
        ("from", "to"),
        lambda low, high: (low, high),
        lambda x, low, high: (x - low) / (high - low),
        _uniform_quantile,
    ),
    "loguniform": DistributionFamily(
        ("from", "to"),
        lambda low, high: (low, high),
        lambda x, low, high: (np.log(x) - np.log(low)) / (np.log(high) - np.log(low)),
        lambda p, low, high: np.exp(_uniform_quantile(p, math.log(low), math.log(high)), out=p),
    ),
    "normal": DistributionFamily(
        ("mean", "sd"),
        lambda mean, sd: (-math.inf, math.inf),
        lambda x, mean, sd: _special().ndtr((x - mean) / sd),
        lambda p, mean, sd: mean + sd * _special().ndtri(p),
    ),
    "lognormal": DistributionFamily(
        ("mean_of_log", "sd_of_log"),
        lambda mean, sd: (0.0, math.inf),
        lambda x, mean, sd: _special().ndtr((np.log(x) - mean) / sd),
        lambda p, mean, sd: np.exp(mean + sd * _special().ndtri(p)),
    ),
    "triangular": DistributionFamily(
        ("from", "mode", "to"), lambda low, mode, high: (low, high), _triangular_cdf, triangular_quantile
    ),
    "beta": DistributionFamily(
        ("alpha", "beta", "from", "to"),
        lambda a, b, low, high: (low, high),
        lambda x, a, b, low, high: _special().betainc(a, b, (x - low) / (high - low)),
        lambda p, a, b, low, high: low + (high - low) * tabulated(_special().betaincinv, (a, b), p),
    ),
    "gamma": DistributionFamily(
        ("shape", "rate"),
        lambda shape, rate: (0.0, math.inf),
        lambda x, shape, rate: _special().gammainc(shape, x * rate),
        lambda p, shape, rate: tabulated(_special().gammaincinv, (shape,), p) / rate,
    ),
}


@dataclass(frozen=True)
class Distribution:
    family: str
    arguments: tuple[float, ...]
    minimum: float = -math.inf  # these two truncate it
    maximum: float = math.inf

    parents: ClassVar[tuple[str, ...]] = ()

    @cached_property
    def extent(self) -> tuple[float, float]:
        low, high = FAMILIES[self.family].support(*self.arguments)
        return max(low, self.minimum), min(high, self.maximum)

    @property
    def is_flat(self) -> bool:
        """Whether the ends of its range are as likely as the middle."""
        return self.family in ("uniform", "loguniform")

    @property
    def is_log(self) -> bool:
        return self.family in ("loguniform", "lognormal")

    @cached_property
    def kept(self) -> tuple[float, float]:
        """The fractions of the whole distribution at which truncation cuts it."""
        return self._cdf(self.minimum), self._cdf(self.maximum)

    def share_between(self, low: float, high: float) -> float:
        """The probability of a range, after truncation."""
        below, up_to = self.kept
        return max(min(self._cdf(high), up_to) - max(self._cdf(low), below), 0.0) / (up_to - below)

    def _cdf(self, x: float) -> float:
        family = FAMILIES[self.family]
        low, high = family.support(*self.arguments)
        return 0.0 if x <= low else 1.0 if x >= high else float(family.cdf(x, *self.arguments))

    def quantile(self, fractions: Floats) -> Floats:
        """The values at these fractions, which it may overwrite."""
        if self.kept != (0, 1):
            fractions = _uniform_quantile(fractions, *self.kept)
        if not self.is_flat:
            np.minimum(fractions, 1 - 2.0**-53, out=fractions)  # rounding up to 1 could give infinity
        values = FAMILIES[self.family].quantile(fractions, *self.arguments)
        return values.clip(*self.extent, out=values)

    def describe(self) -> dict[str, Any]:
        """The entry of [vary] that gives this distribution."""
        cuts = {"min": self.minimum, "max": self.maximum}
        return {
            "distribution": self.family,
            **dict(zip(FAMILIES[self.family].arguments, self.arguments, strict=True)),
            **{key: value for key, value in cuts.items() if math.isfinite(value)},
        }


@dataclass(frozen=True)
class Conditional:
    """A distribution whose arguments are expressions of other factors. `JointDistribution` draws from it."""

    family: str
    terms: tuple[Expr, ...]  # the family's arguments, then the minimum and the maximum that truncate it
    written: Mapping[str, Any] = field(compare=False)  # its entry of [vary]
    extent: tuple[float, float] = (-math.inf, math.inf)  # whatever values the other factors take
    draws: Floats = field(default_factory=lambda: np.empty(0), compare=False)  # from its marginal

    is_flat: ClassVar[bool] = False

    @cached_property
    def parents(self) -> tuple[str, ...]:
        """The factors that its arguments read."""
        return tuple(used.value for used in symbols_in(self.terms))

    @property
    def is_log(self) -> bool:
        return self.family in ("loguniform", "lognormal")

    def share_between(self, low: float, high: float) -> float:
        """The marginal probability of a range, estimated from `draws`."""
        return float(np.mean((low <= self.draws) & (self.draws <= high)))

    def describe(self) -> dict[str, Any]:
        """Its entry of [vary], and the graphs of its terms, which can be read without the model."""
        graphs = dump(self.terms)
        for row in graphs["nodes"]:
            row[1] = repr(row[1]) if row[0] == "const" else row[1]  # JSON has no infinity
        return {**self.written, "distribution": self.family, "terms": graphs}


Factor: TypeAlias = Distribution | Conditional


def tabulated(quantile: Callable[..., Floats], shape: tuple[float, ...], fractions: Floats) -> Floats:
    """`quantile(*shape, fractions)` of a positive variable, to a relative error of about 1e-11."""
    with np.errstate(divide="ignore"):
        position = (np.log(fractions / (1 - fractions)) + _REACH) * _PIECES_A_UNIT
    position.clip(-1, _PIECES, out=position)
    piece = np.floor(position)
    position -= piece
    index, logs = piece.astype(np.intp), np.zeros_like(position)
    for coefficients in _table(quantile, shape):
        logs *= position
        logs += coefficients.take(index)
    values = np.exp(logs, out=logs)
    untabulated = np.isnan(values)
    values[untabulated] = quantile(*shape, fractions[untabulated])
    return values


@functools.lru_cache(maxsize=1024)
def _table(quantile: Callable[..., Floats], shape: tuple[float, ...]) -> Floats:
    """Coefficients by falling power and piece: NaN where a check fails, and in a last piece for the tails."""

    def exact(within: Floats) -> Floats:
        logits = (within[:, None] + np.arange(_PIECES)) / _PIECES_A_UNIT - _REACH
        return np.log(quantile(*shape, 1 / (1 + np.exp(-logits))))

    with np.errstate(all="ignore"):
        table = np.linalg.solve(np.vander(_NODES), exact(_NODES))
        errors = np.abs(np.vander(_CHECKS, len(_NODES)) @ table - exact(_CHECKS)).max(axis=0)
    table[:, ~(errors <= _TOLERANCE)] = np.nan
    return np.column_stack([table, np.full(len(_NODES), np.nan)])
