"""Keys such as `S`, `E[a, 1]` and `beds[icu]`, and the elements that each selects."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.text.names import canonical, checked_name
from sweep.text.shapes import Dimension, Shape, indices_of
from sweep.text.subscripts import check_count, counted_position, index_at, label_position
from sweep.text.tokens import LABEL, unquoted
from sweep_kernels.arrays import flat_positions
from sweep_kernels.symbolic import Expr, all_of, element, equal, length_of

_SUBSCRIPT = re.compile(r"\s*('(?:[^']|'')*+'\s*|[^,]*)(?:,|$)")


@dataclass(frozen=True, eq=False)
class ElementSelection:
    """Some elements of an array, or a scalar."""

    shape: Shape
    subscripts: tuple[Expr | int, ...] = ()  # for each dimension an index, or a position from 0
    is_bare: bool = False  # written as the array's name alone

    @classmethod
    def whole(cls, shape: Shape) -> ElementSelection:
        return cls(shape, shape.indices, is_bare=True)

    @functools.cached_property
    def free(self) -> dict[Expr, int]:
        """The distinct indices of the key, each with the first axis on which it stands."""
        axes: dict[Expr, int] = {}
        for axis, subscript in enumerate(self.subscripts):
            if isinstance(subscript, Expr):
                axes.setdefault(subscript, axis)
        return axes

    @property
    def dimensions(self) -> tuple[Dimension, ...]:
        return tuple(self.shape.dimensions[axis] for axis in self.free.values())

    @property
    def is_whole(self) -> bool:
        return len(self.free) == len(self.subscripts)

    @functools.cached_property
    def positions(self) -> NDArray[np.intp]:
        """The flat positions of its elements, with an axis for each free index."""
        if not self.free:
            return np.asarray(self.shape.ravel([at for at in self.subscripts if isinstance(at, int)]))
        flat, _ = flat_positions(element(self.shape.source(), *self.subscripts), list(self.free))
        return np.broadcast_to(flat, tuple(map(length_of, self.free)))

    def names(self) -> list[str]:
        """The names of its elements."""
        if self.is_whole:
            return list(self.shape.names())
        return [self.shape.name_at(self.shape.unravel(flat)) for flat in self.positions.flat]

    @property
    def condition(self) -> Expr:
        """The condition, in the array's own indices, that holds at the elements that it selects."""
        own = self.shape.indices
        wanted = [own[self.free[at]] if isinstance(at, Expr) else at for at in self.subscripts]
        return all_of(equal(axis + 1, at + 1) for axis, at in zip(own, wanted, strict=True) if axis is not at)

    @property
    def renaming(self) -> dict[Expr, Expr]:
        """The map from the key's indices to the array's own: a permutation, so that no sum captures one."""
        renaming = {axis: self.shape.indices[at] for axis, at in self.free.items()}
        inverse = {new: old for old, new in renaming.items()}
        for displaced in [new for new in inverse if new not in renaming]:
            spare = displaced
            while spare in inverse:
                spare = inverse[spare]
            renaming[displaced] = spare
        return {old: new for old, new in renaming.items() if old is not new}

    def contains(self, other: ElementSelection) -> bool:
        return all(
            other.subscripts[axis] == (other.subscripts[self.free[own]] if isinstance(own, Expr) else own)
            for axis, own in enumerate(self.subscripts)
        )


def split_key(key: object, place: Place) -> tuple[str, str | None]:
    """The name in a key, and what stands between its square brackets if it has any."""
    name, bracket, rest = canonical(key).partition("[") if isinstance(key, str) else (key, "", "")
    if not (bracket and rest.endswith("]")):
        return checked_name(key, place), None
    return checked_name(name, place), rest[:-1]


def split_subscripts(text: str) -> list[str]:
    parts = [match[1].strip() for match in _SUBSCRIPT.finditer(text) if match[0]]
    return parts + [""] * text.endswith(",")


def select(
    shape: Shape, text: str | None, indices: Mapping[str, Dimension], place: Place, *, by_label: bool = False
) -> ElementSelection:
    """The elements that `text` stands for. With `by_label`, as in a study, a label wins over a position."""
    if text is None:
        return ElementSelection.whole(shape)
    if not shape.dimensions:
        raise InputError(f"'{shape.name}' is not an array, so it takes no subscripts.", "Remove them.", place)
    parts = split_subscripts(text)
    if (by_label or len(parts) != len(shape.dimensions)) and (found := shape.find(text)):
        return ElementSelection(shape, found)
    check_count(shape, len(parts), place)
    return ElementSelection(
        shape,
        tuple(_subscript(part, shape, axis, indices, place, by_label) for axis, part in enumerate(parts)),
    )


def _subscript(
    text: str, shape: Shape, axis: int, indices: Mapping[str, Dimension], place: Place, by_label: bool
) -> Expr | int:
    dimension = shape.dimensions[axis]
    if text in dimension.positions and (by_label or not (text.isdecimal() or text == "last")):
        return dimension.positions[text]
    if text in indices:
        return index_at(text, shape, axis, indices, place)
    if LABEL.fullmatch(text):
        return label_position(unquoted(text), dimension, place)
    if text.isdecimal():
        return counted_position(text, dimension, place)
    if text == "last":
        return dimension.size - 1
    if (moved := re.fullmatch(r"(\w+)\s*[-+]\s*\d+", text)) and moved[1] in indices:
        fix = f"Write {moved[1]} alone here, and shift the subscripts on the right."
        raise InputError("A key cannot have an offset in its subscripts.", fix, place)
    try:
        return label_position(text, dimension, place)
    except InputError as error:
        own = " or ".join(dimension.index_names)
        cause = f"{text[:60]!r} is neither a label of {dimension.name} nor its index, {own}."
        raise InputError(cause, error.fix, place) from None


def shape_from_keys(name: str, keys: Mapping[str, Place], indices: Mapping[str, Dimension]) -> Shape:
    """The shape of a new array, from the subscripts of its keys. One key must have an index in each place."""
    for text in keys:
        parts = split_subscripts(text)
        if parts and all(part in indices for part in parts) and len(set(parts)) == len(parts):
            dimensions = tuple(indices[part] for part in parts)
            return Shape(name, dimensions, tuple(indices[part].index(part) for part in parts))
    text, place = next(iter(keys.items()))
    parts = split_subscripts(text)
    if parts and all(part in indices for part in parts):
        fix = 'Give the dimension two indices, as in index = ["a", "b"], and use each once.'
        raise InputError(f"'{name}' is declared with the same index twice.", fix, place)
    stray = next((part for part in parts if part not in indices), "")
    if named := next((d for d in indices.values() if d.name == stray), None):
        fix = f"It is a dimension, whose index is {' or '.join(named.index_names)}."
    elif indices:
        listed = ", ".join(f"{index} ({dimension.name})" for index, dimension in indices.items())
        fix = (
            f"Declare the array once with indices alone; other keys may then override it. There are {listed}."
        )
    else:
        fix = 'Declare one under [dimensions], as in age = { size = 3, index = "a" }.'
    raise InputError(f"{stray[:60]!r} is not an index, so the shape of '{name}' is not known.", fix, place)


def selection_named(text: str, shapes: Mapping[str, Shape], place: Place) -> ElementSelection | None:
    """What a name in a study selects, such as `E`, `E[a, 1]` or `beds[icu]`. None if it names no array."""
    name = canonical(text).partition("[")[0].strip()
    if name not in shapes:
        return None
    indices = indices_of(dimension for shape in shapes.values() for dimension in shape.dimensions)
    return select(shapes[name], split_key(text, place)[1], indices, place, by_label=True)


def element_names(text: str, shapes: Mapping[str, Shape], place: Place) -> list[str]:
    """The elements that a name in a study stands for. One that names no array stands for itself."""
    selection = selection_named(text, shapes, place)
    return [text] if selection is None else selection.names()
