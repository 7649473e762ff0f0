"""A file as a plain rectangle of cells, for tables whose headings may be absent or may be data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.text.decoding import decode, read_bytes
from sweep.text.limits import MAX_GRID_BYTES, MAX_GRID_CELLS, check_limit
from sweep.text.tables.cells import Cells
from sweep.text.tables.delimited import text_rows
from sweep.text.tables.files import format_of
from sweep.text.tables.headings import tidy
from sweep.text.tables.rows import Row, is_blank, is_comment
from sweep.text.tables.values import is_number

_SAMPLED_LINES = 200
_TOO_LARGE = "Remove what the model does not need."


@dataclass(frozen=True)
class CellGrid:
    cells: NDArray[Any]  # rows by columns, of text or of any objects; an empty cell is ""
    lines: Sequence[int]
    file: str
    separator: str = ""

    def place(self, row: int, column: int | None = None) -> Place:
        return Place(self.file, self.lines[row], None if column is None else f"column {column + 1}")

    def below(self, headed: bool) -> Cells:
        """The columns, without the first row if that holds their headings."""
        count = self.cells.shape[1]
        headings = [tidy(cell) for cell in self.cells[0]] if headed else [str(at + 1) for at in range(count)]
        return Cells(
            headings, list(self.cells[int(headed) :].T), self.place(0), self.lines[headed:], self.separator
        )


def read_grid(path: Path, named_at: Place, sheet: str = "") -> CellGrid:
    """The cells of a text file, a sheet or a Parquet file, less titles, comments and empty margins."""
    place = Place(str(path))
    content = read_bytes(path, MAX_GRID_BYTES, named_at)
    kind = format_of(content, place)
    if sheet and kind != "workbook":
        raise InputError(
            f"'{path.name}' is not a workbook, so it has no sheets.", "Remove `sheet`.", named_at
        )
    if kind == "workbook":
        from sweep.text.tables.workbook import read_sheet

        file, rows = read_sheet(content, str(path), sheet, MAX_GRID_CELLS)
        return _rectangle(rows, file, "")
    if kind == "parquet":
        from sweep.text.tables.frames import read_parquet

        table = read_parquet(path, MAX_GRID_CELLS)
        body = (["" if cell is None else cell for cell in row] for row in zip(*table.columns, strict=True))
        return _rectangle(list(enumerate([list(table.headings), *body], 1)), str(path), "")
    return _from_text(decode(content, place), str(path))


def _from_text(text: str, file: str) -> CellGrid:
    cells = max(map(text.count, "\t;|, ")) + text.count("\n")
    check_limit(cells, MAX_GRID_CELLS, "cells in this table", _TOO_LARGE, Place(file))
    separator, rows = text_rows(text, file)
    return _rectangle([(line, [cell.strip() for cell in row]) for line, row in rows], file, separator)


def _rectangle(rows: list[Row], file: str, separator: str) -> CellGrid:
    rows = [(line, row) for line, row in rows if not is_blank(row) and not is_comment(row[0])]
    if not rows:
        raise InputError("This table is empty.", "Is it the file that you meant?", Place(file))
    widths = Counter(len(row) for _, row in rows[-_SAMPLED_LINES:][::-1])
    width = widths.most_common(1)[0][0] if separator else max(len(row) for _, row in rows)
    check_limit(width * len(rows), MAX_GRID_CELLS, "cells in this table", _TOO_LARGE, Place(file))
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
