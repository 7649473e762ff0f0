"""A file as a plain rectangle of cells, for tables whose headings may be absent or may be data."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.text.limits import MAX_GRID_CELLS, check_limit
from sweep.text.tables.cells import Cells
from sweep.text.tables.headings import tidy
from sweep.text.tables.rows import Row, is_blank, is_comment
from sweep.text.tables.values import is_number

_SAMPLED_LINES = 200
TOO_LARGE = "Choose the rows that the model needs with `where`, or remove the others."


@dataclass(frozen=True)
class CellGrid:
    cells: NDArray[Any]  # rows by columns, of text or of any objects; an empty cell is ""
    lines: Sequence[int]
    file: str
    separator: str = ""
    origins: Sequence[int] | None = None  # the position of each column in the file, if some were left out

    def place(self, row: int, column: int | None = None) -> Place:
        column = self.origins[column] if self.origins and column is not None else column
        return Place(self.file, self.lines[row], None if column is None else f"column {column + 1}")

    def of_rows(self, rows: Sequence[int]) -> CellGrid:
        return dataclasses.replace(
            self, cells=self.cells[list(rows)], lines=[self.lines[row] for row in rows]
        )

    def of_columns(self, columns: Sequence[int]) -> CellGrid:
        origins = [self.origins[at] if self.origins else at for at in columns]
        return CellGrid(self.cells[:, list(columns)], self.lines, self.file, self.separator, origins)

    def below(self, headed: bool) -> Cells:
        """The columns, without the first row if that holds their headings."""
        count = self.cells.shape[1]
        headings = [tidy(cell) for cell in self.cells[0]] if headed else [str(at + 1) for at in range(count)]
        return Cells(
            headings, list(self.cells[int(headed) :].T), self.place(0), self.lines[headed:], self.separator
        )


def rectangle(rows: list[Row], file: str, separator: str) -> CellGrid:
    """The rows less titles, comments and empty margins. Those of a text file must be equally long."""
    rows = [(line, row) for line, row in rows if not is_blank(row) and not is_comment(row[0])]
    if not rows:
        raise InputError("This table is empty.", "Is it the file that you meant?", Place(file))
    widths = Counter(len(row) for _, row in rows[-_SAMPLED_LINES:][::-1])
    width = widths.most_common(1)[0][0] if separator else max(len(row) for _, row in rows)
    check_limit(width * len(rows), MAX_GRID_CELLS, "cells in this table", TOO_LARGE, Place(file))
    while len(rows) > 2 and _is_title(rows[0][1], rows[-1][1]):
        del rows[0]
    if separator and len(rows[0][1]) == width - 1:  # R gives its row names no heading
        rows[0] = (rows[0][0], ["", *rows[0][1]])
    for line, row in rows if separator else ():
        if len(row) < width or not is_blank(row[width:]):
            cause = f"This row has {len(row)} cell{'s' * (len(row) != 1)}, where the others have {width}."
            fix = "Give every row as many, put '#' before a note, and quote a cell that holds the separator."
            raise InputError(cause, fix, Place(file, line))
    dtype: Any = np.dtypes.StringDType() if separator else object
    cells = np.array([(row + [""] * (width - len(row)))[:width] for _, row in rows], dtype)
    used = [not is_blank(column) for column in cells.T]
    first, last = used.index(True), len(used) - used[::-1].index(True)
    return CellGrid(cells[:, first:last], [line for line, _ in rows], file, separator)


def _is_title(row: Sequence[Any], last: Sequence[Any]) -> bool:
    """Whether a row is one piece of text above the first of several columns."""
    filled, below = ([at for at, cell in enumerate(cells) if not is_blank([cell])] for cells in (row, last))
    is_text = len(filled) == 1 and not is_number(row[filled[0]])
    return is_text and len(below) > 1 and filled[0] <= below[0] and (len(row), len(last)) != (1, 2)
