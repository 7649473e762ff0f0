"""[tables]: rates known at some times or dates, written in the model or kept in a file beside it."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from sweep.model import time_series
from sweep.model.parts import RateTable
from sweep.text.document import Document
from sweep.text.limits import MAX_KNOTS, check_limit
from sweep.text.locating import Keys
from sweep.text.tables.reporting import report_reading

KEYS = ("interpolation", *time_series.KEYS)


def read_table(name: str, document: Document, keys: Keys, base: Path) -> tuple[RateTable, dict[str, Any]]:
    """The table, and how to write it in a model that needs no other file."""
    written, place = dict(document.table(*keys)), document.place(*keys)
    linear = document.choice((*keys, "interpolation"), ("linear", "step")) != "step"
    series = time_series.read_series(document, keys, document, base, name)
    if series.file:
        column = series.file.column(series.file.of_values(name))
    else:
        place_of = functools.partial(document.place, *keys, "values")
        column = time_series.listed_column(document.items(*keys, "values"), place_of)
    rows = series.in_order(np.arange(len(series.times)), column)
    check_limit(len(rows), MAX_KNOTS, "rows in this table", "Thin it out.", place)
    times, values = series.times[rows], column.numbers(rows)
    table = RateTable(tuple(times.tolist()), tuple(values.tolist()), linear)
    if not series.file:
        return table, written
    lines = [
        *series.file.described([column.heading]),
        f"first: {values[0]:.10g} at {series.shown(times[0])}",
        f"last: {values[-1]:.10g} at {series.shown(times[-1])}",
        f"{len(rows):,} values, from {values.min():.10g} to {values.max():.10g}",
    ]
    report_reading(place, series.file.cells.source.file, lines)
    spent = (*time_series.FILE_KEYS, "time_unit", "weeks")
    kept = {key: value for key, value in written.items() if key not in spent}
    return table, kept | {"times": table.times, "values": table.values}
