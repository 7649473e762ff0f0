"""The times within one period of the forcing at which the rates switch or an event falls."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.field import Array
from sweep.dynamics.long_run.forcing import common_period
from sweep.model.system import TIME
from sweep_kernels.simulation import Problem
from sweep_kernels.symbolic import COMPARISONS, Expr, dependants, evaluate, floor, symbols_in, walk

_SAMPLES = 4096
_SAME = 1e-10  # times closer than this share of the period count as one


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
