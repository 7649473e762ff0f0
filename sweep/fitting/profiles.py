"""Profile likelihoods: the best log-likelihood that is left as one parameter is held away from its best.

Every parameter is walked down and up at once, a lane each. A step aims at an even rise in the root of twice
the fall in log-likelihood, which is a straight line where the likelihood is Gaussian (Raue and others 2009).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from sweep.fitting.box import Box
from sweep.fitting.optimiser import Objective, maximise
from sweep.result.fits import INTERVAL
from sweep_kernels import Floats

CUT = float(special.ndtri((1 + INTERVAL) / 2))  # the root at the ends of an interval
_RISE, _MOST_RISE, _LAST_ROOT = 0.35, 0.7, 2.4
_SHORTEST_STEP, _LONGEST_STEP = 1e-9, 0.1  # of a range
_FURTHEST = 3.0  # ranges from the best, where there is no bound
_MOST_STEPS = 60
_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Side:
    """One parameter's profile on one side of the best point, from there outwards."""

    points: Floats  # (names, steps), in the box
    log_likelihood: Floats

    def crossing(self, row: int) -> float | None:
        """The coordinate beyond which the profile stays below the cut; None if it ends above it."""
        roots = _root(self.log_likelihood[0], self.log_likelihood)
        last = int(np.flatnonzero(roots < CUT)[-1])
        if last + 1 == len(roots):
            return None
        return float(np.interp(CUT, roots[last : last + 2], self.points[row, last : last + 2]))


def _root(best: float, log_likelihood: Floats) -> Floats:
    return np.sqrt(2 * (best - log_likelihood).clip(0, 1e100))


def profiles(
    objective: Objective,
    box: Box,
    best: Floats,
    best_value: float,
    deviations: Floats,
    advance: Callable[[float], None],
) -> list[tuple[Side, Side]]:
    """The lower and the upper side of each parameter's profile.

    Args:
        objective: The log-likelihood, of points in the box.
        box: The bounds.
        best: The point from which the profiles start, with `best_value` its log-likelihood.
        deviations: Standard errors in the box's coordinates, which set the first steps.
        advance: Is told the fraction that is done, after each step.
    """
    size, unbounded = len(best), box.without_bounds(objective)
    rows, signs = np.repeat(np.arange(size), 2), np.tile([-1.0, 1.0], size)
    limits = (best[rows] + signs * _FURTHEST).clip(box.low[rows, 0], box.high[rows, 0])
    free = np.arange(size)[:, None] != rows
    inverse_hessians = free.T[:, :, None] * np.eye(size)
    paths = [[(best, best_value)] for _ in rows]
    points, trends = np.repeat(best[:, None], len(rows), axis=1), np.zeros((size, len(rows)))
    steps, roots = (_RISE * deviations[rows]).clip(_SHORTEST_STEP, _LONGEST_STEP), np.zeros(len(rows))
    going = best[rows] != limits
    for _ in range(_MOST_STEPS):
        if not (lanes := np.flatnonzero(going)).size:
            break
        own = (rows[lanes], np.arange(lanes.size))
        room = np.abs(limits - points[rows, np.arange(len(rows))])[lanes]
        lengths = np.minimum(steps[lanes], room)
        held = np.where(lengths < room, points[:, lanes][own] + signs[lanes] * lengths, limits[lanes])
        guesses = points[:, lanes] + trends[:, lanes] * lengths
        guesses[own] = held
        starts = np.where(free[:, lanes], box.unfolded(guesses, inset=1e-4), box.unfolded(guesses))
        found = maximise(
            unbounded, starts, _TOLERANCE, free=free[:, lanes], inverse_hessians=inverse_hessians[lanes]
        )
        # A search that ends early makes the interval too narrow, so those that would end it begin afresh.
        ends, values = found.points, found.values
        if (low := _root(best_value, values) > np.minimum(CUT, roots[lanes] + _MOST_RISE)).any():
            again = maximise(unbounded, ends[:, low], _TOLERANCE, free=free[:, lanes[low]])
            ends[:, low], values[low] = again.points, again.values
        reached = box.folded(ends)[0]
        reached[own] = held
        rises = _root(best_value, values) - roots[lanes]
        taken = (rises < _MOST_RISE) | (lengths < 1e-3 * np.abs(held - best[rows[lanes]]))
        taken |= lengths <= _SHORTEST_STEP
        steps[lanes] = (lengths * _RISE / rises.clip(_RISE / 2, 10 * _RISE)).clip(max=_LONGEST_STEP)
        for index, lane in zip(np.flatnonzero(taken), lanes[taken], strict=True):
            paths[lane].append((reached[:, index], float(values[index])))
            trends[:, lane] = (reached[:, index] - points[:, lane]) / lengths[index]
            points[:, lane], inverse_hessians[lane] = reached[:, index], found.inverse_hessians[index]
            roots[lane] += rises[index]
            going[lane] = roots[lane] < _LAST_ROOT and held[index] != limits[lane]
        advance(float(np.where(going, roots / _LAST_ROOT, 1).mean()))
    sides = [Side(np.array([at for at, _ in path]).T, np.array([one for _, one in path])) for path in paths]
    return list(zip(sides[::2], sides[1::2], strict=True))
