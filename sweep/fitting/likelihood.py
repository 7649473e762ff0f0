"""The log-likelihood as the sampler calls it: shared among a pool's workers, with its failures counted."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.design.distributions import Factor
from sweep.engine.pool import Pool
from sweep.engine.threads import ThreadPool
from sweep.fitting.settings import values_at
from sweep.records.evaluator import Evaluator
from sweep.records.stage import FLAGGED, STATUS, Status
from sweep_kernels import Floats

LOG_LIKELIHOOD = "log_likelihood"
_SHORTEST_TASK, _LONGEST_TASK = 0.003, 0.5  # seconds: worth a thread, and short enough for Ctrl-C
_FIRST_PACE = 1e-3  # seconds a point, until it is measured
_LANES = 64  # a task's points fill whole vectors

_Piece = tuple[int, int, Mapping[str, Floats]]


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


class PooledLikelihood:
    """A point's value does not depend on its neighbours, so how the work is shared may follow the clock."""

    def __init__(
        self, evaluator: Evaluator, priors: Mapping[str, Factor], pool: Pool, flagged: Flagged
    ) -> None:
        self.evaluator, self.flagged = evaluator, flagged
        self._priors, self._pool, self._pace = priors, pool, _FIRST_PACE

    def __call__(self, scores: Floats) -> Floats:
        """The log-likelihoods at normal scores; NaN where the integration gave none."""
        values, count = values_at(self._priors, scores), scores.shape[1]
        log_likelihood, status, seconds = np.empty(count), np.empty(count, np.int8), 0.0
        for (start, stop, _), (some, statuses, spent) in self._computed(values, count):
            log_likelihood[start:stop], status[start:stop], seconds = some, statuses, seconds + spent
        self._pace = seconds / count
        self.flagged.among += count
        status[~(log_likelihood < math.inf) & (status < Status.NEGATIVE)] = Status.FAILED
        if status.max() >= Status.INACCURATE:
            lost = status >= Status.NEGATIVE
            log_likelihood[lost] = np.nan
            self.flagged.add(values, status, lost)
        return log_likelihood

    def _computed(self, values: Mapping[str, Floats], count: int) -> Any:
        seconds = self._pace * count
        tasks = max(
            1, min(self._pool.threads, int(seconds / _SHORTEST_TASK)), math.ceil(seconds / _LONGEST_TASK)
        )
        if tasks == 1 and isinstance(self._pool, ThreadPool):
            return [((0, count, values), _evaluate(self.evaluator, (0, count, values)))]
        size = math.ceil(count / tasks / _LANES) * _LANES
        pieces = [
            (
                start,
                min(start + size, count),
                {name: each[start : start + size] for name, each in values.items()},
            )
            for start in range(0, count, size)
        ]
        return self._pool.map(_evaluate, pieces, self.evaluator)


def _evaluate(evaluator: Evaluator, piece: _Piece) -> tuple[Floats, NDArray[np.int8], float]:
    start, stop, values = piece
    began = time.perf_counter()
    results = evaluator.at(values, range(start, stop))
    return results[LOG_LIKELIHOOD], results[STATUS.name], time.perf_counter() - began
