"""The point of greatest likelihood, with its standard errors and what the data leave undetermined."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from sweep.fitting.box import Box
from sweep.fitting.optimiser import Effort, Maxima, Objective, curvature, maximise, window
from sweep.fitting.profiles import CUT, Side, profiles
from sweep.fitting.progress import Progress
from sweep.result.fits import BestEstimate
from sweep_kernels import Floats

SAME_VALUE = 0.01  # log-likelihoods that differ by less count as one maximum
_TOLERANCE = 1e-7
_AT_BOUND = 1e-4  # of a range: within it, the bound itself is tried
_INSET = 2.5e-4  # of a range: room for the differences that give the curvature
_WIDEST = 0.5  # a direction whose standard error is a larger share of the ranges is undetermined
_LEAST_PART = 0.03  # of an undetermined direction, for a parameter to be named in it
_MOST_RESTARTS = 3
_MOST_NAMES, _MOST_RIDGES = 6, 5


@dataclass(frozen=True)
class BestPoint:
    """The outcome of a search. Its points are in the coordinates of `box`."""

    box: Box
    point: Floats
    value: float
    converged: bool
    maxima: Maxima  # of the starts
    covariance: Floats  # in which an undetermined direction has the deviation `_WIDEST`
    ridges: Floats  # the undetermined directions, as columns
    profiles: Sequence[tuple[Side, Side]] = ()

    @property
    def reached(self) -> int:
        """The number of starts that ended at the best value."""
        return int(np.count_nonzero(self.maxima.values > self.value - SAME_VALUE))

    @property
    def values(self) -> dict[str, Floats]:
        return dict(zip(self.box.names, self.box.values(self.point[:, None]), strict=True))

    def estimates(self, inflation: float = 1.0) -> dict[str, BestEstimate]:
        """Each parameter's figures, with its standard error multiplied by `inflation`."""
        box, point = self.box, self.point[:, None]
        variances = np.diag(self.covariance)
        errors = inflation * self._in_own_units(np.sqrt(variances)[:, None])[:, 0]
        on_ridge = np.square(self.ridges * _WIDEST).sum(axis=1) > variances / 2
        estimates = {}
        for row, (name, value) in enumerate(self.values.items()):
            bound = "lower" if point[row] <= box.low[row] else "upper" if point[row] >= box.high[row] else ""
            error = None if bound or on_ridge[row] else float(errors[row])
            ends = [side.crossing(row) for side in self.profiles[row]] if self.profiles else [None, None]
            low, high = (None if end is None else self._value_of(row, end) for end in ends)
            estimates[name] = BestEstimate(float(value[0]), error, bound, low, high)
        return estimates

    def _in_own_units(self, changes: Floats) -> Floats:
        point = self.point[:, None]
        return self.box.pull_back(point, self.box.values(point), changes)

    def _value_of(self, row: int, coordinate: float) -> float:
        return float(self.box.values(np.full((len(self.point), 1), coordinate))[row, 0])

    def undetermined(self) -> list[dict[str, float]]:
        """Changes that hardly alter the likelihood, each with as few names as may be, in their own units."""
        count = self.ridges.shape[1]
        if not count:
            return []
        pivots = np.sort(linalg.qr(self.ridges.T, pivoting=True, mode="r")[1][:count])
        sparse = self.ridges @ np.linalg.inv(self.ridges[pivots])
        changes = self._in_own_units(sparse)
        named = np.abs(sparse) > _LEAST_PART * np.abs(sparse).max(axis=0)
        found = []
        for change, rows in zip(changes.T, map(np.flatnonzero, named.T), strict=True):
            found.append({self.box.names[row]: float(change[row] / change[rows[0]]) for row in rows})
        return found

    def doubts(self) -> list[str]:
        """A sentence on each sign that this is not the best point."""
        doubts, starts = [], len(self.maxima.values)
        if self.reached < 2:
            doubts.append(
                f"{'Only one' if self.reached else 'None'} of {starts} starts reached this value, so there "
                "may be a better one. Raise [fit] starts, or narrow the ranges."
            )
        if not self.converged:
            doubts.append("The search was still rising when it stopped. Narrow the ranges, or fix a name.")
        return doubts

    def cautions(self, estimates: Mapping[str, BestEstimate]) -> list[str]:
        sentences = [
            f"{name} is at its {one.bound} bound, {one.best:g}, and the standard errors hold it there."
            for name, one in estimates.items()
            if one.bound
        ]
        ridges = self.undetermined()
        if idle := [name for ridge in ridges if len(ridge) == 1 for name in ridge]:
            sentences.append(f"The data do not determine {_listed(idle)}.")
        trades = [ridge for ridge in ridges if len(ridge) > 1]
        for ridge in trades[:_MOST_RIDGES]:
            changes = [f"{name} by {change:+.3g}" for name, change in ridge.items()]
            sentences.append(
                f"The data cannot tell {_listed(list(ridge))} apart: the fit is as good after small changes "
                f"in this proportion: {_listed(changes)}."
            )
        if len(trades) > _MOST_RIDGES:
            sentences.append(f"The attribute 'fit' has {len(trades) - _MOST_RIDGES} more such changes.")
        if rivals := _listed([name for name, far in zip(estimates, self._rivalled(), strict=True) if far]):
            sentences.append(
                f"Another maximum fits about as well, with other values of {rivals}. The errors and "
                "intervals describe only this one; a posterior covers both."
            )
        return sentences

    def _rivalled(self) -> NDArray[np.bool_]:
        """Whether some start ended within the cut of the best, yet far outside each parameter's interval."""
        maxima = self.maxima
        rivals = maxima.points[:, maxima.converged & (maxima.values > self.value - CUT**2 / 2)]
        if self.profiles:
            low, high = np.array(
                [[side.points[row, -1] for side in both] for row, both in enumerate(self.profiles)]
            ).T
        else:
            deviations = np.sqrt(np.diag(self.covariance))
            reach = np.where(deviations > 0, 3 * CUT * deviations, np.inf)
            low, high = self.point - reach, self.point + reach
        return ((low - _AT_BOUND > rivals.T) | (high + _AT_BOUND < rivals.T)).any(axis=0)


def _listed(words: Sequence[str]) -> str:
    if len(words) > _MOST_NAMES:
        words = [*words[: _MOST_NAMES - 1], f"{len(words) - _MOST_NAMES + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def find_best(
    objective: Objective,
    box: Box,
    starts: Floats,
    progress: Progress,
    *,
    profile: bool = False,
    effort: Effort | None = None,
) -> BestPoint:
    """The best point that is reached from these starts. A profile that finds a better one goes on from it."""
    unbounded = box.without_bounds(objective)
    progress.begin("searching from many starts", gradients=4 * window(len(starts)) * starts.shape[1])
    ends = maximise(unbounded, box.unfolded(starts, inset=1e-3), _TOLERANCE, margin=CUT**2 / 2, effort=effort)
    maxima = Maxima(box.folded(ends.points)[0], ends.values, ends.converged, ends.inverse_hessians)
    start = ends.points[:, [ends.values.argmax()]]
    sides: list[tuple[Side, Side]] = []
    for _ in range(_MOST_RESTARTS):
        top = maximise(unbounded, start, _TOLERANCE)
        point, value = _snapped(objective, box, box.folded(top.points)[0])
        covariance, ridges = _uncertainty(objective, box, point)
        converged = bool(top.converged[0])
        if not profile:
            break
        progress.begin("profiling")
        sides = profiles(objective, box, point, value, np.sqrt(np.diag(covariance)) + 1e-3, progress.reach)
        higher = max((side for both in sides for side in both), key=lambda side: side.log_likelihood.max())
        if higher.log_likelihood.max() < value + SAME_VALUE:
            break
        start, converged = box.unfolded(higher.points[:, [higher.log_likelihood.argmax()]], 1e-3), False
    return BestPoint(box, point, value, converged, maxima, covariance, ridges, sides)


def _snapped(objective: Objective, box: Box, point: Floats) -> tuple[Floats, float]:
    """The point and its value, with each coordinate on a bound nearby where that is no worse."""
    nearest = np.where(point - box.low < box.high - point, box.low, box.high)
    value = float(objective(point)[0][0])
    for row in np.flatnonzero(np.abs(nearest - point) < _AT_BOUND):
        moved = point.copy()
        moved[row] = nearest[row]
        if (there := float(objective(moved)[0][0])) > value - 100 * _TOLERANCE:
            point, value = moved, there
    return point[:, 0], value


def _uncertainty(objective: Objective, box: Box, point: Floats) -> tuple[Floats, Floats]:
    """The covariance from the observed information, and the directions in which that is about zero."""
    room = np.minimum(point - box.low[:, 0], box.high[:, 0] - point)
    # A bound holds a parameter only if the likelihood presses against it. A ridge may merely end there.
    held = (room == 0) & ~(np.abs(objective(point[:, None])[1][:, 0]) < 0.1)
    point = np.where((room == 0) & ~held, point.clip(box.low[:, 0] + _INSET, box.high[:, 0] - _INSET), point)
    # Differences must stay in the box, so a coordinate that is close to a bound is magnified.
    scales = np.where(room > 0, np.minimum(room / _INSET, 1), 1)[:, None]

    def magnified(offsets: Floats) -> tuple[Floats, Floats]:
        values, gradients = objective(point[:, None] + scales * offsets)
        return values, gradients * scales

    basis = np.eye(len(point))[:, ~held]
    values, vectors = curvature(magnified, np.zeros(len(point)), basis)
    vectors = basis.T @ (vectors / scales)
    values, vectors = np.linalg.eigh(vectors * values @ vectors.T)
    vectors = basis @ vectors
    return vectors / values.clip(min=_WIDEST**-2) @ vectors.T, vectors[:, values < _WIDEST**-2]
