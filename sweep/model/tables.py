"""[tables]: rates known at some times or dates, written in the model or kept in a CSV file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, Place, suggest
from sweep.model.dates import is_date, time_of
from sweep.model.declarations import Entry
from sweep.model.system import Table
from sweep.text.document import Document
from sweep.text.limits import MAX_KNOTS, check_limit
from sweep.text.numbers import number

KEYS = ("times", "values", "file", "interpolation")
_INTERPOLATIONS = ("linear", "step")


def read_table(entry: Entry, base: Path) -> tuple[Table, dict[str, Any]]:
    """The table, and how to write it in a model with no other file."""
    document, keys = entry.document, entry.keys
    written = dict(document.table(*keys))
    interpolation = document.text(*keys, "interpolation") or "linear"
    if interpolation not in _INTERPOLATIONS:
        place = document.place(*keys, "interpolation")
        raise InputError(
            f"Unknown interpolation {interpolation!r}.", suggest(interpolation, _INTERPOLATIONS), place
        )
    times, values = (_listed(document, (*keys, key)) for key in ("times", "values"))
    if not times or len(times) != len(values):
        cause = f"This table has {len(times)} times and {len(values)} values."
        raise InputError(
            cause, 'Give `times` and `values` of one length, or file = "rates.csv".', entry.place
        )
    numbers = tuple(number(*cell) for cell in values)
    return Table(_rising_times(times, document), numbers, interpolation == "linear"), written


def _listed(document: Document, keys: tuple[str | int, ...]) -> list[tuple[Any, Place]]:
    value = document.get(*keys)
    items = list(value) if isinstance(value, np.ndarray) and value.ndim == 1 else document.items(*keys)
    check_limit(len(items), MAX_KNOTS, "rows in this table", "Thin it out.", document.place(*keys))
    return [(item, document.place(*keys, index)) for index, item in enumerate(items)]


def _rising_times(cells: Sequence[tuple[Any, Place]], model: Document) -> tuple[float, ...]:
    dated = any(is_date(cell) for cell, _ in cells)
    times: list[float] = []
    for cell, place in cells:
        times.append(time_of(cell, model, place) if dated else number(cell, place))
        if len(times) > 1 and times[-1] <= times[-2]:
            cause = f"The time {cell} does not come after the one before it."
            raise InputError(cause, "Sort the table by time, with each time once.", place)
    return tuple(times)
