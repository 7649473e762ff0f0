"""An array's value as nested lists, of numbers or of expressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.parsing import read_expression
from sweep.model.pieces import Piece
from sweep.text.limits import check_formula_count
from sweep.text.scope import Scope
from sweep.text.selections import ElementSelection


def list_pieces(lists: Sequence[Any], selection: ElementSelection, scope: Scope, place: Place) -> list[Piece]:
    """One piece for the numbers, and then one for each item that is an expression of other names."""
    items, shape = _flattened(lists, selection, place), selection.shape
    if set(map(type, items)) <= {float} and np.isfinite(numbers := np.array(items)).all():
        return [Piece(selection, numbers.reshape(selection.positions.shape))]
    numbers, pieces = np.zeros(len(items)), []
    for at, (item, flat) in enumerate(zip(items, selection.positions.flat, strict=True)):
        try:
            value = read_expression(item, scope, place)
        except InputError as error:
            raise InputError(
                f"For {shape.name_at(shape.unravel(flat))}: {error.cause}", error.fix, place
            ) from None
        if value.op == "const" and np.isfinite(value.value):
            numbers[at] = value.value
        else:
            pieces.append(Piece(ElementSelection(shape, shape.unravel(flat)), value))
            check_formula_count(len(pieces), place)
    return [Piece(selection, numbers.reshape(selection.positions.shape)), *pieces]


def _flattened(lists: Sequence[Any], selection: ElementSelection, place: Place) -> list[Any]:
    dimensions = selection.dimensions
    wanted = " by ".join(f"{dimension.size} ({dimension.name})" for dimension in dimensions)
    fix = f"It must be {wanted}" + ", with the outer list over the first." * (len(dimensions) > 1)
    fix = fix.removesuffix(".") + "."
    level: list[Any] = [lists]
    for dimension in dimensions:
        for item in level:
            if not isinstance(item, list | tuple) or len(item) != dimension.size:
                found = f"{len(item)} values" if isinstance(item, list | tuple) else "one value"
                cause = f"'{selection.shape.name}' has {found} along {dimension.name}."
                raise InputError(cause, fix, place)
        level = [inner for item in level for inner in item]
    if not {list, tuple}.isdisjoint(map(type, level)):
        raise InputError(f"'{selection.shape.name}' has more levels of lists than indices.", fix, place)
    return level
