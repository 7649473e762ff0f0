"""A model over arrays, in the form that kernels with loops read."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.model.array_values import NUMBERS, constants_of, in_order_of_use
from sweep.model.indexed import Elements, IndexedSystem, sources_in
from sweep.model.parts import AT_START, IN_SCENARIO, INTEGRALS, MEASURES, OF_START, OUTCOME, TIME, Event
from sweep.model.pieces import ArrayValue
from sweep.model.system import System
from sweep_kernels.arrays import ArraySystem, Definition, Transfer
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    apply,
    element,
    name_of,
    source_of,
    subscripts_of,
    substitute,
    sum_over,
    walk,
    where,
)

# After the name of a parameter that changes in a run. The bare name is its value at the start.
RUNNING = "(t)"
_HELD = "(held)"


@dataclass(frozen=True)
class ArrayEvent:
    """An event, with each change as a state's symbol or general element, and its new value."""

    timing: Event  # with no changes of its own
    changes: tuple[tuple[Expr, Expr], ...]
    applies: tuple[Expr, ...]  # for each change, the condition on indices under which it sets an element


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """A model's arrays, with what a run needs to know of them.

    A parameter that events set is a state with no transfers, after the model's own `size` states.
    """

    system: ArraySystem
    size: int
    inputs: Mapping[str, float]  # the present value of each input symbol
    numbers: Mapping[str, Expr]  # for each array of parameters, the data that holds its plain numbers
    observed: Mapping[str, Expr]  # by declared name, the array or symbol that holds it
    integrals: tuple[Definition, ...]  # those that need `total` or `incidence`; they follow the system's own
    outcomes: Mapping[str, Definition]  # one may read another's array: see `in_order_of_use`
    events: tuple[ArrayEvent, ...]
    signed: NDArray[np.intp]  # flat positions, the states that are parameters among them
    infected: NDArray[np.intp]
    new_infections: tuple[Transfer, ...] | None  # with no source
    disease_free: tuple[Definition, ...] | None  # for each of the model's own states
    from_R0: Mapping[str, Expr]


def array_model(system: System, varied: Iterable[str] = ()) -> ArrayModel:
    """The arrays of any system, indexed or not. Each varied element is an input, under its `input_name`."""
    model = system.indexed
    inputs, data, at_start = constants_of(model, varied)
    run = _ChangingParameters(model, at_start)
    shapes = [model.shape(state) for state in model.states]
    transfers = [*model.flows, *_as_transfers(model, model.equations)]
    definitions, integrals = _apart_from_integrals(in_order_of_use([*at_start, *run.definitions()]))
    arrays = ArraySystem(
        time=TIME,
        states=(*(shape.source() for shape in shapes), *run.held.values()),
        initial=(*map(model.effective, model.states), *run.held),
        transfers=run.transfers(transfers),
        definitions=definitions,
        data=data,
    )
    size = model.size(model.states)
    free = model.disease_free
    return ArrayModel(
        system=arrays,
        size=size,
        inputs=inputs,
        numbers={
            name: source
            for name in model.parameters
            for source in map(model.shape(name).source, ("", NUMBERS))
            if source in data
        },
        observed={
            name: run.renamed(model.effective(name) if name in model.values else model.shape(name).source())
            for name in model.observed
        },
        integrals=integrals,
        outcomes={
            name: Definition(one.shape.general(OUTCOME), run.measured(one.formula))
            for name, one in model.outcomes.items()
        },
        events=tuple(map(run.event, model.events)),
        signed=np.concatenate([_flat(model, model.signed, arrays), np.arange(size, arrays.size)]),
        infected=_flat(model, model.infected, arrays),
        new_infections=None
        if model.new_infections is None
        else run.transfers(_as_transfers(model, model.new_infections)),
        disease_free=tuple(Definition(shape.general(), free[shape.name]) for shape in shapes)
        if free
        else None,
        from_R0=model.from_R0,
    )


def _apart_from_integrals(
    definitions: Iterable[Definition],
) -> tuple[tuple[Definition, ...], tuple[Definition, ...]]:
    """The definitions that a state alone gives, and those that need an integral over the run."""
    plain, needing = [], {}
    for definition in definitions:
        if any(node.op in INTEGRALS or node in needing for node in walk([definition.value])):
            needing[source_of(definition.target)] = definition
        else:
            plain.append(definition)
    return tuple(plain), tuple(needing.values())


def _as_transfers(model: IndexedSystem, rates: Mapping[str, Expr]) -> list[Transfer]:
    return [Transfer(None, model.shape(state).general(), rate) for state, rate in rates.items()]


def _flat(model: IndexedSystem, elements: Elements, arrays: ArraySystem) -> NDArray[np.intp]:
    parts = [
        arrays.offsets[model.shape(name).source()] + np.flatnonzero(mask) for name, mask in elements.items()
    ]
    return np.concatenate([np.empty(0, np.intp), *parts])


class _ChangingParameters:
    """What changes during a run: the parameters that events set, and those that are derived from them."""

    def __init__(self, model: IndexedSystem, at_start: list[Definition]) -> None:
        self.model = model
        self.held: dict[Expr, Expr] = {}  # from a parameter to its state
        self.running: dict[Expr, Expr] = {}
        self._at_start = {name_of(source_of(definition.target)) for definition in at_start}
        self._following: list[Definition] = []
        set_where = {name: self._set_where(name) for name in model.parameters} if model.events else {}
        # Derived arrays of which events set some elements, while the others keep their formula.
        partly: dict[Expr, tuple[Expr, Expr]] = {}
        for name, condition in set_where.items():
            if condition is not ZERO:
                shape, value = model.shape(name), model.values[name]
                self.running[shape.source()] = shape.source(RUNNING)
                is_partial = (
                    condition is not ONE and isinstance(value, ArrayValue) and value.formula is not None
                )
                self.held[shape.source()] = shape.source(_HELD if is_partial else RUNNING)
                partly |= {shape.source(): (condition, shape.general(_HELD))} if is_partial else {}
        for definition in in_order_of_use(at_start) if self.held else ():
            source, value = source_of(definition.target), definition.value
            if source in partly:
                condition, held = partly[source]
                self._following.append(Definition(definition.target, where(condition, held, value)))
            elif source not in self.held and self._follows(definition):
                self.running[source] = model.shape(name_of(source)).source(RUNNING)
                self._following.append(definition)

    def _follows(self, definition: Definition) -> bool:
        name = name_of(source_of(definition.target))
        is_initial = (
            name.endswith((AT_START, OF_START)) or name.removesuffix(IN_SCENARIO) in self.model.state_set
        )
        return not is_initial and any(used in self.running for used in sources_in([definition.value]))

    def _set_where(self, name: str) -> Expr:
        """The condition on its indices under which some event sets an element of a parameter."""
        events = [event for event in self.model.events if name in event.changes]
        if name not in self.model.shapes:
            return ONE if events else ZERO
        general, found = self.model.shapes[name].general(), ZERO
        for event in events:
            applies = _differs(event.changes[name], general)
            found |= sum_over(applies, *event.indices) > 0 if event.indices else applies
        return found

    def during(self, expressions: Iterable[Expr]) -> list[Expr]:
        return substitute(expressions, self.running) if self.running else list(expressions)

    def measured(self, formula: Expr) -> Expr:
        """An outcome, in which a parameter outside any measure has its value at the start."""
        measures = [node for node in walk([formula]) if node.op in (*MEASURES, *INTEGRALS)]
        during = {node: apply(node.op, *self.during(node.args[:1]), *node.args[1:]) for node in measures}
        return substitute([formula], during)[0]

    def renamed(self, source: Expr) -> Expr:
        return self.running.get(source, source)

    def transfers(self, transfers: list[Transfer]) -> tuple[Transfer, ...]:
        rates = self.during(transfer.rate for transfer in transfers)
        return tuple(dataclasses.replace(one, rate=rate) for one, rate in zip(transfers, rates, strict=True))

    def definitions(self) -> list[Definition]:
        model = self.model
        scalars = [
            Definition(model.shape(name).source(), value)
            for name, value in model.observed.items()
            if name not in model.shapes and name not in model.values
        ]
        arrays = [
            one
            for name, one in model.defined_arrays.items()
            if name not in self._at_start and not name.endswith(OF_START)
        ]
        named = [*self._following, *arrays, *scalars]
        targets, values = self.during(one.target for one in named), self.during(one.value for one in named)
        return list(map(Definition, targets, values))

    def event(self, event: Event) -> ArrayEvent:
        generals = [self.model.shape(name).general() for name in event.changes]
        targets = [
            element(self.held.get(source_of(one), source_of(one)), *subscripts_of(one)) for one in generals
        ]
        changes = tuple(zip(targets, self.during(event.changes.values()), strict=True))
        pairs = zip(event.changes.values(), generals, strict=True)
        applies = tuple(_differs(new, old) if subscripts_of(old) else ONE for new, old in pairs)
        trigger: dict[str, Any] = dict(zip(event.trigger, self.during(event.trigger.values()), strict=True))
        return ArrayEvent(dataclasses.replace(event, changes={}, **trigger), changes, applies)


def _differs(change: Expr, general: Expr) -> Expr:
    """The condition on indices under which a change is not the element itself."""
    cases = []
    while change.op == "where" and not sources_in(change.args[:1]):
        cases.append((change.args[0], ZERO if change.args[1] is general else ONE))
        change = change.args[2]
    differs = ZERO if change is general else ONE
    for condition, chosen in reversed(cases):
        differs = where(condition, chosen, differs)
    return differs
