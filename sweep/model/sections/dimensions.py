"""[dimensions]: their labels and their indices."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.arrays.files import grid_named, named_column
from sweep.model.labels import label_text, only_counts
from sweep.text.document import Document
from sweep.text.limits import MAX_INDEXED_STATES, MAX_INDICES, check_limit
from sweep.text.locating import Keys
from sweep.text.names import checked_name
from sweep.text.numbers import whole_number
from sweep.text.shapes import Dimension
from sweep.text.tables.grid import CellGrid
from sweep.text.tables.headings import tidy
from sweep.text.tables.rows import ends_in_summary
from sweep.text.tables.values import is_number, is_text

_WAYS = ("labels", "size", "file")
_FILE_KEYS = ("file", "column", "sheet")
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
        document.check_keys((*_WAYS, *_FILE_KEYS, "index", "about"), *keys)
        document.text(*keys, "about")
        dimension = dimensions[name] = Dimension(name, _labels(document, key, base), _indices(document, key))
        count = sum(one.size for one in dimensions.values())
        check_limit(
            count, MAX_INDEXED_STATES, "labels in this model", "Merge some groups.", document.place(*keys)
        )
        _check_indices(dimension, taken, document.place(*keys, "index"))
        kept = {word: value for word, value in document.table(*keys).items() if word not in _FILE_KEYS}
        written[key] = kept if kept.get("size") is not None else kept | {"labels": list(dimension.labels)}
    return dimensions, written


def _labels(document: Document, key: str, base: Path) -> tuple[str, ...]:
    keys, place = ("dimensions", key), document.place("dimensions", key)
    ways = [way for way in _WAYS if document.get(*keys, way) is not None]
    if len(ways) != 1 or (ways != ["file"] and any(word in document.table(*keys) for word in _FILE_KEYS)):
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
    grid = grid_named(document, keys, base)
    if wanted := document.text(*keys, "column"):
        column = named_column([tidy(cell) for cell in grid.cells[0]], wanted, document.place(*keys, "column"))
    else:
        arrays = {
            str(key).partition("[")[0] for table in ("parameters", "initial") for key in document.table(table)
        }
        column = _first_column(grid, str(keys[-1]), arrays)
    cells = grid.cells[1:, column]
    if ends_in_summary(cells):
        cause = f"The last row is labelled {cells[-1].strip()!r}, so it may only sum up the others."
        raise InputError(cause, "Remove it, or label it otherwise.", grid.place(len(cells), column))
    return [(cell, grid.place(row, column)) for row, cell in enumerate(cells, 1)]


def _first_column(grid: CellGrid, name: str, arrays: Collection[str]) -> int:
    """The first column that holds neither row numbers nor the values of one of the `arrays`."""
    headings, body = [tidy(cell) for cell in grid.cells[0]], grid.cells[1:]
    if [label_text(cell) for cell in body[:, 0]] == headings[1:]:  # a matrix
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
        label = label_text(cell)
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
