"""Keeps count of which jumps have happened, in each lane."""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.codegen.builder import Builder, Variables
from sweep_kernels.ode.problem import Jump, Problem
from sweep_kernels.ode.switches import resolution
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import all_of, ceil, equal, larger, smaller


class Schedule:
    def __init__(self, build: Builder, problem: Problem) -> None:
        self._build = build
        self._problem = problem
        self._passed = [build.variable("passed", _before_start(jump)) for jump in problem.jumps]

    def is_sound(self) -> Expr:
        """False where a time is NaN or a period is not positive."""
        times = [time for jump in self._problem.jumps for time in (jump.at, jump.until) if time is not None]
        periods = [jump.every for jump in self._problem.jumps if jump.every is not None]
        return all_of([*(equal(time, time) for time in times), *(period > 0 for period in periods)])

    def next_time(self, latest: Expr) -> Expr:
        for jump, passed in zip(self._problem.jumps, self._passed, strict=True):
            latest = smaller(_due(jump, passed.get()), latest)
        return latest

    def apply_due(self, time: Expr, solutions: Sequence[Variables], *, late: bool) -> None:
        """Jumps that fall together happen in their order, each seeing what the last one did."""
        problem = self._problem
        for jump, passed in zip(problem.jumps, self._passed, strict=True):
            if jump.late != late:
                continue
            with self._build.when(_due(jump, passed.get()) <= time + resolution(time)):
                changed = [dict(jump.changes).get(state, state) for state in problem.states]
                for solution in solutions:
                    solution.set(problem.at(changed, time, solution.get()))
                passed.set(passed.get() + 1)


def _before_start(jump: Jump) -> Expr:
    if jump.every is None:
        return jump.at < 0
    return larger(ceil(-jump.at / jump.every - 1e-12), ZERO)


def _due(jump: Jump, passed: Expr) -> Expr:
    time = jump.at + where(passed > 0, passed * (INF if jump.every is None else jump.every), 0)
    return time if jump.until is None else where(time <= jump.until + resolution(time), time, INF)
