"""CSV, TSV and their relatives.

`split_rows` splits every such file. The separator is the one that brings out the names that are expected
among the headings (`read_text`). Where a table may have no headings, it is the one that makes a rectangle
(`text_rows`).
"""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from sweep.text.tables.values import is_number

_SEPARATORS = "\t;,|"
_LIKELIEST_FIRST = "\t;|, "  # a comma or a space may also stand inside a cell
_ONE_COLUMN = "\0"  # a separator that no text holds
_SAMPLED_LINES = 200
_NO_QUOTE_OR_LINE_END = bytes(set(range(256)) - set(b'"\n'))
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_NOTHING = f'{_SEPARATORS} "\n\xa0'

Line = tuple[int, str]


class _Header(NamedTuple):
    rank: tuple[bool, int]
    line: int
    cells: list[str]
    separator: str


def read_text(text: str, file: str, vocabulary: Vocabulary, *, footnotes: bool = False) -> Cells:
    """The columns under the headings. With `footnotes`, a line of words is a row with other cells empty."""
    _check_length(text, Place(file))
    header, below = _find_header(text, file, vocabulary)
    first = _split(below, header.separator)
    has_row_names = len(first) == len(header.cells) + 1 and first[-1].strip()
    if has_row_names and (below.startswith(f'"{first[0]}"') or (header.separator != "," and first[0] == "1")):
        header = header._replace(cells=["", *header.cells])  # R's write.table gives them no heading

    def check(comment: list[str], place: Place) -> None:
        check_comment(comment, header.cells, vocabulary, place)

    rows = split_rows(_lines(text, header.line + 1), header.separator, len(header.cells), file, check)
    if footnotes:
        empty = [""] * (len(header.cells) - 1)
        rows = (
            (line, row + empty if len(row) == 1 and not row[0][:1].isdigit() else row) for line, row in rows
        )
    return gather(header.cells, rows, Place(file, header.line), header.separator)


def text_rows(
    text: str, file: str, is_header: Callable[[list[str]], bool] | None = None, words: Sequence[str] = ()
) -> tuple[str, Iterator[Row]]:
    """The separator and the rows of a table that may have no headings, or its rows from a known header on.

    Below such a header, a row may be left out unless it matches each of the patterns in `words`.
    """
    plain = [line for line in _top_lines(text) if not is_comment(line[1])]
    for (number, line), separator in itertools.product(plain, _SEPARATORS) if is_header else ():
        if is_header and len(cells := _split(line, separator)) > 1 and is_header(cells):
            return separator, split_rows(_likely_lines(text, number, words), separator, len(cells), file)
    if plain and re.fullmatch("sep=.", plain[0][1].strip(" \n"), re.IGNORECASE):  # Excel's hint
        del plain[0]
    sample = [line for _, line in plain[:_SAMPLED_LINES]]
    separator = next((one for one in _LIKELIEST_FIRST if _separates(one, sample)), _ONE_COLUMN)
    if not sample:
        return separator, iter(())
    width = Counter(len(_split(line, separator)) for line in reversed(sample)).most_common(1)[0][0]
    rows = split_rows(_lines(text, plain[0][0]), separator, width, file)
    return separator, (row for row in rows if "".join(row[1]).strip(_NOTHING))


def _separates(separator: str, lines: Sequence[str]) -> bool:
    """Whether most lines fall into several cells. A space or a comma may also stand inside a lone column."""
    rows = [_split(line, separator) for line in lines]
    if 2 * sum(len(row) > 1 for row in rows) <= len(rows):
        return False
    if separator == ",":
        return (
            len(rows[-1]) > 2 or sum(len(row) == 1 for row in rows) != 1 or not all(map(is_number, lines[1:]))
        )
    if separator == " ":
        firsts = [row[0] for row in rows[1:]]
        distinct = len(set(firsts)) == len(firsts) or all(map(is_number, firsts))
        return distinct and all(is_number(row[-1]) for row in rows[1:] or rows)
    return True


def _check_length(text: str, place: Place) -> None:
    """Refuses far too many lines, which are quicker to count than to read."""
    check_size(text.count("\n") - text.count("\n\n") - text.count("\n#") - SEARCHED_ROWS, 1, place)


def _lines(text: str, first: int = 1) -> Iterator[Line]:
    return itertools.islice(enumerate((match[0] for match in _LINE.finditer(text)), 1), first - 1, None)


def _likely_lines(text: str, header: int, words: Sequence[str]) -> Iterator[Line]:
    """A header, the line below it, and the later lines that match these patterns in lower case.

    Searching the whole text is several times as quick as splitting every line. It needs each row to be one
    line, so a text with a quote that runs on gives all its lines.
    """
    lower = text.lower() if words else ""
    if len(lower) != len(text) or _has_open_quote(text):
        yield from _lines(text, header)
        return
    top = list(itertools.islice(_lines(text), header + 1))
    yield from top[header - 1 :]
    first, *others = map(re.compile, words)
    number, end = len(top), sum(len(line) for _, line in top)
    while match := first.search(lower, end):
        start = lower.rfind("\n", 0, match.start()) + 1
        number += lower.count("\n", end, start) + 1
        end = lower.find("\n", start) + 1 or len(lower)
        if all(other.search(lower, start, end) for other in others):
            yield number, text[start:end]


def _has_open_quote(text: str) -> bool:
    """Whether any line has an odd number of quotes."""
    return '"' in text and b'"' in text.encode().translate(None, _NO_QUOTE_OR_LINE_END).replace(b'""', b"")


def _top_lines(text: str) -> list[Line]:
    """The first lines that hold something."""
    filled = (line for line in _lines(text) if line[1].strip(_NOTHING + "`"))
    return list(itertools.islice(filled, SEARCHED_ROWS))


def _split(line: str, separator: str) -> list[str]:
    """The cells of one line taken alone, to try a separator."""
    try:
        return next(
            csv.reader([line.rstrip("\n").strip(" ")], delimiter=separator, skipinitialspace=True), []
        )
    except csv.Error:
        return []


def _find_header(text: str, file: str, vocabulary: Vocabulary) -> tuple[_Header, str]:
    """The header, and the first row under it."""
    top = _top_lines(text)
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


def split_rows(
    lines: Iterable[Line],
    separator: str,
    width: int,
    file: str,
    on_comment: Callable[[list[str], Place], None] | None = None,
) -> Iterator[Row]:
    """The rows in these lines, less comments. A quoted cell may run over several lines.

    `width` is the usual number of cells, by which a quote that was left open is noticed.
    """
    taken: list[int] = []  # the lines of the row that is being read

    def uncommented() -> Iterator[str]:
        for number, line in lines:
            if "`" in line and not taken and line.strip() == "```":  # a table pasted from Markdown ends so
                continue
            if "#" in line and not taken and is_comment(line):
                if on_comment:
                    on_comment(_split(line, separator), Place(file, number))
            else:
                taken.append(number)
                if width == 1 and line.strip() == '""':
                    line = "NA\n"  # no blank line: pandas writes a lone column's missing value so
                yield line.strip() + "\n" if separator == " " else line

    try:
        for row in csv.reader(uncommented(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1 and _swallows_rows(row, separator, width):
                raise csv.Error
            yield taken[0], row
            taken.clear()
    except csv.Error:
        cause = "A quote opens in this row and is not closed, or a cell is far too long."
        raise InputError(cause, "Close the quote, or remove it.", Place(file, taken[0])) from None


def _swallows_rows(row: list[str], separator: str, width: int) -> bool:
    """Whether a cell that runs over several lines holds what looks like another row."""
    inner = (line for cell in row for line in cell.split("\n")[1:])
    return any(line.count(separator) >= width - 1 and re.search("[0-9]", line) for line in inner)
