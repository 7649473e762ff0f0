"""A table as it was found, before its headings and numbers are understood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from sweep.errors import Place
from sweep.text.limits import MAX_TABLE_CELLS, MAX_TABLE_ROWS, check_limit


@dataclass(frozen=True)
class Cells:
    headings: Sequence[str]
    columns: Sequence[NDArray[Any]]  # of numbers, of text, or of any objects
    source: Place  # where the headings are
    lines: Sequence[int] | None = None  # of each row, in a text file or a sheet
    separator: str = ""

    def place(self, column: int, row: int) -> Place:
        where = f"data row {row + 1}, column '{self.headings[column][:60]}'"
        if self.lines is None:
            return Place(
                self.source.file, self.source.line, ", ".join(filter(None, (self.source.key, where)))
            )
        return Place(self.source.file, self.lines[row], where)


def check_size(rows: int, columns: int, place: Place) -> None:
    check_limit(rows, MAX_TABLE_ROWS, "rows in this table", "Thin it, or split it between studies.", place)
    check_limit(rows * columns, MAX_TABLE_CELLS, "cells in this table", "Remove unneeded columns.", place)
