"""Values over time, written inline or kept in a file: for tables of rates, and for data."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError, Place, suggest
from sweep.model.dates import is_date, times_of
from sweep.model.time_units import DAYS_IN, is_time_heading, unit_in, unit_named
from sweep.text.date_columns import is_calendar_date
from sweep.text.document import Document
from sweep.text.limits import MAX_KNOTS, check_limit
from sweep.text.locating import Keys
from sweep.text.numbers import number
from sweep.text.tables.cells import Cells
from sweep.text.tables.files import read_cells
from sweep.text.tables.grid import read_grid
from sweep.text.tables.headings import Vocabulary, tidy
from sweep.text.tables.transposing import times_down
from sweep.text.tables.values import MARKS, decimal_mark, is_missing, is_number, numbers

FILE_KEYS = ("file", "sheet", "time_column", "column", "decimal")
KEYS = ("times", "values", "day_first", "time_unit", *FILE_KEYS)
_PLAIN_HEADINGS = ("t", "time", "date", "day", "week", "month", "year")
_CALENDAR_FROM = 1800


@dataclass(frozen=True)
class TimeSeries:
    """Rising times in the model's unit, and the columns beside them. An inline table has `values`."""

    times: NDArray[np.float64]
    headings: Sequence[str]  # of the columns other than the times
    column: Callable[[str | None], NDArray[np.float64]]  # by heading; None is the one that the table means
    place: Callable[[int], Place]  # of a time


def read_series(
    document: Document, keys: Keys, model: Document, base: Path, name: str, *, gaps: bool = False
) -> TimeSeries:
    """The series in the table at `keys`. `model` gives the start date and the unit of time.

    `name` heads the column that is meant by default. With `gaps`, an empty cell is NaN, and not a mistake.
    """
    written = document.table(*keys)
    document.flag(*keys, "day_first")
    for key in ("times", "values") if "file" in written else FILE_KEYS:
        if key in written:
            fix = "Give either `times` and `values`, or a `file`."
            raise InputError(f"`{key}` has no use in this table.", fix, document.place(*keys, key))
    reader = _Reader(document, keys, model, name, gaps)
    return _rising(reader.from_file(base) if "file" in written else reader.inline())


def choice(document: Document, keys: Keys, choices: Sequence[str]) -> str:
    """The text at `keys`, which is one of the choices or is absent."""
    chosen = document.text(*keys)
    if chosen and chosen not in choices:
        cause = f"{chosen[:60]!r} is not a choice for `{keys[-1]}`."
        raise InputError(cause, suggest(chosen[:60], choices), document.place(*keys))
    return chosen


@dataclass(frozen=True)
class _Reader:
    document: Document
    keys: Keys
    model: Document
    name: str
    gaps: bool

    def text(self, key: str) -> str:
        return self.document.text(*self.keys, key)

    def inline(self) -> TimeSeries:
        place = functools.partial(self.document.place, *self.keys)
        times, values = (self.document.items(*self.keys, key) for key in ("times", "values"))
        check_limit(len(times), MAX_KNOTS, "rows in this table", "Thin it out.", place())
        if not times or len(times) != len(values):
            cause = f"This table has {len(times)} times and {len(values)} values."
            raise InputError(
                cause, 'Give `times` and `values` of one length, or file = "rates.csv".', place()
            )
        time_place = functools.partial(place, "times")
        if any(map(is_date, times)):
            moments = self._dates(times, time_place)
        else:
            moments = _each(number, times, time_place) * self._scale("")
        read = _number_or_gap if self.gaps else number
        return TimeSeries(
            moments, ["values"], lambda _: _each(read, values, functools.partial(place, "values")), time_place
        )

    def from_file(self, base: Path) -> TimeSeries:
        cells = self._cells(base)
        at = self._time_column(cells)
        check_limit(len(cells.columns[at]), MAX_KNOTS, "rows in this table", "Thin it out.", cells.source)
        place = functools.partial(cells.place, at)
        is_dated = any(map(is_calendar_date, cells.columns[at]))

        def mark(columns: list[int]) -> str:
            return self._decimal_mark(cells, columns if is_dated else [at, *columns])

        def column(heading: str | None) -> NDArray[np.float64]:
            chosen = self._value_column(cells, at, heading)
            return numbers(cells, chosen, mark([chosen]), gaps=self.gaps)

        others = [position for position in range(len(cells.headings)) if position != at]
        if is_dated:
            times = self._dates(list(cells.columns[at]), place)
        else:
            meant = []
            with contextlib.suppress(InputError):
                meant.append(self._value_column(cells, at, None))
            times = numbers(cells, at, mark(meant))
            if times.min() >= _CALENDAR_FROM and not self.text("time_column"):
                cause = (
                    f"The times begin at {times.min():.10g}, like years or dates as numbers. Runs start at 0."
                )
                fix = "Write dates as 2020-03-15, or count from 0. If they are right, name their time_column."
                raise InputError(cause, fix, place(0))
            times = times * self._scale(cells.headings[at])
        return TimeSeries(times, [cells.headings[position] for position in others], column, place)

    def _cells(self, base: Path) -> Cells:
        file, place, sheet = (
            self.document.get(*self.keys, "file"),
            self.document.place(*self.keys),
            self.text("sheet"),
        )
        path = base / (file if isinstance(file, Path) else self.text("file"))
        grid = None
        with contextlib.suppress(InputError):  # the reader of columns says what is wrong, if anything is
            grid = read_grid(path, place, sheet)
        if grid and (turned := times_down(grid, is_time_heading)):
            return turned
        named = [self.text(key) for key in ("time_column", "column")]
        timed = [tidy(cell) for cell in grid.cells[0] if is_time_heading(tidy(cell))] if grid else []
        vocabulary = Vocabulary([*filter(None, named), self.name, *_PLAIN_HEADINGS, *timed])
        cells = read_cells(path, vocabulary, place, sheet)
        if (
            not (cells.columns and len(cells.columns[0]))
            or is_date(cells.headings[0])
            or is_number(cells.headings[0])
        ):
            fix = f"Begin with a row such as time,{self.name}, and follow it with the values."
            raise InputError("This table needs a row of headings and a row of values.", fix, cells.source)
        return cells

    def _headed(self, cells: Cells, heading: str) -> list[int]:
        exact = [at for at, other in enumerate(cells.headings) if other == heading]
        return exact or [
            at for at, other in enumerate(cells.headings) if other.casefold() == heading.casefold()
        ]

    def _time_column(self, cells: Cells) -> int:
        """A file of two columns needs no particular headings."""
        headings = list(cells.headings)
        values = self._headed(cells, self.text("column") or self.name)
        if named := choice(self.document, (*self.keys, "time_column"), headings):
            found = self._headed(cells, named)
        else:
            rest = [at for at in range(len(headings)) if at not in values]
            found = (
                [at for at in rest if headings[at].casefold() in _PLAIN_HEADINGS]
                or [at for at in rest if is_calendar_date(cells.columns[at][0])]
                or [at for at in rest if is_time_heading(headings[at])]
                or rest[: len(headings) == 2]
            )
        if len(found) != 1:
            raise self._unclear(cells)
        return found[0]

    def _value_column(self, cells: Cells, time: int, heading: str | None) -> int:
        if heading is None and (heading := self.text("column")):
            choice(self.document, (*self.keys, "column"), cells.headings)
        found = self._headed(cells, heading or self.name)
        if not (found or heading):
            others = [at for at, other in enumerate(cells.headings) if at != time and (other or time == 0)]
            found = others if len(cells.headings) > 2 else [1 - time]
        if len(found) != 1 or found == [time] or len(cells.headings) == 1:
            raise self._unclear(cells)
        return found[0]

    def _unclear(self, cells: Cells) -> InputError:
        cause = f"It is not clear which of the columns {', '.join(map(repr, cells.headings[:12]))} to read."
        return InputError(
            cause, 'Name them with time_column = "..." and column = "...".', self.document.place(*self.keys)
        )

    def _decimal_mark(self, cells: Cells, columns: list[int]) -> str:
        chosen = choice(self.document, (*self.keys, "decimal"), tuple(MARKS))
        try:
            return chosen or decimal_mark(cells, columns) or "."
        except InputError as error:
            fix = f'Add decimal = "." or decimal = "," under [{".".join(map(str, self.keys))}].'
            raise InputError(error.cause, fix, error.place) from None

    def _dates(self, cells: Sequence[Any], place_of: Callable[[int], Place]) -> NDArray[np.float64]:
        day_first = self.document.get(*self.keys, "day_first")
        return np.array(times_of(cells, self.model, None if day_first is None else bool(day_first), place_of))

    def _scale(self, heading: str) -> float:
        """Model time for each unit of these times, whose unit the table states or their heading shows."""
        stated, own = self.text("time_unit"), unit_named(self.model.text("time_unit") or "none")
        if stated and not (own and unit_named(stated)):
            fix = f"Set time_unit, in the table and in the model, to one of: {', '.join(DAYS_IN)}."
            raise InputError(
                "These times cannot be put in the model's unit.",
                fix,
                self.document.place(*self.keys, "time_unit"),
            )
        unit = unit_named(stated) if stated else unit_in(heading)
        return DAYS_IN[unit] / DAYS_IN[own] if unit and own else 1.0


def _number_or_gap(cell: object, place: Place) -> float:
    return np.nan if is_missing(cell) else number(cell, place)


def _each(
    read: Callable[[Any, Place], float], cells: Sequence[Any], place_of: Callable[[int], Place]
) -> NDArray[np.float64]:
    """The number in each cell. A place is looked up only for the one at fault, since there may be many."""
    found: list[float] = []
    nowhere = Place()
    try:
        found.extend(read(cell, nowhere) for cell in cells)
    except InputError as error:
        raise InputError(error.cause, error.fix, place_of(len(found))) from None
    return np.array(found)


def _rising(series: TimeSeries) -> TimeSeries:
    """The series, turned round if it runs from the latest time to the earliest."""
    steps, last = np.diff(series.times), len(series.times) - 1
    if len(steps) > 1 and (steps < 0).all():
        return dataclasses.replace(
            series,
            times=series.times[::-1],
            column=lambda heading: series.column(heading)[::-1],
            place=lambda row: series.place(last - row),
        )
    for row in np.flatnonzero(steps <= 0):
        fix = "Sort the table by time, with each time once."
        if len(series.times) >= 2 * len(np.unique(series.times)):
            fix += " If it has a row for each time and group, give each group a column instead."
        raise InputError("This time does not come after the one before it.", fix, series.place(int(row) + 1))
    return series
