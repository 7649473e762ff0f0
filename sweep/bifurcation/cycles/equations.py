"""A model's equations at all the points of an orbit at once, in the coordinates that suit that orbit.

A `Calendar` has the times within one period of the forcing at which the rates switch or an event falls.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.field import Array, Range
from sweep.dynamics.long_run.reduced import ReducedModel, replaced
from sweep.dynamics.structure.forcing import common_period
from sweep.model.system import TIME
from sweep_kernels.numerics import entries
from sweep_kernels.simulation import Problem
from sweep_kernels.symbolic import (
    COMPARISONS,
    Expr,
    Tape,
    dependants,
    evaluate,
    floor,
    jacobian,
    substitute,
    symbol,
    symbols_in,
    walk,
)

_SAMPLES = 4096
_SAME = 1e-10  # times closer than this share of the period count as one


class _Function:
    """Expressions of states, the time and the parameter, over arrays with the states along the last axis."""

    def __init__(self, roots: Sequence[Expr], symbols: Sequence[Expr]) -> None:
        self._constants = np.array([root.value if root.op == "const" else 0.0 for root in roots])
        self._varying = [i for i, root in enumerate(roots) if root.op != "const"]
        self._tape = Tape([roots[i] for i in self._varying], symbols)

    def __call__(self, states: Array, times: Array, value: float) -> Array:
        flat = states.reshape(-1, states.shape[-1])
        results = np.tile(self._constants, (len(flat), 1))
        if self._varying:
            results[:, self._varying] = self._tape(flat.T, [times.ravel(), np.full(len(flat), value)]).T
        return results.reshape(*states.shape[:-1], -1)


class CycleModel:
    """A reduced model with every input fixed but one."""

    def __init__(self, model: ReducedModel, inputs: Mapping[str, float], name: str, extent: Range) -> None:
        fixed = {symbol(key): value for key, value in inputs.items() if key != name}
        problem = replaced(model.problem, fixed)
        self.extent = extent
        self.is_forced = model.is_forced
        self.states = problem.states
        self.is_signed = np.array([i in problem.signed for i in range(len(problem.states))])
        self.calendar = Calendar(problem, tuple(substitute(model.periods, fixed)), symbol(name))
        symbols = [*problem.states, TIME, symbol(name)]
        changes = [[dict(jump.changes).get(x, x) for x in problem.states] for jump in problem.jumps]
        # The rates, and then the states after each event.
        self.values = [_Function(roots, symbols) for roots in (problem.rates, *changes)]
        self.slopes = [
            _Function(entries(jacobian(roots, problem.states)), symbols)
            for roots in (problem.rates, *changes)
        ]
        self.quantities = _Function(problem.observed, symbols)
        sizes = np.abs(evaluate(problem.initial, {name: np.float64(extent.low / 2 + extent.high / 2)}))
        self.initial_sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Chart:
    """Coordinates for orbits like the one through `samples`: logarithms of the states that stay positive.

    So a trough of 1e-10 keeps all its digits. A state that is absent stays exactly 0, and is no unknown.
    """

    def __init__(self, model: CycleModel, samples: Array) -> None:
        self.model = model
        self.is_log = (samples > 0).all(axis=0) & ~model.is_signed
        self.present = np.flatnonzero(samples.any(axis=0) | model.is_signed)
        # A signed state may circle 0, where its own value says nothing of its size.
        self.sizes = np.maximum(np.abs(samples).max(axis=0), 0.01 * model.initial_sizes)

    def coordinates(self, states: Array) -> Array:
        return np.where(self.is_log, np.log(np.where(self.is_log, states, 1)), states)

    def states(self, coordinates: Array) -> Array:
        return np.where(self.is_log, np.exp(np.where(self.is_log, coordinates, 0)), coordinates)

    def units(self, states: Array) -> Array:
        """The change of each state for a unit change of its coordinate."""
        return np.where(self.is_log, states, 1)

    def scale(self, nodes: Array) -> Array:
        """The change of each coordinate that counts as a relative change of 1."""
        sizes = np.maximum(np.abs(nodes).max(axis=(0, 1)), 0.1 * self.sizes)
        return np.where(self.is_log, 1, sizes)

    def rates(self, coordinates: Array, times: Array, value: float) -> Array:
        states = self.states(coordinates)
        return self.model.values[0](states, times, value) / self.units(states)

    def jacobians(self, coordinates: Array, times: Array, value: float, rates: Array) -> Array:
        states, diagonal = self.states(coordinates), np.arange(len(self.is_log))
        units = self.units(states)
        matrices = self.model.slopes[0](states, times, value).reshape(*states.shape, -1)
        matrices *= units[..., None, :] / units[..., None]
        matrices[..., diagonal, diagonal] -= rates * self.is_log
        return matrices

    def after(
        self, events: Sequence[int], coordinates: Array, time: float, value: float
    ) -> tuple[Array, Array]:
        """The coordinates after some events, and their Jacobian."""
        states, times = self.states(coordinates), np.array(time)
        matrix = np.diag(self.units(states))
        for event in events:
            matrix = self.model.slopes[1 + event](states, times, value).reshape(matrix.shape) @ matrix
            states = self.model.values[1 + event](states, times, value)
        return self.coordinates(states), matrix / self.units(states)[:, None]


@dataclass(frozen=True)
class Season:
    """One period, cut into segments over which the rates are smooth."""

    borders: Array  # from 0 to the period
    events: tuple[tuple[int, ...], ...]  # the numbers of those at the end of each segment, in order


class Calendar:
    """Gives the `Season` at any value of the one input of `problem`."""

    def __init__(self, problem: Problem, periods: tuple[Expr, ...], parameter: Expr) -> None:
        self._periods, self._parameter = periods, parameter
        timed, driven = dependants(problem.rates, [TIME]), dependants(problem.rates, problem.states)
        nodes = (node for node in walk(problem.rates) if node in timed and node not in driven)
        self._sides = [side for node in nodes if (side := _side(node)) is not None]
        self._order = sorted(range(len(problem.jumps)), key=lambda i: problem.jumps[i].late)
        self._schedule = [x for jump in problem.jumps for x in (jump.at, jump.every) if x is not None]
        self._moves = parameter in symbols_in([*periods, *self._sides, *self._schedule])
        self._season = functools.lru_cache(8)(self._work_out)
        self._first: Season | None = None

    def at(self, value: float) -> Season:
        if self._moves or self._first is None:
            self._first = self._season(value)
        return self._first

    def _work_out(self, value: float) -> Season:
        inputs = {self._parameter.value: np.float64(value)}
        period = float(common_period(self._periods, inputs, 1)[0])
        if not period > 0:
            return Season(np.array([0, np.nan]), ((),))
        schedule = np.reshape(evaluate(self._schedule, inputs), (-1, 2))
        dues = [(at + every * np.arange(round(period / every))) % period for at, every in schedule]
        dues = [np.where(due < _SAME * period, period, due) for due in dues]
        times = np.sort(np.concatenate([[0, period], *dues, self._switches(inputs, period)]))
        borders = times[np.append(True, np.diff(times) > _SAME * period)]
        borders[-1] = period
        events = (
            tuple(i for i in self._order if np.abs(dues[i] - end).min() <= 2 * _SAME * period)
            for end in borders[1:]
        )
        return Season(borders, tuple(events))

    def _switches(self, inputs: dict[str, np.float64], period: float) -> Array:
        """Found by bisection. Each side has its own, so a window shorter than the sampling is found too."""

        def sides(times: Array) -> Array:
            return np.array(evaluate(self._sides, inputs | {TIME.value: times})).reshape(-1, len(times))

        grid = period * np.linspace(_SAME / 4, 1 - _SAME / 4, _SAMPLES + 1)
        found = np.zeros(0)
        for _ in range(2):  # a window may open where `mod` wraps, and close before the next sample
            grid = np.sort(np.concatenate([grid, found - period * _SAME / 4, found + period * _SAME / 4]))
            values = sides(grid)
            which, cells = np.nonzero(np.abs(np.diff(values)) > 0)
            low, high = grid[cells], grid[cells + 1]
            for _ in range(44 * bool(cells.size)):
                middle = (low + high) / 2
                is_before = sides(middle)[which, np.arange(cells.size)] == values[which, cells]
                low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
            found = high
        return found


def _side(node: Expr) -> Expr | None:
    """What changes just where this node jumps or bends."""
    if node.op in COMPARISONS or node.op in ("floor", "rank"):
        return node
    if node.op in ("abs", "min", "max"):
        return node.args[0] < (0 if node.op == "abs" else node.args[1])
    return floor(node.args[0] / node.args[1]) if node.op == "mod" else None
