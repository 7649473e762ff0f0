"""The first zero of many scalar functions at once, from their values alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from sweep_kernels.array_types import Flags, Floats, Indices

# Takes one argument, or one for each of the numbered functions.
Functions: TypeAlias = Callable[[Floats | float, Indices], Floats]

_MOST_STEPS = 120
_GOLDEN_STEPS = 36
_GOLDEN = (3 - 5**0.5) / 2


def first_crossing(functions: Functions, nodes: Sequence[float], count: int, *, tolerance: float) -> Floats:
    """The lowest zero that shows at the rising `nodes`, as a change of sign or as a turn back; else NaN.

    A change of sign that leaves a value above `tolerance` is a jump or a pole, and the scan goes on.
    """
    zeros = np.full(count, np.nan)
    points = np.arange(count)
    before = last = np.full(count, np.nan)
    with np.errstate(all="ignore"):
        for k, node in enumerate(nodes):
            value = functions(node, points)
            zeros[points[value == 0]] = node
            for cases, narrow, back, height in (
                (last * value < 0, None, 1, last),
                (_turns_back(before, last, value), _past_turn, 2, before),
                (np.isnan(last) != np.isnan(value), _at_edge, 1, last),
            ):
                if k >= back and len(part := points[cases]):
                    ends = np.outer([nodes[k - back], node], np.ones(len(part)))
                    heights = np.array([height, value])[:, cases]
                    if narrow:
                        ends, heights = narrow(functions, part, ends, heights)
                    zeros[part] = np.fmin(_refined(functions, part, ends, heights, tolerance), zeros[part])
            going = np.flatnonzero(np.isnan(zeros[points]))
            points, before, last = points[going], last[going], value[going]
            if not len(points):
                break
    return zeros


def _turns_back(before: Floats, last: Floats, value: Floats) -> Flags:
    is_nearest = abs(last) * (1 + 1e-9) < np.minimum(abs(value), abs(before))
    return is_nearest & (last * value > 0) & (last * before > 0)


def _past_turn(functions: Functions, points: Indices, ends: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Moves the upper end to where the function comes closest to zero, or passes it (golden section)."""
    (low, high), sign = ends, np.sign(heights[0])
    best = low + _GOLDEN * (high - low)
    least = sign * functions(best, points)
    for _ in range(_GOLDEN_STEPS):
        trial = np.where(
            best - low > high - best, best - _GOLDEN * (best - low), best + _GOLDEN * (high - best)
        )
        value = sign * functions(trial, points)
        best, worse = np.where(value < least, [trial, best], [best, trial])
        low, high, least = (
            np.where(worse < best, worse, low),
            np.where(worse > best, worse, high),
            np.fmin(value, least),
        )
    return np.array([ends[0], best]), np.array([heights[0], sign * least])


def _at_edge(functions: Functions, points: Indices, ends: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Moves the end at which the function has no value to the edge of where it has one (bisection)."""
    inside, outside = np.where(np.isnan(heights[1]), ends, ends[::-1])
    start = height = np.fmax(*heights)
    origin = inside
    for _ in range(_GOLDEN_STEPS):
        middle = (inside + outside) / 2
        value = functions(middle, points)
        moves = ~np.isnan(value) & (height * start > 0)
        inside, outside = np.where(moves, middle, inside), np.where(np.isnan(value), middle, outside)
        height = np.where(moves, value, height)
    return np.array([origin, inside]), np.array([start, height])


def _refined(
    functions: Functions, points: Indices, ends: Floats, heights: Floats, tolerance: float
) -> Floats:
    """The Anderson-Bjorck form of false position, with bisection where that stalls."""
    zeros = np.full(len(points), np.nan)
    going = np.flatnonzero(heights[0] * heights[1] < 0)
    (a, b), (fa, fb) = ends[:, going], heights[:, going]
    for step in range(_MOST_STEPS):
        if not len(going):
            break
        x = b - fb * (b - a) / (fb - fa)
        x = np.where(((x - a) * (x - b) < 0) & (step < 8 or step % 2 == 0), x, (a + b) / 2)
        fx = functions(x, points[going])
        zeros[going] = np.where(abs(fx) <= tolerance, x, np.nan)
        damping = 1 - fx / fb
        a, fa = np.where(fx * fb < 0, [b, fb], [a, fa * np.where(damping > 0, damping, 0.5)])
        keep = np.flatnonzero((abs(fx) > 4e-16) & (abs(x - a) > 1e-14 * abs(x)))
        going, a, fa, b, fb = going[keep], a[keep], fa[keep], x[keep], fx[keep]
    return zeros
