"""The labels in a file or a table, matched by name with those of a dimension."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.model.dates import is_date
from sweep.text.date_columns import MONTH_NUMBERS
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.shapes import Dimension
from sweep.text.subscripts import suggest_label
from sweep.text.tables.cells import Cells, cell_text
from sweep.text.tables.files import HoldsMore
from sweep.text.tables.headings import columns_headed, named_column
from sweep.text.tables.reporting import report_guess
from sweep.text.tables.values import is_text
from sweep.text.tokens import MINUS_SIGNS

_DASHES = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))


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
    texts = [re.sub(r"^[VX]|^\[,?|,?\]$", "", cell_text(cell)) for cell in cells]
    return any(texts == [str(at + first) for at in range(len(texts))] for first in (0, 1))


def share_known(cells: Iterable[object], dimension: Dimension) -> float:
    """The share of the distinct cells that are labels of the dimension."""
    distinct, known = {cell_text(cell) for cell in set(cells)}, spellings(dimension)
    return sum(text in known for text in distinct) / max(len(distinct), 1)


def is_spreadsheet_date(cell: object) -> bool:
    """Whether a cell is what a spreadsheet makes of a label such as 5-9 or 10-14: 09-May, or Oct-14."""
    match = re.fullmatch(r"\d\d?[-. ]+([A-Za-z]{3})|([A-Za-z]{3})[-. ]+\d\d", cell_text(cell))
    return is_date(cell) or bool(match and (match[1] or match[2]).lower() in MONTH_NUMBERS)


def label_columns(
    document: Document,
    keys: Keys,
    cells: Cells,
    candidates: Sequence[int],
    dimensions: Sequence[Dimension],
    indices: Sequence[str],
    may_be_labels: Callable[[int], bool],
) -> list[int]:
    """The column of each index in a long table: as `label_columns` lists them, or by heading, or by labels.

    Only the `candidates` are looked at, and of those that hold numbers only the ones that `may_be_labels`.
    The list is empty if there is one index and no column of labels.
    """
    headings, place = cells.headings, document.place(*keys)
    if named := document.items(*keys, "label_columns"):
        place = document.place(*keys, "label_columns")
        if len(set(map(str, named))) != len(named) or len(named) != len(dimensions):
            fix = f"List one heading for each of {', '.join(indices)}, in that order."
            raise InputError("These are not one column for each index.", fix, place)
        return [named_column(headings, str(heading), place) for heading in named]
    free, chosen = list(candidates), dict[int, int]()

    def take_headed(names: Sequence[str]) -> None:
        for axis, name in enumerate(names):
            if axis not in chosen and (found := [at for at in columns_headed(headings, name) if at in free]):
                free.remove(chosen.setdefault(axis, found[0]))

    take_headed(indices)
    unnamed = [axis for axis in range(len(dimensions)) if axis not in chosen]
    take_headed([dimension.name for dimension in dimensions])
    free = [at for at in free if headings[at] or not only_counts(cells.columns[at])]
    has_rival = False
    for axis, dimension in enumerate(dimensions):
        if axis not in chosen and (found := _likely_labels(cells, free, dimension, may_be_labels)):
            free.remove(chosen.setdefault(axis, found[0]))
            has_rival |= any(
                share_known(cells.columns[at], dimension) == 1
                and (cells.columns[at] != cells.columns[found[0]]).any()
                for at in found[1:]
            )
        elif axis not in chosen and len(dimensions) > 1:
            fix = f"Head one with {indices[axis]}, or list them with label_columns = [...]."
            raise InputError(
                f"No column of '{cells.source.file}' holds the labels of {dimension.name}.", fix, place
            )
    columns = [chosen[axis] for axis in sorted(chosen)]
    is_shared = len({dimensions[axis] for axis in unnamed}) < len(unnamed)
    if (is_shared or has_rival) and all(headings[at] for at in columns):
        read = " and ".join(
            f"{headings[at]!r} as the index {name}" for at, name in zip(columns, indices, strict=True)
        )
        names = ", ".join(f'"{headings[at]}"' for at in columns)
        fix = f"Add label_columns = [{names}] if that is right, or list the columns that you mean."
        guess = f"nothing says which column is which index, so it reads {read}."
        report_guess(place, guess, fix if keys else "Name each column after its index.")
    return columns


def _likely_labels(
    cells: Cells, free: Sequence[int], dimension: Dimension, may_be_labels: Callable[[int], bool]
) -> list[int]:
    """The columns that may be meant as a dimension's labels, of the likeliest kind that there is."""
    found = {at: set(cells.columns[at].tolist()) for at in free}
    texts = [at for at in free if any(map(is_text, itertools.islice(found[at], 2000)))]
    shares = {at: share_known(found[at], dimension) for at in free if at in texts or may_be_labels(at)}
    whole = [at for at, share in shares.items() if share == 1 and len(found[at]) == dimension.size]
    partly = [
        at for at, share in shares.items() if share > 0 and (at in texts or (at == free[0] and share >= 0.5))
    ]
    return whole or partly or texts


def each_position(
    cells: Iterable[object], dimension: Dimension, place_of: Callable[[int], Place], heading: str = ""
) -> NDArray[np.intp]:
    """The position of each label, which may come many times. `heading` is that of a long table's column."""
    known, seen, positions = spellings(dimension), {}, []
    for row, cell in enumerate(cells):
        if cell not in seen:
            if (label := cell_text(cell)) not in known:
                fix = suggest_label(label, dimension)
                if is_spreadsheet_date(cell):
                    fix = f"A spreadsheet may have turned a label such as 5-9 into a date. {fix}"
                elif heading:
                    fix += f' To pass over such rows, list the others: where = {{ "{heading}" = [...] }}.'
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
    flat: NDArray[np.intp],
    dimensions: tuple[Dimension, ...],
    place_of: Callable[[int], Place],
    whole: Place,
    advice: Callable[[NDArray[np.intp]], str] = lambda _: "",
) -> None:
    """Refuses flat positions among which one is repeated or missing. `advice` is given the repeated rows."""
    sizes = [dimension.size for dimension in dimensions]

    def shown(position: np.integer) -> str:
        at = np.unravel_index(position, sizes)
        return ", ".join(f"{d.name} {d.labels[i]!r}" for d, i in zip(dimensions, at, strict=True))

    counts = np.bincount(flat, minlength=int(np.prod(sizes)))
    for position in np.flatnonzero(counts > 1):
        rows = np.flatnonzero(flat == position)
        cause = f"There is more than one value for {shown(position)}."
        raise HoldsMore(cause, advice(rows) or "Keep one.", place_of(int(rows[1])))
    if (missing := np.flatnonzero(counts == 0)).size:
        more = f", nor for {missing.size - 1} more" * (missing.size > 1)
        fix = "Give a value for every label, with 0 where there is none."
        raise InputError(f"There is no value for {shown(missing[0])}{more}.", fix, whole)
