"""A smooth map from a standard normal to the shape of some points: a sparse triangular transport map.

Each coordinate in turn is normal about a polynomial of the earlier ones, with a log deviation that is linear
in them, and with tails that may be stretched (Marzouk and others 2016; Parno and Marzouk 2018). Terms are
added only where the points demand them, so the map of a Gaussian is its Cholesky factor. It straightens
curved ridges and funnels for the sampler's moves, and is a density from which the sampler can start.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from sweep.fitting.centring import RandomEffect, by_centred, centred
from sweep.fitting.population import log_normal
from sweep.fitting.straightening import Straightening
from sweep_kernels import Floats

_REACH = 6.0  # deviations, beyond which the terms that are not linear stay as they are
_EVIDENCE = 30.0  # the chi-square that earns a term its place; high, as the points are not independent
_HIGH_DEGREE = 0.5  # of the merit of a term above degree 2, which goes further astray beyond the points
_MOST_TERMS, _MOST_SCALE_TERMS = 24, 3  # for one coordinate
_MOST_PAIRS, _LEADERS = 300, 3  # products of two to choose from; coordinates that may have higher powers
_HIGHEST_POWER = 8  # of the first coordinate
_LEAST_STRETCH, _MOST_STRETCH = 0.02, 0.8  # tails that are too heavy cost little, and too light ones much
_TAIL = 2.2  # the normal score whose quantile sets a stretch

_Monomial = tuple[int, ...]  # the coordinates that are multiplied, in rising order
PullBack = Callable[[Floats], Floats]


@dataclass(frozen=True)
class TransportMap:
    """Latent points and scores have the shape (dimensions, count).

    The matrices are of the scores once these are centred, put in `order`, straightened and standardised. Each
    coordinate is then a response in its own row, and a level in the later ones. They differ if it is `flat`.
    """

    effects: Sequence[RandomEffect]  # those that are centred
    order: NDArray[np.intp]
    flat: Mapping[int, Straightening]  # by place in `order`
    origin: Floats  # these two have the shape (2, dimensions, 1): of the responses and the levels
    scale: Floats
    monomials: Sequence[_Monomial]  # by their last coordinate
    constant: Floats  # these three give each coordinate's mean
    linear: Floats
    polynomial: Floats
    log_deviation: Floats  # and these two its log deviation
    log_deviation_slopes: Floats
    median: Floats  # of a residual
    stretch: Floats  # (2, dimensions, 1): of the lower and the upper tail

    def latent(self, scores: Floats) -> tuple[Floats, Floats]:
        """The latent points of some scores, and the map's log density at the scores."""
        scores, log_jacobian = centred(self.effects, scores)
        both, log_stretch = _straightened(self.flat, scores[self.order])
        points, levels = (both - self.origin) / self.scale
        near = levels.clip(-_REACH, _REACH)
        means = self.constant + self.linear @ levels + self.polynomial @ _products(near, self.monomials)
        logs = self.log_deviation + self.log_deviation_slopes @ near
        residuals = (points - means) * np.exp(-logs) - self.median
        stretch = np.where(residuals < 0, -self.stretch[0], self.stretch[1])
        growth = np.log1p(stretch * residuals)
        latent = growth / stretch
        log_jacobian += log_stretch - (logs + growth).sum(axis=0) - np.log(self.scale[0]).sum()
        return latent, log_normal(latent) + log_jacobian

    def covers(self, scores: Floats) -> NDArray[np.bool_]:
        """Whether each point lies where the map puts all but a hundredth of its mass."""
        return np.square(self.latent(scores)[0]).sum(axis=0) < special.chdtri(len(scores), 0.01)

    def scores(self, latent: Floats) -> tuple[Floats, PullBack]:
        """The scores of latent points, and a function that carries a log density's gradient back.

        That takes the gradient by the scores, and gives the gradient of the latent points' log density.
        """
        stretch = np.where(latent < 0, -self.stretch[0], self.stretch[1])
        growth = np.expm1((stretch * latent).clip(max=30))
        residuals = self.median + growth / stretch
        ordered, levels, near, deviations = np.empty((4, *latent.shape))
        slopes_of_flat: dict[int, Floats] = {}
        terms, ready = np.empty((len(self.monomials), latent.shape[1])), 0
        for row in range(len(latent)):
            slopes = self.log_deviation_slopes[row, :row]
            deviations[row] = np.exp(self.log_deviation[row] + (slopes @ near[:row] if slopes.any() else 0))
            levels[row] = self.constant[row] + self.linear[row, :row] @ levels[:row]
            levels[row] += self.polynomial[row, :ready] @ terms[:ready] + deviations[row] * residuals[row]
            ordered[row] = self.origin[0, row] + self.scale[0, row] * levels[row]
            if flat := self.flat.get(row):
                ordered[row] = flat.score(ordered[row])
                level, slopes_of_flat[row] = flat.level(ordered[row])
                levels[row] = (level - self.origin[1, row]) / self.scale[1, row]
            near[row] = levels[row].clip(-_REACH, _REACH)
            while ready < len(terms) and self.monomials[ready][-1] == row:
                terms[ready] = math.prod(near[factor] for factor in self.monomials[ready])
                ready += 1
        scores = centred(self.effects, ordered[np.argsort(self.order)], -1)[0]

        def pull_back(gradient: Floats) -> Floats:
            by_points = by_centred(self.effects, scores, gradient, of_density=True)[self.order]
            gains: dict[int, Floats] = {}
            for row, slope in slopes_of_flat.items():
                flat = self.flat[row]
                by_points[row] -= flat.log_stretch_slope(ordered[row], slope)
                by_points[row] /= (stretched := 1 + flat.weight * slope)
                gains[row] = slope / stretched * (self.scale[0, row] / self.scale[1, row])
            by_points *= self.scale[0]
            self._through_rows(by_points, near, deviations * residuals, gains)
            return by_points * deviations * (growth + 1) + stretch

        return scores, pull_back

    def _through_rows(
        self, by_points: Floats, near: Floats, offsets: Floats, gains: Mapping[int, Floats]
    ) -> None:
        """Adds to each row of `by_points` what that coordinate does through the later ones.

        `gains` has the derivative of each flat row's level by its response.
        """
        by_near, by_logs, left = np.zeros(near.shape), np.empty(near.shape), len(self.monomials)
        for row in reversed(range(len(near))):
            later = slice(row + 1, None)
            while left and self.monomials[left - 1][-1] == row:
                left -= 1
                by_term, factors = self.polynomial[later, left] @ by_points[later], self.monomials[left]
                for at, factor in enumerate(factors):
                    others = factors[:at] + factors[at + 1 :]
                    by_near[factor] += math.prod((near[other] for other in others), start=by_term)
            if (slopes := self.log_deviation_slopes[later, row]).any():
                by_near[row] += slopes @ by_logs[later]
            by_level = self.linear[later, row] @ by_points[later] + by_near[row] * (
                np.abs(near[row]) < _REACH
            )
            by_points[row] += by_level * gains.get(row, 1)
            by_logs[row] = by_points[row] * offsets[row] + 1


def _products(points: Floats, monomials: Sequence[_Monomial]) -> Floats:
    products = [math.prod(points[factor] for factor in monomial) for monomial in monomials]
    return np.array(products).reshape(len(monomials), points.shape[1])


MapFitter = Callable[[Floats], TransportMap]


def _straightened(flat: Mapping[int, Straightening], scores: Floats) -> tuple[Floats, Floats]:
    """The responses and the levels, along a new first axis, and the log Jacobian of the responses."""
    both, log_stretch = np.array([scores, scores]), np.zeros(scores.shape[1])
    for row, one in flat.items():
        both[1, row], slope = one.level(scores[row])
        both[0, row] += one.weight * both[1, row]
        log_stretch += np.log1p(one.weight * slope)
    return both, log_stretch


def _standardised(points: Floats) -> tuple[Floats, Floats, Floats]:
    """The points with mean 0 and variance 1 along their last axis, and that origin and scale."""
    origin, scale = points.mean(axis=-1, keepdims=True), points.std(axis=-1, keepdims=True) + 1e-100
    return (points - origin) / scale, origin, scale


def fit_map(
    scores: Floats, effects: Sequence[RandomEffect] = (), flat: Mapping[int, Straightening] | None = None
) -> TransportMap:
    """The map to the shape of these points. It centres each effect that is closer to Gaussian that way.

    `flat` has the rows whose priors are flat.
    """
    chosen = []
    for effect in effects:
        changed, log_jacobian = centred([effect], scores)
        if _log_volume(changed) - log_jacobian.mean() < _log_volume(scores):
            scores = changed
            chosen.append(effect)
    flat = flat or {}
    levels = _standardised(_straightened(flat, scores)[0][1])[0]
    order = np.argsort(-_influence(levels), kind="stable")
    terms = _Regressions(levels[order])
    flat = {
        at: flat[row].fitted(scores[row], terms.white[:at]) for at, row in enumerate(order) if row in flat
    }
    (points, _), origin, scale = _standardised(_straightened(flat, scores[order])[0])
    rows = [terms.fit(row, values) for row, values in enumerate(points)]
    constant, linear, polynomial, log_deviation, slopes, residuals = map(np.array, zip(*rows, strict=True))
    median, width, stretch = _tails(residuals)
    used = np.flatnonzero(polynomial.any(axis=0))
    return TransportMap(
        chosen,
        order,
        flat,
        origin,
        scale,
        [terms.monomials[index] for index in used],
        constant[:, None],
        linear,
        polynomial[:, used],
        (log_deviation + np.log(width))[:, None],
        slopes,
        (median / width)[:, None],
        stretch[:, :, None],
    )


def _root(points: Floats) -> Floats:
    """The Cholesky factor of the second moments of standardised points, which may span too few directions."""
    return np.linalg.cholesky(points @ points.T / points.shape[1] + 1e-13 * len(points) * np.eye(len(points)))


def _log_volume(points: Floats) -> float:
    points, _, scale = _standardised(points)
    return float(np.log(scale[:, 0] * np.diag(_root(points))).sum())


def _influence(points: Floats) -> Floats:
    """How much log density is gained if the others may bend and widen with each coordinate."""
    count = points.shape[1]
    variances, axes = np.linalg.eigh(points @ points.T / count)
    white = (axes / np.sqrt(variances.clip(min=1e-13))).T @ points
    squares = points**2 - 1
    squares -= (squares * points).mean(axis=1, keepdims=True) * points
    explained = np.square(squares @ white.T / count).sum(axis=1) / (np.square(squares).mean(axis=1) + 1e-100)
    # The covariance of each coordinate with the squares of what is left of the others without it.
    along, skew = points @ white.T / count, (points**3).mean(axis=1, keepdims=True)
    moments = (points @ (white**2).T - 2 * along * (points**2 @ white.T)) / count + along**2 * skew
    widening = np.square(moments).sum(axis=1) / 4
    return widening - np.log1p(-explained.clip(max=1 - 1e-12)) / 2


def _library(size: int) -> list[_Monomial]:
    """The monomials from which terms are chosen. The early coordinates are the most influential."""
    rows, leaders = range(size - 1), range(min(_LEADERS, size - 1))
    found = {(row,) * degree for row in rows for degree in (2, 3)} | {(0, 0, row) for row in rows}
    found |= set(itertools.islice(itertools.combinations(rows, 2), _MOST_PAIRS))
    for degree in (3, 4):
        found |= set(itertools.combinations_with_replacement(leaders, degree))
    found |= {(0,) * degree for degree in range(5, _HIGHEST_POWER + 1) if size > 1}
    return sorted(found, key=lambda monomial: (monomial[-1], monomial))


class _Regressions:
    """Regresses each coordinate on the standardised levels of earlier ones, with terms chosen one by one."""

    def __init__(self, points: Floats) -> None:
        self._points, self._near, self._count = points, points.clip(-_REACH, _REACH), points.shape[1]
        self._whitening = linalg.solve_triangular(_root(points), np.eye(len(points)), lower=True)
        self.white = self._whitening @ points
        self.monomials = _library(len(points))
        self._last = np.array([monomial[-1] for monomial in self.monomials], np.intp)
        self._preference = np.array([1 if len(one) == 2 else _HIGH_DEGREE for one in self.monomials])
        self._terms = _products(self._near, self.monomials)
        self._means = self._terms.mean(axis=1)
        self._terms -= self._means[:, None]
        self._gram = self._terms @ self._terms.T / self._count
        self._projections = self._terms @ self.white.T / self._count

    def fit(self, row: int, values: Floats) -> tuple[float, Floats, Floats, float, Floats, Floats]:
        """The coordinate's coefficients, in the order of `TransportMap`, and its standardised residuals."""
        chosen = self._chosen_terms(row, values)
        design = np.vstack([np.ones(self._count), self.white[:row], self._terms[chosen]])
        size = len(self._points)
        # Without terms, the rows of the design are orthogonal.
        coefficients = _least_squares(design, values) if chosen else design @ values / self._count
        constant, slopes = self._log_deviation(row, values - coefficients @ design)
        if np.abs(slopes).sum() > 0.1:
            weights = np.exp(-slopes @ self._near)
            coefficients = _least_squares(design * weights, values * weights)
            constant, slopes = self._log_deviation(row, values - coefficients @ design)
        residuals = (values - coefficients @ design) * np.exp(-constant - slopes @ self._near)
        linear, polynomial = np.zeros(size), np.zeros(len(self.monomials))
        linear[:row], polynomial[chosen] = (
            coefficients[1 : row + 1] @ self._whitening[:row, :row],
            coefficients[row + 1 :],
        )
        return coefficients[0] - polynomial @ self._means, linear, polynomial, constant, slopes, residuals

    def _chosen_terms(self, row: int, values: Floats) -> list[int]:
        """Forward selection, by a Cholesky factorisation that pivots on what each term explains."""
        known = int(np.searchsorted(self._last, row))
        factors, gram = self._projections[:known, :row], self._gram[:known, :known]
        rest = values - (self.white[:row] @ values / self._count) @ self.white[:row]
        covariances = self._terms[:known] @ rest / (self._count * rest.std() + 1e-100)
        variance, chosen = 1.0, list[int]()
        while known and len(chosen) < min(_MOST_TERMS, self._count // 40):
            left = np.diag(gram) - np.einsum("pk,pk->p", factors, factors)
            gains = covariances**2 / np.where(left > 1e-7 * np.diag(gram) + 1e-30, left, np.inf)
            merits = gains * self._preference[:known]
            if self._count * merits[best := int(merits.argmax())] < _EVIDENCE * max(variance, 1e-10):
                break
            column = (gram[best] - factors @ factors[best]) / math.sqrt(left[best])
            covariances -= column * covariances[best] / math.sqrt(left[best])
            factors, variance = np.column_stack([factors, column]), variance - gains[best]
            chosen.append(best)
        return chosen

    def _log_deviation(self, row: int, residuals: Floats) -> tuple[float, Floats]:
        """The constant and the slopes of the residuals' log deviation, from their absolute values."""
        sizes = np.abs(residuals) + 1e-12
        slopes, chosen, constant = np.zeros(len(self._points)), list[int](), math.log(sizes.mean())
        relative = sizes / sizes.mean()
        for _ in range(min(_MOST_SCALE_TERMS, row)):
            scores = self._near[:row] @ (relative - 1)
            if scores[best := int(np.abs(scores).argmax())] ** 2 <= _EVIDENCE * self._count * relative.var():
                break
            chosen = sorted({*chosen, best})
            design = np.vstack([np.ones(self._count), self._near[chosen]])
            for _ in range(6):  # Fisher's scoring, for a log link
                step = _least_squares(design, relative - 1).clip(-0.5, 0.5)
                constant, slopes[chosen] = constant + step[0], slopes[chosen] + step[1:]
                relative *= np.exp(-step @ design)
        return constant, slopes


def _least_squares(design: Floats, values: Floats) -> Floats:
    gram = design @ design.T
    return np.asarray(np.linalg.solve(gram + np.diag(1e-12 * np.diag(gram) + 1e-100), design @ values), float)


def _tails(residuals: Floats) -> tuple[Floats, Floats, Floats]:
    """The median and the central width of each row, and the stretches that reach its two tail quantiles."""
    lowest, low, median, high, highest = np.quantile(
        residuals, special.ndtr([-_TAIL, -1, 0, 1, _TAIL]), axis=1
    )
    stretches = np.linspace(_LEAST_STRETCH, _MOST_STRETCH, 40)
    stretch = np.full((2, len(residuals)), _LEAST_STRETCH)
    for _ in range(4):
        width = (high - low) / (np.expm1(stretch) / stretch).sum(axis=0) + 1e-6
        reach = np.array([median - lowest, highest - median]) / width
        stretch = np.interp(reach, np.expm1(_TAIL * stretches) / stretches, stretches)
    return median, width, stretch
