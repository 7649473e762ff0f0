"""The maximum of each quantity over the run, and when it is reached."""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.problem import END, TOLERANCE
from sweep_kernels.symbolic.expr import INF, NAN, Expr, where
from sweep_kernels.symbolic.functions import any_of, equal, larger, maximum, smaller, sqrt

# A peak has no time if the quantity is within the tolerance of it over this share of the run,
_LEVEL_SHARE = 1 / 8
# or exactly on it for this share.
_EXACTLY_LEVEL_SHARE = 1 / 100


class Peaks:
    """Heights alone, as the coarse solution needs."""

    def __init__(self, build: Builder, size: int) -> None:
        self._build = build
        self.heights = build.variables("peak", [-INF] * size)

    def visit(self, times: Sequence[Expr], values: Sequence[Expr]) -> None:
        self.heights.set(list(map(maximum, self.heights.get(), values)))

    def cross(
        self, time: Expr, step: Expr, ends: Sequence[Sequence[Expr]], rises: Sequence[Sequence[Expr]]
    ) -> None:
        """Takes in one step, given values and slopes times the step at both of its ends."""
        turns = [(first > 0) & (last < 0) for first, last in zip(*rises, strict=True)]
        with self._build.when(any_of(turns)):
            summits = list(map(_summit, *ends, *rises))
            found = [turn & (share >= 0) for turn, (share, _) in zip(turns, summits, strict=True)]
            self.visit(
                [time + share * step for share, _ in summits],
                [where(inside, height, -INF) for inside, (_, height) in zip(found, summits, strict=True)],
            )
        self.visit([time + step] * len(turns), ends[1])


class TimedPeaks(Peaks):
    def __init__(self, build: Builder, size: int) -> None:
        super().__init__(build, size)
        # The peak's time; the value and time at which it last rose by more than the tolerance; the
        # last time within the tolerance of it; and the time spent exactly on it.
        self._histories = [build.variables("history", [0, -INF, 0, 0, 0]) for _ in range(size)]

    def visit(self, times: Sequence[Expr], values: Sequence[Expr]) -> None:
        for history, height, now, value in zip(
            self._histories, self.heights.get(), times, values, strict=True
        ):
            time, anchor, since, until, level = history.get()
            band = TOLERANCE * abs(value)
            risen = value - band > anchor
            history.set(
                [
                    where(value > height, now, time),
                    where(risen, value, anchor),
                    where(risen, now, since),
                    where(value + band >= height, now, until),
                    where(risen, 0, where(equal(value, height), level + (now - until), level)),
                ]
            )
        super().visit(times, values)

    def times(self) -> list[Expr]:
        times = []
        for history, height in zip(self._histories, self.heights.get(), strict=True):
            time, _, since, until, level = history.get()
            distinct = (until - since <= _LEVEL_SHARE * END) & (level <= _EXACTLY_LEVEL_SHARE * END)
            times.append(where(distinct & equal(height, height), time, NAN))
        return times


def _summit(start: Expr, stop: Expr, first: Expr, last: Expr) -> tuple[Expr, Expr]:
    """The share of the step at which Hermite's cubic is highest, and its height there."""
    size = first - last  # scaling keeps the squares below within range
    rise, b, end = (stop - start) / size, first / size, last / size
    c, d = 3 * rise - 2 * b - end, b + end - 2 * rise
    root = sqrt(larger(c * c - 3 * d * b, 0))
    share = smaller(1, where(c < 0, b / (root - c), -(c + root) / (3 * d)))
    return share, start + size * share * (b + share * (c + share * d))
