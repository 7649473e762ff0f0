"""The log-likelihood as a fit calls it: shared among a pool's workers, with its failures counted."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.integration.gradient import LikelihoodGradient, likelihood_gradient
from sweep.engine.pool import Pool
from sweep.engine.threads import ThreadPool
from sweep.fitting.optimiser import by_differences
from sweep.fitting.progress import Progress
from sweep.records.evaluator import Evaluator
from sweep.records.stage import FLAGGED, STATUS, Status
from sweep_kernels import Floats, announced

LOG_LIKELIHOOD = "log_likelihood"
_SHORTEST_TASK, _LONGEST_TASK = 0.003, 0.5  # seconds: worth a thread, and short enough for Ctrl-C
_FIRST_PACE = 1e-3  # seconds a point, until it is measured
_DEAREST_GRADIENT = 10.0  # log-likelihoods. A higher count comes from points far from the data
_WORTH_DIFFERENCES = 10.0  # below that best value
_LANES = 64  # a task's points fill whole vectors

_Piece = tuple[int, int, Mapping[str, Floats]]
_Done = tuple[Floats, NDArray[np.int8], float]  # rows of results, statuses and the seconds taken
_Work = Callable[[Any, _Piece], _Done]


@dataclass
class Flagged:
    """The evaluations of a fit that had a flagged status."""

    among: int = 0  # all of them, flagged or not
    counts: dict[str, int] = field(default_factory=dict)  # by status
    ranges: dict[str, list[float]] = field(
        default_factory=dict
    )  # of each parameter, where there was no value

    def add(self, values: Mapping[str, Floats], status: NDArray[np.int8], lost: NDArray[np.bool_]) -> None:
        for meaning in FLAGGED:
            if count := int(np.count_nonzero(status == Status[meaning.upper()])):
                self.counts[meaning] = self.counts.get(meaning, 0) + count
        for name, each in values.items() if lost.any() else ():
            low, high = self.ranges.get(name, (math.inf, -math.inf))
            self.ranges[name] = [min(low, float(each[lost].min())), max(high, float(each[lost].max()))]


class Coordinates(Protocol):
    """A map from the points of a search to the values of the fitted names. Both have a row for each name."""

    @property
    def names(self) -> tuple[str, ...]: ...

    def values(self, points: Floats, /) -> Floats: ...

    def pull_back(self, points: Floats, values: Floats, gradient: Floats, /) -> Floats:
        """A function's derivatives by the coordinates, from those by the values."""


class PooledLikelihood:
    """A point's value does not depend on its neighbours, so how the work is shared may follow the clock."""

    def __init__(
        self, evaluator: Evaluator, coordinates: Coordinates, pool: Pool, flagged: Flagged, progress: Progress
    ) -> None:
        self.evaluator, self.flagged = evaluator, flagged
        self._coordinates, self._pool, self._progress = coordinates, pool, progress
        self._best_exact = -math.inf  # the best value of a search at which there was an exact gradient
        self._effort = np.empty(0)
        self._paces: dict[_Work, float] = {}

    def __call__(self, points: Floats) -> Floats:
        """The log-likelihoods at these points; NaN where the integration gave none."""
        return self._rows(_evaluate, self.evaluator, self._coordinates.values(points), 1)[0]

    def with_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """The log-likelihoods, and their derivatives by the coordinates: exact, or else by differences."""
        self._progress.gradient_cost = self.gradient_cost or 2 * len(points) + 1
        if not self.gradient_cost:
            self._effort = np.ones(points.shape[1])
            return by_differences(self)(points)
        (values, steps), gradient = self._exactly(_differentiate, points)
        self._effort = np.nan_to_num(steps, nan=np.fmax.reduce(steps, initial=1))  # of a point with no value
        has_one = np.isfinite(gradient).all(axis=0)
        self._best_exact = float(np.fmax.reduce(values[has_one], initial=self._best_exact))
        # Points with no gradient are the costliest, as stiff ones are. A search avoids those that fit poorly.
        if (lacking := ~has_one & (values > self._best_exact - _WORTH_DIFFERENCES)).any():
            gradient[:, lacking] = by_differences(self)(points[:, lacking])[1]
        return values, gradient

    def effort(self) -> Floats:
        """The steps that each point of the latest `with_gradient` took."""
        return self._effort

    def gradient(self, points: Floats) -> Floats:
        """The derivatives by the coordinates, good enough to steer a move; NaN at a point that has none."""
        return self._exactly(_steer, points)[1]

    @functools.cached_property
    def gradient_cost(self) -> float:
        """The cost of an exact gradient in log-likelihoods, by counts of operations; 0 if there is none."""
        if isinstance(self._gradient, str):
            return 0.0
        names = self._coordinates.names
        typical = self._coordinates.values(np.tile(np.linspace(0.1, 0.5, 8), (len(names), 1)))
        cost = self._gradient.cost(dict(zip(names, typical, strict=True)), typical.shape[1])
        return min(cost, _DEAREST_GRADIENT) if cost >= 1 else 1.0

    @functools.cached_property
    def _gradient(self) -> LikelihoodGradient | str:
        """It is compiled when it is first needed, which for a few parameters may be never."""
        with announced("Preparing the gradient"):
            if not isinstance(gradient := likelihood_gradient(self.evaluator), str):
                gradient.compile()
                self._pool.check(_compile, gradient)
        return gradient

    def _exactly(self, work: _Work, points: Floats) -> tuple[Floats, Floats]:
        """The rows that `work` gives before the gradient, and then that, by the coordinates."""
        assert not isinstance(self._gradient, str)
        values, names = self._coordinates.values(points), self._gradient.names
        rows = self._rows(work, self._gradient, values, self.gradient_cost)
        before, gradient = np.vsplit(rows, [len(rows) - len(names)])
        by_values = gradient[[names.index(name) for name in self._coordinates.names]]
        return before, self._coordinates.pull_back(points, values, by_values)

    def _rows(self, work: _Work, shared: Any, matrix: Floats, cost: float) -> Floats:
        """What `work` gives at these values, with the log-likelihoods as its first row."""
        values = dict(zip(self._coordinates.names, np.ascontiguousarray(matrix), strict=True))
        count = matrix.shape[1]
        # A task may have run twice.
        done = {piece[0]: result for piece, result in self._computed(work, shared, values, count)}
        some, statuses, seconds = zip(*(done[start] for start in sorted(done)), strict=True)
        rows, status = np.hstack(some), np.concatenate(statuses)
        self._paces[work] = sum(seconds) / count
        self.flagged.among += count
        status[~(rows[0] < math.inf) & (status < Status.NEGATIVE)] = Status.FAILED
        if status.max() >= Status.INACCURATE:
            lost = status >= Status.NEGATIVE
            rows[:, lost] = np.nan
            self.flagged.add(values, status, lost)
        self._progress.count(cost * count, float(np.fmax.reduce(rows[0], initial=-math.inf)))
        return rows

    def _computed(self, work: _Work, shared: Any, values: Mapping[str, Floats], count: int) -> Any:
        seconds = self._paces.get(work, _FIRST_PACE) * count
        tasks = max(
            1, min(self._pool.threads, int(seconds / _SHORTEST_TASK)), math.ceil(seconds / _LONGEST_TASK)
        )
        if tasks == 1 and isinstance(self._pool, ThreadPool):
            return [((0, count, values), work(shared, (0, count, values)))]
        size = math.ceil(count / tasks / _LANES) * _LANES
        pieces = [
            (
                start,
                min(start + size, count),
                {name: each[start : start + size] for name, each in values.items()},
            )
            for start in range(0, count, size)
        ]
        return self._pool.map(work, pieces, shared)


def _evaluate(evaluator: Evaluator, piece: _Piece) -> _Done:
    start, stop, values = piece
    began = time.perf_counter()
    results = evaluator.at(values, range(start, stop))
    return results[LOG_LIKELIHOOD][None], results[STATUS.name], time.perf_counter() - began


def _differentiate(gradient: LikelihoodGradient, piece: _Piece) -> _Done:
    start, stop, values = piece
    began = time.perf_counter()
    slopes = gradient.at(values, stop - start)
    rows = np.vstack([slopes.log_likelihood, slopes.work, slopes.gradient])
    return rows, slopes.status, time.perf_counter() - began


def _steer(gradient: LikelihoodGradient, piece: _Piece) -> _Done:
    start, stop, values = piece
    began, count = time.perf_counter(), stop - start
    rows = np.vstack(
        [np.full(count, -math.inf), gradient.steering(values, count)]
    )  # no value, and no failure
    return rows, np.full(count, Status.OK, np.int8), time.perf_counter() - began


def _compile(gradient: LikelihoodGradient) -> None:
    gradient.compile()
