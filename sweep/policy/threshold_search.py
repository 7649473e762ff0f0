"""The lowest value at which each of many costly functions reaches zero, with its error.

Unlike R0, an output is known only to a tolerance. It may also jump, stay at its target over a stretch, as
the days over capacity do at 0, or have no value. So the search is for where its side of zero first changes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.policy.quantities import ThresholdKind
from sweep_kernels import Floats

Rows = NDArray[np.intp]

_MOST_STEPS = 100
_EDGE_WIDTH = 1e-4  # of the gap between two nodes, to which the end of a function's values is found
_HIDDEN_WIDTH = 0.05  # of that gap: the most flagged values across which a zero is still given
_TURN_STEPS = 12
_GOLDEN = (3 - 5**0.5) / 2
_SLOPE_STEP = 300  # times the width of the last bracket that is allowed


class Excess(NamedTuple):
    """Of an output over its target, at some points."""

    value: Floats  # NaN where there is none, or the run is flagged
    error: Floats
    flagged: NDArray[np.bool_]


@dataclass(frozen=True)
class Search:
    excess: Callable[[Floats, Rows], Excess]  # from a trial value for each of these points
    nodes: Sequence[float]  # rising
    precision: float  # relative
    floor: float  # below this size, the precision is absolute

    def lowest_zeros(self, count: int) -> tuple[Floats, Floats, NDArray[np.int8]]:
        """Each point's threshold or NaN, its error, and its kind."""
        zeros, errors = np.full((2, count), np.nan)
        kinds = np.full(count, ThresholdKind.UNDETERMINED, np.int8)
        rows, recent = np.arange(count), np.full((3, count), np.nan)  # the values at the last three nodes
        sides = np.zeros(count)  # of the values so far: -1 or 1, 0 before any, and NaN once in doubt
        for at, node in enumerate(self.nodes):
            now = self.excess(np.full(len(rows), node), rows)
            recent = np.vstack([recent[1:], now.value])
            begins = rows[np.isnan(recent[1]) & (now.value == 0)]
            zeros[begins], errors[begins], kinds[begins] = node, 0, ThresholdKind.CROSSING
            for cases, ends, heights in self._brackets(at, rows, recent, now.error) if at else ():
                part = rows[cases]
                zeros[part], errors[part], kinds[part] = self._solved(part, ends, heights)
            stopped = now.flagged & (np.abs(sides[rows]) == 1)
            in_doubt = np.isnan(sides[rows]) | (sides[rows] * now.value < 0) | (now.flagged & (at > 0))
            sides[rows] = np.where(np.isnan(now.value), sides[rows], np.sign(now.value))
            sides[rows[in_doubt]] = np.nan
            going = np.isnan(zeros[rows]) & ~stopped & ~(recent[1] * recent[2] <= 0)
            rows, recent = rows[going], recent[:, going]
            if not len(rows):
                break
        kinds[rows[sides[rows] == 1]] = ThresholdKind.ALWAYS_ABOVE
        kinds[rows[sides[rows] == -1]] = ThresholdKind.ALWAYS_BELOW
        return zeros, errors, kinds

    def _brackets(
        self, at: int, rows: Rows, recent: Floats, noise: Floats
    ) -> list[tuple[NDArray[np.bool_], Floats, Floats]]:
        """The points that may have a zero just before this node, the ends around it, and the values there.

        The first end always has a value, and it is not zero.
        """
        before, last, value = recent
        nearer = np.minimum(np.abs(before), np.abs(value)) - np.abs(last)
        turns = (last * value > 0) & (last * before > 0) & (nearer > np.fmax(4 * noise, 1e-9 * np.abs(last)))
        left, right = self.nodes[at - 1], self.nodes[at]
        found = []
        for cases, ends, heights in (
            (~np.isnan(last) & ~(last * value > 0), (left, right), (last, value)),
            (np.isnan(last) & (np.abs(value) > 0), (right, left), (value, last)),
            (turns, (self.nodes[max(at - 2, 0)], right), (before, last)),
        ):
            if cases.any():
                found.append((cases, np.outer(ends, np.ones(cases.sum())), np.array(heights)[:, cases]))
        if turns.any():
            _, around, values = found[-1]
            around[1], values[1] = self._nearest_approach(rows[turns], around, left, values[1])
        return found

    def _nearest_approach(
        self, rows: Rows, ends: Floats, middle: float, height: Floats
    ) -> tuple[Floats, Floats]:
        """Where a function that turns back between three nodes comes closest to zero, or passes it."""
        (low, high), best, sign = ends, np.full(len(rows), middle), np.sign(height)
        for _ in range(_TURN_STEPS):
            trial = best + _GOLDEN * np.where(best - low > high - best, low - best, high - best)
            value = self.excess(trial, rows).value
            is_nearer = sign * value < sign * height
            best, worse = np.where(is_nearer, [trial, best], [best, trial])
            low, high = np.where(worse < best, worse, low), np.where(worse > best, worse, high)
            height = np.where(is_nearer, value, height)
        return best, height

    def _solved(self, rows: Rows, ends: Floats, heights: Floats) -> tuple[Floats, Floats, NDArray[np.int8]]:
        zeros, errors = np.full((2, len(rows)), np.nan)
        kinds = np.full(len(rows), ThresholdKind.UNDETERMINED, np.int8)
        is_closed, (start, far) = heights[0] * heights[1] <= 0, ends.copy()
        self._narrow(rows, ends, heights)
        if (found := heights[0] * heights[1] <= 0).any():
            zeros[found], errors[found], kinds[found] = self._judged(
                rows[found], ends[:, found], heights[:, found]
            )
        # Runs that only just touch a condition are flagged, and they may be all that surrounds the zero.
        if (hidden := np.flatnonzero(is_closed & ~found)).size:
            near = ends[0, hidden]
            beyond = self._far_edge(rows[hidden], ends[1, hidden], far[hidden], heights[0, hidden])
            is_narrow = np.abs(beyond - near) <= _HIDDEN_WIDTH * np.abs(far - start)[hidden]
            at, near, beyond = hidden[is_narrow], near[is_narrow], beyond[is_narrow]
            zeros[at], errors[at], kinds[at] = (
                (near + beyond) / 2,
                np.abs(beyond - near),
                ThresholdKind.CROSSING,
            )
        return zeros, errors, kinds

    def _far_edge(self, rows: Rows, inside: Floats, far: Floats, side: Floats) -> Floats:
        """The value nearest to a stretch of flagged runs at which a function has left this side of zero."""
        for _ in range(round(-math.log2(_EDGE_WIDTH))):
            middle = (inside + far) / 2
            has_left = self.excess(middle, rows).value * side <= 0
            inside, far = np.where(has_left, inside, middle), np.where(has_left, middle, far)
        return far

    def _narrow(self, rows: Rows, ends: Floats, heights: Floats) -> None:
        """Closes each bracket in place: by false position (Illinois), and by halving where that is slow."""
        weights, first_width = heights.copy(), np.abs(ends[1] - ends[0])
        widths, moved = np.full((3, len(rows)), np.inf), np.full(len(rows), -1)
        for _ in range(_MOST_STEPS):
            width, allowed = np.abs(ends[1] - ends[0]), self._allowed(ends[1])
            least = np.where(np.isnan(heights[1]), _EDGE_WIDTH * first_width, allowed)
            if not len(going := np.flatnonzero((width > least) & ~(heights[0] * heights[1] > 0))):
                return
            with np.errstate(all="ignore"):
                share, margin = weights[0] / (weights[0] - weights[1]), 0.45 * allowed / width
            share = np.where((width <= widths[0] / 2) & np.isfinite(share), share, 0.5)
            margin = np.minimum(margin, 0.5)
            trial = (ends[0] + share.clip(margin, 1 - margin) * (ends[1] - ends[0]))[going]
            value = self.excess(trial, rows[going]).value
            side = np.where(value * heights[0, going] > 0, 0, 1)
            weights[1 - side, going] *= np.where(side == moved[going], 0.5, 1)
            ends[side, going], heights[side, going], weights[side, going] = trial, value, value
            moved[going], widths = side, np.vstack([widths[1:], width])

    def _judged(self, rows: Rows, ends: Floats, heights: Floats) -> tuple[Floats, Floats, NDArray[np.int8]]:
        """The zero in each closed bracket. Its error is the output's, over the slope on the way to it."""
        zeros = ends[0] + (ends[1] - ends[0]) * heights[0] / (heights[0] - heights[1])
        step = _SLOPE_STEP * self._allowed(zeros) * np.sign(ends[0] - ends[1])
        back = (ends[0] + step).clip(self.nodes[0], self.nodes[-1])
        probes = np.where(np.abs(back - ends[0]) < np.abs(step) / 2, ends[0] - step, back)
        probe = self.excess(probes, rows)
        rise = np.abs(probe.value - heights[0])
        is_jump = np.abs(heights[1] - heights[0]) > rise + 2 * np.nan_to_num(probe.error)
        with np.errstate(all="ignore"):
            errors = probe.error * np.abs(probes - ends[0]) / rise + np.abs(ends[1] - ends[0])
        kinds = np.where(is_jump, ThresholdKind.JUMP, ThresholdKind.CROSSING).astype(np.int8)
        return np.where(is_jump, ends[1], zeros), np.where(is_jump, np.nan, errors), kinds

    def _allowed(self, values: Floats) -> Floats:
        return self.precision * np.maximum(np.abs(values), self.floor)
