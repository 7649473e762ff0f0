"""Work against precision: the time that a solver takes for each error that it achieves."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from benchmarks.cases import Case
from benchmarks.harness import timed
from sweep.dynamics.integration.stage import IntegrationStage
from sweep.records.stage import Points
from sweep_kernels.array_types import Floats

# Integrates the first `count` points of a case, and gives final values by point.
Run: TypeAlias = Callable[[int], Floats]

_SLOW_TRIAL = 0.01  # seconds for the judged points, past which one timing will do at first
_LONGEST_TRIAL = 1.0  # seconds for the judged points, past which tighter settings are not tried


class Judge(Protocol):
    """A workload of `count` points, with a reference for the first `judged`."""

    count: int
    judged: int
    seconds_per_timing: float  # a timing takes more points until it lasts this long

    def error(self, finals: Floats) -> float: ...


def ours(case: Case, stage: IntegrationStage) -> Run:
    return lambda count: stage.compute(Points(case.first(count), count))["final"]


def _points_to_time(case: Judge, run: Run) -> int:
    run(case.judged)
    doublings = math.ceil(math.log2(case.seconds_per_timing / timed(lambda: run(case.judged))))
    count = min(case.count, case.judged << max(0, doublings))
    run(count)
    return count


def seconds_in_turns(case: Judge, runs: Sequence[Run], repeats: int = 15) -> list[float]:
    """The least time a point of each run. They take turns, so that a slow spell falls on all alike."""
    counts = [_points_to_time(case, run) for run in runs]
    turns = [
        [timed(partial(run, n)) / n for run, n in zip(runs, counts, strict=True)] for _ in range(repeats)
    ]
    return np.min(turns, axis=0).tolist()


def seconds_per_point(case: Judge, run: Run) -> float:
    return seconds_in_turns(case, [run], repeats=3)[0]


def fastest(case: Judge, candidates: Iterable[tuple[object, Run]]) -> object:
    """The option whose run takes least time, so that each peer gets its best settings."""
    return min(((seconds_per_point(case, run), option) for option, run in candidates), key=lambda p: p[0])[1]


@dataclass
class Setting:
    run: Run
    error: float
    seconds: float  # for one point


@dataclass
class Curve:
    name: str
    settings: list[Setting] = field(default_factory=list)
    compile_seconds: float = 0.0

    def front(self) -> list[tuple[float, float]]:
        """The settings that no other beats in both error and time, by rising error."""
        front: list[tuple[float, float]] = []
        for error, seconds in sorted((one.error, one.seconds) for one in self.settings):
            if math.isfinite(error) and (not front or seconds < front[-1][1]):
                front.append((error, seconds))
        return front

    def keep_beside(self, errors: Iterable[float]) -> None:
        """Drops the settings that `seconds_at` does not read at these errors."""
        front = [error for error, _ in self.front()]
        places = np.searchsorted(front, list(errors))
        kept = {front[i] for place in places for i in (place - 1, place) if 0 <= i < len(front)}
        self.settings = [one for one in self.settings if one.error in kept]

    def seconds_at(self, error: float) -> float:
        """Interpolated between settings, the same way for every solver; infinite if out of reach."""
        errors, seconds = np.log(self.front() or [(math.inf, math.inf)]).T
        return float(np.exp(np.interp(np.log(error), errors, seconds, left=np.inf)))


def trace(
    name: str, case: Judge, runs: Iterable[Callable[[], Run]], down_to: float, longest: float = _LONGEST_TRIAL
) -> Curve:
    """Goes through ever tighter settings until the error is below `down_to`."""
    curve = Curve(name)
    for prepare in runs:
        start = time.perf_counter()
        run = prepare()
        finals = run(case.judged)
        first_call = time.perf_counter() - start
        seconds = timed(partial(run, case.judged))
        curve.compile_seconds = max(curve.compile_seconds, first_call - seconds)
        if (error := case.error(finals)) < 0.1:
            is_slow = seconds > _SLOW_TRIAL
            each = seconds / case.judged if is_slow else seconds_per_point(case, run)
            curve.settings.append(Setting(run, error, each))
        if error < down_to or seconds > longest:
            break
    return curve


def time_again(case: Judge, curves: Iterable[Curve], repeats: int = 6) -> None:
    """In turns this time, since the curves were traced minutes apart."""
    settings = [one for curve in curves for one in curve.settings]
    again = seconds_in_turns(case, [one.run for one in settings], repeats)
    for one, seconds in zip(settings, again, strict=True):
        one.seconds = min(one.seconds, seconds)


def step_counts(fewest: int, ratio: float = 2**0.25) -> list[int]:
    return [round(fewest * ratio**k) for k in range(48)]


def tolerances(per_decade: int = 2, decades: int = 14) -> list[float]:
    return [10 ** (-k / per_decade) for k in range(per_decade, decades * per_decade)]
