"""[tables]: rates known at some times or dates, written in the model or kept in a file beside it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from sweep.model import time_series
from sweep.model.parts import RateTable
from sweep.text.document import Document
from sweep.text.locating import Keys

KEYS = ("interpolation", *time_series.KEYS)


def read_table(name: str, document: Document, keys: Keys, base: Path) -> tuple[RateTable, dict[str, Any]]:
    """The table, and how to write it in a model that needs no other file."""
    written = dict(document.table(*keys))
    linear = time_series.choice(document, (*keys, "interpolation"), ("linear", "step")) != "step"
    read = time_series.read_series(document, keys, document, base, name)
    table = RateTable(tuple(read.times.tolist()), tuple(read.column(None).tolist()), linear)
    if "file" not in written:
        return table, written
    kept = {key: value for key, value in written.items() if key not in (*time_series.FILE_KEYS, "time_unit")}
    return table, kept | {"times": table.times, "values": table.values}
