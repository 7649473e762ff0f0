"""`where = { country = "Italy" }`: the rows of a file that are to be read."""

from __future__ import annotations

import datetime
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place, suggest
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.tables.cells import Cells, cell_text, without_point
from sweep.text.tables.headings import named_column, tidy
from sweep.text.tables.reporting import report_guess
from sweep.text.tables.rows import SEARCHED_ROWS, Row
from sweep.text.tables.values import is_text


@dataclass(frozen=True)
class RowFilter:
    """The values that each of some columns may hold. With no columns, every row is read."""

    wanted: tuple[tuple[str, tuple[str, ...]], ...] = ()
    place: Place = Place()

    @classmethod
    def read(cls, document: Document, keys: Keys) -> RowFilter:
        """The `where` of the table at `keys`."""
        keys, wanted = (*keys, "where"), []
        if isinstance(document.get(*keys), str):
            fix = 'Write where = { country = "Italy" }, with a heading of the file and a value or a list.'
            raise InputError("`where` is a table, and not an expression.", fix, document.place(*keys))
        for heading, value in document.table(*keys).items():
            is_one = isinstance(value, str) or not np.iterable(value)
            values = (
                [value]
                if is_one
                else list(value)
                if isinstance(value, range)
                else document.items(*keys, heading)
            )
            if not values or not all(isinstance(one, str | Real | datetime.date) for one in values):
                cause = f"The column {tidy(heading)!r} needs a value, or a list of values."
                raise InputError(cause, "Write text in quotes, or a number.", document.place(*keys, heading))
            wanted.append((tidy(heading), tuple(map(cell_text, values))))
        return cls(tuple(wanted), document.place(*keys) if wanted else Place())

    def __bool__(self) -> bool:
        return bool(self.wanted)

    def __str__(self) -> str:
        return " and ".join(f"{heading} is {' or '.join(values)}" for heading, values in self.wanted)

    @property
    def headings(self) -> list[str]:
        return [heading for heading, _ in self.wanted]

    @property
    def patterns(self) -> list[str]:
        """Patterns that the lower-case text of every wanted row matches, however it is padded or accented."""
        columns = [[_pattern(value) for value in values] for _, values in self.wanted]
        return ["|".join(column) for column in columns if all(column)]

    def is_header(self, row: Sequence[Any]) -> bool:
        return {heading.casefold() for heading in self.headings} <= {tidy(cell).casefold() for cell in row}

    def select(self, rows: Iterator[Row], *, ragged: bool) -> Iterator[Row]:
        """The row of headings, and the rows below it that pass. `ragged` rows may omit their last cells."""
        line, header = self._header(rows)
        below = list(itertools.islice(rows, 1))
        if not ragged and below and len(below[0][1]) == len(header) + 1 and below[0][1][0] == "1":
            header = ["", *header]  # R's write.table gives its row names no heading
        yield line, header
        width = max(at for at, cell in enumerate(header) if tidy(cell)) + 1
        tests = self._tests([tidy(cell) for cell in header])
        for line, row in itertools.chain(below, rows):
            if ragged:
                row += [""] * (width - len(row))
            elif len(row) < width or (len(row) > width and any(row[width:])):
                # A footnote is passed over. A damaged row that may be wanted goes on, to be refused.
                if len(row) > 1 and all(test.may_be_in(row) for test in tests):
                    yield line, row
                continue
            for test in tests:
                if not test[row[test.column]]:
                    break
            else:
                yield line, row
        self._check_found(tests)

    def of_cells(self, cells: Cells) -> Cells:
        """The same for a table whose headings are already known."""
        rows = np.arange(len(cells.columns[0]))
        tests = self._tests(cells.headings)
        for test in tests:
            rows = rows[np.array([test[cell] for cell in cells.columns[test.column][rows].tolist()], bool)]
        self._check_found(tests)
        return cells.of_rows(rows)

    def _header(self, rows: Iterator[Row]) -> Row:
        widest: list[str] = []
        for line, row in itertools.islice(rows, SEARCHED_ROWS):
            if self.is_header(row):
                return line, row
            widest = max(widest, [tidy(cell) for cell in row if tidy(cell)], key=len)
        if not widest:
            raise InputError("This table is empty.", "Is it the file that you meant?", self.place)
        self._tests(widest)
        raise AssertionError("one of the columns is missing")

    def _tests(self, headings: Sequence[str]) -> list[_ColumnTest]:
        return [_ColumnTest(named_column(headings, one, self.place), values) for one, values in self.wanted]

    def _check_found(self, tests: Sequence[_ColumnTest]) -> None:
        for position, (test, (heading, values)) in enumerate(zip(tests, self.wanted, strict=True)):
            seen = {_comparable(cell): cell_text(cell) for cell in test}
            for value in (value for value in values if _comparable(value) not in seen):
                among = f" where {RowFilter(self.wanted[:position])}" if position else ""
                others = [one for one in seen.values() if one][:5000]
                fix = suggest(value, others) if others else "That column is empty."
                raise InputError(f"No row{among} has {value!r} under {heading!r}.", fix, self.place)
            wanted = {_letters(value) for value in values if not any(map(str.isdigit, value))} - {""}
            for key in (key for key in seen if key not in test.values_wanted and _letters(key) in wanted):
                guess = f"the rows with {seen[key]!r} under {heading!r} are passed over."
                report_guess(self.place, guess, "If they belong with the others, list that value too.")


class _ColumnTest(dict[Any, bool]):
    """Whether each cell that was met is wanted. Comparing is slow, so it is done once for each."""

    def __init__(self, column: int, values: Iterable[str]) -> None:
        super().__init__()
        self.column, self.values_wanted = column, set(map(_comparable, values))

    def __missing__(self, cell: Any) -> bool:
        return self.setdefault(cell, _comparable(cell) in self.values_wanted)

    def may_be_in(self, row: Sequence[str]) -> bool:
        text = _letters("".join(row))
        return any(_letters(value) in text for value in self.values_wanted)


def _pattern(value: str) -> str:
    """A value's plain letters and digits, with room between them for any punctuation, or for an accent."""
    pieces = [re.findall("[a-z0-9]+", piece) for piece in re.split(r"[^ -~]+", without_point(value).lower())]
    return ".{0,9}".join(r"[^a-z0-9\n]*".join(words) for words in pieces if words)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()


def _comparable(cell: object) -> str:
    return without_point(cell).casefold()


def where_advice(
    headings: Sequence[str],
    columns: Sequence[NDArray[Any]],
    rows: NDArray[np.intp],
    *,
    any_number: bool = False,
) -> str:
    """A sentence on the column that tells these rows apart, with the `where` for one of them; or nothing.

    Text is preferred. Unless `any_number` will do, numbers must recur throughout the column, as groups do.
    """
    found = {at: column[rows].tolist() for at, column in enumerate(columns) if headings[at]}
    counts = {at: count for at, cells in found.items() if (count := len(set(cells))) > 1}
    if in_words := [at for at in counts if any(map(is_text, found[at][:50]))]:
        best = max(in_words, key=counts.__getitem__)
    else:
        overall = {at: len(set(columns[at].tolist())) for at in counts}
        groups = [at for at in counts if any_number or counts[at] == overall[at] < len(columns[at])]
        if not groups:
            return ""
        best = min(groups, key=overall.__getitem__)
    heading, value = headings[best], cell_text(found[best][0])
    key = heading if re.fullmatch(r"[\w-]+", heading, re.ASCII) else json.dumps(heading, ensure_ascii=False)
    example = f"where = {{ {key} = {json.dumps(value, ensure_ascii=False)} }}"
    return f"The column {heading!r} tells them apart: choose rows with {example}."
