"""NumPy values of indexed expressions, and of the constants of an `ArraySystem`, at one point or at many.

Values are given by name. A symbol's is a number and an array's has its shape; with `points`, each may have
one more axis, the last, of that length, and every result has it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Values
from sweep_kernels.arrays.system import ArraySystem, Definition, Transfer
from sweep_kernels.symbolic.enclosures import enclosures
from sweep_kernels.symbolic.expr import Expr, const, walk
from sweep_kernels.symbolic.indexing import (
    length_of,
    name_of,
    shape_of,
    source_of,
    split_subscript,
    subscripts_of,
)
from sweep_kernels.symbolic.operations import NUMPY

_MOST_FACTORS = 8  # of one contraction; the time to plan its order grows quickly with their number
_CONTRACT_FROM = 100_000  # terms; below this, planning a contraction costs more than it saves


def evaluate_indexed(
    root: Expr,
    values: Values,
    indices: Sequence[Expr] = (),
    points: int | None = None,
    operations: Mapping[str, Callable[..., Any]] = NUMPY,
) -> NDArray[np.float64]:
    """The value of `root` with an axis for each of `indices`, which include its free ones. Read-only."""
    axes = list(dict.fromkeys([*indices, *(node for node in walk([root]) if node.op == "index")]))
    order = _in_order(root)
    last_reader = {operand: node for node, operands in order.items() for operand in operands}
    done: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node, operands in order.items():
            done[node] = _value(node, done, values, axes, operations)
            for operand in {operand for operand in operands if last_reader[operand] is node}:
                del done[operand]  # each may be as large as the largest array
    value = _with_axes(done[root], len(axes) + 1)
    value = value.reshape(*value.shape[: len(indices)], value.shape[-1])
    value = np.broadcast_to(value, (*map(length_of, indices), points or 1))
    return value[..., 0] if points is None else value


def _in_order(root: Expr) -> dict[Expr, Sequence[Expr]]:
    """Each node that must be worked out, after its operands."""
    order: dict[Expr, Sequence[Expr]] = {}
    waiting = [root]
    while waiting:
        operands = _operands(waiting[-1])
        if missing := [operand for operand in operands if operand not in order]:
            waiting += reversed(missing)
        else:
            order.setdefault(waiting.pop(), operands)
    return order


def _operands(node: Expr) -> Sequence[Expr]:
    return () if node.op == "element" else _factors(node.args[0]) if node.op == "sum" else node.args


def _factors(term: Expr) -> list[Expr]:
    """The factors of a sum's term, whose product need never be formed."""
    factors: list[Expr] = []
    waiting = [term]
    while waiting:
        node = waiting.pop()
        if node.op == "mul" and len(factors) + len(waiting) < _MOST_FACTORS:
            waiting += reversed(node.args)
        else:
            factors.append(node)
    return factors


def _value(
    node: Expr,
    done: Mapping[Expr, Any],
    values: Values,
    axes: list[Expr],
    operations: Mapping[str, Callable[..., Any]],
) -> Any:
    """The value of one node, given its operands' in `done`.

    The result broadcasts against an array with one axis for each of `axes`, and a last for the points.
    """
    match node.op:
        case "const":
            return np.float64(node.value)
        case "symbol":
            return np.asarray(values[node.value], np.float64)
        case "table":
            return values[node.value] if isinstance(node.value, str) else node.value
        case "index":
            return positions_along(node, axes)[..., None].astype(np.float64)
        case "element":
            shape = shape_of(node.args[0])
            whole = np.asarray(values[name_of(node.args[0])], np.float64).reshape(math.prod(shape), -1)
            flat, exists = flat_positions(node, axes)
            return np.where(exists[..., None], whole[flat], 0.0)
        case "sum":
            factors = [_with_axes(done[factor], len(axes) + 1) for factor in _factors(node.args[0])]
            return _summed(factors, {axes.index(axis): length_of(axis) for axis in node.args[1:]}, operations)
    return operations[node.op](*(done[arg] for arg in node.args))


def _with_axes(value: Any, count: int) -> NDArray[np.float64]:
    return np.reshape(value, (1,) * (count - np.ndim(value)) + np.shape(value))


def _summed(
    factors: list[NDArray[np.float64]], lengths: Mapping[int, int], operations: Mapping[str, Any]
) -> NDArray[np.float64]:
    """The sum of a product along the axes in `lengths`, each of which is left with length 1."""
    shape = np.broadcast_shapes(*(factor.shape for factor in factors))
    repeats = math.prod(length for axis, length in lengths.items() if shape[axis] == 1)
    if len(factors) == 1 or math.prod(shape) < _CONTRACT_FROM or operations is not NUMPY:
        return functools.reduce(operations["mul"], factors).sum(tuple(lengths), keepdims=True) * repeats
    operands: list[Any] = []
    for factor in factors:
        operands += [factor.squeeze(), [axis for axis, length in enumerate(factor.shape) if length > 1]]
    kept = [axis for axis, length in enumerate(shape) if length > 1 and axis not in lengths]
    summed = np.einsum(*operands, kept, optimize=True)
    return summed.reshape([length if axis in kept else 1 for axis, length in enumerate(shape)]) * repeats


def positions_along(axis: Expr, axes: Sequence[Expr]) -> NDArray[np.intp]:
    """The values of one index, along its own axis among `axes`."""
    return np.arange(length_of(axis)).reshape([-1 if other is axis else 1 for other in axes])


def flat_positions(place: Expr, axes: Sequence[Expr]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where an element lies in its flattened array, and whether it exists. Both broadcast over `axes`."""
    flat, exists = np.zeros((1,) * len(axes), np.intp), np.ones((1,) * len(axes), np.bool_)
    for subscript, length in zip(subscripts_of(place), shape_of(source_of(place)), strict=True):
        axis, offset = split_subscript(subscript)
        position = np.asarray(offset if axis is None else positions_along(axis, axes) + offset)
        inside = (position >= 0) & (position < length)
        flat = flat * length + np.where(inside, position, 0)
        exists = exists if inside.all() else exists & inside
    return np.asarray(flat), np.asarray(exists)


class TransferEnds(NamedTuple):
    """The single flows that a transfer stands for."""

    indices: tuple[Expr, ...]
    exists: NDArray[np.bool_]  # over `indices`
    sources: NDArray[np.intp] | None  # for each that exists, in C order, a position in the flat state
    targets: NDArray[np.intp] | None


def transfer_ends(transfer: Transfer, offsets: Mapping[Expr, int]) -> TransferEnds:
    """The ends of a transfer, given where each state begins in the flat vector."""
    ends = [end for end in (transfer.source, transfer.target) if end is not None]
    indices = tuple(node for node in walk(ends) if node.op == "index")
    exists = np.ones(tuple(map(length_of, indices)), np.bool_)
    flat = {}
    for end in ends:
        flat[end], inside = flat_positions(end, indices)
        exists &= inside
    sources, targets = (
        None if end is None else offsets[source_of(end)] + np.broadcast_to(flat[end], exists.shape)[exists]
        for end in (transfer.source, transfer.target)
    )
    return TransferEnds(indices, exists, sources, targets)


def constant_values(system: ArraySystem, inputs: Values, points: int | None = None) -> dict[str, Any]:
    """The inputs, the data, and every definition that reads neither the time nor a state."""
    values = dict(inputs)
    for source, data in system.data.items():
        numbers = data.values
        if data.varied:
            numbers = np.repeat(numbers.reshape(-1, 1), points or 1, axis=1)
            for position, value in data.varied.items():
                numbers[position] = evaluate_indexed(value, inputs, (), points)
            numbers = numbers.reshape(data.values.shape + (() if points is None else (points,)))
        values[name_of(source)] = numbers
    changing = {system.time, *system.states}
    for definition in system.definitions:
        if changing.isdisjoint(walk([definition.value])):
            define(definition, values, points)
        else:
            changing.add(source_of(definition.target))
    return values


def define(definition: Definition, values: dict[str, Any], points: int | None) -> None:
    """Adds the value of a definition to `values`."""
    indices = subscripts_of(definition.target)
    values[name_of(source_of(definition.target))] = evaluate_indexed(
        definition.value, values, indices, points
    )


def outer_bounds(root: Expr, ranges: Mapping[Expr, tuple[float, float]]) -> tuple[float, float]:
    """Bounds on a scalar expression while each of its symbols stays in a range. They may be too wide."""
    given = {name: (const(low), const(high)) for name, (low, high) in ranges.items()}
    low, high = (float(end.value) for end in enclosures([root], given)[root])
    return -np.inf if np.isnan(low) else low, np.inf if np.isnan(high) else high
