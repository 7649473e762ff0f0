"""Controls as functions of time, and the problems that follow them.

Each point has its own mesh. Within a cell a control is a straight line, and it may jump between cells. So it
keeps within its bounds wherever its ends do, and can switch at once. A level is a control as a fraction of
the way from its lower bound to its upper one.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.array_types import Floats, Indices
from sweep_kernels.arrays.system import axes_of, flat_position
from sweep_kernels.simulation.problem import ROW, Jump, Problem
from sweep_kernels.simulation.state_space.base import renamed
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, symbol, table, where
from sweep_kernels.symbolic.functions import entry
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import element, size_of, tabulate

IS_HELD = table("(controls that are held)")  # for each control, whether it keeps its initial value
_STARTS, _LINES = table("(starts of the cells)"), table("(lines of the controls)")
_FIRST_ROW = symbol("(first cell of the point)")
_MARGIN = 1e-13  # of the range: it keeps rounding from carrying a control past a bound, as under a root
# A cell's share of the new cells follows this power of its gain. The gain of a smooth stretch falls as the
# fifth power of the cell's length, that of a corner as the third, and that of a switch as the second.
_SHARE_POWER = 1 / 3
_SLIVER = 1e-3  # of a cell: a corner this close to its end is taken to lie there


class Profiles(NamedTuple):
    """The controls of some points."""

    nodes: Floats  # over (point, cell + 1), rising from 0 to the end of the run
    levels: Floats  # over (point, cell, end of the cell, control)

    @classmethod
    def constant(cls, levels: Floats, cells: int, controls: int, end: float) -> Profiles:
        """For each of the levels, a point with equal cells whose controls all stay there."""
        nodes = np.tile(np.linspace(0, end, cells + 1), (len(levels), 1))
        return cls(nodes, np.tile(levels[:, None, None, None], (1, cells, 2, controls)))

    def take(self, points: Indices | slice) -> Profiles:
        return Profiles(self.nodes[points], self.levels[points])

    def refined(self, gains: Floats, corners: Floats) -> Profiles:
        """The same controls on twice as many cells. Both arguments are over (point, cell).

        A cell with a corner is cut there. The other cuts go to the cells that have most to gain.
        """
        count, cells = gains.shape
        before, lengths = self.nodes[:, :-1], np.diff(self.nodes)
        corners = (corners - before) / lengths
        has_corner = (
            (corners > _SLIVER) & (corners < 1 - _SLIVER) & (lengths > _SLIVER**2 * self.nodes[:, -1:])
        )
        shares = np.cumsum(np.nan_to_num(gains, posinf=0).clip(1e-200) ** _SHARE_POWER, axis=1)
        shares *= (cells - has_corner.sum(axis=1, keepdims=True)) / shares[:, -1:]
        parts = (1 + has_corner + np.diff(np.rint(shares), axis=1, prepend=0).astype(np.intp)).ravel()
        parents, firsts = np.repeat(np.arange(count * cells), parts), np.cumsum(parts) - parts
        fractions = (np.arange(parents.size) - firsts[parents]) / parts[parents]
        cut, corners = np.flatnonzero(has_corner), corners[has_corner]
        fractions[firsts[cut] + np.rint(corners * parts[cut]).astype(np.intp).clip(1, parts[cut] - 1)] = (
            corners
        )
        starts = before.ravel()[parents] + lengths.ravel()[parents] * fractions
        return self._cut(starts.reshape(count, -1), parents)

    def cut_at(self, times: Floats) -> tuple[Profiles, Indices]:
        """The same controls with a cell that starts at each time; and those cells, over (point, time)."""
        count, cells = self.levels.shape[:2]
        starts = np.concatenate([self.nodes[:, :-1], np.tile(times, (count, 1))], axis=1)
        order = np.argsort(starts, axis=1, kind="stable")
        parents = np.cumsum(order < cells, axis=1) - 1 + cells * np.arange(count)[:, None]
        places = np.nonzero(order >= cells)[1].reshape(count, -1)
        return self._cut(np.take_along_axis(starts, order, axis=1), parents.ravel()), places

    def as_inputs(self) -> dict[str, Any]:
        """What the problem of `Controlled.following_profiles` reads."""
        count, cells, _, controls = self.levels.shape
        starts, lines = self.nodes.copy(), np.zeros((count, cells + 1, 2, controls))
        starts[:, -1], lines[:, :-1, 0] = np.inf, self.levels[:, :, 0]
        lines[:, :-1, 1] = (self.levels[:, :, 1] - self.levels[:, :, 0]) / np.diff(self.nodes)[..., None]
        first = np.arange(count) * (cells + 1.0)
        return {_STARTS.value: WholeTable(starts), _LINES.value: WholeTable(lines), _FIRST_ROW.value: first}

    def _cut(self, starts: Floats, parents: Indices) -> Profiles:
        nodes = np.concatenate([starts, self.nodes[:, -1:]], axis=1)
        before, lengths = self.nodes[:, :-1].ravel()[parents], np.diff(self.nodes).ravel()[parents]
        old = self.levels.reshape(-1, *self.levels.shape[2:])[parents]
        levels, rise = np.empty_like(old), old[:, 1] - old[:, 0]
        for end, times in enumerate((nodes[:, :-1], nodes[:, 1:])):
            levels[:, end] = old[:, 0] + ((times.ravel() - before) / lengths)[:, None] * rise
        return Profiles(nodes, levels.clip(0, 1).reshape(len(nodes), -1, *old.shape[1:]))


class WholeTable:
    """A named table among a kernel's inputs. Unlike an array, it stays whole when points are selected."""

    def __init__(self, values: Floats) -> None:
        self._values = np.ascontiguousarray(values, np.float64).ravel()

    def __len__(self) -> int:
        return len(self._values)

    def __array__(self, *_: Any, **__: Any) -> Floats:
        return self._values


class Controlled(NamedTuple):
    """A problem in which each control is a state, whose rate is another state: its slope."""

    problem: Problem
    controls: tuple[Expr, ...]
    slopes: tuple[Expr, ...]
    low: tuple[Expr, ...]  # of the inputs
    span: tuple[Expr, ...]

    @classmethod
    def of(cls, problem: Problem, lower: Jump, upper: Jump) -> Controlled:
        """From a problem with two jumps, which are dropped. They set the controls to their bounds."""
        controls = tuple(state for state, _ in lower.changes)
        slopes, at_start = renamed(controls, "slope"), dict(zip(problem.states, problem.initial, strict=True))
        low, high = (substitute((value for _, value in one.changes), at_start) for one in (lower, upper))
        rates = dict(zip(controls, _each(slopes, lambda place, slope: slope, slopes), strict=True))
        zeros = _each(slopes, lambda place: ZERO)
        moving = dataclasses.replace(
            problem,
            states=(*problem.states, *slopes),
            rates=(
                *(rates.get(x, rate) for x, rate in zip(problem.states, problem.rates, strict=True)),
                *zeros,
            ),
            initial=(*problem.initial, *zeros),
            signed=problem.signed.union(range(problem.size, problem.size + size_of(slopes))),
            jumps=tuple(one for one in problem.jumps if one is not lower and one is not upper),
            flows=(),
        )
        own = [at_start[x] for x in controls]
        span = _each(controls, lambda place, a, b: where(entry(IS_HELD, place), 0, b - a), low, high)
        least = _each(controls, lambda place, a, x: where(entry(IS_HELD, place), x, a), low, own)
        return cls(moving, controls, slopes, least, span)

    def following_profiles(self) -> Problem:
        """The problem for any integrator, with a jump at each cell of `Profiles.as_inputs`."""
        size = size_of(self.controls)

        def level(place: Expr, low: Expr, span: Expr) -> Expr:
            return value_of(entry(_LINES, 2 * size * ROW + place), low, span)

        def slope(place: Expr, span: Expr) -> Expr:
            return rise_of(entry(_LINES, 2 * size * ROW + size + place), span)

        values = (*_each(self.controls, level, self.low, self.span), *_each(self.controls, slope, self.span))
        changes = tuple(zip((*self.controls, *self.slopes), values, strict=True))
        # The points share one table of times. The rows of earlier points count as passed before time 0.
        jump = Jump(-_FIRST_ROW, changes, every=ONE, times=_STARTS)
        return dataclasses.replace(self.problem, jumps=(jump, *self.problem.jumps))


def value_of(level: Expr, low: Expr, span: Expr) -> Expr:
    """The control at a level."""
    return low + span * _MARGIN + rise_of(level, span)


def rise_of(change: Expr, span: Expr) -> Expr:
    """The change of a control for a change of its level."""
    return change * (span * (1 - 2 * _MARGIN))


def _each(states: Sequence[Expr], value: Callable[..., Expr], *arrays: Sequence[Expr]) -> tuple[Expr, ...]:
    """For each state, the array of a function of an element's place among them all, and of other arrays'."""
    found = []
    for number, state in enumerate(states):
        axes, place = axes_of(state), size_of(states[:number]) + flat_position(state)
        found.append(tabulate(value(place, *(element(one[number], *axes) for one in arrays)), *axes))
    return tuple(found)
