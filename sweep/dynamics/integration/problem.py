"""States a model as an initial value problem for the kernels."""

from __future__ import annotations

from collections.abc import Iterable

from sweep.model.system import TIME, System
from sweep_kernels.ode.problem import Jump, Problem
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol
from sweep_kernels.symbolic.graph import substitute


def problem_of(system: System) -> Problem:
    """A parameter that events change becomes a state with no rate, after the model's own states."""
    changed = [name for name in system.parameters if any(name in event.changes for event in system.events)]
    held = {symbol(name): symbol(f"{name}(t)") for name in changed}
    # Parameters derived from a changed one follow it, unless events set them as well.
    running = system.with_values(dict.fromkeys(changed, 0.0))

    def during(expressions: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(substitute(running.expand(expressions), held))

    def at_start(expression: Expr) -> Expr:
        return system.expand([expression])[0]

    jumps = []
    for event in system.events:
        targets = substitute(map(symbol, event.changes), held)
        changes = tuple(zip(targets, during(event.changes.values()), strict=True))
        every, until = (None if time is None else at_start(time) for time in (event.every, event.until))
        jumps.append(Jump(at_start(event.at), changes, every, until, event.late))
    return Problem(
        time=TIME,
        states=(*map(symbol, system.states), *held.values()),
        rates=during(system.equations[state] for state in system.states) + (ZERO,) * len(held),
        initial=tuple(system.expand([*system.start(), *held])),
        observed=during(system.observed.values()),
        signed=frozenset([*map(symbol, system.signed), *held.values()]),
        jumps=tuple(jumps),
    )
