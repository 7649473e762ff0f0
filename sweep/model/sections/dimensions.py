"""[dimensions]: their labels and their indices."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.model.labels import is_spreadsheet_date, only_counts
from sweep.text.document import Document
from sweep.text.limits import MAX_INDEXED_STATES, MAX_INDICES, check_limit
from sweep.text.locating import Keys
from sweep.text.names import checked_name
from sweep.text.numbers import whole_number
from sweep.text.shapes import Dimension
from sweep.text.tables.cells import cell_text, distinct
from sweep.text.tables.files import FILE_KEYS, TableFile
from sweep.text.tables.grid import CellGrid
from sweep.text.tables.headings import named_column, tidy
from sweep.text.tables.reporting import listed, report_guess, report_reading
from sweep.text.tables.rows import TOTAL, summary_row
from sweep.text.tables.values import is_number, is_text

_WAYS = ("labels", "size", "file")
_ALL_TOGETHER = re.compile(r"all( ages| groups)?|overall|total\W.*", re.IGNORECASE)
_RESERVED = ("last", "if", "else", "and", "or", "not", "sum")


def read_dimensions(document: Document, base: Path) -> tuple[dict[str, Dimension], dict[str, Any]]:
    """The dimensions, and how to write them in a model that needs no other file."""
    dimensions: dict[str, Dimension] = {}
    written = {}
    taken: dict[str, str] = {}
    for key in document.table("dimensions"):
        keys = ("dimensions", key)
        name = checked_name(key, document.place(*keys))
        if misplaced := isinstance(document.get(*keys), list) and document.misplaced(*keys):
            raise misplaced
        if not hasattr(document.get(*keys), "keys") or name in dimensions:
            fix = f'Write it once, as {name} = {{ labels = ["young", "old"], index = "a" }}, or with a size.'
            raise InputError(f"The dimension '{name}' needs labels and an index.", fix, document.place(*keys))
        document.check_keys((*_WAYS, *FILE_KEYS, "index", "about"), *keys)
        document.text(*keys, "about")
        dimension = dimensions[name] = Dimension(name, _labels(document, key, base), _indices(document, key))
        count = sum(one.size for one in dimensions.values())
        check_limit(
            count, MAX_INDEXED_STATES, "labels in this model", "Merge some groups.", document.place(*keys)
        )
        _check_indices(dimension, taken, document.place(*keys, "index"))
        kept = {word: value for word, value in document.table(*keys).items() if word not in FILE_KEYS}
        written[key] = kept if kept.get("size") is not None else kept | {"labels": list(dimension.labels)}
    return dimensions, written


def _labels(document: Document, key: str, base: Path) -> tuple[str, ...]:
    keys, place = ("dimensions", key), document.place("dimensions", key)
    ways = [way for way in _WAYS if document.get(*keys, way) is not None]
    if len(ways) != 1 or (ways != ["file"] and any(word in document.table(*keys) for word in FILE_KEYS)):
        fix = 'Give one: labels = ["young", "old"], size = 3 or file = "ages.csv".'
        raise InputError("A dimension needs either `labels`, `size` or `file`.", fix, place)
    if ways == ["file"]:
        return _checked(_labels_in_file(document, keys, base), place)
    if ways == ["labels"]:
        given = document.get(*keys, "labels")
        _check_size(len(given) if isinstance(given, range) else 1, place)
        items = given if isinstance(given, range) else document.items(*keys, "labels")
        return _checked(((item, place) for item in items), place)
    size = whole_number(document.get(*keys, "size"), document.place(*keys, "size"))
    _check_size(size, place)
    return tuple(map(str, range(1, size + 1)))


def _labels_in_file(document: Document, keys: Keys, base: Path) -> list[tuple[object, Place]]:
    """The cells under the heading of the first column, or of the one that `column` names."""
    source = TableFile.named(document, keys, base)
    grid = source.grid()
    if wanted := document.text(*keys, "column"):
        column = named_column([tidy(cell) for cell in grid.cells[0]], wanted, document.place(*keys, "column"))
    else:
        arrays = {
            str(key).partition("[")[0] for table in ("parameters", "initial") for key in document.table(table)
        }
        grid = _without_constants(grid) if source.where else grid
        column = _first_column(grid, str(keys[-1]), arrays)
    rows = np.arange(1, len(grid.cells))
    if wanted:  # it may be a long table's, in which each label comes many times
        rows = 1 + np.unique(distinct(grid.cells[1:, column])[1], return_index=True)[1]
    cells, heading = grid.cells[rows, column], tidy(grid.cells[0, column])
    places = [grid.place(row, column) for row in rows.tolist()]
    if heading.casefold() not in map(str.casefold, source.where.headings):
        _check_for_strays(cells, places, heading)
    labels = [cell_text(cell) for cell in cells[:1000]]
    chosen = [f"rows: where {source.where}"] if source.where else []
    lines = [f"columns: labels in {heading!r}", *chosen, f"{len(cells):,} labels: {listed(labels)}"]
    report_reading(source.named_at, grid.file, lines)
    return list(zip(cells, places, strict=True))


def _without_constants(grid: CellGrid) -> CellGrid:
    varying = [at for at, column in enumerate(grid.cells[1:].T) if (column != column[0]).any()]
    return grid.of_columns(varying) if varying else grid


def _check_for_strays(cells: NDArray[Any], places: Sequence[Place], heading: str) -> None:
    """Refuses a row that sums up the others, and reports labels that may not be what they were."""
    fix = f'Remove it, label it otherwise, or list the other labels with where = {{ "{heading}" = [...] }}.'
    labels = [cell_text(cell) for cell in cells]
    for row, label in enumerate(labels if len(labels) > 1 else ()):
        if TOTAL.fullmatch(label) or (row == len(labels) - 1 and row == summary_row(cells)):
            which = {0: "The first", len(labels) - 1: "The last"}.get(row, "This")
            raise InputError(
                f"{which} row is labelled {label!r}, so it may only sum up the others.", fix, places[row]
            )
        if _ALL_TOGETHER.fullmatch(label):
            report_guess(places[row], f"{label!r} is read as a group, though it may sum up the others.", fix)
    dated = [row for row, cell in enumerate(cells) if is_spreadsheet_date(cell)]
    if dated and len(dated) < len(cells):
        guess = f"{labels[dated[0]]!r} is read as a label, but a spreadsheet may have made it of 5-9, say."
        report_guess(places[dated[0]], guess, "Correct the file, or list the labels with labels = [...].")


def _first_column(grid: CellGrid, name: str, arrays: Collection[str]) -> int:
    """The first column that holds neither row numbers nor the values of one of the `arrays`."""
    headings, body = [tidy(cell) for cell in grid.cells[0]], grid.cells[1:]
    if [cell_text(cell) for cell in body[:, 0]] == headings[1:]:  # a matrix
        return 0
    named = [at for at, heading in enumerate(headings) if heading.casefold() == name.casefold()]
    is_numbered = len(headings) > 1 and not headings[0] and only_counts(body[:, 0])
    column = int(is_numbered and (bool(named) or any(map(is_text, body[:, 1]))))
    if headings[column] in arrays or (is_numbered and named):
        if not named:
            cause = f"The first column holds the values of '{headings[column]}', and not labels."
            raise InputError(cause, 'Put the labels first, or name them with column = "...".', grid.place(0))
        return named[0]
    is_unheaded = any(map(is_number, headings[column:])) or len(headings) == 1
    if is_unheaded and headings[0] and name.casefold() not in headings[column].casefold():
        fix = f'Begin the file with the heading {name}, or add column = "{headings[0]}" if it is one.'
        raise InputError(f"{headings[0][:60]!r} may be a heading or the first label.", fix, grid.place(0))
    return column


def _check_size(size: int, place: Place) -> None:
    check_limit(size, MAX_INDEXED_STATES, "labels in this dimension", "Merge some of its groups.", place)
    if size < 1:
        raise InputError("This dimension is empty.", "Give it at least one label.", place)


def _checked(cells: Iterable[tuple[object, Place]], whole: Place) -> tuple[str, ...]:
    labels: dict[str, None] = {}
    for cell, place in cells:
        label = cell_text(cell)
        if not label or len(label) > 200 or not label.isprintable() or isinstance(cell, list | dict):
            fix = "Use a word or a number, of at most 200 characters."
            raise InputError(f"{str(cell)[:60]!r} cannot be a label.", fix, place)
        if label in labels:
            raise InputError(f"The label {label!r} is given twice.", "Give each label once.", place)
        labels[label] = None
        _check_size(len(labels), whole)
    _check_size(len(labels), whole)
    return tuple(labels)


def _indices(document: Document, key: str) -> tuple[str, ...]:
    place = document.place("dimensions", key, "index")
    names = tuple(checked_name(name, place) for name in document.items("dimensions", key, "index"))
    if not names:
        fix = 'Add index = "a", or index = ["a", "b"] if an array or a sum needs it twice.'
        raise InputError("This dimension has no index.", fix, place)
    return names


def _check_indices(dimension: Dimension, taken: dict[str, str], place: Place) -> None:
    for name in dimension.index_names:
        if name in taken:
            cause = f"'{name}' is an index of {taken[name]} already."
            raise InputError(cause, "An index belongs to one dimension: choose another name.", place)
        if name in _RESERVED or name in dimension.positions:
            role = "a word of the grammar" if name in _RESERVED else f"a label of {dimension.name}"
            raise InputError(
                f"'{name}' cannot be an index, since it is {role}.", "Choose another name.", place
            )
        taken[name] = dimension.name
    check_limit(len(taken), MAX_INDICES, "indices", "Use each index in several places.", place)
