"""Excel workbooks."""

from __future__ import annotations

import contextlib
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from sweep.errors import InputError, Place, suggest
from sweep.text.limits import MAX_TABLE_BYTES, check_limit
from sweep.text.tables.cells import Cells, check_size
from sweep.text.tables.headings import Vocabulary
from sweep.text.tables.rows import (
    SEARCHED_ROWS,
    Row,
    best_rank,
    check_comment,
    gather,
    heading_rank,
    is_blank,
    is_comment,
)

_CELLS_SEARCHED = 200_000


def read_workbook(content: bytes, file: str, sheet: str, vocabulary: Vocabulary) -> Cells:
    with _opened(content, file, vocabulary) as workbook:
        return workbook.read(sheet)


@contextlib.contextmanager
def sheet_rows(content: bytes, file: str, sheet: str) -> Iterator[tuple[str, Iterator[Row]]]:
    """What to call the sheet in messages, and its rows that are not blank."""
    with _opened(content, file, Vocabulary([])) as workbook:
        titles = [title for title in workbook.titles(sheet) if next(workbook.rows(title), None)]
        if len(titles) > 1:
            cause = f"Several sheets hold something: {', '.join(map(repr, titles[:20]))}."
            raise InputError(cause, 'Name one with sheet = "...", beside `file`.', Place(file))
        yield (f"{file}, sheet '{titles[0]}'", workbook.rows(titles[0])) if titles else (file, iter(()))


@contextlib.contextmanager
def _opened(content: bytes, file: str, vocabulary: Vocabulary) -> Iterator[_Workbook]:
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_limit(unpacked, MAX_TABLE_BYTES, "bytes in this workbook", "Save it as Parquet.", Place(file))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts
            yield _Workbook(content, file, vocabulary)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        cause = f"This file cannot be read as an Excel workbook: {error}."
        raise InputError(cause, "Save it again as .xlsx or as CSV.", Place(file)) from None


class _Workbook:
    def __init__(self, content: bytes, file: str, vocabulary: Vocabulary) -> None:
        self.file = file
        self.vocabulary = vocabulary
        # Only the second view shows a formula whose value was never saved, which must not pass as a blank.
        self.values, self.formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
            for data_only in (True, False)
        )

    def read(self, title: str) -> Cells:
        title = self._chosen(title)
        line, header = self._header(title)[0]
        source = Place(f"{self.file}, sheet '{title}'", line)
        return gather(header, self._body(title, header, source), source)

    def titles(self, title: str) -> list[str]:
        """The sheet that was asked for, or else those that are visible."""
        titles = [sheet.title for sheet in self.values.worksheets]
        if title and title not in titles:
            raise InputError(f"There is no sheet {title!r}.", suggest(title, titles), Place(self.file))
        return [title] if title else [s.title for s in self.values.worksheets if s.sheet_state == "visible"]

    def _chosen(self, title: str) -> str:
        ranks = {name: self._header(name)[1] for name in self.titles(title)}
        if len(tables := [name for name, (has_numbers, _) in ranks.items() if has_numbers]) > 1:
            cause = f"Several sheets hold points: {', '.join(map(repr, tables))}."
            raise InputError(cause, f'Add sheet = "{tables[0]}" to [design].', Place(self.file))
        return max(ranks, key=ranks.__getitem__)

    def _header(self, title: str) -> tuple[Row, tuple[bool, int]]:
        top, room = [], _CELLS_SEARCHED
        for line, row in itertools.islice(self.rows(title), SEARCHED_ROWS):
            if not is_comment(row[0]) or row[0].strip() == "#":
                top.append((line, row))
            if (room := room - len(row)) < 0:
                break
        pairs = itertools.pairwise([*top, (0, [])])
        ranks = [heading_rank(row, below[: len(row)], self.vocabulary) for (_, row), (_, below) in pairs]
        best = best_rank(ranks) or 0
        return (top[best], ranks[best]) if top else ((1, []), (False, 0))

    def _body(self, title: str, header: list[Any], source: Place) -> Iterator[Row]:
        for line, row in self.rows(title):
            if line > (source.line or 0):
                if is_comment(row[0]):
                    check_comment(row, header, self.vocabulary, Place(source.file, line))
                else:
                    yield line, row

    def rows(self, title: str) -> Iterator[Row]:
        """The rows of a sheet that are not blank."""
        sheets = self.values[title], self.formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
        widest = 1
        for line, (values, formulas) in enumerate(zip(sheets[0].rows, sheets[1].values, strict=True), 1):
            check_size(line, widest := max(widest, len(values)), Place(self.file))
            row = [_shown(value, formula) for value, formula in zip(values, formulas, strict=True)]
            if not is_blank(row):
                yield line, row


def _shown(cell: Any, formula: Any) -> Any:
    """A formula whose saved value is "" has no value in openpyxl, but is still marked as giving text."""
    if cell.value is None:
        return "" if formula is None or cell.data_type == "str" else "unsaved formula"
    return cell.value
