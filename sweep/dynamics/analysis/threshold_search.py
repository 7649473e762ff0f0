"""The lowest zero of each of many functions of one variable, from their values alone.

A scan over rising nodes looks for a change of sign, for an end of the function's values, and for a turn back
from zero, which a golden-section search follows. Each bracket is then closed by false position, with
bisection where that is slow. An end that stays has its weight damped: by the Anderson-Bjorck rule if the
values are exact, and otherwise by half (the Illinois rule), which noise cannot mislead.

`Search.exact_zeros` is for a function that is known to rounding, as R0 is. `Search.lowest_zeros` is for an
output of a run, which is known only to a tolerance. An output may also jump, or stay at its target over a
stretch, as the days over capacity do at 0. So its threshold is where its side of zero first changes.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats, Indices

_MOST_STEPS = 120  # to close a bracket; enough for bisection alone, at every other step, to reach rounding
_HIDDEN_WIDTH = 0.05  # of the gap between two nodes: the widest stretch of flagged runs that may hold a zero
_GOLDEN = (3 - 5**0.5) / 2
_SLOPE_STEP = 300  # times a closed bracket's width. Longer rises above the noise; shorter stays linear
_ROUNDING = 4e-16  # a value this small is a zero of a function of order 1


class ThresholdKind(enum.IntEnum):
    NOT_COMPUTED = 0
    CROSSING = 1
    JUMP = 2
    ALWAYS_BELOW = 3
    ALWAYS_ABOVE = 4
    IMPRECISE = 5
    UNDETERMINED = 6


class Excess(NamedTuple):
    """How far an output is above its target, at some points."""

    value: Floats  # NaN where there is none, or the run is flagged
    error: Floats | float = 0.0  # absolute
    flagged: NDArray[np.bool_] | bool = False


def exact_zeros(
    function: Callable[[Floats, Indices], Floats], nodes: Sequence[float], count: int, *, tolerance: float
) -> Floats:
    """The lowest zero of each of `count` functions that are known to rounding, or NaN.

    Args:
        function: The values at one argument for each of the functions in the given rows; NaN for none.
        nodes: The rising arguments to scan.
        count: The number of functions.
        tolerance: A change of sign that leaves a larger value is a jump or a pole, and the scan goes on.
    """
    search = Search(
        lambda x, rows: Excess(function(x, rows)),
        nodes,
        precision=1e-14,
        floor=0.0,
        edge_width=1e-11,
        turn_steps=36,
        is_exact=True,
    )
    with np.errstate(all="ignore"):
        return search.exact_zeros(count, tolerance)


@dataclass(frozen=True)
class Search:
    """A search of many functions at once. A bracket's `ends` and `end_values` have shape (2, points)."""

    excess: Callable[[Floats, Indices], Excess]  # from a trial value for each of these points
    nodes: Sequence[float]  # rising
    precision: float  # the relative width to which a bracket is closed
    floor: float  # below this size, the precision is absolute
    # These two trade evaluations against zeros that lie close to an end of the values, or in a shallow dip.
    edge_width: float = 1e-4  # of the gap between two nodes, to which the end of a function's values is found
    turn_steps: int = 12  # of the golden-section search
    is_exact: bool = False  # whether the values are known to rounding

    def exact_zeros(self, count: int, tolerance: float) -> Floats:
        """Each point's lowest zero or NaN. Jumps, poles and stretches with no value are passed over."""
        zeros, rows, recent = np.full(count, np.nan), np.arange(count), [np.full(count, np.nan)] * 3
        for at, node in enumerate(self.nodes):
            recent = [*recent[1:], self.excess(np.full(len(rows), node), rows).value]
            zeros[rows[recent[2] == 0]] = node
            for cases, ends, end_values in self._brackets(at, rows, recent, 0.0) if at else ():
                self._narrow(rows[cases], ends, end_values)
                best = np.where(np.abs(end_values[0]) < np.abs(end_values[1]), ends[0], ends[1])
                is_zero = (end_values[0] * end_values[1] <= 0) & (np.abs(end_values).min(axis=0) <= tolerance)
                zeros[rows[cases][is_zero]] = best[is_zero]
            if not (going := np.isnan(zeros[rows])).all():
                rows, recent = rows[going], [one[going] for one in recent]
            if not len(rows):
                break
        return zeros

    def lowest_zeros(self, count: int) -> tuple[Floats, Floats, NDArray[np.int8]]:
        """Each point's threshold or NaN, its error, and its kind. The search stops at a flagged run."""
        zeros, errors = np.full((2, count), np.nan)
        kinds = np.full(count, ThresholdKind.UNDETERMINED, np.int8)
        rows, recent = np.arange(count), np.full((3, count), np.nan)  # the values at the last three nodes
        sides = np.zeros(count)  # of the values so far: -1 or 1, 0 before any, and NaN once in doubt
        for at, node in enumerate(self.nodes):
            now = self.excess(np.full(len(rows), node), rows)
            recent = np.vstack([recent[1:], now.value])
            begins = rows[np.isnan(recent[1]) & (now.value == 0)]
            zeros[begins], errors[begins], kinds[begins] = node, 0, ThresholdKind.CROSSING
            for cases, ends, end_values in self._brackets(at, rows, recent, now.error) if at else ():
                part = rows[cases]
                zeros[part], errors[part], kinds[part] = self._solved(part, ends, end_values)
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
        self, at: int, rows: Indices, recent: Iterable[Floats], noise: Floats | float
    ) -> list[tuple[NDArray[np.bool_], Floats, Floats]]:
        """The points that may have a zero just before this node, the ends around it, and the values there.

        The first end always has a value, and it is not zero.
        """
        before, last, value = recent
        is_same_side, size = last * value > 0, np.abs(last)
        if (turns := is_same_side & (size < np.abs(value)) & (size < np.abs(before))).any():
            nearer = np.minimum(np.abs(before), np.abs(value)) - size
            turns &= (last * before > 0) & (nearer > np.fmax(4 * noise, 1e-9 * size))
        left, right = self.nodes[at - 1], self.nodes[at]
        found = []
        for cases, ends, end_values in (
            (~np.isnan(last) & ~is_same_side, (left, right), (last, value)),
            (np.isnan(last) & (value != 0) & ~np.isnan(value), (right, left), (value, last)),
            (turns, (self.nodes[max(at - 2, 0)], right), (before, last)),
        ):
            if cases.any():
                found.append(
                    (
                        cases,
                        np.outer(ends, np.ones(cases.sum())),
                        np.array([one[cases] for one in end_values]),
                    )
                )
        if turns.any():
            _, around, values = found[-1]
            around[1], values[1] = self._nearest_approach(rows[turns], around, left, values[1])
        return found

    def _nearest_approach(
        self, rows: Indices, ends: Floats, middle: float, closest: Floats
    ) -> tuple[Floats, Floats]:
        """Where a function that turns back between three nodes comes closest to zero, or passes it."""
        (low, high), best, sign = ends, np.full(len(rows), middle), np.sign(closest)
        for _ in range(self.turn_steps):
            trial = best + _GOLDEN * np.where(best - low > high - best, low - best, high - best)
            value = self.excess(trial, rows).value
            is_nearer = sign * value < sign * closest
            best, worse = np.where(is_nearer, [trial, best], [best, trial])
            low, high = np.where(worse < best, worse, low), np.where(worse > best, worse, high)
            closest = np.where(is_nearer, value, closest)
        return best, closest

    def _solved(
        self, rows: Indices, ends: Floats, end_values: Floats
    ) -> tuple[Floats, Floats, NDArray[np.int8]]:
        """The zero in each bracket or NaN, its error, and its kind."""
        zeros, errors = np.full((2, len(rows)), np.nan)
        kinds = np.full(len(rows), ThresholdKind.UNDETERMINED, np.int8)
        is_closed, (start, far) = end_values[0] * end_values[1] <= 0, ends.copy()
        self._narrow(rows, ends, end_values)
        if (found := end_values[0] * end_values[1] <= 0).any():
            zeros[found], errors[found], kinds[found] = self._judged(
                rows[found], ends[:, found], end_values[:, found]
            )
        # Runs that only just touch a condition are flagged, and they may be all that surrounds the zero.
        if (hidden := np.flatnonzero(is_closed & ~found)).size:
            near = ends[0, hidden]
            beyond = self._far_edge(rows[hidden], ends[1, hidden], far[hidden], end_values[0, hidden])
            is_narrow = np.abs(beyond - near) <= _HIDDEN_WIDTH * np.abs(far - start)[hidden]
            at, near, beyond = hidden[is_narrow], near[is_narrow], beyond[is_narrow]
            zeros[at], errors[at], kinds[at] = (
                (near + beyond) / 2,
                np.abs(beyond - near),
                ThresholdKind.CROSSING,
            )
        return zeros, errors, kinds

    def _far_edge(self, rows: Indices, inside: Floats, far: Floats, side: Floats) -> Floats:
        """The value nearest to a stretch of flagged runs at which a function has left this side of zero."""
        for _ in range(round(-math.log2(self.edge_width))):
            middle = (inside + far) / 2
            has_left = self.excess(middle, rows).value * side <= 0
            inside, far = np.where(has_left, inside, middle), np.where(has_left, middle, far)
        return far

    def _narrow(self, rows: Indices, ends: Floats, end_values: Floats) -> None:
        """Closes each bracket in place: by false position, and by halving where that is slow."""
        going, edge = np.arange(len(rows)), self.edge_width * np.abs(ends[1] - ends[0])
        weights, moved = end_values.copy(), np.full(len(rows), -1)  # `moved` is the end that moved last
        widths = np.full((3, len(rows)), np.inf)  # before each of the last three steps, in rotation
        for step in range(_MOST_STEPS):
            (near, far), (at_near, at_far) = ends.take(going, axis=1), end_values.take(going, axis=1)
            width, allowed = np.abs(far - near), self._allowed(far)
            is_over = at_near * at_far > 0
            if self.is_exact:
                is_over |= np.minimum(abs(at_near), abs(at_far)) <= _ROUNDING
            is_open = (width > np.where(np.isnan(at_far), edge[going], allowed)) & ~is_over
            if not is_open.all():
                going, near, far, at_near, width, allowed = (
                    one[is_open] for one in (going, near, far, at_near, width, allowed)
                )
            if not len(going):
                return
            with np.errstate(all="ignore"):
                near_weight, far_weight = weights.take(going, axis=1)
                fraction = near_weight / (near_weight - far_weight)
                margin = np.minimum(0.45 * allowed / width, 0.5)
            is_quick = (width <= widths[step % 3][going] / 2) & np.isfinite(fraction)
            trial = near + np.where(is_quick, fraction, 0.5).clip(margin, 1 - margin) * (far - near)
            value = self.excess(trial, rows[going]).value
            side = np.where(value * at_near > 0, 0, 1)
            if self.is_exact:
                gain = 1 - value / end_values[side, going]
                damping = np.where((side == moved[going]) | (step == 0), np.where(gain > 0, gain, 0.5), 1)
            else:
                damping = np.where(side == moved[going], 0.5, 1)
            weights[1 - side, going] *= damping
            ends[side, going], end_values[side, going], weights[side, going] = trial, value, value
            moved[going], widths[step % 3][going] = side, width

    def _judged(
        self, rows: Indices, ends: Floats, end_values: Floats
    ) -> tuple[Floats, Floats, NDArray[np.int8]]:
        """The zero in each closed bracket. Its error is the output's, over the slope on the way to it."""
        zeros = ends[0] + (ends[1] - ends[0]) * end_values[0] / (end_values[0] - end_values[1])
        step = _SLOPE_STEP * self._allowed(zeros) * np.sign(ends[0] - ends[1])
        back = (ends[0] + step).clip(self.nodes[0], self.nodes[-1])
        probes = np.where(np.abs(back - ends[0]) < np.abs(step) / 2, ends[0] - step, back)
        probe = self.excess(probes, rows)
        rise = np.abs(probe.value - end_values[0])
        is_jump = np.abs(end_values[1] - end_values[0]) > rise + 2 * np.nan_to_num(probe.error)
        with np.errstate(all="ignore"):
            errors = probe.error * np.abs(probes - ends[0]) / rise + np.abs(ends[1] - ends[0])
        kinds = np.where(is_jump, ThresholdKind.JUMP, ThresholdKind.CROSSING).astype(np.int8)
        return np.where(is_jump, ends[1], zeros), np.where(is_jump, np.nan, errors), kinds

    def _allowed(self, values: Floats) -> Floats:
        return self.precision * np.maximum(np.abs(values), self.floor)
