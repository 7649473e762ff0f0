"""Finds where the mean of random runs reaches a target.

Every trial of one point has the same random numbers, so its mean is a fixed but rough function of the trial.
The first nodes between which it changes sign are narrowed by bisection. Its standard error there, over its
slope, is the standard error of the zero. The slope is taken across the narrowest bracket whose ends differ by
far more than chance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.analysis.threshold_search import Excess, ThresholdKind
from sweep_kernels import Floats, Indices

_MOST_HALVINGS = 30
_CLEAR = 8  # standard errors between two ends. Fewer would give a noisy slope, and more a less local one
_FINE = 0.25  # of the zero's standard error: a bracket that narrow adds little to it
_SURE = 2  # standard errors from the target, at which a node is on one side of it


def noisy_zeros(
    excess: Callable[[Floats, Indices], Excess], nodes: Sequence[float], count: int
) -> tuple[Floats, Floats, NDArray[np.int8]]:
    """The lowest zero at each of `count` points, its standard error, and its `ThresholdKind`."""
    # Over (end, point): where each bracket ends, the excess there, and its standard error.
    ends, values, noises = np.full((3, 2, count), np.nan)
    kinds, is_near = np.full(count, ThresholdKind.NOT_COMPUTED, np.int8), np.zeros(count, bool)

    def try_at(trial: Floats, rows: Indices) -> Indices:
        """Moves the end of each bracket that is on the trial's side. Gives the rows that have a value."""
        found = excess(trial, rows)
        kinds[rows[np.isnan(found.value)]] = ThresholdKind.UNDETERMINED
        end = ((found.value > 0) != (values[0, rows] > 0)) & ~np.isnan(values[0, rows])
        places = end.astype(np.intp), rows
        ends[places], values[places], noises[places] = trial, found.value, found.error
        is_near[rows] |= np.abs(found.value) < _SURE * found.error
        return rows[~np.isnan(found.value)]

    rows = np.arange(count)
    for node in nodes:
        if rows.size:
            rows = try_at(np.full(rows.size, node), rows)
            rows = rows[np.isnan(ends[1, rows])]
    sides = np.where(values[0, rows] > 0, ThresholdKind.ALWAYS_ABOVE, ThresholdKind.ALWAYS_BELOW)
    kinds[rows] = np.where(is_near[rows], ThresholdKind.IMPRECISE, sides)
    rows, (slopes, errors) = np.flatnonzero(kinds == ThresholdKind.NOT_COMPUTED), np.full((2, count), np.nan)
    kinds[rows] = ThresholdKind.IMPRECISE
    with np.errstate(all="ignore"):
        for _ in range(_MOST_HALVINGS):
            widths, rises, noise = (
                np.ptp(ends[:, rows], axis=0),
                np.ptp(values[:, rows], axis=0),
                noises[:, rows].max(axis=0),
            )
            is_clear = rises >= _CLEAR * noise
            slopes[rows] = np.where(is_clear | np.isnan(slopes[rows]), rises / widths, slopes[rows])
            kinds[rows[rises >= 2 * _SURE * noise]] = ThresholdKind.CROSSING
            errors[rows] = noise / slopes[rows]
            rows = rows[~(widths <= _FINE * errors[rows]) | is_clear]
            if not rows.size:
                break
            rows = try_at(ends[:, rows].mean(axis=0), rows)
    kinds[rows] = ThresholdKind.JUMP  # its ends still differ clearly, as where a count is rounded
    errors[rows] = np.ptp(ends[:, rows], axis=0)
    has_zero = (kinds != ThresholdKind.UNDETERMINED) & ~np.isnan(ends[1])
    return np.where(has_zero, ends.mean(axis=0), np.nan), np.where(has_zero, errors, np.nan), kinds
