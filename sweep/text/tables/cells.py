"""A table as it was found, before its headings and numbers are understood."""

from __future__ import annotations

import dataclasses
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import Place
from sweep.text.limits import MAX_TABLE_CELLS, MAX_TABLE_ROWS, check_limit
from sweep.text.names import canonical


@dataclass(frozen=True)
class Cells:
    headings: Sequence[str]
    columns: Sequence[NDArray[Any]]  # of numbers, of text, or of any objects
    source: Place  # where the headings are
    lines: Sequence[int] | None = None  # of each row, in a text file or a sheet
    separator: str = ""

    def of_rows(self, rows: NDArray[Any]) -> Cells:
        lines = None if self.lines is None else np.asarray(self.lines)[rows].tolist()
        return dataclasses.replace(self, columns=[column[rows] for column in self.columns], lines=lines)

    def place(self, column: int, row: int) -> Place:
        where = f"data row {row + 1}, column '{self.headings[column][:60]}'"
        if self.lines is None:
            return Place(
                self.source.file, self.source.line, ", ".join(filter(None, (self.source.key, where)))
            )
        return Place(self.source.file, self.lines[row], where)


def cell_text(cell: object) -> str:
    """A cell as text, without padding. A whole number has no decimal point, and a day no time of day."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else " ".join(canonical(str(cell)[:1000]).split())


def without_point(cell: object) -> str:
    """The same, with text such as 2020.0 as 2020: pandas writes a column of whole numbers with gaps so."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", cell_text(cell))


def distinct(cells: Sequence[Any] | NDArray[Any]) -> tuple[list[Any], NDArray[np.intp]]:
    """The distinct cells in the order of their first rows, and which of them each row holds."""
    positions: dict[Any, int] = {}
    items = cells.tolist() if isinstance(cells, np.ndarray) else cells
    inverse = np.array([positions.setdefault(cell, len(positions)) for cell in items], np.intp)
    return list(positions), inverse


def check_size(rows: int, columns: int, place: Place) -> None:
    check_limit(rows, MAX_TABLE_ROWS, "rows in this table", "Thin it, or split it between studies.", place)
    check_limit(rows * columns, MAX_TABLE_CELLS, "cells in this table", "Remove unneeded columns.", place)
