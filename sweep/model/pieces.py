"""Values that are given piece by piece: a general key, and then keys that override some of its elements."""

from __future__ import annotations

import functools
import graphlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.text.selections import ElementSelection
from sweep.text.shapes import Shape
from sweep_kernels.arrays import Definition, evaluate_indexed
from sweep_kernels.symbolic import (
    NUMPY,
    ONE,
    ZERO,
    Expr,
    const,
    entry,
    length_of,
    name_of,
    shape_of,
    subscripts_of,
    table,
    walk,
    where,
)


@dataclass(frozen=True, eq=False)
class Piece:
    """A formula in the array's own indices, or numbers with an axis for each free index of the key."""

    selection: ElementSelection
    value: Expr | NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class ArrayValue:
    """The elements of a parameter or an initial state. `formula` gives those whose number is NaN."""

    numbers: NDArray[np.float64]
    formula: Expr | None = None


Value: TypeAlias = Expr | ArrayValue


def with_pieces(value: Value | None, pieces: Sequence[Piece], defined: Mapping[str, Definition]) -> Value:
    """The value once each piece, in turn, has replaced the elements that it selects."""
    shape = pieces[0].selection.shape
    if not shape.dimensions:
        scalar = piece_formula(pieces[-1])
        has_arrays = any(node.op in ("sum", "element") for node in walk([scalar]))
        return (
            scalar
            if not has_arrays or np.isnan(number := plain_numbers(scalar, shape, defined))
            else const(float(number))
        )
    old = value if isinstance(value, ArrayValue) else ArrayValue(np.full(shape.sizes, np.nan))
    numbers, formula = old.numbers.flatten(), old.formula
    for piece in pieces:
        positions = piece.selection.positions
        if not isinstance(piece.value, Expr):
            numbers[positions] = piece.value
        elif piece.value.op == "const" and not math.isnan(piece.value.value):
            numbers[positions] = piece.value.value
        else:
            numbers[positions] = plain_numbers(piece.value, shape, defined).flat[positions]
            if np.isnan(numbers[positions]).any():
                condition = ONE if formula is None else piece.selection.condition
                formula = where(condition, piece.value, ZERO if formula is None else formula)
    return ArrayValue(numbers.reshape(shape.sizes), formula if np.isnan(numbers).any() else None)


def formula_of(pieces: Sequence[Piece], otherwise: Expr = ZERO) -> Expr:
    """One formula for every element, in the array's own indices."""
    for piece in pieces:
        otherwise = where(piece.selection.condition, piece_formula(piece), otherwise)
    return otherwise


def piece_formula(piece: Piece) -> Expr:
    """The value of a piece, in the array's own indices."""
    if isinstance(piece.value, Expr):
        return piece.value
    if not piece.value.ndim:
        return const(float(piece.value))
    flat = ZERO
    for axis in piece.selection.free.values():
        own = piece.selection.shape.indices[axis]
        flat = flat * length_of(own) + own
    return entry(table(piece.value.flat), flat)


def covered(shape: Shape, selections: Iterable[ElementSelection]) -> NDArray[np.bool_]:
    """Which elements some selection holds, as a flat mask."""
    mask = np.zeros(shape.size, np.bool_)
    for selection in selections:
        mask[selection.positions] = True
    return mask


def plain_numbers(formula: Expr, shape: Shape, defined: Mapping[str, Definition]) -> NDArray[np.float64]:
    """Each element's number where no parameter or state is needed to give it, and NaN elsewhere."""
    values: dict[str, Any] = defaultdict(lambda: np.nan)
    uses: dict[str, list[str]] = {}
    waiting = [("", formula)]
    for name, root in waiting:
        arrays = {name_of(node): node for node in walk([root]) if node.op == "array"}
        uses[name] = [used for used in arrays if used in defined]
        waiting += [(used, defined[used].value) for used in uses[name] if used not in values]
        values |= {used: np.broadcast_to(np.nan, shape_of(node)) for used, node in arrays.items()}
    for name in filter(None, graphlib.TopologicalSorter(uses).static_order()):
        indices = subscripts_of(defined[name].target)
        values[name] = evaluate_indexed(defined[name].value, values, indices, operations=_FOLDING)
    return evaluate_indexed(formula, values, shape.indices, operations=_FOLDING)


def _folded(op: str, operation: Callable[..., Any], *operands: Any) -> Any:
    """An operation on values of which NaN is unknown, known exactly when a written-out graph would fold."""
    first, last = operands[0], operands[-1]
    if op == "where":
        return np.where(np.isnan(first) & (operands[1] != last), np.nan, operation(*operands))
    numbers = [operand for operand in operands if not isinstance(operand, tuple)]
    value = np.where(functools.reduce(np.logical_or, map(np.isnan, numbers)), np.nan, operation(*operands))
    match op:
        case "mul" | "and":
            return np.where((first == 0) | (last == 0), 0.0, value)
        case "div":
            return np.where((first == 0) & np.isnan(last), 0.0, value)
        case "pow":
            return np.where(last == 0, 1.0, value)
        case "or":
            return np.where((abs(first) > 0) | (abs(last) > 0), 1.0, value)
    return value


_FOLDING = {op: functools.partial(_folded, op, operation) for op, operation in NUMPY.items()}
