"""An indexed system written out element by element, on demand."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from sweep.model.indexed import Elements, IndexedSystem
from sweep.model.parts import AT_START, OUTCOME, Event, Flow, Parameter
from sweep.model.pieces import ArrayValue
from sweep.text.shapes import Shape
from sweep_kernels.arrays import Definition, ElementWriter, transfer_ends
from sweep_kernels.symbolic import (
    ZERO,
    Expr,
    const,
    element,
    length_of,
    name_of,
    substitute,
    symbol,
    symbols_in,
)

_T = TypeVar("_T")


class ByElement(Mapping[str, _T]):
    """A value for each element of some declared names, worked out from its name and flat position."""

    def __init__(self, model: IndexedSystem, names: Collection[str], value: Callable[[str, int], _T]) -> None:
        self._model = model
        self._names = dict.fromkeys(names)
        self._value = value

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self._model.shape(name).names() for name in self._names)

    def __len__(self) -> int:
        return self._model.size(self._names)

    def __contains__(self, key: object) -> bool:
        found = self._model.locate(key) if isinstance(key, str) else None
        return found is not None and found[0] in self._names

    def __getitem__(self, key: str) -> _T:
        if (found := self._model.locate(key)) is None or found[0] not in self._names:
            raise KeyError(key)
        return self._value(*found)


class ScalarViews:
    def __init__(self, model: IndexedSystem) -> None:
        self._model = model
        outcomes = [Definition(one.shape.general(OUTCOME), one.formula) for one in model.outcomes.values()]
        self._writer = ElementWriter(self._symbol, [*model.defined_arrays.values(), *outcomes])

    def _symbol(self, source: Expr, positions: tuple[int, ...]) -> Expr:
        name = name_of(source).removesuffix(AT_START)
        return symbol(self._model.shapes[name].name_at(positions) + name_of(source)[len(name) :])

    def write(self, expression: Expr, binding: Mapping[Expr, int] | None = None) -> Expr:
        return self._writer.write(expression, binding) if self._model.dimensions else expression

    def reindexed(self, expression: Expr) -> Expr:
        """A scalar expression with elements in place of the symbols that stand for them."""
        elements = {}
        for used in symbols_in([expression]) if self._model.shapes else ():
            name = used.value.removesuffix(AT_START)
            if (found := self._model.locate(name)) and (shape := self._model.shapes.get(found[0])):
                elements[used] = element(shape.source(used.value[len(name) :]), *shape.unravel(found[1]))
        return substitute([expression], elements)[0] if elements else expression

    def _element(self, formula: Expr, name: str, flat: int) -> Expr:
        return self.write(formula, _binding(self._model.shape(name), flat))

    def _by_element(self, names: Collection[str], value: Callable[[str, int], _T]) -> Mapping[str, _T]:
        if self._model.dimensions:
            return ByElement(self._model, names, value)
        return {name: value(name, 0) for name in names}

    def formulas(self, formulas: Mapping[str, Expr]) -> Mapping[str, Expr]:
        return self._by_element(formulas, lambda name, flat: self._element(formulas[name], name, flat))

    def _value(self, name: str, flat: int) -> Expr:
        value = self._model.values[name]
        if not isinstance(value, ArrayValue):
            return self.write(value)
        number = value.numbers.flat[flat]
        return (
            self._element(value.formula, name, flat)
            if value.formula is not None and math.isnan(number)
            else const(number)
        )

    def values(self, names: Collection[str]) -> Mapping[str, Expr]:
        return self._by_element(names, self._value)

    def parameters(self) -> Mapping[str, Parameter]:
        def parameter(name: str, flat: int) -> Parameter:
            label = self._model.label(name)
            return Parameter(self._value(name, flat), label.unit, label.about, label.minimum, label.maximum)

        return self._by_element(self._model.parameters, parameter)

    def outcomes(self) -> Mapping[str, Expr]:
        outcomes = self._model.outcomes
        layout = IndexedSystem(
            shapes={name: one.shape for name, one in outcomes.items() if one.shape.dimensions}
        )

        def value(name: str, flat: int) -> Expr:
            return self.write(outcomes[name].formula, _binding(outcomes[name].shape, flat))

        return ByElement(layout, outcomes, value)

    def start(self) -> list[Expr]:
        """The initial state in terms of inputs and parameters, with any relative change by a scenario."""
        start = []
        for state in self._model.states:
            shape, source = self._model.shape(state), self._model.effective(state)
            for flat in range(shape.size):
                value = self._value(state, flat)
                is_own = source is shape.source(AT_START) and value.op != "const"
                start.append(value if is_own else self._element(element(source, *shape.indices), state, flat))
        return start

    def names(self, elements: Elements) -> tuple[str, ...]:
        chosen = (
            itertools.compress(self._model.shape(name).names(), mask) for name, mask in elements.items()
        )
        return tuple(itertools.chain.from_iterable(chosen))

    def flows(self) -> tuple[Flow, ...]:
        shapes = [self._model.shape(state) for state in self._model.states]
        starts = itertools.accumulate((shape.size for shape in shapes), initial=0)
        offsets = dict(zip((shape.source() for shape in shapes), starts, strict=False))
        states = [name for shape in shapes for name in shape.names()]
        flows = []
        for transfer in self._model.flows:
            ends = transfer_ends(transfer, offsets)
            for row, positions in enumerate(np.argwhere(ends.exists).tolist()):
                source, target = (
                    None if at is None else states[at[row]] for at in (ends.sources, ends.targets)
                )
                if source != target:
                    rate = self.write(transfer.rate, dict(zip(ends.indices, positions, strict=True)))
                    flows.append(Flow(source, target, rate))
        return tuple(flows)

    def equations(self, flows: Sequence[Flow]) -> dict[str, Expr]:
        rates = {name: ZERO for state in self._model.states for name in self._model.shape(state).names()}
        for flow in flows:
            if flow.source:
                rates[flow.source] -= flow.rate
            if flow.target:
                rates[flow.target] += flow.rate
        return rates | dict(self.formulas(self._model.equations))

    def events(self, event: Event) -> Iterator[Event]:
        """The event of each stratum, or the one event if it has no indices."""
        for positions in itertools.product(*(range(length_of(axis)) for axis in event.indices)):
            binding, changes = dict(zip(event.indices, positions, strict=True)), {}
            for declared, formula in event.changes.items():
                shape = self._model.shape(declared)
                for flat, name in enumerate(shape.names()):
                    own = _binding(shape, flat)
                    if (value := self.write(formula, binding | own)) is not symbol(name) or not own:
                        changes[name] = value
            timing = event.mapped(functools.partial(self.write, binding=binding))
            yield dataclasses.replace(timing, changes=changes, indices=())


def _binding(shape: Shape, flat: int) -> dict[Expr, int]:
    """The position of each of an array's indices at one element."""
    return dict(zip(shape.indices, shape.unravel(flat), strict=True))
