"""A burn-in and the run after it as one problem, which the adjoint can differentiate."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from sweep.dynamics.integration.steady import elementwise
from sweep_kernels.simulation import Problem
from sweep_kernels.symbolic import ZERO, Expr, substitute, table, where


def after_burn_in(problem: Problem, length: float, own: Sequence[Expr]) -> Problem:
    """The problem after a burn-in of this length, on a clock that starts with the burn-in.

    The states in `own` are the model's. The others keep measures, which wait for the burn-in to end.
    """
    has_begun = problem.time >= length

    def shifted(node: Expr) -> Expr:
        return substitute([node], {problem.time: problem.time - length})[0]

    def later(time: Expr | None) -> Any:
        return None if time is None else elementwise(lambda x: x + length, time)

    def changed(change: Callable[[Expr], Expr], node: Expr | None) -> Any:
        return None if node is None else change(node)

    def rate_of(state: Expr, rate: Expr) -> Expr:
        if state not in own:
            return elementwise(lambda x: where(has_begun, x, ZERO), shifted(rate))
        return shifted(rate)

    jumps = tuple(
        dataclasses.replace(
            one,
            at=later(one.at),
            until=later(one.until),
            times=changed(lambda times: table(time + length for time in times.value), one.times),
            changes=tuple((state, shifted(value)) for state, value in one.changes),
        )
        for one in problem.jumps
    )
    triggers = tuple(
        dataclasses.replace(
            one,
            condition=elementwise(
                lambda x, one=one: where(has_begun, x, not one.at_start),  # type: ignore[misc]
                shifted(one.condition),
            ),
            delay=changed(shifted, one.delay),
            priority=changed(shifted, one.priority),
            changes=tuple((state, shifted(value)) for state, value in one.changes),
        )
        for one in problem.triggers
    )
    return dataclasses.replace(
        problem.replace([*map(rate_of, problem.states, problem.rates)], [*map(shifted, problem.observed)]),
        jumps=jumps,
        triggers=triggers,
        latches=tuple(dataclasses.replace(x, condition=shifted(x.condition)) for x in problem.latches),
    )
