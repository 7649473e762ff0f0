"""Work against precision: the time that a solver takes for each error that it achieves."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from benchmarks.cases import Case
from benchmarks.harness import best_time, timed
from sweep_kernels.kernel import Floats

# Integrates the first `count` points of a case, and gives final values by point.
Run: TypeAlias = Callable[[int], Floats]

_SECONDS_PER_TIMING = 0.04


def seconds_per_point(case: Case, run: Run, repeats: int = 5) -> float:
    run(case.judged)
    guess = timed(lambda: run(case.judged)) / case.judged
    doublings = max(0, math.ceil(math.log2(_SECONDS_PER_TIMING / guess / case.judged)))
    count = min(case.count, case.judged << doublings)
    return best_time(lambda: run(count), repeats if guess * count < 0.2 else 2) / count


def fastest(case: Case, candidates: Iterable[tuple[object, Run]]) -> object:
    """The option whose run takes least time, so that each peer gets its best settings."""
    return min(((seconds_per_point(case, run), option) for option, run in candidates), key=lambda p: p[0])[1]


@dataclass
class Curve:
    name: str
    points: list[tuple[float, float]] = field(default_factory=list)  # error, seconds per point
    compile_seconds: float = 0.0

    def front(self) -> list[tuple[float, float]]:
        """The settings that no other beats in both error and time, by rising error."""
        front: list[tuple[float, float]] = []
        for error, seconds in sorted(self.points):
            if math.isfinite(error) and (not front or seconds < front[-1][1]):
                front.append((error, seconds))
        return front

    def seconds_at(self, error: float) -> float:
        """Interpolated between settings, the same way for every solver; infinite if out of reach."""
        errors, seconds = np.log(self.front()).T
        return float(np.exp(np.interp(np.log(error), errors, seconds, left=np.inf)))


def trace(name: str, case: Case, runs: Iterable[Callable[[], Run]], down_to: float) -> Curve:
    """Goes through ever tighter settings until the error is below `down_to`."""
    curve = Curve(name)
    for prepare in runs:
        prepared: list[Run] = []
        first_call = timed(lambda: prepared.append(prepare()) or prepared[0](case.judged))  # noqa: B023
        run = prepared[0]
        error, seconds = case.error(run(case.judged)), seconds_per_point(case, run)
        curve.compile_seconds = max(curve.compile_seconds, first_call - seconds * case.judged)
        if error < 0.1:
            curve.points.append((error, seconds))
        if error < down_to:
            break
    return curve


def step_counts(fewest: int, ratio: float = 2**0.25) -> list[int]:
    return [round(fewest * ratio**k) for k in range(48)]


def tolerances(per_decade: int = 2) -> list[float]:
    return [10 ** (-k / per_decade) for k in range(per_decade, 14 * per_decade)]
