"""What text files and sheets share: headings somewhere near the top, and then rows among blanks and notes."""

from __future__ import annotations

import array
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.text.tables.cells import Cells, check_size
from sweep.text.tables.headings import Vocabulary, tidy
from sweep.text.tables.values import MARKS, reading

Row = tuple[int, list[Any]]  # a line number and its cells; an empty cell is ""

SEARCHED_ROWS = 500  # for the headings
_BATCH = 20_000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#{3,}\s*([,;\t]\s*[-0-9]))")
TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum)\s*:?\s*", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average|median)\s*:?\s*", re.IGNORECASE)


def is_comment(text: object) -> bool:
    return isinstance(text, str) and text.lstrip()[:1] == "#" and not _SPREADSHEET_ERROR.match(text.lstrip())


def is_blank(row: Iterable[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def heading_rank(row: Sequence[Any], below: Sequence[Any], vocabulary: Vocabulary) -> tuple[bool, int]:
    """Whether numbers lie under a model's name in this row, and how many such names it has."""
    known = [position for position, cell in enumerate(row) if vocabulary.recognises(tidy(cell))]
    shift = int(len(below) == len(row) + 1)  # R leaves out the heading of its row names
    under = [cell for position in known for cell in below[position : position + 1 + shift]]
    return any(reading(cell, mark) is not None for cell in under for mark in MARKS), len(known)


def best_rank(ranks: Iterable[tuple[bool, int]]) -> int | None:
    """The first with numbers under it, so that no data is passed over; or else the likeliest."""
    counts = []
    for position, (has_numbers, count) in enumerate(ranks):
        if has_numbers:
            return position
        counts.append(count)
    return counts.index(max(counts)) if any(counts) else None


def gather(header: Sequence[Any], rows: Iterator[Row], source: Place, separator: str = "") -> Cells:
    """Collects the rows under a header, as compact text if they come from a file with a `separator`."""
    headings = [tidy(cell) for cell in header]
    while len(headings) > 1 and not headings[-1]:
        headings.pop()
    dtype: Any = np.dtypes.StringDType() if separator else object
    lines = array.array("q")
    batches = []
    body = _data_rows(header, len(headings), rows, source, separator)
    while batch := list(itertools.islice(body, _BATCH)):
        lines.extend(line for line, _ in batch)
        check_size(len(lines), len(headings), source)
        batches.append(np.array([row for _, row in batch], dtype))
    columns = list(np.concatenate(batches).T) if batches else [np.empty(0, dtype)] * len(headings)
    return _without_margins(Cells(headings, columns, source, lines, separator))


def _data_rows(
    header: Sequence[Any], width: int, rows: Iterator[Row], source: Place, separator: str
) -> Iterator[Row]:
    repeated = list(header[:width])  # as between chains that were joined end to end
    for line, row in rows:
        if is_blank(row) or row[:width] == repeated:
            continue
        if len(row) != width:
            if not is_blank(row[width:]) or (separator and len(row) < width):
                raise _ragged(len(row), width, separator, Place(source.file, line))
            row = (row + [""] * width)[:width]
        yield line, row


def _ragged(count: int, width: int, separator: str, place: Place) -> InputError:
    fix = "Give every row one cell under each heading, and put '#' before a note."
    if separator == "," and count > width:
        fix = (
            "If its numbers have commas in them, separate the columns with ';' or put the numbers in quotes."
        )
    return InputError(f"This row has {count} cell{'s' * (count != 1)} under {width} headings.", fix, place)


def _without_margins(cells: Cells) -> Cells:
    """Drops empty columns with no heading."""
    kept = [
        (h, column)
        for h, column in zip(cells.headings, cells.columns, strict=True)
        if h or not is_blank(column)
    ]
    return dataclasses.replace(cells, headings=[h for h, _ in kept], columns=[column for _, column in kept])


def refuse_summary(cells: Cells, of: str) -> None:
    """Refuses a first or last row that may only sum up the others. `of` says what each of those is."""
    for position, column in enumerate(cells.columns if cells.lines is not None else ()):
        if (row := summary_row(column)) is not None:
            which, label = "last" if row else "first", column[row].strip()
            cause = f"The {which} row is labelled {label!r}, so it may not be {of}."
            fix = "Remove it, label it otherwise, or choose the other rows with `where`."
            raise InputError(cause, fix, cells.place(position, row))


def summary_row(column: NDArray[Any]) -> int | None:
    """The last or the first row, if it alone has a label such as Total. A first "mean" may be a real row."""
    for row, label in ((len(column) - 1, _SUMMARY), (0, TOTAL)) if len(column) > 1 else ():
        if label.fullmatch(str(column[row])) and column.tolist().count(column[row]) == 1:
            return row
    return None


def check_comment(row: Sequence[Any], header: Sequence[Any], vocabulary: Vocabulary, place: Place) -> None:
    """Refuses a whole row after a first cell such as #12, which may as well be a label as a comment."""
    known = [position for position, cell in enumerate(header) if vocabulary.meaning(tidy(cell))]
    if not known or known[0] == 0 or len(row) <= known[-1] or not re.match(r"\s*#\S", row[0]):
        return
    if all(any(reading(row[position], mark) is not None for mark in MARKS) for position in known):
        cause = f"This row begins with {row[0].strip()[:30]!r}, so it may be a comment or a point."
        raise InputError(
            cause, "Put a space after the '#' of a comment, or take the '#' out of a label.", place
        )
