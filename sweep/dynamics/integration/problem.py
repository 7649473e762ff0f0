"""Lowers a model to an initial value problem for the kernels.

Every model takes one path. `array_model` turns the parameters that events change into states. Its
expressions are then put in one of two forms: written out element by element, for a state in registers, or as
whole arrays, for a state in memory. Last come the states that keep integrals, outcomes and the likelihood.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sweep.data.observations import ObservedSeries
from sweep.dynamics.integration.likelihood import add_likelihood, density_graphs
from sweep.model.array_model import RUNNING, ArrayEvent, ArrayModel, array_model
from sweep.model.array_values import IS_NUMBER, NUMBERS, in_order_of_use
from sweep.model.parts import AT_START, Event, Outcome
from sweep.model.system import TIME, System
from sweep.text.shapes import Shape
from sweep_kernels.arrays import ClosedSystem, Definition, ElementWriter, Transfer, evaluate_indexed
from sweep_kernels.simulation import STRATUM, Jump, Measuring, Problem, Trigger
from sweep_kernels.symbolic import (
    ZERO,
    Expr,
    apply,
    const,
    element,
    equal,
    floor,
    index,
    length_of,
    name_of,
    shape_of,
    source_of,
    subscripts_of,
    substitute,
    sum_over,
    symbol,
    tabulate,
    walk,
    where,
)

# Up to these sizes, written-out rates in registers are faster than loops, and compile in a few seconds.
_MOST_STATES, _MOST_INDEXED_STATES = 64, 24
_MOST_NODES, _MOST_INDEXED_NUMBERS = 3000, 400
# In registers the code that locates a crossing grows as the square of the conditions. In memory it loops.
_MOST_CONDITIONS = 12

_TRIGGER_FLAGS = ("once", "at_start", "persistent", "values_from_trigger", "late")

_Change = tuple[Expr, Expr]  # a state and its new value


class _LoweredEvent(NamedTuple):
    timing: Event
    changes: tuple[_Change, ...]
    sets: tuple[tuple[int, ...], ...] | None = None  # as in `Trigger`


class Extras(NamedTuple):
    """What a problem is to give besides the model's states."""

    observed: bool = True  # the model's observed expressions
    times: Sequence[float] = ()  # the recorded times: an observed incidence runs from one to the next
    outcomes: bool = False  # the model's outcomes
    data: Sequence[ObservedSeries] = ()  # their log-likelihood becomes the last outcome


def problem_of(
    system: System,
    varied: Collection[str] = (),
    *,
    in_memory: bool | None = None,
    extras: Extras | None = None,
) -> Problem:
    """The problem. After the model's own states come the parameters that events change, and then measures.

    Args:
        system: The model, as the study runs it.
        varied: The names whose values differ between points. In memory, all others are fixed as they are now.
        in_memory: Whether the state lies in memory, not in registers. By default the model's size decides.
        extras: What to give besides the states. By default, the observed expressions.
    """
    extras = extras or Extras()
    if in_memory is None:
        problem = problem_of(system, varied, in_memory=_outgrows_registers(system), extras=extras)
        if problem.in_memory or max(len(problem.conditions), len(problem.watched)) <= _MOST_CONDITIONS:
            return problem
        in_memory = True
    graphs = density_graphs(extras.data)
    system = _with_outcomes(system, graphs, keeps_own=extras.outcomes)
    model = array_model(system, varied)
    form = _WholeArrays(system, model, varied) if in_memory else _WrittenOut(system, model)
    measuring = Measuring(_with_events(form, model.events))
    measuring.observe(form.values(model.observed.values()) if extras.observed else (), extras.times)
    outcomes = form.values(source_of(one.target) for one in model.outcomes.values())
    own = len(outcomes) - len(graphs)
    measuring.add_outcomes(outcomes[:own])
    if graphs:
        add_likelihood(measuring, extras.data, outcomes[own:])
    return measuring.problem


def _with_outcomes(system: System, graphs: Sequence[Expr], *, keeps_own: bool) -> System:
    """The system with `graphs` as its last outcomes, so that they are lowered as outcomes are.

    The model's own outcomes are dropped unless `keeps_own`.
    """
    own = system.indexed.outcomes
    if not graphs and (keeps_own or not own):
        return system
    named = {f"(data {number})": apply("final", graph) for number, graph in enumerate(graphs)}
    more = {name: Outcome(Shape(name), formula) for name, formula in named.items()}
    return system.holding(
        dataclasses.replace(system.indexed, outcomes={**(own if keeps_own else {}), **more})
    )


def _outgrows_registers(system: System) -> bool:
    if len(system.states) > (_MOST_INDEXED_STATES if system.is_indexed else _MOST_STATES):
        return True
    if system.is_indexed and system.indexed.size(system.indexed.shapes) > _MOST_INDEXED_NUMBERS:
        return True
    return len(walk(system.expand([*system.equations.values(), *system.observed.values()]))) > _MOST_NODES


def _with_events(form: _WholeArrays | _WrittenOut, events: Sequence[ArrayEvent]) -> Problem:
    """The problem in one form, with a jump for each timed event and a trigger for each other."""
    jumps, triggers = [], []
    for event, changes, sets in (lowered for one in events for lowered in form.events(one)):
        if event.at is not None:
            jumps.append(Jump(event.at, changes, event.every, event.until, event.late))
        elif event.when is not None:
            flags = {name: getattr(event, name) for name in _TRIGGER_FLAGS}
            triggers.append(Trigger(event.when, changes, event.after, event.priority, sets=sets, **flags))
    return dataclasses.replace(form.problem(), jumps=tuple(jumps), triggers=tuple(triggers))


def _definitions(model: ArrayModel) -> tuple[Definition, ...]:
    """Every definition, each after those that it reads."""
    return (*model.system.definitions, *model.integrals, *in_order_of_use(model.outcomes.values()))


class _WholeArrays:
    """A model's expressions for a state in memory: each array stays one node."""

    def __init__(self, system: System, model: ArrayModel, varied: Collection[str]) -> None:
        self._model, self._flows = model, model.system.transfers[: len(system.indexed.flows)]
        free = set(map(system.input_name, varied))
        # An input that is NaN is solved for later, by from_R0.
        fixed = {name: x for name, x in model.inputs.items() if name not in free and not math.isnan(x)}
        self._closed = ClosedSystem(dataclasses.replace(model.system, definitions=_definitions(model)), fixed)

    def values(self, expressions: Iterable[Expr]) -> tuple[Expr, ...]:
        """The expressions in the problem's terms."""
        return self._closed.values(expressions)

    def events(self, event: ArrayEvent) -> list[_LoweredEvent]:
        """The event in the problem's terms. One with indices stays one, whose times are arrays."""
        strata = event.timing.indices
        timing = event.timing.mapped(lambda one: tabulate(self.values([one])[0], *strata))
        changes = tuple(
            (source_of(target), self._closed.array(target, _in_stratum(new, strata)))
            for target, new in event.changes
        )
        return [_LoweredEvent(timing, changes, _elements_set(event) if timing.values_from_trigger else None)]

    def problem(self) -> Problem:
        """The states, rates and flows, without the events."""
        rates = self.values(flow.rate for flow in self._flows)
        return Problem(
            time=TIME,
            states=self._model.system.states,
            rates=self._closed.rates(),
            initial=self.values(self._model.system.initial),
            signed=frozenset(self._model.signed.tolist()),
            in_memory=True,
            data=self._closed.data,
            flows=tuple(
                Transfer(x.source, x.target, rate) for x, rate in zip(self._flows, rates, strict=True)
            ),
        )


def _in_stratum(value: Expr, strata: Sequence[Expr]) -> Expr:
    """The value at those positions of an event's indices whose flat position is `STRATUM`."""
    for number, axis in enumerate(strata):
        stride = math.prod(map(length_of, strata[number + 1 :]))
        position = floor((STRATUM + 0.5) / stride) if stride > 1 else STRATUM
        position = apply("mod", position, length_of(axis)) if number else position
        in_subscripts = (
            part for node in walk([value]) if node.op in ("element", "sum") for part in node.args[1:]
        )
        if axis in walk(in_subscripts):  # a subscript must be an index, so a sum picks out the one term
            value = sum_over(where(equal(axis, position), value, 0), axis)
        else:
            (value,) = substitute([value], {axis: position})
    return value


def _elements_set(event: ArrayEvent) -> tuple[tuple[int, ...], ...]:
    """For each stratum, the elements that the event sets, counted through its changes."""
    strata = event.timing.indices
    masks = [
        evaluate_indexed(applies, {}, [*strata, *subscripts_of(target)]).reshape(
            math.prod(map(length_of, strata)), -1
        )
        for (target, _), applies in zip(event.changes, event.applies, strict=True)
    ]
    return tuple(tuple(np.flatnonzero(np.concatenate(rows)).tolist()) for rows in zip(*masks, strict=True))


class _WrittenOut:
    """A model's expressions for a state in registers: an array becomes its elements, in C order.

    Of an array of parameters, only the elements that some event sets become states.
    """

    def __init__(self, system: System, model: ArrayModel) -> None:
        self._system, self._model = system, model
        is_set = {name for event in system.events for name in event.changes}
        self._held = {name: symbol(name + RUNNING) for name in system.parameters if name in is_set}
        self._states = dict.fromkeys([*map(symbol, system.states), *self._held.values()])
        self._scalars: dict[Expr, Expr] = {}
        arrays = []
        for one in _definitions(model):
            # Values at the start stay symbols, for `System.expand`: it knows which elements are inputs.
            if name_of(source_of(one.target)).removesuffix(AT_START) not in system.indexed.values:
                (value,) = substitute([one.value], self._scalars)
                if subscripts_of(one.target):
                    arrays.append(Definition(one.target, value))
                else:
                    self._scalars[one.target] = value
        self._writer = ElementWriter(self._element, arrays)

    def _element(self, source: Expr, positions: tuple[int, ...]) -> Expr:
        """The symbol or number for one element of a state, a parameter or an initial state."""
        name, shapes = name_of(source), self._system.indexed.shapes
        if name.endswith(IS_NUMBER):
            return const(self._model.system.data[source].values[positions])
        if source in self._model.system.states or name.endswith(NUMBERS):
            own = shapes[name.rpartition("(")[0] or name].name_at(positions)
            return symbol(own) if name.endswith(NUMBERS) else self._held.get(own, symbol(own))
        return self._system.written_out(element(source, *positions))

    def _written(
        self,
        expressions: Iterable[Expr],
        indices: Sequence[Expr] = (),
        fixed: Mapping[Expr, int] | None = None,
    ) -> list[Expr]:
        """Each expression at every position of the indices, with any others at their `fixed` positions."""
        grid = itertools.product(*(range(length_of(axis)) for axis in indices))
        bindings = [{**(fixed or {}), **dict(zip(indices, positions, strict=True))} for positions in grid]
        roots = substitute(expressions, self._scalars)
        if self._system.indexed.dimensions:
            roots = [self._writer.write(root, binding) for binding in bindings for root in roots]
        return self._system.expand(roots)

    def values(self, expressions: Iterable[Expr]) -> tuple[Expr, ...]:
        """The expressions in the problem's terms, each array as its elements."""
        values: list[Expr] = []
        for one in expressions:
            axes = [index(f"(axis {i})", n) for i, n in enumerate(shape_of(one) if one.op == "array" else ())]
            values += self._written([element(one, *axes) if axes else one], axes)
        return tuple(values)

    def events(self, event: ArrayEvent) -> Iterator[_LoweredEvent]:
        """The event of each stratum, in the problem's terms."""
        strata = event.timing.indices
        for positions in itertools.product(*(range(length_of(axis)) for axis in strata)):
            stratum, changes = dict(zip(strata, positions, strict=True)), []
            for target, new in event.changes:
                indices = subscripts_of(target)
                pairs = zip(
                    self._written([target], indices), self._written([new], indices, stratum), strict=True
                )
                changes += [
                    (x, value) for x, value in pairs if x in self._states and not (indices and value is x)
                ]
            timing = event.timing.mapped(lambda one: self._written([one], (), stratum)[0])  # noqa: B023
            yield _LoweredEvent(timing, tuple(changes))

    def problem(self) -> Problem:
        """The states, rates and flows, without the events."""
        system, size = self._system, len(self._system.states)
        rates = dict.fromkeys(self._states, ZERO)
        flows = []
        for number, transfer in enumerate(self._model.system.transfers):
            for one in self._elements_of(transfer):
                if one.source is not None:
                    rates[one.source] -= one.rate
                if one.target is not None:
                    rates[one.target] += one.rate
                if number < len(system.indexed.flows):
                    flows.append(one)
        return Problem(
            time=TIME,
            states=tuple(rates),
            rates=tuple(rates.values()),
            initial=tuple(system.expand([*system.start(), *map(symbol, self._held)])),
            signed=frozenset([*map(system.states.index, system.signed), *range(size, len(rates))]),
            flows=tuple(flows),
        )

    def _elements_of(self, transfer: Transfer) -> Iterator[Transfer]:
        """The transfers between single states. An element beyond its array is written as 0."""
        ends = [end for end in (transfer.source, transfer.target) if end is not None]
        indices = [node for node in walk(ends) if node.op == "index"]
        sources, targets, rates = (
            itertools.repeat(None) if part is None else self._written([part], indices)
            for part in (transfer.source, transfer.target, transfer.rate)
        )
        for source, target, rate in zip(sources, targets, rates, strict=False):
            if ZERO not in (source, target) and source is not target and rate is not None:
                yield Transfer(source, target, rate)
