"""Maximises a function from many starts at once, so that every call fills the kernels' lanes.

Each start is a BFGS iteration of its own, with a weak Wolfe line search (Lewis and Overton 2013) and the
upward scaling of Al-Baali (1998). Coordinates should be scaled so that 1 is a long way.

A stiff point can cost a thousand times what the others do. So a start that is dear to evaluate waits out some
calls, in proportion, until the cheaper ones have ended.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats

# From points, with the shape (dimensions, count), to values and gradients. NaN marks a point to avoid.
Objective = Callable[[Floats], tuple[Floats, Floats]]
Effort = Callable[[], Floats | float]  # what each point of the objective's latest call cost, in any unit

_SUFFICIENT_RISE, _STILL_STEEP = 1e-4, 0.9  # Wolfe's two constants
_LONGEST_STEP = 1.0
_MOST_TRIALS = 24  # along one line
_HOPELESS = 50  # a start is dropped if it needs this many more windows, at its pace, to reach the best
_ALLOWANCE = 2  # times the median start's effort: what any start may spend on a call, on average
_DIFFERENCE = 1e-6  # trades the function's rounding against its third derivative
_CURVATURE_STEP = 1e-4  # short enough not to leave a curved ridge


def by_differences(function: Callable[[Floats], Floats]) -> Objective:
    """The function with central differences for a gradient; one-sided beside a point with no value."""

    def objective(points: Floats) -> tuple[Floats, Floats]:
        size, count = points.shape
        offsets = _DIFFERENCE * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])
        values = function((points[:, None] + offsets[:, :, None]).reshape(size, -1)).reshape(-1, count)
        with np.errstate(invalid="ignore"):
            sides = np.stack([values[1 : size + 1] - values[0], values[0] - values[size + 1 :]])
            known = np.isfinite(sides)
            return values[0], np.where(known, sides, 0).sum(axis=0) / known.sum(axis=0) / _DIFFERENCE

    return objective


@dataclass(frozen=True)
class Maxima:
    """Where each start ended."""

    points: Floats  # (dimensions, starts)
    values: Floats  # minus infinity for a start that had no value
    converged: NDArray[np.bool_]
    inverse_hessians: Floats  # (starts, dimensions, dimensions): BFGS's estimates, of the negated function


def window(dimensions: int) -> int:
    """The calls over which a start's progress is judged. A typical search takes a few windows."""
    return 50 + 5 * dimensions


def maximise(
    objective: Objective,
    starts: Floats,
    tolerance: float,
    *,
    free: NDArray[np.bool_] | None = None,
    inverse_hessians: Floats | None = None,
    margin: float = math.inf,
    effort: Effort | None = None,
) -> Maxima:
    """Climbs from each start until less than `tolerance` is left to gain.

    Args:
        objective: What to maximise.
        starts: Points with the shape (dimensions, starts).
        tolerance: In the objective's units.
        free: Which coordinates of each start may move. By default, all.
        inverse_hessians: Estimates from searches nearby. Without them, a search that seems to have ended
            forgets its estimate and tries once more.
        margin: A start is dropped if it is too slow to come within this of the best.
        effort: Without it, every start takes part in every call.
    """
    climb = _Climb(objective, starts, tolerance, free, inverse_hessians, effort)
    for _ in range(20):
        before, turns = climb.values.copy(), np.zeros(starts.shape[1])
        for _ in range(calls := window(len(starts))):
            if climb.active.any():
                turns[climb.step()] += 1
        with np.errstate(invalid="ignore"):
            gains = climb.values - before
            climb.end(climb.active & (gains < 100 * tolerance) & (turns > calls / 2))
            climb.active &= ~(climb.values + _HOPELESS * gains < climb.values.max() - margin)
    return Maxima(climb.points.T, climb.values, climb.converged, climb.inverse_hessians)


class _Climb:
    """The searches of all the starts. Its arrays have a row for each."""

    def __init__(
        self,
        objective: Objective,
        starts: Floats,
        tolerance: float,
        free: NDArray[np.bool_] | None,
        inverse_hessians: Floats | None,
        effort: Effort | None,
    ) -> None:
        size, count = starts.shape
        self._objective, self._tolerance, self._effort = objective, tolerance, effort
        self._efforts, self._debts = np.ones(count), np.zeros(count)
        self._free = np.ones((count, size), bool) if free is None else free.T
        self._fresh = self._free[:, :, None] * np.eye(size)
        self._retries = inverse_hessians is None
        self.inverse_hessians = (self._fresh if inverse_hessians is None else inverse_hessians).copy()
        self.points, everyone = starts.T.copy(), np.arange(count)
        self.values, self._gradients = self._evaluate(everyone, self.points)
        self.active, self.converged = np.isfinite(self.values), np.zeros(count, bool)
        self._value_at_retry = np.full(count, -np.inf)
        self._directions = np.zeros((count, size))
        self._slopes, self._lengths, self._short, self._long, self._trials = np.zeros((5, count))
        self._aim(everyone)

    def _evaluate(self, rows: NDArray[np.intp], points: Floats) -> tuple[Floats, Floats]:
        values, gradients = self._objective(points.T)
        if self._effort:
            self._efforts[rows] = self._effort()
        gradients = np.where(self._free[rows], gradients.T, 0)
        usable = np.isfinite(values) & (np.abs(gradients) < 1e100).all(axis=1)
        return np.where(usable, values, -np.inf), np.where(usable[:, None], gradients, 0)

    def _aim(self, rows: NDArray[np.intp]) -> None:
        """Begins a line search along the quasi-Newton direction."""
        directions = np.einsum("nij,nj->ni", self.inverse_hessians[rows], self._gradients[rows])
        self._directions[rows] = directions
        self._slopes[rows] = np.einsum("ni,ni->n", directions, self._gradients[rows])
        self._lengths[rows] = 1 / np.maximum(1, np.linalg.norm(directions, axis=1) / _LONGEST_STEP)
        self._short[rows], self._long[rows], self._trials[rows] = 0, np.inf, 0

    def _in_turn(self) -> NDArray[np.intp]:
        """The active starts that have paid off their last effort, sorted so that lanes end together."""
        rows = np.flatnonzero(self.active)
        paid = max(_ALLOWANCE * np.median(self._efforts[rows]), self._debts[rows].min())
        self._debts[rows] = (self._debts[rows] - paid).clip(min=0)
        rows = rows[self._debts[rows] == 0]
        return rows[np.argsort(self._efforts[rows], kind="stable")]

    def step(self) -> NDArray[np.intp]:
        """Tries one point for each start whose turn it is, and says which those were."""
        rows = self._in_turn()
        lengths, slopes, directions = self._lengths[rows], self._slopes[rows], self._directions[rows]
        steps = lengths[:, None] * directions
        values, gradients = self._evaluate(rows, self.points[rows] + steps)
        gains, self._debts[rows] = values - self.values[rows], self._efforts[rows]
        rose = gains > _SUFFICIENT_RISE * lengths * np.abs(slopes)
        steep = np.einsum("ni,ni->n", gradients, directions) > _STILL_STEEP * slopes
        further = rose & steep & np.isinf(self._long[rows])
        further &= np.linalg.norm(steps, axis=1) < _LONGEST_STEP / 4
        self._short[rows[further]], self._lengths[rows[further]] = lengths[further], 4 * lengths[further]
        self._shorten(rows[~rose], gains[~rose])
        taken = rose & ~further
        self._move(rows[taken], steps[taken], values[taken], gradients[taken])
        promised = self._slopes[rows] * np.where(rose, 1, self._lengths[rows])
        spent = (promised < self._tolerance) & (gains < self._tolerance) & ~further
        self._retry_or_end(rows[spent | (self._trials[rows] > _MOST_TRIALS)])
        return rows

    def _shorten(self, rows: NDArray[np.intp], gains: Floats) -> None:
        lengths, short = self._lengths[rows], self._short[rows]
        promised = lengths * np.abs(self._slopes[rows])
        top_of_parabola = promised / (2 * (promised - gains) + 1e-300)
        shorter = lengths * top_of_parabola.clip(0.1, 0.5)
        self._long[rows], self._lengths[rows] = lengths, np.where(short > 0, short, shorter)
        self._short[rows] = 0
        self._trials[rows] += 1

    def _move(self, rows: NDArray[np.intp], steps: Floats, values: Floats, gradients: Floats) -> None:
        changes = self._gradients[rows] - gradients
        self.points[rows] += steps
        self.values[rows], self._gradients[rows] = values, gradients
        bend = np.einsum("ni,ni->n", steps, changes)
        concave = bend > 1e-10 * np.linalg.norm(steps, axis=1) * np.linalg.norm(changes, axis=1) + 1e-100
        some, steps, changes = rows[concave], steps[concave], changes[concave] / bend[concave, None]
        inverse, bend = self.inverse_hessians[some], bend[concave]
        mapped = np.einsum("nij,nj->ni", inverse, changes)
        weight = np.einsum("ni,ni->n", mapped, changes)
        # BFGS soon corrects an estimate that is too large, but one that is too small only slowly.
        growth = 1 / (weight * bend).clip(0.25, 1)
        half = steps[:, :, None] * ((growth * weight + 1 / bend)[:, None] / 2 * steps)[:, None, :]
        half -= steps[:, :, None] * (growth[:, None] * mapped)[:, None, :]
        self.inverse_hessians[some] = growth[:, None, None] * inverse + half + half.swapaxes(1, 2)
        self._aim(rows)

    def _retry_or_end(self, rows: NDArray[np.intp]) -> None:
        again = self._retries & (self.values[rows] > self._value_at_retry[rows] + 100 * self._tolerance)
        self.end(rows[~again])
        rows = rows[again]
        self._value_at_retry[rows], self.inverse_hessians[rows] = self.values[rows], self._fresh[rows]
        self._aim(rows)

    def end(self, which: NDArray[np.intp] | NDArray[np.bool_]) -> None:
        self.active[which], self.converged[which] = False, True


def curvature(objective: Objective, point: Floats, directions: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of the negated Hessian, within the span of orthonormal `directions`.

    It is found from differences of the gradient, and again along the eigenvectors of the first estimate, so
    that errors in the steep directions do not swamp the flat ones. Beside a point with no value, a
    direction counts as flat.
    """
    values = np.zeros(directions.shape[1])
    for _ in range(2 if values.size else 0):
        lengths = _CURVATURE_STEP / np.sqrt(1 + np.abs(values) * (100 * _CURVATURE_STEP) ** 2)
        steps = directions * lengths
        behind, ahead = np.hsplit(objective(point[:, None] + np.hstack([-steps, steps]))[1], 2)
        changes = np.nan_to_num(behind - ahead, posinf=0, neginf=0)
        hessian = directions.T @ changes / (2 * lengths)
        # Of each pair of entries, the one that differences along the steeper direction is the less exact.
        trust = 1 / (1 + np.abs(values))
        hessian = (hessian * trust + (hessian * trust).T) / (trust + trust[:, None])
        values, vectors = np.linalg.eigh(hessian)
        directions = directions @ vectors
    return values, directions


def promising_starts(candidates: Floats, values: Floats, count: int) -> Floats:
    """Of random points with a value, the best for half of the starts, and any for the rest."""
    possible = np.flatnonzero(np.isfinite(values))
    best = possible[np.argsort(-values[possible], kind="stable")[: (count + 1) // 2]]
    return candidates[:, np.concatenate([best, np.setdiff1d(possible, best)])[:count]]
