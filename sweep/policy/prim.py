"""The patient rule induction method (Friedman and Fisher 1999): a box of factors that confines some cases.

A box is an array with shape (factors, 2) of limits, which are included. An open side is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats

Cases = NDArray[np.bool_]

PEEL = 0.05  # the share of a box's points that one step takes off a side
LEAST_MASS = 0.05  # the share of all points that a box keeps, unless the cases are rare
_FEWEST_POINTS = 2
_SIGNIFICANCE = 0.01  # of a limit that is kept
_MOST_ROUNDS = 20


def inside(box: Floats, factors: Floats) -> Cases:
    """Which points lie in a box. `factors` has a row for each factor."""
    within = np.ones(factors.shape[1], bool)
    for factor in np.flatnonzero(np.isfinite(box).any(axis=1)):
        within &= (box[factor, 0] <= factors[factor]) & (factors[factor] <= box[factor, 1])
    return within


def peeled(factors: Floats, cases: Cases, least: float) -> list[Floats]:
    """The peeling trajectory: ever smaller and denser boxes of at least `least` points, from the whole space.

    Each step takes off the side that gains most density for each point that it loses.
    """
    boxes = [np.tile([-np.inf, np.inf], (len(factors), 1))]
    while candidates := list(_peels(boxes[-1], factors, cases)):
        (gain, _), factor, side, limit, kept = max(candidates, key=lambda candidate: candidate[0])
        if gain <= 0 or np.count_nonzero(kept) < least:
            break
        boxes.append(boxes[-1].copy())
        boxes[-1][factor, side] = limit
        factors, cases = factors[:, kept], cases[kept]
    return boxes


def best_box(factors: Floats, cases: Cases, density: float | None = None) -> tuple[Floats, list[Floats]]:
    """The best box of the peeling trajectory, with its sides moved to their best places, and that trajectory.

    The best has the greatest harmonic mean of coverage and density, or else the greatest coverage at
    `density` or above.
    """
    total = int(np.count_nonzero(cases))
    trajectory = peeled(factors, cases, max(min(LEAST_MASS * len(cases), total / 4), _FEWEST_POINTS))
    counts = np.array([_counts(inside(box, factors), cases) for box in trajectory])
    box = trajectory[int(_merit(counts[:, 0], counts[:, 1], total, density).argmax())].copy()
    _paste(box, factors, cases, density)
    _paste(box, factors, cases, density, may_close=True)
    while (chances := p_values(box, factors, cases)).max() > _SIGNIFICANCE:
        factor, side = np.unravel_index(chances.argmax(), box.shape)
        box[factor, side] = np.inf if side else -np.inf
        _paste(box, factors, cases, density)
    return box, trajectory


def p_values(box: Floats, factors: Floats, cases: Cases) -> Floats:
    """For each limit, the chance of so dense a box if it made no difference (Bryant and Lempert 2010).

    It is 0 for an open side.
    """
    from scipy.special import bdtrc

    hits, points = _counts(inside(box, factors), cases)
    chances = np.zeros(box.shape)
    for factor, side in zip(*np.nonzero(np.isfinite(box)), strict=True):
        wider_hits, wider_points = _counts(inside(_opened(box, factor, side), factors), cases)
        chances[factor, side] = bdtrc(hits - 1, points, wider_hits / wider_points) if hits else 1
    return chances


def _peels(
    box: Floats, factors: Floats, cases: Cases
) -> Iterator[tuple[tuple[float, bool], int, int, float, Cases]]:
    """Each side's score, factor, side and new limit, and the points that it would keep."""
    hits, points = np.count_nonzero(cases), len(cases)
    for factor, values in enumerate(factors):
        for side, sign in ((1, -1), (0, 1)):
            if (limit := _lower_limit(sign * values)) is None:
                continue
            kept = sign * values >= limit
            left_hits, left = _counts(kept, cases)
            gain = (left_hits / left - hits / points) / (points - left)
            yield (gain, bool(np.isfinite(box[factor]).any())), factor, side, sign * limit, kept


def _lower_limit(values: Floats) -> float | None:
    """A limit between two different values, which leaves out the lowest share. Ties go together."""
    rank = math.floor((len(values) - 1) * PEEL)
    last = np.partition(values, rank)[rank]
    following = values.min(where=values > last, initial=np.inf)
    return None if math.isinf(following) else _between(last, following)


def _paste(
    box: Floats, factors: Floats, cases: Cases, density: float | None, *, may_close: bool = False
) -> None:
    """Moves each limit in turn to its best place, given the others, until none moves.

    With `may_close`, open sides move too: peeling cannot pass a stretch that is dense for another reason.
    """
    total = int(np.count_nonzero(cases))
    for _ in range(_MOST_ROUNDS):
        before = box.copy()
        for factor, side in zip(*np.nonzero(np.isfinite(box) | may_close), strict=True):
            within, sign = inside(_opened(box, factor, side), factors), 1 if side else -1
            values = sign * factors[factor, within]
            order = np.argsort(values)
            values = np.append(values[order], np.inf)
            ends = np.flatnonzero(values[1:] > values[:-1])
            merits = _merit(np.cumsum(cases[within][order], dtype=np.int64)[ends], ends + 1, total, density)
            end = ends[len(ends) - 1 - merits[::-1].argmax()]
            box[factor, side] = -sign * _between(-values[end + 1], -values[end])
        if np.array_equal(box, before):
            break


def _between(outer: float, inner: float) -> float:
    """Halfway from a value up to a greater one, and never at the first."""
    middle = outer / 2 + inner / 2
    return middle if middle > outer or math.isinf(outer) else inner


def _merit(hits: NDArray[np.int64], points: NDArray[np.int64], total: int, density: float | None) -> Floats:
    balanced = 2 * hits / (points + total)
    if density is None:
        return balanced
    return np.where(hits >= density * points, hits + balanced, hits / points - 1)


def _opened(box: Floats, factor: int, side: int) -> Floats:
    wider = box.copy()
    wider[factor, side] = np.inf if side else -np.inf
    return wider


def _counts(within: Cases, cases: Cases) -> tuple[int, int]:
    """The cases and the points among those marked."""
    return int(np.count_nonzero(within & cases)), int(np.count_nonzero(within))
