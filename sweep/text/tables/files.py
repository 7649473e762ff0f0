"""The cells of a table file of any format."""

from __future__ import annotations

import os
from pathlib import Path

from sweep.errors import InputError, Place
from sweep.text.decoding import decode, read_bytes
from sweep.text.limits import MAX_TABLE_BYTES, check_limit
from sweep.text.tables.cells import Cells
from sweep.text.tables.delimited import read_text
from sweep.text.tables.headings import Vocabulary


def read_cells(path: Path, vocabulary: Vocabulary, named_at: Place, sheet: str = "") -> Cells:
    """The cells under the headings. The format is told by content, as files often have the wrong suffix."""
    place = Place(str(path))
    size = path.stat().st_size if os.path.isfile(path) else MAX_TABLE_BYTES
    check_limit(size, MAX_TABLE_BYTES, "bytes in this table", "Thin it, or split it between studies.", place)
    content = read_bytes(path, size, named_at)
    kind = format_of(content, place)
    if kind == "workbook":
        from sweep.text.tables.workbook import read_workbook

        return read_workbook(content, str(path), sheet, vocabulary)
    if kind == "parquet":
        from sweep.text.tables.frames import read_parquet

        return read_parquet(path)
    return read_text(decode(content, place), str(path), vocabulary)


def format_of(content: bytes, place: Place) -> str:
    """One of "workbook", "parquet" and "text"."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        cause = "This is an old Excel file (.xls), or a workbook with a password."
        raise InputError(cause, "Save it as .xlsx without a password, or as CSV.", place)
    if content.startswith(b"PK\x03\x04"):
        return "workbook"
    return "parquet" if content.startswith(b"PAR1\x15") else "text"
