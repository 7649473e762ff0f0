"""The labels in a file or a table, matched by name with those of a dimension."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.model.dates import is_date
from sweep.text.names import canonical
from sweep.text.shapes import Dimension
from sweep.text.subscripts import suggest_label
from sweep.text.tokens import MINUS_SIGNS

_DASHES = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))


def label_text(cell: object) -> str:
    """A label as text, without padding. A whole number has no decimal point."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else " ".join(canonical(str(cell)[:1000]).split())


def spellings(dimension: Dimension) -> dict[str, int]:
    """The position of each label, also as R respells it in a heading: `X0.4` for `0-4`, `V1` for `1`."""
    found: dict[str, set[int]] = {}
    for position, label in enumerate(dimension.labels):
        in_r = re.sub(r"[^\w.]", ".", label if label[0].isalpha() else f"X{label}")
        cases = (label.lower(), label.upper(), label.capitalize())
        numbered = [f"V{label}", f"{label}.0"] if label.isdecimal() else []
        for spelling in (in_r, label.translate(_DASHES), label.replace("-", "–"), *cases, *numbered):
            found.setdefault(spelling, set()).add(position)
    return {
        text: min(positions) for text, positions in found.items() if len(positions) == 1
    } | dimension.positions


def only_counts(cells: Iterable[object]) -> bool:
    """Whether these only number the rows or columns in order, as R and pandas do: 1, 2, 3 or V1, V2, V3."""
    texts = [re.sub(r"^[VX]|^\[,?|,?\]$", "", label_text(cell)) for cell in cells]
    return any(texts == [str(at + first) for at in range(len(texts))] for first in (0, 1))


def share_known(cells: Iterable[object], dimension: Dimension) -> float:
    """The share of the distinct cells that are labels of the dimension."""
    distinct, known = {label_text(cell) for cell in set(cells)}, spellings(dimension)
    return sum(text in known for text in distinct) / max(len(distinct), 1)


def each_position(
    cells: Iterable[object], dimension: Dimension, place_of: Callable[[int], Place]
) -> NDArray[np.intp]:
    """The position of each label, which may come many times."""
    known, seen, positions = spellings(dimension), {}, []
    for row, cell in enumerate(cells):
        if cell not in seen:
            if (label := label_text(cell)) not in known:
                fix = suggest_label(label, dimension)
                if is_date(cell) or re.fullmatch(r"\d\d?-[A-Za-z]{3}|[A-Za-z]{3}-\d\d", label):
                    fix = f"A spreadsheet may have turned a label such as 5-9 into a date. {fix}"
                raise InputError(f"{label[:60]!r} is not a label of {dimension.name}.", fix, place_of(row))
            seen[cell] = known[label]
        positions.append(seen[cell])
    return np.array(positions, np.intp)


def positions_of(
    cells: Iterable[object], dimension: Dimension, place_of: Callable[[int], Place], whole: Place
) -> NDArray[np.intp]:
    """The position of each label, where every label of the dimension must come once."""
    positions = each_position(cells, dimension, place_of)
    check_each_once(positions, (dimension,), place_of, whole)
    return positions


def check_each_once(
    flat: NDArray[np.intp], dimensions: tuple[Dimension, ...], place_of: Callable[[int], Place], whole: Place
) -> None:
    """Refuses flat positions among which an element is repeated or missing."""
    sizes = [dimension.size for dimension in dimensions]

    def shown(position: np.integer) -> str:
        at = np.unravel_index(position, sizes)
        return ", ".join(f"{d.name} {d.labels[i]!r}" for d, i in zip(dimensions, at, strict=True))

    counts = np.bincount(flat, minlength=int(np.prod(sizes)))
    for position in np.flatnonzero(counts > 1):
        second = int(np.flatnonzero(flat == position)[1])
        raise InputError(
            f"There is more than one value for {shown(position)}.", "Keep one.", place_of(second)
        )
    if (missing := np.flatnonzero(counts == 0)).size:
        more = f", nor for {missing.size - 1} more" * (missing.size > 1)
        fix = "Give a value for every label, with 0 where there is none."
        raise InputError(f"There is no value for {shown(missing[0])}{more}.", fix, whole)
