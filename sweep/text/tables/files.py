"""A table file of any format, as a model or a study names it, and its cells."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sweep.errors import InputError, Place, SweepWarning
from sweep.text.decoding import decode, read_bytes
from sweep.text.document import Document
from sweep.text.limits import MAX_GRID_BYTES, MAX_GRID_CELLS, MAX_TABLE_BYTES, MAX_TABLE_CELLS, check_limit
from sweep.text.locating import Keys
from sweep.text.tables.cells import Cells
from sweep.text.tables.delimited import read_text, text_rows
from sweep.text.tables.grid import TOO_LARGE, CellGrid, rectangle
from sweep.text.tables.headings import Vocabulary
from sweep.text.tables.row_filter import RowFilter
from sweep.text.tables.rows import Row
from sweep.text.tables.values import MARKS, decimal_mark

FILE_KEYS = ("file", "sheet", "where", "column")  # what every table that names a file may say of it
_WORKBOOK, _PARQUET = b"PK\x03\x04", b"PAR1\x15"  # how such files begin
# A larger file is searched before it is split, and its chosen rows are kept, since a study is read more than
# once. A smaller one is read afresh, which costs little and does not rely on the time at which it changed.
_LARGE_BYTES = 5_000_000
_TOP_CHARACTERS = 1_000_000  # of a large file: enough rows to show what is wrong with most, and quick to read


class HoldsMore(InputError):
    """The refusal of a file that holds more than the one series or array. Further rows could not lift it."""


@dataclass(frozen=True)
class TableFile:
    path: Path
    named_at: Place
    sheet: str = ""
    where: RowFilter = RowFilter()
    top_only: bool = False  # whether only the first lines of a large text are read

    @classmethod
    def named(cls, document: Document, keys: Keys, base: Path, *, top_only: bool = False) -> TableFile:
        """The `file`, with its `sheet` and `where`, of the table at `keys`."""
        file = document.get(*keys, "file")
        path = base / (file if isinstance(file, Path) else document.text(*keys, "file"))
        sheet, where = document.text(*keys, "sheet"), RowFilter.read(document, keys)
        return cls(path, document.place(*keys), sheet, where, top_only)

    @property
    def is_large_text(self) -> bool:
        if not os.path.isfile(self.path) or self.path.stat().st_size <= _LARGE_BYTES:
            return False
        with contextlib.suppress(OSError), open(self.path, "rb") as file:
            return not file.read(5).startswith((_WORKBOOK, _PARQUET))
        return False

    def cells(self, vocabulary: Vocabulary, *, footnotes: bool = False) -> Cells:
        """Every row under the headings, which are found by the names that are expected among them."""
        kind, content = self._content()
        if kind == "workbook":
            from sweep.text.tables.workbook import read_workbook

            return read_workbook(content, str(self.path), self.sheet, vocabulary)
        if kind == "parquet":
            from sweep.text.tables.frames import read_parquet

            return read_parquet(self.path)
        return read_text(self._text(content), str(self.path), vocabulary, footnotes=footnotes)

    def grid(self, most_rows: int | None = None) -> CellGrid:
        """The rows that `where` chooses as a rectangle, less titles, comments and empty margins."""
        if self.where and os.path.isfile(self.path) and (status := self.path.stat()).st_size > _LARGE_BYTES:
            return _kept_grid(self, most_rows, (status.st_ino, status.st_mtime_ns, status.st_size))
        return self._grid(most_rows)

    def _grid(self, most_rows: int | None) -> CellGrid:
        kind, content = self._content(MAX_TABLE_BYTES if self.where or most_rows else MAX_GRID_BYTES)
        file = str(self.path)
        if self.sheet and kind != "workbook":
            cause = f"'{self.path.name}' is not a workbook, so it has no sheets."
            raise InputError(cause, "Remove `sheet`.", self.named_at)
        if kind == "parquet":
            return rectangle(_limited(self._parquet_rows(most_rows), most_rows, file), file, "")
        if kind == "workbook":
            from sweep.text.tables.workbook import sheet_rows

            with sheet_rows(content, file, self.sheet) as (file, rows):
                chosen = self.where.select(rows, ragged=True) if self.where else rows
                return rectangle(_limited(chosen, most_rows, file), file, "")
        text = self._text(content)
        del content
        if self.where and len(text) > _LARGE_BYTES:
            # If anything is amiss, it is told from all the rows, whose values may be what was meant.
            with contextlib.suppress(InputError):
                return self._text_grid(text, most_rows, self.where.patterns)
        return self._text_grid(text, most_rows, ())

    def _text(self, content: bytes) -> str:
        text = decode(content, Place(str(self.path)))
        return text[: text.rfind("\n", 0, _TOP_CHARACTERS) + 1] if self.top_only else text

    def _text_grid(self, text: str, most_rows: int | None, patterns: Sequence[str]) -> CellGrid:
        file = str(self.path)
        separator, rows = text_rows(text, file, self.where.is_header if self.where else None, patterns)
        chosen = self.where.select(rows, ragged=False) if self.where else rows
        stripped = ((line, [cell.strip() for cell in row]) for line, row in chosen)
        return rectangle(_limited(stripped, most_rows, file), file, separator)

    def _parquet_rows(self, most_rows: int | None) -> Iterator[Row]:
        from sweep.text.tables.frames import read_parquet

        table = read_parquet(self.path, MAX_TABLE_CELLS if self.where or most_rows else MAX_GRID_CELLS)
        table = self.where.of_cells(table) if self.where else table
        body = (["" if cell is None else cell for cell in row] for row in zip(*table.columns, strict=True))
        return enumerate(itertools.chain([list(table.headings)], body), 1)

    def _content(self, most_bytes: int = MAX_TABLE_BYTES) -> tuple[str, bytes]:
        """The format and the bytes. The content tells the format, as files often have the wrong suffix."""
        place = Place(str(self.path))
        size = self.path.stat().st_size if os.path.isfile(self.path) else most_bytes
        fix = "Thin it, or split it between studies." if most_bytes == MAX_TABLE_BYTES else TOO_LARGE
        check_limit(size, most_bytes, "bytes in this table", fix, place)
        content = read_bytes(self.path, size, self.named_at)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            cause = "This is an old Excel file (.xls), or a workbook with a password."
            raise InputError(cause, "Save it as .xlsx without a password, or as CSV.", place)
        if content.startswith(_WORKBOOK):
            return "workbook", content
        return "parquet" if content.startswith(_PARQUET) else "text", content


@functools.lru_cache(maxsize=8)
def _kept_grid(file: TableFile, most_rows: int | None, _stamp: tuple[int, ...]) -> CellGrid:
    return file._grid(most_rows)


def refuse_from_the_top(document: Document, keys: Keys, base: Path, read_top: Callable[[], object]) -> None:
    """Raises at once if the top of a large file shows that it needs `where` or `column`.

    `read_top` reads the table at `keys` with `top_only`. All else that it finds is left to the whole file.
    """
    if document.get(*keys, "file") is None:
        return
    source = TableFile.named(document, keys, base)
    if source.where or not source.is_large_text:
        return
    try:
        with warnings.catch_warnings(action="ignore", category=SweepWarning):
            read_top()
    except HoldsMore:
        raise
    except InputError:
        return


def _limited(rows: Iterable[Row], most_rows: int | None, file: str) -> list[Row]:
    kept, count = [], 0
    for line, row in itertools.islice(rows, most_rows):
        if (count := count + len(row)) > MAX_GRID_CELLS:
            check_limit(count, MAX_GRID_CELLS, "cells in this table", TOO_LARGE, Place(file))
        kept.append((line, row))
    return kept


def settled_mark(document: Document, keys: Keys, cells: Cells, columns: Iterable[int]) -> str | None:
    """The decimal sign that the table at `keys` states, or else the one that these columns show."""
    if (stated := document.text(*keys, "decimal")) and stated not in MARKS:
        cause = f"{stated[:20]!r} is not a decimal sign."
        raise InputError(cause, 'Write "." or ",".', document.place(*keys, "decimal"))
    try:
        return stated or decimal_mark(cells, columns)
    except InputError as error:
        fix = f'Add decimal = "." or decimal = "," beside `file`, under [{".".join(map(str, keys))}].'
        raise InputError(error.cause, fix if keys else error.fix, error.place) from None
