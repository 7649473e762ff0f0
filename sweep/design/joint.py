"""The joint distribution of factors whose arguments may be expressions of one another.

It has two forms. In the centred one, each value has a density given the values before it. In the non-centred
one, independent normal scores are carried to the values through each conditional quantile in turn, which is
the inverse Rosenblatt transform.
"""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sweep.design.densities import DENSITIES, LOG_ROOT_TWO_PI
from sweep.design.distributions import FAMILIES, Conditional, Distribution, Factor
from sweep_kernels import Floats
from sweep_kernels.symbolic import ZERO, Expr, Interpreter, jacobian, symbol

_BELOW_ONE = 1 - 2.0**-53


class JointDistribution:
    """All the factors together. Every array has a row for each of `names`, and a column for each point.

    A value whose distribution has impossible arguments is NaN, and its log density is minus infinity.
    """

    def __init__(self, factors: Mapping[str, Factor]) -> None:
        self.factors, self.names = factors, tuple(factors)
        self.parents = {name: factor.parents for name, factor in factors.items()}
        self.dependent = np.array([bool(parents) for parents in self.parents.values()], bool)
        self.low, self.high = np.array([factor.extent for factor in factors.values()]).reshape(-1, 2).T
        rows = {name: row for row, name in enumerate(self.names)}
        order = graphlib.TopologicalSorter(self.parents).static_order()
        self._links = [_Link(factors[name], rows[name], rows) for name in order]

    def __reduce__(self) -> tuple[Any, ...]:
        return JointDistribution, (self.factors,)

    def values(self, scores: Floats) -> Floats:
        """The values at independent normal scores."""
        values = np.empty(np.shape(scores))
        with np.errstate(all="ignore"):
            for link in self._links:
                values[link.row] = link.given(values).at_score(scores[link.row])
        return values

    def scores(self, values: Floats) -> Floats:
        """The normal scores that give these values."""
        scores = np.empty(np.shape(values))
        with np.errstate(all="ignore"):
            for link in self._links:
                scores[link.row] = link.given(values).score_of(values[link.row])
        return scores

    def with_dependants(self, columns: Mapping[str, Floats]) -> dict[str, Floats]:
        """Every factor's values, from the values of the independent ones and the fractions of the others."""
        values = np.array([columns[name] for name in self.names])
        with np.errstate(all="ignore"):
            for link in (link for link in self._links if link.parents):
                values[link.row] = link.given(values).at_score(ndtri(values[link.row]).clip(-38, 8.3))
        return dict(zip(self.names, values, strict=True))

    def log_density(self, values: Floats) -> tuple[Floats, Floats]:
        """The normalised log density of the values, and its derivative by each."""
        total, gradient = np.zeros(values.shape[1:]), np.zeros(values.shape)
        with np.errstate(all="ignore"):
            for link in self._links:
                given, x = link.given(values), values[link.row]
                total += given.log_density(x)
                by_value, *by_arguments = given.slopes(x, also_by_arguments=bool(link.parents))
                gradient[link.row] += by_value
                link.pass_back(values, by_arguments, gradient)
        return total, np.where(total > -np.inf, gradient, 0.0)

    def pull_back(self, scores: Floats, values: Floats, gradient: Floats) -> Floats:
        """A function's derivatives by the scores, from its `gradient` by the values at those scores."""
        gradient = np.array(gradient, np.float64)
        with np.errstate(all="ignore"):
            for link in reversed(self._links):
                given, x, score, own = (
                    link.given(values),
                    values[link.row],
                    scores[link.row],
                    gradient[link.row],
                )
                if link.parents:
                    link.pass_back(values, [own * shift for shift in given.shifts(x, score)], gradient)
                own *= given.by_score(x, score)
        return gradient


class _Link:
    """One factor, with the rows of the values that its arguments read."""

    def __init__(self, factor: Factor, row: int, rows: Mapping[str, int]) -> None:
        self.row, self.parents, self._family = row, [rows[name] for name in factor.parents], factor.family
        if isinstance(factor, Distribution):
            numbers = (*factor.arguments, factor.minimum, factor.maximum)
            self._fixed = _Given(factor.family, list(map(np.float64, numbers)), factor)
            return
        symbols = list(map(symbol, factor.parents))
        self._terms = Interpreter(factor.terms, symbols)
        slopes: dict[tuple[int, int], Expr] = {
            (term, parent): slope
            for term, by_parents in enumerate(jacobian(factor.terms, symbols))
            for parent, slope in zip(self.parents, by_parents, strict=True)
            if slope is not ZERO
        }
        self._pairs, self._slopes = list(slopes), Interpreter(list(slopes.values()), symbols)

    def given(self, values: Floats) -> _Given:
        if not self.parents:
            return self._fixed
        return _Given(self._family, self._terms(values[row] for row in self.parents))

    def pass_back(self, values: Floats, by_terms: Sequence[Any], gradient: Floats) -> None:
        """Adds to the parents' rows of `gradient` what reaches them through the arguments and the cuts."""
        if self.parents:
            slopes = self._slopes(values[row] for row in self.parents)
            for (term, parent), slope in zip(self._pairs, slopes, strict=True):
                gradient[parent] += by_terms[term] * slope


class _Given:
    """A distribution at each point, from its `terms`: the family's arguments, and then the two cuts."""

    def __init__(self, family: str, terms: Sequence[Any], fixed: Distribution | None = None) -> None:
        *self._arguments, minimum, maximum = terms
        self._family, self._density, self._fixed = FAMILIES[family], DENSITIES[family], fixed
        low, high = self._family.support(*self._arguments)
        self._cuts, self._is_cutting = (minimum, maximum), (minimum > low, maximum < high)
        self._ends = np.maximum(low, minimum), np.minimum(high, maximum)
        self._is_whole = not (self._is_cutting[0].any() or self._is_cutting[1].any())
        self._is_valid = self._density.is_valid(*self._arguments) & (self._ends[0] < self._ends[1])
        # The two normal families are functions of a score, which keeps their digits in the upper tail.
        self._is_normal, self._is_log = family in ("normal", "lognormal"), family == "lognormal"

    def _standard(self, x: Floats) -> Floats:
        return ((np.log(x) if self._is_log else x) - self._arguments[0]) / self._arguments[1]

    def _cdf(self, x: Floats, side: Any) -> Floats:
        """The fraction below x; or, where `side` is -1, the fraction above it."""
        return ndtr(side * self._standard(x)) if self._is_normal else self._family.cdf(x, *self._arguments)

    def _fractions_at_ends(self, side: Any) -> tuple[Floats, Floats]:
        low, high = (self._cdf(end, side) for end in self._ends)
        if self._is_normal:
            return low, high
        return np.where(self._is_cutting[0], low, 0.0), np.where(self._is_cutting[1], high, 1.0)

    @functools.cached_property
    def _kept(self) -> Floats:
        """The probability that truncation keeps."""
        side = np.where(self._standard(self._ends[0]) > 0, -1, 1) if self._is_normal else 1
        low, high = self._fractions_at_ends(side)
        return side * (high - low)

    def at_score(self, score: Floats) -> Floats:
        if self._is_normal:
            if not self._is_whole:
                (a, b), (c, d) = self._fractions_at_ends(1), self._fractions_at_ends(-1)
                below, above = ndtr(score), ndtr(-score)
                lower = a * above + b * below
                score = np.where(lower < 0.5, 1, -1) * ndtri(np.minimum(lower, c * above + d * below))
            x = self._arguments[0] + self._arguments[1] * score
            x = np.exp(x) if self._is_log else x
        elif self._fixed:
            return self._fixed.quantile(np.ascontiguousarray(ndtr(score))).reshape(np.shape(score))
        else:
            low, high = self._fractions_at_ends(1)
            fraction = np.minimum(low + (high - low) * ndtr(score), _BELOW_ONE)
            x = self._density.quantile(fraction, *self._arguments)
        return np.where(self._is_valid, x if self._is_whole else x.clip(*self._ends), np.nan)

    def score_of(self, x: Floats) -> Floats:
        if self._is_normal and self._is_whole:
            return self._standard(x)
        side = np.where(self._standard(x) > 0, -1, 1) if self._is_normal else 1
        (low, high), here = self._fractions_at_ends(side), self._cdf(x, side)
        below, above = (here - low) / (high - low), (high - here) / (high - low)
        return np.where(below < 0.5, 1, -1) * ndtri(np.minimum(below, above).clip(0, 1))

    def log_density(self, x: Floats) -> Floats:
        log = self._density.log(x, *self._arguments) - (0 if self._is_whole else np.log(self._kept))
        is_possible = self._is_valid & (x >= self._ends[0]) & (x <= self._ends[1]) & (log < np.inf)
        return np.where(is_possible, log, -np.inf)

    def by_score(self, x: Floats, score: Floats) -> Floats:
        """The derivative of the value by its score."""
        if self._is_normal and self._is_whole:
            return self._arguments[1] * (x if self._is_log else 1)
        log = self.log_density(x)
        return np.where(log > -np.inf, np.exp(-0.5 * score * score - LOG_ROOT_TWO_PI - log), 0.0)

    def _moved_by_cut(self, end: int) -> list[Floats]:
        """How each term moves the fraction at which one end is cut, as a share of what is kept."""
        cut, is_cutting = self._cuts[end], self._is_cutting[end]
        if not is_cutting.any():
            return [np.zeros(())] * (len(self._arguments) + 2)
        height = np.exp(self._density.log(cut, *self._arguments)) / self._kept
        moves = [*(-shift for shift in self._density.shifts(cut, *self._arguments)), end == 0, end == 1]
        return [np.where(is_cutting & (height > 0), height * move, 0.0) for move in moves]

    def slopes(self, x: Floats, *, also_by_arguments: bool) -> Sequence[Any]:
        """The derivatives of the log density: by the value, and then by each term."""
        by_value, *by_arguments = self._density.slopes(x, *self._arguments)
        by_terms = [*by_arguments, 0.0, 0.0]
        if also_by_arguments and not self._is_whole:
            moves = zip(by_terms, self._moved_by_cut(0), self._moved_by_cut(1), strict=True)
            by_terms = [own + low - high for own, low, high in moves]
        return by_value, *by_terms

    def shifts(self, x: Floats, score: Floats) -> Sequence[Any]:
        """The derivatives of the value by each term, while its score is held."""
        shifts = (*self._density.shifts(x, *self._arguments), 0.0, 0.0)
        if self._is_whole:
            return shifts
        spread = np.exp(-self.log_density(x))
        moves = zip(shifts, self._moved_by_cut(0), self._moved_by_cut(1), strict=True)
        return [own + (ndtr(-score) * low + ndtr(score) * high) * spread for own, low, high in moves]


def marginal_draws(factors: Mapping[str, Factor], count: int, spread: float = 1.0) -> dict[str, Floats]:
    """The same draws every time, of the conditional factors. A `spread` above 1 reaches into the tails."""
    scores = np.random.default_rng(0).standard_normal((len(factors), count))
    values = JointDistribution(factors).values(spread * scores)
    return {
        name: row for name, row in zip(factors, values, strict=True) if isinstance(factors[name], Conditional)
    }
