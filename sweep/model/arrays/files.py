"""Arrays and labels from files: a column, a matrix with or without labels, or a long table."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place, choices, suggest
from sweep.model.labels import check_each_once, each_position, only_counts, positions_of, share_known
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.selections import ElementSelection
from sweep.text.shapes import Dimension
from sweep.text.tables.grid import CellGrid, read_grid
from sweep.text.tables.headings import tidy
from sweep.text.tables.values import MARKS, decimal_mark, is_number, is_text, numbers
from sweep_kernels.symbolic import name_of

FILE_KEYS = ("file", "column", "label_columns", "sheet", "decimal")
_ANY_VALUE = ("value", "values", "x", "0", "v1", "freq")  # what R and pandas call a column that has no name


def grid_named(document: Document, keys: Keys, base: Path) -> CellGrid:
    """The cells of the `file`, and perhaps the `sheet`, that a table of the document names."""
    file = document.get(*keys, "file")
    path = base / (file if isinstance(file, Path) else document.text(*keys, "file"))
    return read_grid(path, document.place(*keys), document.text(*keys, "sheet"))


def array_from_file(
    document: Document, keys: Keys, selection: ElementSelection, base: Path
) -> NDArray[np.float64]:
    """The numbers, with an axis for each free index of the key."""
    return _ArrayFile(document, keys, selection, grid_named(document, keys, base)).read()


def array_from_grid(grid: CellGrid, selection: ElementSelection) -> NDArray[np.float64]:
    """The same for cells that come with no keys such as `column`."""
    return _ArrayFile(Document({}), (), selection, grid).read()


def _same(heading: str, name: str) -> bool:
    return heading.casefold() == name.casefold()


def named_column(headings: Sequence[str], wanted: str, place: Place) -> int:
    found = [at for at, heading in enumerate(headings) if heading == tidy(wanted)]
    if len(found) != 1:
        cause = f"The file has {'more than one' if found else 'no'} column {wanted[:60]!r}."
        raise InputError(cause, "Keep one." if found else suggest(wanted[:60], headings), place)
    return found[0]


class _ArrayFile:
    def __init__(self, document: Document, keys: Keys, selection: ElementSelection, grid: CellGrid) -> None:
        self.document, self.keys, self.grid = document, keys, grid
        self.name, self.dimensions = selection.shape.name, selection.dimensions
        self.indices = [name_of(axis) for axis in selection.free]
        self.headings = [tidy(cell) for cell in grid.cells[0]]
        self.place, self.whole = document.place(*keys), Place(grid.file)

    def read(self) -> NDArray[np.float64]:
        if (column := self._value_column()) is not None:
            return self._long(column, headed=True)
        rows, columns = self.grid.cells.shape
        first = self.dimensions[0]
        if len(self.dimensions) == 2 and sum(map(self._has_text_below, range(min(columns, 3)))) < 2:
            return self._matrix()
        if len(self.dimensions) == 1:
            if (
                rows == 1
                and columns > 2
                or (rows <= 2 and share_known(self.headings[-first.size :], first) == 1)
            ):
                return self._row()
            if columns <= 2 and is_number(self.headings[-1]):
                return (
                    self._row()
                    if rows == 1 and is_number(self.headings[0])
                    else self._long(columns - 1, False)
                )
        fix = f'Say which holds its values, with column = "...". {choices(filter(None, self.headings))}'
        raise InputError(f"No column of '{self.grid.file}' is headed '{self.name}'.", fix, self.place)

    def _has_text_below(self, column: int) -> bool:
        cells = self.grid.cells[1:, column]
        return len(cells) > 0 and all(map(is_text, cells[:50]))

    def _value_column(self) -> int | None:
        if wanted := self.document.text(*self.keys, "column"):
            return named_column(self.headings, wanted, self.document.place(*self.keys, "column"))
        if len(self.dimensions) == 2 and any(
            share_known(self.headings[1:], one) == 1 for one in self.dimensions
        ):
            return None
        if self.name in self.headings:
            return named_column(self.headings, self.name, self.place)
        if len(alike := [at for at, heading in enumerate(self.headings) if _same(heading, self.name)]) == 1:
            return alike[0]
        rows, columns = self.grid.cells.shape
        last = self.headings[-1].casefold()
        fits = rows == 1 + np.prod([one.size for one in self.dimensions]) and (
            len(self.dimensions) == 1 or not only_counts(self.headings[1:])
        )
        is_unnamed = last in _ANY_VALUE and columns <= len(self.dimensions) + 2 and (fits or last != "0")
        return columns - 1 if is_unnamed else None

    def _numbers(self, columns: Sequence[int], headed: bool) -> NDArray[np.float64]:
        cells, chosen = self.grid.below(headed), self.document.text(*self.keys, "decimal")
        if chosen and chosen not in MARKS:
            raise InputError(
                '`decimal` is "." or ",".', "Choose one.", self.document.place(*self.keys, "decimal")
            )
        try:
            mark = chosen or decimal_mark(cells, columns) or "."
        except InputError as error:
            raise InputError(
                error.cause, 'Add decimal = "." or decimal = "," beside `file`.', error.place
            ) from None
        return np.stack([numbers(cells, column, mark) for column in columns], axis=1)

    def _long(self, column: int, headed: bool) -> NDArray[np.float64]:
        """One row for each element."""
        start, sizes = int(headed), [dimension.size for dimension in self.dimensions]
        values = self._numbers([column], headed)[:, 0]
        if not (columns := self._label_columns(column, headed)):
            if len(values) != sizes[0]:
                raise self._wrong_shape(f"{len(values)} values")
            return values
        positions = [self._labelled(at, one, start) for at, one in zip(columns, self.dimensions, strict=True)]
        flat = np.ravel_multi_index(positions, sizes)
        check_each_once(flat, self.dimensions, lambda row: self.grid.place(start + row), self.whole)
        return values[np.argsort(flat)].reshape(sizes)

    def _labelled(self, column: int, dimension: Dimension, start: int) -> NDArray[np.intp]:
        cells = self.grid.cells[start:, column]
        return each_position(cells, dimension, lambda row: self.grid.place(start + row, column))

    def _label_columns(self, value: int, headed: bool) -> list[int]:
        """The column of each dimension, by its heading or else by its labels. None, for a plain column."""
        if named := self.document.items(*self.keys, "label_columns"):
            place = self.document.place(*self.keys, "label_columns")
            if len(set(map(str, named))) != len(named) or len(named) != len(self.dimensions):
                fix = f"List one heading for each of {', '.join(self.indices)}, in that order."
                raise InputError("These are not one column for each index.", fix, place)
            return [named_column(self.headings, str(heading), place) for heading in named]
        body = self.grid.cells[headed:]
        free = [at for at in range(len(self.headings)) if at != value]
        chosen: dict[int, int] = {}
        for names in (self.indices, [one.name for one in self.dimensions]) if headed else ():
            for axis, name in enumerate(names):
                if axis not in chosen and (found := [at for at in free if _same(self.headings[at], name)]):
                    free.remove(chosen.setdefault(axis, found[0]))
        free = [at for at in free if self.headings[at] or not only_counts(body[:, at])]
        for axis, dimension in enumerate(self.dimensions):
            if axis not in chosen and (found := self._likely_labels(free, dimension, body, value)):
                free.remove(chosen.setdefault(axis, found[0]))
            elif axis not in chosen and len(self.dimensions) > 1:
                fix = f"Head one with {self.indices[axis]}, or list them with label_columns = [...]."
                raise InputError(
                    f"No column of '{self.grid.file}' holds the labels of {dimension.name}.", fix, self.place
                )
        return [chosen[axis] for axis in sorted(chosen)]

    def _likely_labels(
        self, free: list[int], dimension: Dimension, body: NDArray[Any], value: int
    ) -> list[int]:
        """The columns that may be meant as a dimension's labels. Numbers after the values are other data."""
        texts = [at for at in free if any(map(is_text, body[:, at]))]
        shares = {
            at: share_known(body[:, at], dimension)
            for at in free
            if at in texts or at < value or len(self.dimensions) > 1
        }
        whole = [at for at, share in shares.items() if share == 1 and len(set(body[:, at])) == dimension.size]
        partly = [
            at
            for at, share in shares.items()
            if share > 0 and (at in texts or (at == free[0] and share >= 0.5))
        ]
        return whole or partly or texts

    def _row(self) -> NDArray[np.float64]:
        """A vector across the page, perhaps under its labels."""
        (rows, columns), (dimension,) = self.grid.cells.shape, self.dimensions
        start = int(columns > dimension.size and (rows == 2 or is_text(self.headings[0])))
        if columns - start != dimension.size:
            raise self._wrong_shape(f"{columns} values")
        order = (
            self._order(self.headings[start:], dimension, lambda at: self.grid.place(0, start + at))
            if rows == 2
            else None
        )
        return self._numbers(range(start, columns), rows == 2)[0, slice(None) if order is None else order]

    def _matrix(self) -> NDArray[np.float64]:
        cells, (down, across) = self.grid.cells, self.dimensions
        if down is not across and self._is_transposed():
            down, across = across, down
        corner = not self.headings[0]
        top = int(corner or all(map(is_text, cells[0, 1:][:2] if cells.shape[1] > 1 else cells[0])))
        side = int(corner or self._has_text_below(0))
        top = top or int(len(cells) == down.size + 1 and _are_labels(cells[0, -across.size :], across))
        side = side or int(cells.shape[1] == across.size + 1 and _are_labels(cells[top:, 0], down))
        rows = self._order(cells[top:, 0], down, lambda at: self.grid.place(top + at, 0)) if side else None
        columns = (
            self._order(cells[0, side:], across, lambda at: self.grid.place(0, side + at)) if top else None
        )
        if (len(cells) - top, cells.shape[1] - side) != (down.size, across.size):
            raise self._wrong_shape(f"{len(cells) - top} rows of {cells.shape[1] - side} values")
        if (
            down is across
            and (rows is None) != (columns is None)
            and not _is_sorted(columns if rows is None else rows)
        ):
            cause = f"Only one side of this matrix has labels, and they are not in the order of {down.name}."
            raise InputError(cause, "Label both its rows and its columns.", self.whole)
        values = self._numbers(range(side, cells.shape[1]), bool(top))
        values = values[slice(None) if rows is None else rows][:, slice(None) if columns is None else columns]
        return values if down is self.dimensions[0] else values.T

    def _is_transposed(self) -> bool:
        """Whether words for labels show that the first index runs across."""
        sides = [
            [cell for cell in cells if is_text(cell)] for cells in (self.grid.cells[1:, 0], self.headings[1:])
        ]
        straight, crossed = (
            sum(map(share_known, sides, order)) for order in (self.dimensions, self.dimensions[::-1])
        )
        return crossed > straight

    def _order(self, labels: Any, dimension: Dimension, place_of: Any) -> NDArray[np.intp] | None:
        """Where each label of the dimension stands, or None if these only count."""
        if only_counts(labels) and share_known(labels, dimension) < 1:
            return None
        return np.argsort(positions_of(labels, dimension, place_of, self.whole))

    def _wrong_shape(self, found: str) -> InputError:
        wanted = " by ".join(f"{dimension.size} ({dimension.name})" for dimension in self.dimensions)
        fix = "Check the file against [dimensions]." + " Its rows are the first index." * (
            len(self.dimensions) == 2
        )
        return InputError(
            f"'{self.grid.file}' has {found}, but '{self.name}' needs {wanted}.", fix, self.place
        )


def _are_labels(cells: NDArray[Any], dimension: Dimension) -> bool:
    return only_counts(cells) or share_known(cells, dimension) == 1


def _is_sorted(order: NDArray[np.intp] | None) -> bool:
    return order is None or bool((np.diff(order) > 0).all())
