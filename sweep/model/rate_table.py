"""A rate that is known at some times, as an expression: in steps, lines or a natural cubic spline.

The values at the knots may themselves be expressions. A graph has no look-up among expressions, so a tree of
choices on the bits of a knot's number takes its place. The choices are constant between two knots. For a
large array of rates that would be a loop for each choice, so there a sum over the knots does the choosing.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep_kernels import Indices
from sweep_kernels.symbolic import (
    ZERO,
    Expr,
    apply,
    as_expr,
    entry,
    interpolate,
    length_of,
    sum_over,
    table,
    where,
)

INTERPOLATIONS = ("linear", "step", "spline")


@dataclass(frozen=True)
class RateTable:
    """A rate with a value at each of some rising times. It is level before the first and after the last."""

    times: tuple[float, ...]
    values: tuple[Any, ...]  # all numbers, all expressions, or all rows with a number for each element
    interpolation: str = "linear"
    indices: tuple[Expr, ...] = ()  # of an array of rates; they are free in its expressions
    along: Expr | None = None  # an index that runs over the times; `values` is then one expression of it

    @property
    def has_expressions(self) -> bool:
        return isinstance(self.values[0], Expr)

    def mapped(self, convert: Callable[[Sequence[Expr]], Sequence[Expr]]) -> RateTable:
        """This table with its expressions converted."""
        return dataclasses.replace(self, values=tuple(convert(self.values))) if self.has_expressions else self

    def at(self, time: Expr) -> Expr:
        if not (self.has_expressions or self.indices or self.interpolation == "spline"):
            return interpolate(time, self.times, self.values, linear=self.interpolation == "linear")
        # Piece 0 lies before the first knot, and the last piece after the last knot.
        piece, count = apply("rank", table(self.times), time), len(self.times)
        starts = np.maximum(np.arange(count + 1) - 1, 0)
        if self.interpolation == "step" or count == 1:
            return self._chosen(self.values, starts, piece)
        widths = np.diff(self.times)
        since = time - entry(table(np.take(self.times, starts)), piece)
        fraction = since * entry(table([0, *(1 / widths), 0]), piece)
        left, right = self._at_ends(self.values, starts, piece)
        if self.interpolation == "linear":
            return left + fraction * (right - left)
        scale = entry(table([0, *(widths * widths / 6), 0]), piece)
        first, second = (scale * bend for bend in self._at_ends(self.curvatures, starts, piece))
        slope = right - left - 2 * first - second
        return left + fraction * (slope + fraction * (3 * first + fraction * (second - first)))

    @functools.cached_property
    def curvatures(self) -> Sequence[Any]:
        """The spline's second derivative at each knot, by Thomas's algorithm. It is 0 at both ends."""
        values: Any = self.values if self.has_expressions else np.array(self.values)
        if self.along is not None:
            values = np.eye(len(self.times))  # each curvature is then a row of weights for the values
        widths, none = np.diff(self.times).tolist(), 0 * values[0]
        slopes = [(values[i + 1] - values[i]) * (1 / width) for i, width in enumerate(widths)]
        ratios, curvatures = [0.0], [none]
        for i in range(1, len(widths)):
            pivot = 2 * (widths[i - 1] + widths[i]) - widths[i - 1] * ratios[-1]
            ratios.append(widths[i] / pivot)
            curvatures.append(
                (slopes[i] - slopes[i - 1]) * (6 / pivot) - curvatures[-1] * (widths[i - 1] / pivot)
            )
        curvatures.append(none)
        for i in range(len(widths) - 1, 0, -1):
            curvatures[i] = curvatures[i] - ratios[i] * curvatures[i + 1]
        return curvatures

    def _at_ends(self, values: Sequence[Any], starts: Indices, piece: Expr) -> tuple[Expr, Expr]:
        """The values at the two ends of the piece."""
        if not self.has_expressions or self.along is not None:
            return self._chosen(values, starts, piece), self._chosen(values, starts + 1, piece)
        # One end has an even number and the other an odd one, so two trees of half the size serve.
        even = self._chosen(values[::2], (starts + 1) // 2, piece)
        odd = self._chosen(values[1::2], starts // 2, piece)
        starts_odd = entry(table(starts % 2), piece)
        return where(starts_odd, odd, even), where(starts_odd, even, odd)

    def _chosen(self, values: Sequence[Any], positions: Indices, piece: Expr) -> Expr:
        """The value at the position that is listed for the piece."""
        if self.along is not None:
            count = len(self.times)
            knot = entry(table(np.minimum(positions, count - 1)), piece)
            if values is self.values:
                weight = entry(table([0, 1, 0]), self.along - knot + 1)
            else:
                weight = entry(table(np.ravel(values)), knot * count + self.along)
            return sum_over(weight * self.values[0], self.along)
        positions = np.minimum(positions, len(values) - 1)
        if not self.has_expressions:
            flat = functools.reduce(lambda before, axis: before * length_of(axis) + axis, self.indices, ZERO)
            return entry(table(np.array(values)[positions].T.ravel()), flat * len(positions) + piece)
        level = list(map(as_expr, values))
        while len(level) > 1:
            is_odd = entry(table(positions % 2), piece)
            pairs = [where(is_odd, odd, even) for even, odd in zip(level[::2], level[1::2], strict=False)]
            level, positions = pairs + level[2 * len(pairs) :], positions // 2
        return level[0]
