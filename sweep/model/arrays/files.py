"""Arrays and labels from files: a column, a matrix with or without labels, or a long table."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place, choices, suggest
from sweep.model.labels import (
    check_each_once,
    each_position,
    label_columns,
    only_counts,
    positions_of,
    share_known,
    spellings,
)
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.selections import ElementSelection
from sweep.text.shapes import Dimension
from sweep.text.tables import files
from sweep.text.tables.cells import cell_text
from sweep.text.tables.grid import CellGrid
from sweep.text.tables.headings import columns_headed, named_column, tidy
from sweep.text.tables.reporting import listed, report_guess, report_reading
from sweep.text.tables.row_filter import where_advice
from sweep.text.tables.rows import TOTAL
from sweep.text.tables.values import is_number, is_text, numbers
from sweep_kernels.symbolic import name_of

FILE_KEYS = (*files.FILE_KEYS, "label_columns", "decimal")
_ANY_VALUE = ("value", "values", "x", "0", "v1", "freq")  # what R and pandas call a column that has no name


def array_from_file(
    document: Document, keys: Keys, selection: ElementSelection, base: Path, *, top_only: bool = False
) -> NDArray[np.float64]:
    """The numbers, with an axis for each free index of the key."""
    if not top_only:
        read_top = functools.partial(array_from_file, document, keys, selection, base, top_only=True)
        files.refuse_from_the_top(document, keys, base, read_top)
    source = files.TableFile.named(document, keys, base, top_only=top_only)
    grid = source.grid()
    if source.where:
        named = [document.text(*keys, "column"), *map(str, document.items(*keys, "label_columns"))]
        grid = _without_constants(grid, [*named, selection.shape.name], source.where.headings, selection)
    reader = _ArrayFile(document, keys, selection, grid)
    values = reader.read()
    rows = [f"rows: where {source.where}"] if source.where else []
    count = f"{' by '.join(map(str, values.shape))} values, total {values.sum():.10g}"
    report_reading(source.named_at, grid.file, [reader.layout, *rows, count])
    return values


def _without_constants(
    grid: CellGrid, named: Sequence[str], chosen_by: Sequence[str], selection: ElementSelection
) -> CellGrid:
    """The rows that `where` chose, less the columns that hold one value in them and are of no use."""
    headings, body = [tidy(cell) for cell in grid.cells[0]], grid.cells[1:]
    used, choosing = (
        {at for name in names for at in columns_headed(headings, name)}
        for names in (filter(None, named), chosen_by)
    )
    labels = {text for one in selection.dimensions for text in spellings(one)}

    def is_idle(at: int) -> bool:
        is_value = headings[at] in labels or headings[at].casefold() in _ANY_VALUE or at == len(headings) - 1
        is_label = any(one.size == 1 and share_known(body[:1, at], one) for one in selection.dimensions)
        is_kept = at in used or is_label or (is_value and at not in choosing and is_number(body[0, at]))
        return not is_kept and (len(body) > 1 or at in choosing) and bool((body[:, at] == body[0, at]).all())

    return grid.of_columns([at for at in range(len(headings)) if not is_idle(at)])


def array_from_grid(grid: CellGrid, selection: ElementSelection) -> NDArray[np.float64]:
    """The same for cells that come with no keys such as `column`."""
    return _ArrayFile(Document({}), (), selection, grid).read()


class _ArrayFile:
    def __init__(self, document: Document, keys: Keys, selection: ElementSelection, grid: CellGrid) -> None:
        self.document, self.keys, self.grid = document, keys, grid
        self.name, self.dimensions = selection.shape.name, selection.dimensions
        self.indices = [name_of(axis) for axis in selection.free]
        self.headings = [tidy(cell) for cell in grid.cells[0]]
        self.place, self.whole = document.place(*keys), Place(grid.file)
        self.layout = "numbers in order, with no labels"  # what the file was read as

    def read(self) -> NDArray[np.float64]:
        if (wide := self._row_of_wide_table()) is not None:
            return wide
        if len(self.dimensions) == 2 and not self.document.text(*self.keys, "column"):
            self._trim_labelled_matrix()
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

    def _row_of_wide_table(self) -> NDArray[np.float64] | None:
        """One row of a table that has a column for each label, and perhaps others such as a country."""
        cells, wanted = self.grid.below(headed=True), self.document.text(*self.keys, "column")
        if (
            len(self.dimensions) > 1
            or len(self.grid.cells) < 2
            or columns_headed(self.headings, wanted or self.name)
        ):
            return None
        known = spellings(dimension := self.dimensions[0])
        columns = [at for at, heading in enumerate(self.headings) if heading in known]
        others = [at for at in range(len(self.headings)) if at not in columns]
        is_headed = any(is_text(self.headings[at]) for at in others) or all(map(is_text, self.headings))
        if 2 * len(columns) <= dimension.size or len(columns) < 2 or not is_headed:
            return None
        labels = [self.headings[at] for at in columns]
        order = np.argsort(
            positions_of(labels, dimension, lambda at: self.grid.place(0, columns[at]), self.whole)
        )
        rows = np.arange(len(self.grid.cells) - 1)
        if wanted:
            names = [[cell_text(cells.columns[at][row]) for at in others] for row in rows]
            rows = rows[[wanted in own or wanted == ", ".join(own) for own in names]]
            if not len(rows):
                fix = suggest(
                    wanted[:60], dict.fromkeys(name for own in names for name in own if is_text(name))
                )
                raise InputError(f"The file has no column or row {wanted[:60]!r}.", fix, self.place)
        if len(rows) > 1:
            cause = f"Several rows hold values by {dimension.name}, where '{self.name}' needs one."
            raise files.HoldsMore(cause, self._advice(others, rows, True) or "Keep one.", self.place)
        beside = [at for at in others if at > columns[0] or any(map(str.isdigit, self.headings[at]))]
        if passed := [self.headings[at] for at in beside if is_number(cells.columns[at][rows[0]])]:
            guess = f"{listed(passed)} is passed over, since it is no label of {dimension.name}."
            report_guess(self.place, guess, "If it is a group, add it to the dimension.")
        mark = files.settled_mark(self.document, self.keys, cells, columns) or "."
        self.layout = f"line {self.grid.lines[1 + rows[0]]}, under the labels of {dimension.name}"
        return np.concatenate([numbers(cells, at, mark, rows=rows) for at in columns])[order]

    def _trim_labelled_matrix(self) -> None:
        """Leaves only the labels and the numbers of a matrix that has its labels on both sides, in words.

        Its column of labels may stand anywhere, and there may be totals, remarks, units, or more headings.
        """
        labels_known = {text for one in self.dimensions for text in spellings(one)}

        def is_total(cell: object) -> bool:
            return isinstance(cell, str) and bool(TOTAL.fullmatch(cell)) and cell not in labels_known

        for top, (down, across) in itertools.product(
            range(min(3, len(self.grid.cells) - 1)), (self.dimensions, self.dimensions[::-1])
        ):
            cells, known = self.grid.cells[top:], spellings(across)
            values = [at for at, cell in enumerate(cells[0]) if is_text(cell) and tidy(cell) in known]
            if len(values) != across.size:
                continue
            rows = [row for row in range(1, len(cells)) if row > 1 or any(map(is_number, cells[1, values]))]
            beside = sorted(set(range(cells.shape[1])) - set(values))
            rows = [row for row in rows if not any(map(is_total, cells[row, beside]))]
            others = [at for at in beside if not is_total(cells[0, at])]
            if not rows:
                continue
            labels = [at for at in others if share_known(cells[rows, at], down) == 1]
            remarks = [at for at in others if not any(map(is_number, cells[rows, at]))]
            if (
                len(labels) != 1
                or len({*labels, *remarks}) != len(others)
                or (rows[0] > 1 and len(rows) != down.size)
            ):
                continue
            if rows[0] > 1 and not any(map(is_total, cells[1])):
                guess = "this row holds no number, and is passed over."
                report_guess(self.grid.place(top + 1), guess, "Check that it changes no meaning.")
            self.grid = self.grid.of_columns([*labels, *values]).of_rows([top + row for row in (0, *rows)])
            self.headings = [tidy(cell) for cell in self.grid.cells[0]]
            return

    def _advice(self, columns: Sequence[int], rows: NDArray[np.intp], headed: bool) -> str:
        """How to choose among rows, if one of these columns tells them apart."""
        if not (headed and self.keys):
            return ""
        return where_advice(
            [self.headings[at] for at in columns], list(self.grid.cells[1:, columns].T), rows, any_number=True
        )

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
        if (
            len(
                alike := [
                    at
                    for at, heading in enumerate(self.headings)
                    if heading.casefold() == self.name.casefold()
                ]
            )
            == 1
        ):
            return alike[0]
        rows, columns = self.grid.cells.shape
        last = self.headings[-1].casefold()
        fits = rows == 1 + np.prod([one.size for one in self.dimensions]) and (
            len(self.dimensions) == 1 or not only_counts(self.headings[1:])
        )
        is_unnamed = last in _ANY_VALUE and columns <= len(self.dimensions) + 2 and (fits or last != "0")
        return columns - 1 if is_unnamed else None

    def _numbers(self, columns: Sequence[int], headed: bool) -> NDArray[np.float64]:
        cells = self.grid.below(headed)
        mark = files.settled_mark(self.document, self.keys, cells, columns) or "."
        return np.stack([numbers(cells, column, mark) for column in columns], axis=1)

    def _long(self, column: int, headed: bool) -> NDArray[np.float64]:
        """One row for each element."""
        start, sizes = int(headed), [dimension.size for dimension in self.dimensions]
        cells, free = self.grid.below(headed), [at for at in range(len(self.headings)) if at != column]

        def may_be_labels(at: int) -> bool:
            return at < column or len(sizes) > 1  # numbers after the values of a vector are other data

        if not headed and not self.headings[0]:
            cells = dataclasses.replace(cells, headings=["", *cells.headings[1:]])
        columns = label_columns(
            self.document, self.keys, cells, free, self.dimensions, self.indices, may_be_labels
        )
        values = self._numbers([column], headed)[:, 0]
        if not columns:
            if len(values) != sizes[0]:
                raise self._wrong_shape(f"{len(values)} values")
            return values
        positions = [self._labelled(at, one, start) for at, one in zip(columns, self.dimensions, strict=True)]
        flat, others = np.ravel_multi_index(positions, sizes), [at for at in free if at not in columns]
        advice = functools.partial(self._advice, others, headed=headed)
        check_each_once(flat, self.dimensions, lambda row: self.grid.place(start + row), self.whole, advice)
        read = [f"{index} in {cells.headings[at]!r}" for at, index in zip(columns, self.indices, strict=True)]
        self.layout = f"columns: {'; '.join(read)}; values in {cells.headings[column]!r}"
        return values[np.argsort(flat)].reshape(sizes)

    def _labelled(self, column: int, dimension: Dimension, start: int) -> NDArray[np.intp]:
        heading = self.headings[column] if start and self.keys else ""
        cells = self.grid.cells[start:, column]
        return each_position(cells, dimension, lambda row: self.grid.place(start + row, column), heading)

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
        self.layout = self.layout if order is None else f"one row, under the labels of {dimension.name}"
        return self._numbers(range(start, columns), rows == 2)[0, slice(None) if order is None else order]

    def _matrix(self) -> NDArray[np.float64]:
        if self._has_row_numbers_and_labels():
            self.grid, self.headings = self.grid.of_columns(range(1, len(self.headings))), self.headings[1:]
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
        first, second = self.indices if down is self.dimensions[0] else self.indices[::-1]
        by = "in order" if rows is None and columns is None else "by their labels"
        self.layout = f"a matrix, with {first} down the rows and {second} across, {by}"
        return values if down is self.dimensions[0] else values.T

    def _has_row_numbers_and_labels(self) -> bool:
        """Whether the rows are numbered before their labels, as R and pandas write a data frame."""
        body = self.grid.cells[1:]
        return (
            len(self.headings) > 2
            and only_counts(body[:, 0])
            and any(
                len(self.headings) == across.size + 2
                and (self._has_text_below(1) or share_known(body[:, 1], down) == 1)
                for down, across in (self.dimensions, self.dimensions[::-1])
            )
        )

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
