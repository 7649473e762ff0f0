"""Files to text, in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import os
from pathlib import Path

from sweep.errors import InputError, Place, likely
from sweep.text.limits import check_limit

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive, such as a Word or Excel file",
    b"\x1f\x8b": "compressed with gzip",
    b"{\\rtf": "rich text (RTF)",
    b"%PDF": "a PDF",
}
_SAVE_AGAIN = "Save it as plain text in UTF-8."


def read_bytes(path: Path, limit: int, place: Place | None = None) -> bytes:
    """A file of at most `limit` bytes. `place` is where its name was written."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"There is no file '{path}'.", _likely_file(path), place) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read '{path}': {reason}.", "Name a readable file.", place) from None
    check_limit(len(data), limit, "bytes in this file", "Is it the file that you meant?", Place(str(path)))
    return data


def _likely_file(path: Path) -> str:
    match = likely(path.name, os.listdir(path.parent)) if os.access(path.parent, os.R_OK) else None
    return f"Did you mean '{path.with_name(match)}'?" if match else "Check its name and its folder."


def decode(data: bytes, place: Place) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text, with no byte-order mark and with LF line ends."""
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"This file is {kind}, not plain text.", _SAVE_AGAIN, place)
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("This file is not text in an encoding that can be told.", _SAVE_AGAIN, place)


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:400]
    if head.count(0) > len(head) / 4:  # in UTF-16, every other byte of Latin text is zero
        return ("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be",)
    return "utf-8", "cp1252"
