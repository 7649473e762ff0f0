"""Sobol indices, with bounds from their influence functions (the delta method) and no bootstrap.

The first order is that of Saltelli et al. (2010), the total Jansen's (1999), and the second order
Saltelli's (2002), all about the mean of every run, as in SALib.

For stochastic runs they are of the mean over replicates. What chance leaves in each such mean would add to
the variance and to every total index, so its estimate is taken off both.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sweep.design.grouped import Saltelli
from sweep.engine.pool import Pool
from sweep.sensitivity.estimates import FEWEST_TO_CONVERGE, BoundedIndex, IndexEstimates, student
from sweep.sensitivity.reduction import Moments, Q, S, U, products, reduce_groups, standardised
from sweep.sensitivity.request import Request
from sweep.sensitivity.runs import OutputColumn, Runs
from sweep_kernels import Floats

# If a few runs carry the whole variance, the bounds themselves cannot be trusted.
_WORST_VARIANCE_ERROR = 0.1
_ONE_REPLICATE = "With one replicate, chance cannot be told apart, and it counts towards every total index."


def sobol_indices(
    runs: Runs, columns: Sequence[OutputColumn], design: Saltelli, request: Request, pool: Pool
) -> IndexEstimates:
    count = len(design.groups)
    moments, screens = reduce_groups(
        runs, columns, design.alignment, functools.partial(_sums, count, runs.replicates), pool
    )
    rows = list(vars(_ratios(moments, request)).values())
    chance = BoundedIndex(*(part[:, -1] for part in rows))
    rows = [part[:, :-1] for part in rows] if runs.replicates else rows
    estimates = {
        "sobol_first": BoundedIndex(*(part[:, :count] for part in rows)),
        "sobol_total": BoundedIndex(*(part[:, count : 2 * count] for part in rows)),
    }
    if design.second_order:
        estimates["sobol_second"] = BoundedIndex(*(_symmetric(part[:, 2 * count :], count) for part in rows))
    if runs.replicates > 1:
        estimates["sobol_chance"] = _as_share(chance, moments, request)
    notes = (_ONE_REPLICATE,) * (runs.replicates == 1)
    return IndexEstimates(tuple(design.groups), screens, estimates, notes=notes)


def _as_share(ratio: BoundedIndex, moments: Moments, request: Request) -> BoundedIndex:
    """Chance's share of a run's variance, from the variance between replicates over that of their mean."""
    is_all = (moments.variance[:, -1] <= 0) & (moments.mean(U)[:, -1] > 0)
    value, low, high = (1 - 1 / (1 + np.maximum(x, 0)) for x in (ratio.value, ratio.low, ratio.high))
    is_narrow = (high - low <= 2 * request.precision) & (moments.count[:, 0] >= FEWEST_TO_CONVERGE)
    return BoundedIndex(np.where(is_all, 1, value), low, high, is_narrow)


def _sums(
    count: int, replicates: int, _samples: NDArray[np.int64], values: Floats, variances: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """A row of moments for each index, which is mean(u) over the variance. That of any chance is last."""
    centre, scale, flat = standardised(values.T.reshape(1, -1))
    y = flat.reshape(values.T.shape)
    a, b = y[0], y[-1]
    common = np.stack([np.ones(len(a)), (a + b) / 2, (a * a + b * b) / 2])
    own = _numerators(a, b, y[1 : count + 1], y[count + 1 : -1])
    if variances is not None:
        within = np.where(variances.T > 0, variances.T / scale / scale, 0)
        of_pair = (within[0] + within[-1]) / 2
        common[Q] -= of_pair / replicates
        own[count : 2 * count, 0] -= (within[0] + within[1 : count + 1]) / (2 * replicates)
        own = np.concatenate([own, [[of_pair, 0 * of_pair]]])
    sums = np.empty((len(own), 5, 5))
    sums[:, :U, :U] = products(common, common)
    sums[:, U:, :U] = products(own, common)
    sums[:, :U, U:] = sums[:, U:, :U].swapaxes(1, 2)
    sums[:, U:, U:] = products(own, own)
    return centre, scale, sums


def _numerators(a: Floats, b: Floats, ab: Floats, ba: Floats) -> Floats:
    """The terms u and v of the first-order indices, the totals, and then each pair."""
    count = len(ab)
    left, right = np.triu_indices(len(ba), 1)
    terms = np.zeros((2 * count + len(left), 2, len(a)))
    u, v = terms[:, 0], terms[:, 1]
    change = np.subtract(ab, a, out=v[:count])
    first = np.multiply(b, change, out=u[:count])
    u[count : 2 * count] = change * change / 2
    u[2 * count :] = ba[left] * ab[right] - a * b - first[left] - first[right]
    v[2 * count :] = ba[left] + ab[right] - a - b - change[left] - change[right]
    return terms


def _ratios(moments: Moments, request: Request) -> BoundedIndex:
    variance = np.where(moments.variance > 0, moments.variance, np.nan)
    index = moments.mean(U) / variance
    error = moments.standard_error({U: 1.0, Q: -index, S: 2 * index * moments.mean(S)}) / variance
    margin = student(request.confidence, moments.count - 1) * error
    settled = (moments.count >= FEWEST_TO_CONVERGE) & (moments.variance_error <= _WORST_VARIANCE_ERROR)
    return BoundedIndex(index, index - margin, index + margin, settled & (margin <= request.precision))


def _symmetric(pairs: NDArray[np.generic], count: int) -> NDArray:
    square = np.full((len(pairs), count, count), np.nan if pairs.dtype.kind == "f" else 0, pairs.dtype)
    left, right = np.triu_indices(count, 1)
    square[:, left, right] = square[:, right, left] = pairs
    return square
