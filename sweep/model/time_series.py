"""Values over time, written inline or kept in a file: for tables of rates, and for data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.dates import Calendar, is_date
from sweep.model.series_layouts import rows_by_time
from sweep.model.time_columns import Columns, TimeKeys
from sweep.model.time_units import DAYS_IN, part_of_date, period_in, unit_in, unit_named
from sweep.text.document import Document
from sweep.text.limits import MAX_KNOTS, check_limit
from sweep.text.locating import Keys
from sweep.text.numbers import number, whole_number
from sweep.text.tables import files
from sweep.text.tables.cells import Cells, cell_text
from sweep.text.tables.headings import columns_headed, named_column
from sweep.text.tables.reporting import listed, report_guess
from sweep.text.tables.row_filter import where_advice
from sweep.text.tables.values import is_missing, is_number, is_text, mark_of_counts, numbers
from sweep_kernels import Floats, Indices

FILE_KEYS = (*files.FILE_KEYS, "time_column", "decimal")
KEYS = ("times", "values", "day_first", "weeks", "time_unit", *FILE_KEYS)
_ENDS = ("from", "to")
_CALENDAR_FROM = 1800


@dataclass(frozen=True)
class Column:
    """A value for each row of a series. Only the rows that are asked for need hold numbers."""

    heading: str
    numbers: Callable[[Indices], Floats]
    place: Callable[[int], Place]


@dataclass(frozen=True)
class TimeSeries:
    """The rows of a table in the order of its file, with their times in the model's unit."""

    times: Floats  # of a period such as a week, its first moment
    ends: Floats  # of a period, the first moment after it; otherwise NaN
    calendar: Calendar | None  # if the times were dates or periods
    scale: float  # otherwise, the model time for each unit of theirs
    place: Callable[[int], Place]  # of a time
    file: FileColumns | None = None  # None for a table that is written inline

    @property
    def time_heading(self) -> str:
        return " ".join(self.file.time_headings) if self.file else ""

    def shown(self, time: float) -> str:
        """A time as a study would write it."""
        return self.calendar.shown(time) if self.calendar else f"{time:.10g}"

    def in_order(self, rows: Indices, values: Column, *, repeats: bool = False, advice: str = "") -> Indices:
        """These rows by rising time. Unless `repeats` are allowed, one is refused with that `advice`."""
        order = rows[np.argsort(self.times[rows], kind="stable")]
        for at in () if repeats else np.flatnonzero(np.diff(self.times[order]) == 0):
            same = order[self.times[order] == self.times[order[at]]]
            apart = self.file.telling_apart(same, values) if self.file else ""
            count = f"{len(same)}{' or more' if self.file and self.file.source.top_only else ''}"
            cause = f"This time does not come after the one before it: {count} rows share it."
            fix = f"{apart or 'Give each time once.'} {advice}".strip()
            raise files.HoldsMore(cause, fix, self.place(int(same[1])))
        steps = np.diff(self.times[rows])
        if not (repeats or (self.calendar and self.file) or (steps > 0).all()):
            self._doubt_order(rows, steps)
        return order

    def _doubt_order(self, rows: Indices, steps: Floats) -> None:
        """Plain numbers that fall back may be weeks that start again with a year, or may be mistyped."""
        if (steps < 0).all() and (len(steps) > 1 or self.file):
            return None
        place = self.place(int(rows[np.argmax(steps < 0) + 1]))
        if self.file and not part_of_date(self.time_heading):
            guess = (
                "this time comes before the one above it, so the rows are read in the order of their times."
            )
            return report_guess(place, guess, "Check it, or sort the file.")
        fix = "Sort the table by time, with each time once."
        if self.file:
            fix = (
                f"If the count starts again with each year, {self.file.year_advice()}. If not, sort the rows."
            )
        raise InputError("This time does not come after the one before it.", fix, place)


@dataclass(frozen=True)
class FileColumns:
    """The columns of a file beside those of its times."""

    keys: TimeKeys
    source: files.TableFile
    cells: Cells
    of_times: Columns
    gaps: bool

    @property
    def time_headings(self) -> list[str]:
        return [self.cells.headings[at] for at in self.of_times]

    @property
    def others(self) -> list[int]:
        return [at for at in range(len(self.cells.headings)) if at not in self.of_times]

    @property
    def headings(self) -> list[str]:
        return [self.cells.headings[at] for at in self.others]

    def headed(self, heading: str) -> Column:
        return self.column(named_column(self.cells.headings, heading, self.keys.place))

    def column(self, at: int, *, counts: bool = False) -> Column:
        @functools.cache
        def mark() -> str:
            try:
                return self.mark([at])
            except InputError:
                is_open = counts and self.keys.document.get(*self.keys.keys, "decimal") is None
                if is_open and (settled := mark_of_counts(self.cells.columns[at])):
                    return settled
                raise

        return Column(
            self.cells.headings[at],
            lambda rows: numbers(self.cells, at, mark(), gaps=self.gaps, rows=rows),
            functools.partial(self.cells.place, at),
        )

    def mark(self, columns: Sequence[int]) -> str:
        """The decimal sign of these columns. Times that are numbers help to tell it."""
        timed = [at for at in self.of_times if is_number(self.cells.columns[at][0])]
        return files.settled_mark(self.keys.document, self.keys.keys, self.cells, [*timed, *columns]) or "."

    def of_values(self, name: str, taken: Collection[str] = ()) -> int:
        """The column that `column` names, or that `name` heads, or else the only one that may hold values."""
        document, keys, headings = self.keys.document, self.keys.keys, self.cells.headings
        if wanted := document.text(*keys, "column"):
            found = [named_column(headings, wanted, document.place(*keys, "column"))]
        elif not (found := columns_headed(headings, name)):
            used = {heading.casefold() for heading in taken}
            found = [at for at in self.others if headings[at].casefold() not in used]
            if len(found) > 1:
                found = [at for at in found if self._may_hold_values(at)]
        if len(found) != 1 or found[0] in self.of_times:
            shown = [headings[at] for at in found] if len(found) > 1 else headings
            fix = 'Name the values with column = "...", and if need be the times with time_column = "...".'
            raise (files.HoldsMore if len(found) > 1 else InputError)(
                f"It is not clear which of the columns {listed(shown)} to read.", fix, self.keys.place
            )
        return found[0]

    def _may_hold_values(self, at: int) -> bool:
        heading, column = self.cells.headings[at], self.cells.columns[at]
        first = next((cell for cell in column if not is_missing(cell)), None)
        if first is None or (not heading and self.of_times != (0,)) or part_of_date(heading):
            return False
        if is_text(first) and not any(map(is_number, column[:1000])):
            return False
        is_chosen_by = heading.casefold() in map(str.casefold, self.source.where.headings)
        # A column of zeros holds one value too, but is more likely a count than a label.
        is_constant = len(column) > 1 and (column == first).all() and cell_text(first).strip("0.")
        return not (self.source.where and (is_chosen_by or is_constant))

    def telling_apart(self, rows: Indices, values: Column) -> str:
        """Advice on rows that share a time."""
        others = [at for at in self.others if self.cells.headings[at] not in (values.heading, "")]
        if part_of_date(" ".join(self.time_headings)) and any(
            part_of_date(self.cells.headings[at]) == "year" for at in others
        ):
            return f"If the count starts again with each year, {self.year_advice()}."
        return where_advice(
            [self.cells.headings[at] for at in others], [self.cells.columns[at] for at in others], rows
        )

    def year_advice(self) -> str:
        year = next((heading for heading in self.headings if part_of_date(heading) == "year"), None)
        key = f'time_column = ["{year or "year"}", "{self.time_headings[0]}"]'
        return f"write {key}" if year else f"add a column of years and write {key}"

    def described(self, values: Sequence[str]) -> list[str]:
        """The lines that say which columns and rows were read."""
        rows = [f"rows: where {self.source.where}"] if self.source.where else []
        return [f"columns: times in {listed(self.time_headings)}; values in {listed(values)}", *rows]


def read_series(
    document: Document,
    keys: Keys,
    model: Document,
    base: Path,
    name: str,
    *,
    gaps: bool = False,
    formula: bool = False,
    top_only: bool = False,
) -> TimeSeries:
    """The times of the table at `keys`, and its file's columns. `model` gives the start date and the unit.

    `name` heads the column that is meant by default. With `gaps`, an empty cell is NaN, and not a mistake.
    With `formula`, one text under `values` may stand for them all. With `top_only`, most of a large file is
    left unread.
    """
    written, time_keys = document.table(*keys), TimeKeys(document, keys, model)
    document.flag(*keys, "day_first")
    for key in ("times", "values") if "file" in written else FILE_KEYS:
        if key in written:
            fix = "Give either `times` and `values`, or a `file`."
            raise InputError(f"`{key}` has no use in this table.", fix, document.place(*keys, key))
    if "file" in written:
        source = files.TableFile.named(document, keys, base, top_only=top_only)
        series = _from_file(time_keys, source, name, gaps)
    else:
        series = _inline(time_keys, formula)
    if time_keys.weeks and np.isnan(series.ends).all():
        fix = 'Remove it, or name the columns of the year and the week, as in time_column = ["YEAR", "WEEK"].'
        raise InputError("These times are not weeks of a year.", fix, document.place(*keys, "weeks"))
    return series


def listed_column(cells: Sequence[Any], place_of: Callable[[int], Place], *, gaps: bool = False) -> Column:
    """Values that are written inline. A place is looked up only for one at fault, since there may be many."""
    found: list[float] = []
    nowhere = Place()
    try:
        found.extend(np.nan if gaps and is_missing(cell) else number(cell, nowhere) for cell in cells)
    except InputError as error:
        raise InputError(error.cause, error.fix, place_of(len(found))) from None
    return Column("", np.array(found).take, place_of)


def _inline(keys: TimeKeys, formula: bool) -> TimeSeries:
    document, values = keys.document, keys.document.get(*keys.keys, "values")
    is_range = isinstance(document.get(*keys.keys, "times"), Mapping)
    times = [] if is_range else document.items(*keys.keys, "times")
    rows = _points(keys) if is_range else len(times)
    count = len(values if getattr(values, "ndim", 0) > 1 else document.items(*keys.keys, "values"))
    check_limit(rows, MAX_KNOTS, "rows in this table", "Thin it out.", keys.place)
    if not rows or (rows != count and not (formula and isinstance(values, str))):
        fix = 'Give `times` and `values` of one length, or file = "rates.csv".'
        raise InputError(f"This table has {rows} times and {count} values.", fix, keys.place)
    place = functools.partial(document.place, *keys.keys, "times")
    if not is_range:
        return _listed_times(keys, times, place)
    ends = _listed_times(
        keys, [document.get(*keys.keys, "times", end) for end in _ENDS], lambda at: place(_ENDS[at])
    )
    if ends.times[0] >= ends.times[1]:
        raise InputError("These times do not rise.", "Make `from` the earlier.", place())
    moments = np.linspace(ends.times[0], ends.times[1], rows)
    return TimeSeries(moments, np.full(rows, np.nan), ends.calendar, ends.scale, lambda _: place())


def _points(keys: TimeKeys) -> int:
    """The number of evenly spaced times in `{ from, to, points }`."""
    where = (*keys.keys, "times")
    keys.document.check_keys((*_ENDS, "points"), *where)
    fix = "Write times = { from = 0, to = 100, points = 11 }, say."
    for key in (key for key in (*_ENDS, "points") if keys.document.get(*where, key) is None):
        raise InputError(f"These times have no '{key}'.", fix, keys.document.place(*where))
    place = keys.document.place(*where, "points")
    if (points := whole_number(keys.document.get(*where, "points"), place)) < 2:
        raise InputError("A range of times includes both ends, so it needs at least 2 points.", fix, place)
    return points


def _listed_times(keys: TimeKeys, times: Sequence[Any], place: Callable[[int], Place]) -> TimeSeries:
    if any(map(is_date, times)) or keys.is_dated([cell_text(time) for time in times[:1]], "", named=True):
        dated = keys.dated([time if is_date(time) else cell_text(time) for time in times], "", place)
        return TimeSeries(dated.times, dated.ends, dated.calendar, 1.0, place)
    scale = _scale(keys, "")
    moments = listed_column(times, place).numbers(np.arange(len(times))) * scale
    return TimeSeries(moments, np.full(len(times), np.nan), None, scale, place)


def _from_file(keys: TimeKeys, source: files.TableFile, name: str, gaps: bool) -> TimeSeries:
    cells, columns = rows_by_time(keys, source, name)
    file, at = FileColumns(keys, source, cells, columns, gaps), columns[-1]
    place, heading = functools.partial(cells.place, at), cells.headings[at]
    is_named = keys.document.get(*keys.keys, "time_column") is not None
    if len(columns) > 1 or keys.is_dated(cells.columns[at], heading, named=is_named):
        dated = keys.in_columns(cells, columns)
        return TimeSeries(dated.times, dated.ends, dated.calendar, 1.0, place, file)
    try:
        mark = file.mark([file.of_values(name)])
    except InputError:  # which is told when the values are read, if it still matters then
        mark = file.mark([])
    times, scale = numbers(cells, at, mark), _scale(keys, heading)
    if times.min() >= _CALENDAR_FROM and not is_named:
        cause = f"The times begin at {times.min():.10g}, like years or dates as numbers. Runs start at 0."
        fix = "Write dates as 2020-03-15, or count from 0. If they are right, name their time_column."
        fix += " For calendar years, give the model a start_date." * (period_in(heading) == "year")
        raise InputError(cause, fix, place(0))
    return TimeSeries(times * scale, np.full(len(times), np.nan), None, scale, place, file)


def _scale(keys: TimeKeys, heading: str) -> float:
    """Model time for each unit of these times, whose unit the table states or their heading shows."""
    stated = keys.document.text(*keys.keys, "time_unit")
    own = unit_named(keys.model.text("time_unit") or "none")
    if stated and not (own and unit_named(stated)):
        fix = f"Set time_unit, in the table and in the model, to one of: {', '.join(DAYS_IN)}."
        place = keys.document.place(*keys.keys, "time_unit")
        raise InputError("These times cannot be put in the model's unit.", fix, place)
    unit = unit_named(stated) if stated else unit_in(heading)
    return DAYS_IN[unit] / DAYS_IN[own] if unit and own else 1.0
