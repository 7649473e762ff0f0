"""States a model as an initial value problem for the kernels."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from sweep.data.series import ObservedSeries
from sweep.dynamics.integration.likelihood import add_likelihood, graphs_of
from sweep.model.array_model import array_model
from sweep.model.array_values import in_order_of_use
from sweep.model.parts import INTEGRALS, MEASURES, Event, Outcome
from sweep.model.system import TIME, System
from sweep.text.shapes import Shape
from sweep_kernels.arrays import ClosedSystem
from sweep_kernels.simulation import Jump, Measuring, Problem, Trigger
from sweep_kernels.symbolic import ZERO, Expr, apply, source_of, substitute, symbol, walk

# Up to these sizes, written-out rates in registers are faster than loops, and compile in a few seconds.
_MOST_STATES, _MOST_INDEXED_STATES = 64, 24
_MOST_NODES, _MOST_INDEXED_NUMBERS = 3000, 400

_TRIGGER_FLAGS = ("once", "at_start", "persistent", "values_from_trigger", "late")

_Changes = tuple[tuple[Expr, Expr], ...]


class Wishes(NamedTuple):
    """What a problem is to give besides the model's states."""

    observed: bool = True
    times: Sequence[float] = ()  # from which an observed incidence runs
    outcomes: bool = False
    data: Sequence[ObservedSeries] = ()  # their log-likelihood is the last outcome


class _Stated(NamedTuple):
    """The model's equations and events, and in their terms the other graphs."""

    problem: Problem
    observed: Sequence[Expr]
    outcomes: Sequence[Expr]


def problem_of(
    system: System,
    varied: Collection[str] = (),
    *,
    in_memory: bool | None = None,
    wishes: Wishes | None = None,
) -> Problem:
    """The problem. After the model's own states come the parameters that events change, and then measures.

    In memory, parameters and initial states are fixed at their present values unless they are `varied`.
    """
    wishes = wishes or Wishes()
    if in_memory is None:
        in_memory = _is_large(system)
    graphs = graphs_of(wishes.data)
    system = _with_outcomes(system, graphs, keeps_own=wishes.outcomes)
    problem, observed, outcomes = _in_memory(system, varied) if in_memory else _in_registers(system)
    measuring, own = Measuring(problem), len(outcomes) - len(graphs)
    measuring.observe(observed if wishes.observed else (), wishes.times)
    measuring.add_outcomes(outcomes[:own])
    if graphs:
        add_likelihood(measuring, wishes.data, outcomes[own:])
    return measuring.problem


def _with_outcomes(system: System, graphs: Sequence[Expr], *, keeps_own: bool) -> System:
    """The system with the graphs as its last outcomes, which is how they come into the problem's terms."""
    own = system.indexed.outcomes
    if not graphs and (keeps_own or not own):
        return system
    named = {f"(data {number})": apply("final", graph) for number, graph in enumerate(graphs)}
    more = {name: Outcome(Shape(name), formula) for name, formula in named.items()}
    return system.holding(
        dataclasses.replace(system.indexed, outcomes={**(own if keeps_own else {}), **more})
    )


def _is_large(system: System) -> bool:
    if len(system.states) > (_MOST_INDEXED_STATES if system.is_indexed else _MOST_STATES):
        return True
    if system.is_indexed and system.indexed.size(system.indexed.shapes) > _MOST_INDEXED_NUMBERS:
        return True
    return len(walk(system.expand([*system.equations.values(), *system.observed.values()]))) > _MOST_NODES


def _in_memory(system: System, varied: Collection[str]) -> _Stated:
    model = array_model(system, varied)
    definitions = (*model.system.definitions, *model.integrals, *in_order_of_use(model.outcomes.values()))
    free = set(map(system.input_name, varied))
    # An input that is NaN is solved for later.
    fixed = {name: x for name, x in model.inputs.items() if name not in free and not math.isnan(x)}
    closed = ClosedSystem(dataclasses.replace(model.system, definitions=definitions), fixed)

    def value(expression: Expr) -> Expr:
        return closed.values([expression])[0]

    events = [
        (one.timing.mapped(value), tuple((source_of(x), closed.array(x, new)) for x, new in one.changes))
        for one in model.events
    ]
    problem = Problem(
        time=TIME,
        states=model.system.states,
        rates=closed.rates(),
        initial=closed.values(model.system.initial),
        signed=frozenset(model.signed.tolist()),
        in_memory=True,
        data=closed.data,
    )
    outcomes = closed.values(source_of(one.target) for one in model.outcomes.values())
    return _Stated(_with_events(problem, events), closed.values(model.observed.values()), outcomes)


def _in_registers(system: System) -> _Stated:
    changed = [name for name in system.parameters if any(name in event.changes for event in system.events)]
    held = {symbol(name): symbol(f"{name}(t)") for name in changed}
    # Parameters derived from a changed one follow it, unless events set them as well.
    running = system.with_values(dict.fromkeys(changed, 0.0))

    def during(expressions: Iterable[Expr]) -> tuple[Expr, ...]:
        return tuple(substitute(running.expand(expressions), held))

    def timing(event: Event) -> Event:
        times = {key: system.expand([time])[0] for key, time in event.schedule.items()}
        return dataclasses.replace(event.mapped(lambda one: during([one])[0]), **times)  # type: ignore[arg-type]

    def changes(new: Mapping[str, Expr]) -> _Changes:
        return tuple(zip(substitute(map(symbol, new), held), during(new.values()), strict=True))

    size = len(system.states)
    problem = Problem(
        time=TIME,
        states=(*map(symbol, system.states), *held.values()),
        rates=during(system.equations[state] for state in system.states) + (ZERO,) * len(held),
        initial=tuple(system.expand([*system.start(), *held])),
        signed=frozenset([*map(system.states.index, system.signed), *range(size, size + len(held))]),
    )
    events = [(timing(event), changes(event.changes)) for event in system.events]
    outcomes = system.expand(_inside_measures(list(system.outcomes.values()), during))
    return _Stated(_with_events(problem, events), during(system.observed.values()), outcomes)


def _inside_measures(outcomes: list[Expr], during: Callable[[list[Expr]], Sequence[Expr]]) -> list[Expr]:
    """The outcomes with `during` applied to what they measure. Elsewhere a parameter is as at the start."""
    measures = [node for node in walk(outcomes) if node.op in (*MEASURES, *INTEGRALS)]
    inner = during([node.args[0] for node in measures])
    return substitute(
        outcomes, {node: apply(node.op, x, *node.args[1:]) for node, x in zip(measures, inner, strict=True)}
    )


def _with_events(problem: Problem, events: Sequence[tuple[Event, _Changes]]) -> Problem:
    jumps, triggers = [], []
    for event, changes in events:
        if event.at is not None:
            jumps.append(Jump(event.at, changes, event.every, event.until, event.late))
        elif event.when is not None:
            flags = {name: getattr(event, name) for name in _TRIGGER_FLAGS}
            triggers.append(Trigger(event.when, changes, event.after, event.priority, **flags))
    return dataclasses.replace(problem, jumps=tuple(jumps), triggers=tuple(triggers))
