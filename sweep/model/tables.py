"""[tables]: rates known at some times or dates, written in the model or kept in a file beside it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, Place, suggest
from sweep.model.dates import is_date, time_of
from sweep.model.declarations import KeyValue
from sweep.model.parts import RateTable
from sweep.text.limits import MAX_KNOTS, check_limit
from sweep.text.numbers import number
from sweep.text.tables import values as cell_values
from sweep.text.tables.cells import Cells
from sweep.text.tables.files import read_cells
from sweep.text.tables.headings import Vocabulary

_FILE_KEYS = ("file", "time_column", "column", "decimal")
KEYS = ("times", "values", "interpolation", "day_first", *_FILE_KEYS)
_TIME_HEADINGS = ("t", "time", "date", "day", "week", "month", "year")
_CALENDAR_FROM = 1800


def read_table(name: str, entry: KeyValue, base: Path) -> tuple[RateTable, dict[str, Any]]:
    """The table, and how to write it in a model that needs no other file."""
    written = dict(entry.document.table(*entry.keys))
    linear = _choice(entry, "interpolation", ("linear", "step")) != "step"
    entry.document.flag(*entry.keys, "day_first")
    for key in ("times", "values") if "file" in written else _FILE_KEYS:
        if key in written:
            fix = "Give either `times` and `values`, or a `file`."
            raise InputError(
                f"`{key}` has no use in this table.", fix, entry.document.place(*entry.keys, key)
            )
    if "file" not in written:
        return RateTable(*_inline(entry), linear), written
    times, values = _from_file(name, entry, base)
    kept = {key: value for key, value in written.items() if key not in _FILE_KEYS}
    return RateTable(times, values, linear), kept | {"times": times, "values": values}


def _choice(entry: KeyValue, key: str, choices: Sequence[str]) -> str:
    chosen = entry.document.text(*entry.keys, key)
    if chosen and chosen not in choices:
        place = entry.document.place(*entry.keys, key)
        raise InputError(
            f"{chosen[:60]!r} is not a choice for `{key}`.", suggest(chosen[:60], choices), place
        )
    return chosen


def _inline(entry: KeyValue) -> tuple[tuple[float, ...], tuple[float, ...]]:
    document, keys = entry.document, entry.keys
    times, values = (document.items(*keys, key) for key in ("times", "values"))
    check_limit(len(times), MAX_KNOTS, "rows in this table", "Thin it out.", entry.place)
    if not times or len(times) != len(values):
        cause = f"This table has {len(times)} times and {len(values)} values."
        raise InputError(
            cause, 'Give `times` and `values` of one length, or file = "rates.csv".', entry.place
        )
    time_place, value_place = (functools.partial(document.place, *keys, key) for key in ("times", "values"))
    read_time = _date_reader(entry) if any(map(is_date, times)) else number
    return _rising(_each(read_time, times, time_place), time_place), _each(number, values, value_place)


def _from_file(name: str, entry: KeyValue, base: Path) -> tuple[tuple[float, ...], tuple[float, ...]]:
    document, keys = entry.document, entry.keys
    file = document.get(*keys, "file")
    path = base / (file if isinstance(file, Path) else document.text(*keys, "file"))
    named = [document.text(*keys, key) for key in ("time_column", "column")]
    cells = read_cells(path, Vocabulary([*filter(None, named), name, *_TIME_HEADINGS]), entry.place)
    time_column, column = _columns(name, entry, cells)
    times = cells.columns[time_column]
    check_limit(len(times), MAX_KNOTS, "rows in this table", "Thin it out.", cells.source)
    dated = any(map(is_date, times))
    mark = _decimal_mark(entry, cells, [column] if dated else [time_column, column])
    time_place = functools.partial(cells.place, time_column)
    if dated:
        numbers = _each(_date_reader(entry), list(times), time_place)
    else:
        numbers = tuple(cell_values.numbers(cells, time_column, mark).tolist())
        if numbers[0] >= _CALENDAR_FROM and not named[0]:
            cause = f"The times begin at {numbers[0]:.10g}, like years or dates as numbers. Runs start at 0."
            fix = "Write dates as 2020-03-15, or count from 0. If they are right, name their time_column."
            raise InputError(cause, fix, time_place(0))
    return _rising(numbers, time_place), tuple(cell_values.numbers(cells, column, mark).tolist())


def _columns(name: str, entry: KeyValue, cells: Cells) -> tuple[int, int]:
    """Where the times and the values are. A file of two columns needs no particular headings."""
    headings = list(cells.headings)
    if not (cells.columns and len(cells.columns[0])) or is_date(headings[0]) or _is_number(headings[0]):
        fix = f"Begin with a row such as time,{name}, and follow it with the values."
        raise InputError("This table needs a row of headings and a row of values.", fix, cells.source)
    time, value = (_choice(entry, key, headings) for key in ("time_column", "column"))
    values = [i for i, heading in enumerate(headings) if heading == (value or name)]
    values = values or [i for i, heading in enumerate(headings) if heading.casefold() == name.casefold()]
    if time:
        times = [i for i, heading in enumerate(headings) if heading == time]
    else:
        times = [i for i, heading in enumerate(headings) if heading.casefold() in _TIME_HEADINGS]
    if len(headings) == 2:
        times = times or [1 - values[0] if values else 0]
        values = values or [1 - times[0]]
    if len(times) != 1 or len(values) != 1 or times == values:
        cause = f"It is not clear which of the columns {', '.join(map(repr, headings[:12]))} to read."
        raise InputError(cause, 'Name them with time_column = "..." and column = "...".', entry.place)
    return times[0], values[0]


def _is_number(heading: str) -> bool:
    return any(cell_values.reading(heading, mark) is not None for mark in cell_values.MARKS)


def _decimal_mark(entry: KeyValue, cells: Cells, columns: list[int]) -> str:
    chosen = _choice(entry, "decimal", tuple(cell_values.MARKS))
    try:
        return chosen or cell_values.decimal_mark(cells, columns) or "."
    except InputError as error:
        fix = f'Add decimal = "." or decimal = "," under [tables.{entry.keys[-1]}].'
        raise InputError(error.cause, fix, error.place) from None


def _date_reader(entry: KeyValue) -> Callable[[Any, Place], float]:
    document, keys = entry.document, (*entry.keys, "day_first")
    day_first = None if document.get(*keys) is None else document.flag(*keys)
    return lambda cell, place: time_of(cell, document, place, day_first)


def _each(
    read: Callable[[Any, Place], float], cells: Sequence[Any], place_of: Callable[[int], Place]
) -> tuple[float, ...]:
    """Looks up a place only for the cell at fault, since there may be many."""
    numbers: list[float] = []
    nowhere = Place()
    try:
        numbers.extend(read(cell, nowhere) for cell in cells)
    except InputError as error:
        raise InputError(error.cause, error.fix, place_of(len(numbers))) from None
    return tuple(numbers)


def _rising(times: tuple[float, ...], place_of: Callable[[int], Place]) -> tuple[float, ...]:
    for row in np.flatnonzero(np.less_equal(times[1:], times[:-1])):
        fix = "Sort the table by time, with each time once."
        raise InputError("This time does not come after the one before it.", fix, place_of(int(row) + 1))
    return times
