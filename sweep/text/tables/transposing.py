"""Tables with their times across the top, and one series in each row."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sweep.errors import Place
from sweep.text.date_columns import is_calendar_date
from sweep.text.tables.cells import Cells
from sweep.text.tables.grid import CellGrid
from sweep.text.tables.headings import tidy
from sweep.text.tables.values import is_number, is_text


def times_down(grid: CellGrid, is_time_heading: Callable[[str], bool]) -> Cells | None:
    """The table with a column for each row, if its headings end in dates, or are times after a word for them.

    A column is headed by the text that begins its row; where that is several cells, they are joined by ', '.
    """
    top, rows = grid.cells[0], grid.cells[1:]
    first = next((at for at, cell in enumerate(top) if is_calendar_date(cell)), len(top))
    is_dated = len(top) - first > 1 and all(map(is_calendar_date, top[first:]))
    is_numbered = len(top) > 2 and is_time_heading(tidy(top[0])) and all(map(is_number, top[1:]))
    if not len(rows) or not (
        is_dated or (is_numbered and all(is_text(cell) and not is_calendar_date(cell) for cell in rows[:, 0]))
    ):
        return None
    first = first if is_dated else 1
    names = [", ".join(tidy(cell) for cell in row[:first] if is_text(cell)) or "values" for row in rows]
    headings = ["date" if is_dated else tidy(top[0]), *names]
    return _Across(
        headings, list(np.asarray(grid.cells[:, first:])), grid.place(0), grid.lines, grid.separator, first
    )


@dataclass(frozen=True)
class _Across(Cells):
    first: int = 0  # the column of the file in which the times begin

    def place(self, column: int, row: int) -> Place:
        return Place(
            self.source.file, self.lines[column] if self.lines else None, f"column {self.first + row + 1}"
        )
