"""The parameters and the initial state as definitions and data, and as numbers."""

from __future__ import annotations

import graphlib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep.model.indexed import IndexedSystem, names_in, sources_in
from sweep.model.parts import TIME
from sweep.model.pieces import ArrayValue, Value
from sweep_kernels.arrays import ArrayData, ArraySystem, Definition, constant_values, evaluate_indexed
from sweep_kernels.symbolic import Expr, free_indices, source_of, substitute, symbol, where

# An array that has both numbers and a formula is defined from two more: its numbers, and where they hold.
NUMBERS, IS_NUMBER = "(numbers)", "(is number)"


class Constants(NamedTuple):
    inputs: dict[str, float]  # the scalars that are plain numbers, and the varied elements
    data: dict[Expr, ArrayData]
    definitions: list[Definition]  # in no order


def constants_of(model: IndexedSystem, varied: Iterable[str] = ()) -> Constants:
    """The values as inputs, data and definitions. Each `varied` element, a plain number, is an input."""
    chosen: dict[str, dict[int, str]] = defaultdict(dict)
    for name in varied:
        if found := model.locate(name):
            chosen[found[0]][found[1]] = name + model.suffix(found[0])
    constants = Constants({}, {}, [])
    constants.definitions.extend(arrays_read(model, model.values.values()))
    for name, value in model.values.items():
        if isinstance(value, ArrayValue):
            _add_array(constants, model, name, value, chosen[name])
        elif value.op == "const":
            constants.inputs[name + model.suffix(name)] = value.value
        else:
            constants.definitions.append(Definition(symbol(name + model.suffix(name)), value))
    return constants


def arrays_read(model: IndexedSystem, values: Iterable[Value]) -> list[Definition]:
    """The defined arrays that these values read, directly or not."""
    waiting = names_in(*values) if model.defined_arrays else []
    found = {}
    for name in waiting:
        if name in model.defined_arrays and name not in found:
            found[name] = model.defined_arrays[name]
            waiting += names_in(found[name].value)
    return list(found.values())


def _add_array(
    constants: Constants, model: IndexedSystem, name: str, value: ArrayValue, varied: Mapping[int, str]
) -> None:
    shape, suffix = model.shapes[name], model.suffix(name)
    constants.inputs.update({key: float(value.numbers.flat[flat]) for flat, key in varied.items()})
    numbers = ArrayData(value.numbers, {flat: symbol(key) for flat, key in varied.items()})
    if value.formula is None:
        constants.data[shape.source(suffix)] = numbers
        return
    formula, known = value.formula, ~np.isnan(value.numbers)
    if known.any() or shape.source(suffix) in sources_in([formula]):
        constants.data[shape.source(NUMBERS)] = numbers
        constants.data[shape.source(IS_NUMBER)] = ArrayData(known.astype(np.float64))
        (formula,) = substitute([formula], {shape.source(suffix): shape.source(NUMBERS)})
        formula = where(shape.general(IS_NUMBER), shape.general(NUMBERS), formula)
    constants.definitions.append(Definition(shape.general(suffix), formula))


def in_order_of_use(definitions: Iterable[Definition]) -> tuple[Definition, ...]:
    """The definitions, each after those that it uses."""
    by_source = {source_of(definition.target): definition for definition in definitions}
    uses = {
        source: [used for used in sources_in([definition.value]) if used in by_source]
        for source, definition in by_source.items()
    }
    return tuple(by_source[source] for source in graphlib.TopologicalSorter(uses).static_order())


def value_arrays(
    model: IndexedSystem, varied: Mapping[str, Any] | None = None, points: int | None = None
) -> dict[str, NDArray[np.float64]]:
    """The numbers of every parameter and initial state, by declared name.

    `varied` gives other inputs, by element name. With `points`, a value may have a last axis for them.
    """
    numbers = _numbers(model, varied or {}, points)
    return {name: np.asarray(numbers[name + model.suffix(name)]) for name in model.values}


def constant_numbers(model: IndexedSystem, expressions: Sequence[Expr]) -> list[float]:
    """The present values of expressions of parameters. One that R0 fixes counts as 1.

    An expression with free indices gives its least value.
    """
    if not expressions:
        return []
    numbers = _numbers(model, dict.fromkeys(model.from_R0, 1.0), None, arrays_read(model, expressions))
    free = free_indices(expressions)
    return [float(evaluate_indexed(one, numbers, list(free[one])).min()) for one in expressions]


def _numbers(
    model: IndexedSystem, varied: Mapping[str, Any], points: int | None, more: Sequence[Definition] = ()
) -> dict[str, Any]:
    inputs, data, definitions = constants_of(model, varied)
    given = {name + model.suffix(name.partition("[")[0]): value for name, value in varied.items()}
    system = ArraySystem(TIME, (), (), (), in_order_of_use([*definitions, *more]), data)
    return constant_values(system, inputs | given, points)
