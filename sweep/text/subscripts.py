"""Subscripts: indices, offsets, positions and labels, checked against an array's dimensions."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from sweep.errors import InputError, Place, SweepWarning, choices, closest
from sweep.text.cursor import TokenCursor
from sweep.text.shapes import Dimension, Shape
from sweep.text.tokens import Token, unquoted
from sweep_kernels.symbolic import Expr, const

_FORMS = (
    "A subscript is an index, an index plus or minus a whole number, a position from 1, last or a 'label'."
)


def read_subscripts(cursor: TokenCursor, shape: Shape) -> list[Expr]:
    """The subscripts of an array, from just after its '[' to just after the ']'."""
    groups: list[list[Token]] = [[]]
    while not cursor.accept("]"):
        token = cursor.take()
        if token.kind == "end":
            raise cursor.error("A '[' is never closed.", "Add the ']'.")
        if token.text in ("[", "("):
            raise cursor.error(
                f"A subscript of '{shape.name}' cannot be worked out from other values.", _FORMS
            )
        if token.text == ",":
            groups.append([])
        else:
            groups[-1].append(token)
    if cursor.next.text == "[":
        cause = f"The subscripts of '{shape.name}' go in one pair of brackets."
        raise cursor.error(cause, f"Write them as in {shape.key}.")
    check_count(shape, len(groups) if groups != [[]] else 0, cursor.place)
    return [_subscript(cursor, tokens, shape, axis) for axis, tokens in enumerate(groups)]


def _subscript(cursor: TokenCursor, tokens: list[Token], shape: Shape, axis: int) -> Expr:
    dimension, indices, place = shape.dimensions[axis], cursor.scope.indices, cursor.place
    match tokens:
        case [Token("name", name)] if name in indices:
            return index_at(name, shape, axis, indices, place)
        case [Token("name", name), Token("sign", "+" | "-" as sign), Token("number", digits)] if (
            name in indices and digits.isdecimal() and len(digits) < 10
        ):
            moved = index_at(name, shape, axis, indices, place)
            return moved + int(digits) if sign == "+" else moved - int(digits)
        case [Token("label", text)]:
            return const(label_position(unquoted(text), dimension, place))
        case [Token("number", digits)] if digits.isdecimal():
            return const(counted_position(digits, dimension, place))
        case [Token("name", "last")] if "last" not in cursor.scope.values:
            return const(dimension.size - 1)
    text = "".join(token.text for token in tokens)[:60]
    if text in dimension.positions:
        raise cursor.error(f"The label {text} needs quotes in an expression.", f"Write '{text}'.")
    if text == "last":
        raise cursor.error(
            "'last' is declared in this model, so it is no subscript.", f"Write {dimension.size}."
        )
    own = " or ".join(dimension.index_names)
    cause = f"{text!r} cannot be subscript {axis + 1} of '{shape.name}', over {dimension.name} ({own})."
    raise cursor.error(cause, _FORMS)


def check_count(shape: Shape, count: int, place: Place) -> None:
    if count != len(shape.dimensions):
        wanted = len(shape.dimensions)
        over = ", ".join(dimension.name for dimension in shape.dimensions)
        cause = f"'{shape.name}' takes {wanted} subscript{'s' * (wanted != 1)} ({over}), not {count}."
        fix = f"Give one for each dimension, as in {shape.key}. To add elements up, use sum(...)."
        raise InputError(cause, fix, place)


def index_at(name: str, shape: Shape, axis: int, indices: Mapping[str, Dimension], place: Place) -> Expr:
    """The index of that name, if it belongs to the dimension in which it stands."""
    dimension = shape.dimensions[axis]
    if indices[name] is not dimension:
        cause = (
            f"'{name}' is an index of {indices[name].name}, but subscript {axis + 1} of '{shape.name}' "
            f"runs over {dimension.name}."
        )
        fix = f"The array is {shape.key}. For {dimension.name}, use {' or '.join(dimension.index_names)}."
        raise InputError(cause, fix, place)
    return dimension.index(name)


def label_position(label: str, dimension: Dimension, place: Place) -> int:
    if label not in dimension.positions:
        cause = f"{label[:60]!r} is not a label of {dimension.name}."
        raise InputError(cause, suggest_label(label, dimension), place)
    return dimension.positions[label]


def suggest_label(label: str, dimension: Dimension) -> str:
    """A fix for an unknown label. One with digits is no slip for its neighbour, so all are listed."""
    match = None if any(map(str.isdigit, label)) else closest(label[:60], dimension.labels[:2000])
    return f"Did you mean '{match}'?" if match else choices(dimension.labels)


def counted_position(digits: str, dimension: Dimension, place: Place) -> int:
    """The position from 0 of one that was counted from 1."""
    position = int(digits[:18]) - 1
    labelled = dimension.positions.get(digits, position)
    if not 0 <= position < dimension.size:
        fix = f"Positions run from 1 to {dimension.size}."
        fix += f" For the label, write '{digits}' in quotes." * (labelled != position)
        raise InputError(f"There is no position {digits[:20]} in {dimension.name}.", fix, place)
    if labelled != position:
        message = (
            f"{place}: {digits} is a position in {dimension.name}, and so means the label "
            f"'{dimension.labels[position]}'. Put a label in quotes to make plain which you mean."
        )
        warnings.warn(message, SweepWarning, stacklevel=1)
    return position
