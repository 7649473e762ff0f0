"""How a file of a series is laid out: times down or across the page, and margins of totals or notes."""

from __future__ import annotations

import contextlib
import itertools
import re
from dataclasses import dataclass

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.dates import is_date
from sweep.model.time_columns import PLAIN_HEADINGS, Columns, TimeKeys
from sweep.model.time_units import is_time_heading, part_of_date, period_in
from sweep.text.date_columns import is_calendar_date
from sweep.text.periods import is_year, period_label
from sweep.text.tables import files
from sweep.text.tables.cells import Cells, cell_text
from sweep.text.tables.grid import CellGrid
from sweep.text.tables.headings import Vocabulary, columns_headed, tidy
from sweep.text.tables.reporting import report_guess
from sweep.text.tables.rows import refuse_summary, summary_row
from sweep.text.tables.values import is_number, is_text

_TOP_ROWS = 200  # which are enough to tell how a file is laid out


def rows_by_time(keys: TimeKeys, source: files.TableFile, name: str) -> tuple[Cells, Columns]:
    """The file as a table with a row for each time, and the columns that hold those times."""
    whole = _cells(keys, source, name)
    margins = [] if isinstance(whole, _TimesAcross) else _margin_rows(whole)
    cells = whole.of_rows(np.delete(np.arange(len(whole.columns[0])), margins)) if margins else whole
    columns = keys.columns(
        cells, columns_headed(cells.headings, keys.document.text(*keys.keys, "column") or name)
    )
    if any(all(_is_time_or_number(whole.columns[at][row]) for at in columns) for row in margins):
        refuse_summary(whole, "an observation")
    return cells, columns


def _cells(keys: TimeKeys, source: files.TableFile, name: str) -> Cells:
    """The file's columns, with its times down the page."""
    if source.where:
        grid = source.grid()
        return _times_down(grid) or grid.below(headed=True)
    top = None
    with contextlib.suppress(InputError):  # the reader of columns says what is wrong, if anything is
        top = source.grid(_TOP_ROWS)
    if top and _times_down(top) and (turned := _times_down(source.grid())):
        return turned
    named = [
        keys.document.text(*keys.keys, "column"),
        *map(str, keys.document.items(*keys.keys, "time_column")),
    ]
    timed = [
        one for one in map(tidy, top.cells[0] if top else ()) if is_time_heading(one) or part_of_date(one)
    ]
    cells = source.cells(Vocabulary([*filter(None, named), name, *PLAIN_HEADINGS, *timed]), footnotes=True)
    first = cells.headings[0] if cells.columns and len(cells.columns[0]) else None
    if first is None or is_date(first) or is_number(first) or period_label(first):
        fix = f"Begin with a row such as time,{name}, and follow it with the values."
        raise InputError("This table needs a row of headings and a row of values.", fix, cells.source)
    return cells


def _margin_rows(cells: Cells) -> list[int]:
    """The rows that may have no time: a total, units above the others, and notes below them."""
    count = len(cells.columns[0])

    def is_words(row: int) -> bool:
        return not any(_is_time_or_number(column[row]) for column in cells.columns)

    notes = list(itertools.takewhile(is_words, range(count - 1, 0, -1)))
    words = [0] * is_words(0) + notes[::-1]
    if len(words) == count:
        return []
    for row in words[:1]:
        text = next((cell_text(column[row]) for column in cells.columns if cell_text(column[row])), "")
        guess = f"the row with {text[:40]!r} holds no time and no number, and is passed over."
        report_guess(cells.place(0, row), guess, "Check that it changes no meaning, or put '#' before it.")
    totals = {summary_row(column[: count - len(notes)]) for column in cells.columns}
    return sorted({*words, *(row for row in totals if row is not None)})


def _is_time_or_number(cell: object) -> bool:
    text = cell_text(cell)
    return (
        is_number(cell) or is_calendar_date(cell) or bool(period_label(text) or re.match(r"\d+[-/.]\d", text))
    )


def _times_down(grid: CellGrid) -> Cells | None:
    """The table with a column for each row, if its headings end in dates, or are times after a word for them.

    A column is headed by the text that begins its row; where that is several cells, they are joined by ', '.
    """
    top, rows = [cell_text(cell) for cell in grid.cells[0]], grid.cells[1:]
    heading, first = tidy(top[0]), 1
    is_numbered = len(top) > 2 and is_time_heading(heading) and all(map(is_number, top[1:]))
    if not (is_numbered and all(is_text(cell) and not is_calendar_date(cell) for cell in rows[:, 0])):
        dated = [is_calendar_date(text) or bool(period_label(text)) or is_year(text) for text in top]
        first = dated.index(True) if any(dated) else len(top)
        if len(top) - first < 2 or not all(dated[first:]) or any(map(is_calendar_date, rows[:1, 0])):
            return None
        heading = "year" if all(map(is_year, top[first:])) else heading if period_in(heading) else "date"
    if not len(rows):
        return None
    names = [", ".join(tidy(cell) for cell in row[:first] if is_text(cell)) or "values" for row in rows]
    columns = list(np.asarray(grid.cells[:, first:]))
    return _TimesAcross([heading, *names], columns, grid.place(0), grid.lines, grid.separator, first)


@dataclass(frozen=True)
class _TimesAcross(Cells):
    first: int = 0  # the column of the file in which the times begin

    def place(self, column: int, row: int) -> Place:
        line = self.lines[column] if self.lines else None
        return Place(self.source.file, line, f"column {self.first + row + 1}")
