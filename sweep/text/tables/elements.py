"""Columns of array elements: `beds[icu]` by label, and Stan's `beds.2` or R's `beds[2]` by position."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from sweep.errors import InputError, Place
from sweep.text.selections import split_subscripts
from sweep.text.shapes import Shape

_HEADING = re.compile(r"(\w+)(?:\[(?P<bracketed>.*)\]|(?P<dotted>(?:\.\d+)+)\.?)")


def readings(heading: str, shapes: Mapping[str, Shape]) -> tuple[str | None, str | None]:
    """The element that a heading names by its labels, and the one that it names by its positions."""
    match = _HEADING.fullmatch(heading)
    if not match or not (shape := shapes.get(match[1])):
        return None, None
    if match["dotted"]:
        return None, _at(shape, match["dotted"][1:].split("."))
    parts = split_subscripts(match["bracketed"])
    found = shape.find(match["bracketed"]) or shape.find(",".join(part.strip("'") for part in parts))
    return shape.name_at(found) if found else None, _at(shape, parts)


def _at(shape: Shape, parts: Sequence[str]) -> str | None:
    if len(parts) != len(shape.sizes) or not all(part.isdecimal() for part in parts):
        return None
    positions = [int(part) - 1 for part in parts]
    inside = all(0 <= at < size for at, size in zip(positions, shape.sizes, strict=True))
    return shape.name_at(positions) if inside else None


def element_columns(headings: Sequence[str], shapes: Mapping[str, Shape], place: Place) -> dict[str, str]:
    """The element under each heading that names one. All the columns of an array are read in the same way."""
    by_array: dict[str, dict[str, tuple[str | None, str | None]]] = {}
    for heading in headings:
        if (match := _HEADING.fullmatch(heading)) and match[1] in shapes:
            by_array.setdefault(match[1], {})[heading] = readings(heading, shapes)
    meanings: dict[str, str] = {}
    for name, columns in by_array.items():
        for heading in (heading for heading, both in columns.items() if both == (None, None)):
            example = next(shapes[name].names())
            fix = f"Use labels, as in {example}, or positions from 1; or list it under carry."
            raise InputError(f"The column {heading!r} is not an element of {shapes[name].key}.", fix, place)
        doubtful = [heading for heading, both in columns.items() if all(both) and both[0] != both[1]]
        ways = [way for way in (0, 1) if all(both[way] for both in columns.values())]
        if doubtful and len(ways) != 1:
            by_label, by_position = columns[doubtful[0]]
            cause = f"{doubtful[0]!r} may be {by_label}, by its label, or {by_position}, by its position."
            raise InputError(cause, f'Say which with [design] rename = {{ "{doubtful[0]}" = "..." }}.', place)
        meanings |= {h: str(both[ways[0]] if ways else both[0] or both[1]) for h, both in columns.items()}
    return meanings
