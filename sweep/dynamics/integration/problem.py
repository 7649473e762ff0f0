"""States a model as an initial value problem for the kernels."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from sweep.model.array_model import ArrayEvent, array_model
from sweep.model.system import TIME, System
from sweep_kernels.arrays.closing import ClosedSystem
from sweep_kernels.ode.problem import Jump, Problem
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol, walk
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import source_of

# Up to these sizes, written-out rates in registers are faster than loops, and compile in a few seconds.
_MOST_STATES, _MOST_INDEXED_STATES = 64, 24
_MOST_NODES, _MOST_INDEXED_NUMBERS = 3000, 400


def problem_of(system: System, varied: Collection[str] = (), *, in_memory: bool | None = None) -> Problem:
    """The problem, in which a parameter that events change is a state with no rate, after the model's own.

    In memory, the elements of arrays are fixed at their present values unless they are `varied`.
    """
    if _is_large(system) if in_memory is None else in_memory:
        return _in_memory(system, varied)
    return _in_registers(system)


def _is_large(system: System) -> bool:
    if len(system.states) > (_MOST_INDEXED_STATES if system.is_indexed else _MOST_STATES):
        return True
    if system.is_indexed and system.indexed.size(system.indexed.shapes) > _MOST_INDEXED_NUMBERS:
        return True
    return len(walk(system.expand([*system.equations.values(), *system.observed.values()]))) > _MOST_NODES


def _in_memory(system: System, varied: Collection[str]) -> Problem:
    model = array_model(system, varied)
    closed = ClosedSystem(model.system)

    def jump(event: ArrayEvent) -> Jump:
        timing = event.timing
        assert timing.at is not None
        every, until = (
            None if time is None else closed.values([time])[0] for time in (timing.every, timing.until)
        )
        changes = tuple((source_of(target), closed.array(target, value)) for target, value in event.changes)
        return Jump(closed.values([timing.at])[0], changes, every, until, timing.late)

    return Problem(
        time=TIME,
        states=model.system.states,
        rates=closed.rates(),
        initial=closed.values(model.system.initial),
        observed=closed.values(model.observed.values()),
        signed=frozenset(model.signed.tolist()),
        jumps=tuple(map(jump, model.events)),
        in_memory=True,
        data=tuple(model.system.data.items()),
    )


def _in_registers(system: System) -> Problem:
    changed = [name for name in system.parameters if any(name in event.changes for event in system.events)]
    held = {symbol(name): symbol(f"{name}(t)") for name in changed}
    # Parameters derived from a changed one follow it, unless events set them as well.
    running = system.with_values(dict.fromkeys(changed, 0.0))

    def during(expressions: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(substitute(running.expand(expressions), held))

    def at_start(expression: Expr) -> Expr:
        return system.expand([expression])[0]

    jumps, size = [], len(system.states)
    for event in system.events:
        assert event.at is not None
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
        signed=frozenset([*map(system.states.index, system.signed), *range(size, size + len(held))]),
        jumps=tuple(jumps),
    )
