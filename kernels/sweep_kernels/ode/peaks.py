"""The maximum of each quantity over the run, and when it is reached."""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.ode.levels import bracket, crosses, turning_point
from sweep_kernels.ode.problem import END, TOLERANCE, Level, Problem
from sweep_kernels.ode.span import Moment, Span, summit
from sweep_kernels.symbolic.expr import INF, NAN, Expr, where
from sweep_kernels.symbolic.functions import any_of, equal, maximum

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

    def cross(self, problem: Problem, span: Span) -> None:
        """Takes in one step."""
        ends, rises = span.along(problem, problem.quantities)
        turns = [(first > 0) & (last < 0) for first, last in zip(*rises, strict=True)]
        with self._build.when(any_of(turns)):
            summits = list(map(summit, *ends, *rises))
            found = [turn & (share >= 0) for turn, (share, _) in zip(turns, summits, strict=True)]
            self.visit(
                [span.time + share * span.length for share, _ in summits],
                [where(inside, height, -INF) for inside, (_, height) in zip(found, summits, strict=True)],
            )
        for level in problem.levels(problem.observed):
            self._meet(problem, level, span)
        self.visit([span.stop[0]] * len(turns), ends[1])

    def _meet(self, problem: Problem, level: Level, span: Span) -> None:
        """An observed expression may be highest at a level, or differ only while the states are past it."""
        turns, share = turning_point(problem, level, span)
        with self._build.when(turns | crosses(problem, [level], span.start, span.stop)):
            turn = self._build.keep("turn", [where(turns, share, 1)])[0]
            with self._build.repeat(2) as half:
                start, stop = where(half < 1, 0, turn), where(half < 1, turn, 1)
                with self._build.when(crosses(problem, [level], span.at(start), span.at(stop))):
                    for side in bracket(self._build, problem, level, span, start, stop):
                        self._visit_level(problem, level, span.at(side))
                self._visit_level(problem, level, span.at(stop))

    def _visit_level(self, problem: Problem, level: Level, moment: Moment) -> None:
        values = [
            problem.at([quantity], *moment)[0] if level in problem.levels([quantity]) else -INF
            for quantity in problem.quantities
        ]
        self.visit([moment[0]] * len(values), values)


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
