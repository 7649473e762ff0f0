"""CSV, TSV and their relatives. The separator is the one that brings out the model's names."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from sweep.errors import InputError, Place
from sweep.text.tables.cells import Cells, check_size
from sweep.text.tables.headings import Vocabulary
from sweep.text.tables.rows import (
    SEARCHED_ROWS,
    Row,
    best_rank,
    check_comment,
    gather,
    heading_rank,
    is_comment,
)

_SEPARATORS = "\t;,|"
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_NOTHING = f'{_SEPARATORS} "\n\xa0'

Line = tuple[int, str]


class _Header(NamedTuple):
    rank: tuple[bool, int]
    line: int
    cells: list[str]
    separator: str


def read_text(text: str, file: str, vocabulary: Vocabulary) -> Cells:
    _check_length(text, Place(file))
    header, below = _find_header(text, file, vocabulary)
    first = _split(below, header.separator)
    has_row_names = len(first) == len(header.cells) + 1 and first[-1].strip()
    if has_row_names and (below.startswith(f'"{first[0]}"') or (header.separator != "," and first[0] == "1")):
        header = header._replace(cells=["", *header.cells])  # R's write.table gives them no heading
    rows = _rows(itertools.islice(_lines(text), header.line, None), header, file, vocabulary)
    return gather(header.cells, rows, Place(file, header.line), header.separator)


def _check_length(text: str, place: Place) -> None:
    """Refuses far too many lines, which are quicker to count than to read."""
    check_size(text.count("\n") - text.count("\n\n") - text.count("\n#") - SEARCHED_ROWS, 1, place)


def _lines(text: str) -> Iterator[Line]:
    return enumerate((match[0] for match in _LINE.finditer(text)), 1)


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(
            csv.reader([line.rstrip("\n").strip(" ")], delimiter=separator, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def _find_header(text: str, file: str, vocabulary: Vocabulary) -> tuple[_Header, str]:
    """The header, and the first row under it."""
    top = list(itertools.islice((line for line in _lines(text) if line[1].strip(_NOTHING)), SEARCHED_ROWS))
    plain = [line for line in top if not is_comment(line[1])]
    pairs = list(itertools.pairwise([*plain, (0, "")]))
    if plain and plain[0] != top[0]:  # NumPy's savetxt writes its header as a comment
        number, comment = top[top.index(plain[0]) - 1]
        pairs.append(((number, comment.lstrip().lstrip("#")), plain[0]))
    best = best_rank(_as_header(line, below[1], vocabulary).rank for line, below in pairs)
    if best is None:
        if not plain:
            raise InputError("This table is empty.", "Give it a row of names, then numbers.", Place(file))
        best = 0  # its headings may be misspelt, which is told later
    line, (_, below) = pairs[best]
    return _as_header(line, below, vocabulary), below


def _as_header(line: Line, below: str, vocabulary: Vocabulary) -> _Header:
    number, text = line
    # A lone column has no separator. Taking ';' leaves its decimal commas whole.
    separators = [separator for separator in _SEPARATORS if separator in text] or [";", " "]
    options = []
    for separator in separators:
        cells = _split(text, separator)
        rank = heading_rank(cells, _split(below, separator), vocabulary)
        options.append(_Header(rank, number, cells, separator))
    return max(options, key=lambda option: (*option.rank, option.separator != " " and len(option.cells)))


def _rows(lines: Iterator[Line], header: _Header, file: str, vocabulary: Vocabulary) -> Iterator[Row]:
    separator = header.separator
    taken: list[int] = []  # the lines of the row that is being read

    def uncommented() -> Iterator[str]:
        for number, text in lines:
            if text.strip() == "```" and not taken:  # the end of a table that was pasted from Markdown
                continue
            if "#" in text and not taken and is_comment(text):
                check_comment(_split(text, separator), header.cells, vocabulary, Place(file, number))
            else:
                taken.append(number)
                if len(header.cells) == 1 and text.strip() == '""':
                    text = "NA\n"  # no blank line: pandas writes a lone column's missing value so
                yield text.strip() + "\n" if separator == " " else text

    try:
        for row in csv.reader(uncommented(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1 and _swallows_rows(row, header):
                raise csv.Error
            yield taken[0], row
            taken.clear()
    except csv.Error:
        cause = "A quote opens in this row and is not closed, or a cell is far too long."
        raise InputError(cause, "Close the quote, or remove it.", Place(file, taken[0])) from None


def _swallows_rows(row: list[str], header: _Header) -> bool:
    """Whether a cell that runs over several lines holds what looks like another row."""
    inner = (line for cell in row for line in cell.split("\n")[1:])
    return any(
        line.count(header.separator) >= len(header.cells) - 1 and re.search("[0-9]", line) for line in inner
    )
