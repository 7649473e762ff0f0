"""Which columns of a table hold its times, and those times in the model's unit."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.dates import CENTURY_NEAR, Calendar, calendar_of, read_date
from sweep.model.time_units import is_time_heading, part_of_date, period_in, says_end, says_start, unit_named
from sweep.text.date_columns import MONTH_NUMBERS, is_calendar_date, read_dates
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.periods import FIRST_WEEKDAYS, PeriodLabel, date_range, is_year, period_label, period_of
from sweep.text.tables.cells import Cells, cell_text, distinct, without_point
from sweep.text.tables.headings import named_column
from sweep.text.tables.reporting import listed, report_guess
from sweep.text.tables.values import reading
from sweep_kernels import Floats

PLAIN_HEADINGS = ("t", "time", "date", "day", "week", "month", "year")
_PARTS_OF_A_TIME = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))
_MARKS = {"week": "wk", "month": "M", "quarter": "Q"}
_DIGITS_OF_A_DATE = re.compile(r"((?:1[5-9]|2[01])\d\d)([01]\d)([0-3]\d)")
_YEARS_AWAY = 150  # plain digits are a date only this near to the start date: further off, they are a number

Columns = tuple[int, ...]


@dataclass(frozen=True)
class Dated:
    """A column of dates or periods, as model times."""

    times: Floats  # of a period, its first moment
    ends: Floats  # of a period, the first moment after it; NaN for a plain date
    calendar: Calendar


@dataclass(frozen=True)
class TimeKeys:
    """The keys that say how a table's times are read, with the model that gives the start date."""

    document: Document
    keys: Keys
    model: Document

    @property
    def place(self) -> Place:
        return self.document.place(*self.keys)

    @property
    def weeks(self) -> str:
        return self.document.choice((*self.keys, "weeks"), tuple(FIRST_WEEKDAYS), any_case=True)

    @property
    def start_year(self) -> int | None:
        start = self.model.get("start_date")
        return None if start is None else read_date(start, self.place).year

    def columns(self, cells: Cells, of_values: Collection[int]) -> Columns:
        """The columns that hold the times. Those `of_values` are known to hold something else."""
        place = self.document.place(*self.keys, "time_column")
        named = [str(one) for one in self.document.items(*self.keys, "time_column")]
        if not named:
            return self._found(cells, [at for at in range(len(cells.headings)) if at not in of_values])
        columns = tuple(named_column(cells.headings, heading, place) for heading in named)
        if len(set(columns)) != len(columns) or len(columns) > 3:
            fix = 'Write time_column = ["year", "week"], or a year, a month and a day, or two dates.'
            raise InputError("These columns do not make up one time.", fix, place)
        return columns

    def _found(self, cells: Cells, rest: Sequence[int]) -> Columns:
        headings = cells.headings
        dated = [at for at in rest if self.is_dated(cells.columns[at][:1], headings[at], named=False)]
        options = [(at,) for at in dated] + (in_parts := _times_in_parts(cells, rest))
        likely = (
            [at for at in rest if headings[at].casefold() in PLAIN_HEADINGS]
            or [at for at in dated if is_calendar_date(cells.columns[at][0]) or is_time_heading(headings[at])]
            or [at for at in rest if is_time_heading(headings[at])]
            or (dated if len(dated) == 1 else rest[: len(headings) == 2])
        )
        is_part = len(likely) == 1 and (
            any(likely[0] in columns for columns in in_parts)
            or (part_of_date(headings[likely[0]]) == "year" and set(dated) - set(likely))
        )
        if len(likely) == 1 and not is_part:
            self._report_rival(cells, likely[0], options)
            return (likely[0],)
        if len(best := self._finest(cells, options)) != 1:
            fix = 'Name them with time_column = "..." and column = "...".'
            if best:
                fix = f"Say which holds the times: {' or '.join(_as_key(cells, one) for one in best[:4])}."
            raise InputError(
                f"It is not clear which of the columns {listed(headings)} to read.", fix, self.place
            )
        if len(options) > 1 and period_in(_heading(cells, best[0])) in ("month", "quarter"):
            self._report_dates_beside(cells, best[0], options)
        return best[0]

    def _report_dates_beside(self, cells: Cells, chosen: Columns, options: Sequence[Columns]) -> None:
        """A file with one row in each month may hold monthly counts, or a few daily ones."""
        if _is_period(cells, chosen) and (days := [one for one in options if not _is_period(cells, one)]):
            guess = f"each row is read as a whole period, though {_heading(cells, days[0])!r} gives it a day."
            report_guess(
                self.place, guess, f"Say which with {_as_key(cells, chosen)} or {_as_key(cells, days[0])}."
            )

    def _report_rival(self, cells: Cells, chosen: int, options: Sequence[Columns]) -> None:
        """Reports what says more than the chosen one: a period beside a date, a date beside a count."""
        if _is_period(cells, (chosen,)) or not (rivals := [one for one in options if one != (chosen,)]):
            return
        count, is_date = _count(cells, (chosen,)), (chosen,) in options
        for rival in rivals:
            if (_is_period(cells, rival) or not is_date) and _count(cells, rival) >= count:
                guess = (
                    f"the times are read from {cells.headings[chosen]!r}, though other columns date the rows."
                )
                fix = f"Say which with {_as_key(cells, (chosen,))} or {_as_key(cells, rival)}."
                report_guess(self.place, guess, fix)
                return

    def _finest(self, cells: Cells, options: list[Columns]) -> list[Columns]:
        """Those that tell most rows apart. A period wins over a date, which may be either end of one."""
        numbered = [one for one in options if self.weeks and self.weeks in _heading(cells, one).lower()]
        options = [one for one in numbered or options if not any(set(one) < set(other) for other in options)]
        options = [one for one in options if part_of_date(_heading(cells, one)) != "year"] or options
        if len(options) < 2:
            return options
        counts = {one: _count(cells, one) for one in options}
        if periods := [
            one for one in options if counts[one] == max(counts.values()) and _is_period(cells, one)
        ]:
            return periods
        days = [one for one in options if not _is_period(cells, one)]
        days = [one for one in days if len(one) == 1] or days
        starts, ends = (
            [one for one in days if says(_heading(cells, one))] for says in (says_start, says_end)
        )
        return [starts[0] + ends[0]] if (len(days), len(starts), len(ends)) == (2, 1, 1) else days

    def is_dated(self, cells: Any, heading: str, *, named: bool) -> bool:
        """Whether a column holds dates or periods. Digits alone need the heading or start date to agree."""
        firsts = distinct(cells[:1000])[0]
        if any(map(is_calendar_date, firsts)):
            return True
        unit, start = self._unit_of(heading), self.start_year
        for text in map(without_point, firsts):
            label, digits = period_label(text), _DIGITS_OF_A_DATE.fullmatch(text)
            if date_range(text) or (label and (label.unit or unit in ("week", "month"))):
                return True
            year = (
                label.year
                if label
                else int(text[:4])
                if digits or (is_year(text) and unit == "year")
                else None
            )
            is_meant = unit or "date" in heading.lower() or not (named and text.isdecimal())
            if year is None or start is None or abs(year - start) > _YEARS_AWAY or not is_meant:
                return False
        return bool(firsts)

    def _unit_of(self, heading: str) -> str | None:
        """The period that bare numbers count, if anything says so."""
        stated = unit_named(self.document.text(*self.keys, "time_unit") or "none")
        return (
            stated if stated in ("week", "month") else period_in(heading) or ("week" if self.weeks else None)
        )

    def in_columns(self, cells: Cells, columns: Columns) -> Dated:
        """The times of a table whose columns of times are dated."""

        def place_of(row: int) -> Place:
            return cells.place(columns[-1], row)

        heading, parts = _heading(cells, columns), [cells.columns[at] for at in columns]
        if len(columns) == 1:
            return self.dated(parts[0], heading, place_of)
        if len(columns) == 2 and all(is_calendar_date(part[0]) for part in parts):
            first, last = (self.in_columns(cells, (at,)) for at in columns)
            return _ranges(first.times, last.times, first.calendar, place_of)
        roles = self._roles(cells, columns)
        rows, inverse = distinct(list(zip(*(part.tolist() for part in parts), strict=True)))
        texts = [_joined(dict(zip(roles, map(_part_text, row), strict=True))) for row in rows]
        for at, text in enumerate(texts) if len(columns) == 2 and "year" in roles else ():
            if not (period_label(text) or is_calendar_date(text)):
                headings = listed([cells.headings[column] for column in columns])
                cause = f"{listed(list(map(cell_text, rows[at])))} under {headings} make up no time."
                fix = "Correct them, or put '#' before the row."
                raise InputError(cause, fix, place_of(int(np.argmax(inverse == at))))
        return self.dated(np.array(texts, object)[inverse], heading, place_of)

    def _roles(self, cells: Cells, columns: Columns) -> Sequence[str]:
        """The part of a date in each column: by its heading, or else in the order year, month, day."""
        roles = [part_of_date(cells.headings[at]) or period_in(cells.headings[at]) or "" for at in columns]
        if any(sorted(roles) == sorted(parts) for parts in _PARTS_OF_A_TIME):
            return roles
        if is_calendar_date(cells.columns[columns[0]][0]) and len(columns) == 2:
            return ["date", "clock"]
        if not is_year(_part_text(cells.columns[columns[0]][0])):
            cause = f"It is not clear how {listed([cells.headings[at] for at in columns])} make up a time."
            fix = "List the year first, and then the week, or the month and the day."
            raise InputError(cause, fix, self.document.place(*self.keys, "time_column"))
        return (
            ["year", "month", "day"]
            if len(columns) == 3
            else ["year", roles[1] if roles[1] in _MARKS else ""]
        )

    def dated(self, column: Any, heading: str, place_of_row: Callable[[int], Place]) -> Dated:
        """The times of one column. Each distinct cell is read once."""
        cells, inverse = distinct(column)

        def place_of(at: int) -> Place:
            return place_of_row(int(np.argmax(inverse == at)))

        texts = [without_point(cell) for cell in cells]
        if all(ranges := [date_range(text) for text in texts]):
            first, last = (self.dated(side, "", place_of) for side in zip(*filter(None, ranges), strict=True))
            return _ranges(first.times[inverse], last.times[inverse], first.calendar, place_of_row)
        spans: dict[int, tuple[datetime, datetime | None]] = dict(self._periods(texts, heading, place_of))
        plain = [at for at in range(len(cells)) if at not in spans]
        written = [
            "-".join(digits.groups()) if (digits := _DIGITS_OF_A_DATE.fullmatch(texts[at])) else cells[at]
            for at in plain
        ]
        stated = self.document.get(*self.keys, "day_first")
        day_first, near = None if stated is None else bool(stated), self.start_year or CENTURY_NEAR
        dates = read_dates(written, day_first, near, lambda at: place_of(plain[at])) if plain else []
        spans |= {at: (date, None) for at, date in zip(plain, dates, strict=True)}
        calendar = calendar_of(self.model, min(start for start, _ in spans.values()), place_of(0))
        times = [[calendar.time(one) if one else np.nan for one in spans[at]] for at in range(len(cells))]
        starts, ends = np.array(times)[inverse].T
        return Dated(starts, ends, calendar)

    def _periods(
        self, texts: Sequence[str], heading: str, place_of: Callable[[int], Place]
    ) -> dict[int, tuple[datetime, datetime]]:
        """The period of each text that names one."""
        labels = {at: label for at, text in enumerate(texts) if (label := period_label(text))}
        if all(map(is_year, texts)):
            labels = {at: PeriodLabel(int(text), 1, "year") for at, text in enumerate(texts)}
        bare = {at: label for at, label in labels.items() if not label.unit}
        bare_unit = self._bare_unit(bare, texts, heading, place_of) if bare else ""
        in_heading = [name for name in FIRST_WEEKDAYS if name in heading.lower()]
        weeks, periods = self.weeks or next(iter(in_heading), ""), {}
        for at, label in labels.items():
            unit = label.unit or bare_unit
            if not (period := period_of(label.year, label.number, unit, weeks or "iso")):
                raise _no_such_period(label, unit, weeks or "iso", place_of(at))
            periods[at] = period
        unmarked = [at for at, one in labels.items() if (one.unit or bare_unit) == "week" and not one.is_iso]
        if unmarked and not weeks:
            label, (start, _) = labels[unmarked[0]], periods[unmarked[0]]
            guess = f"weeks are read as ISO weeks: week {label.number} begins on Monday {start.date()}."
            report_guess(self.place, guess, 'Add weeks = "iso", or weeks = "mmwr" for the CDC\'s weeks.')
        return periods

    def _bare_unit(
        self,
        labels: dict[int, PeriodLabel],
        texts: Sequence[str],
        heading: str,
        place_of: Callable[[int], Place],
    ) -> str:
        """Whether labels such as 2022-03 count weeks or months."""
        first = next(iter(labels))
        if (unit := self._unit_of(heading)) in _MARKS:
            return str(unit)
        if len(labels) > 1 and all(label.number == (label.year + 1) % 100 for label in labels.values()):
            fix = 'Write each season as its days, such as 2019-10-01/2020-09-30; or add time_unit = "month".'
            raise InputError(
                f"{texts[first]!r} seems to be a season, whose days are not known.", fix, place_of(first)
            )
        if any(label.number > 12 for label in labels.values()):
            return "week"
        found = {(label.year, label.number) for label in labels.values()}
        if not any((year + 1, 1) in found for year, number in found if number == 12):
            guess = f"{texts[first]!r} is read as a month, and not as a week."
            report_guess(self.place, guess, 'Add time_unit = "month", or else weeks = "iso" or "mmwr".')
        return "month"


def _times_in_parts(cells: Cells, rest: Sequence[int]) -> list[Columns]:
    """Each set of columns such as YEAR and WEEK. Of several, ISO_YEAR goes with ISO_WEEK."""
    by_part: dict[str | None, list[int]] = {}
    for at in rest:
        if not (part := part_of_date(cells.headings[at])):
            continue
        texts = [_part_text(cell).lower() for cell in cells.columns[at][:20]]
        if any(
            is_year(one) if part == "year" else re.fullmatch(r"\D{0,5}\d\d?", one) or one in MONTH_NUMBERS
            for one in texts
        ):
            by_part.setdefault(part, []).append(at)
    found: list[Columns] = []
    for year in by_part.get("year", ()):
        prefix = re.sub("year.*", "", cells.headings[year].lower())
        for _, *parts in _PARTS_OF_A_TIME:
            if all(part in by_part for part in parts):
                *others, last = (by_part[part] for part in parts)
                alike = [at for at in last if cells.headings[at].lower().startswith(prefix)]
                found += [(year, *(one[0] for one in others), at) for at in alike or last]
    return found


def _part_text(cell: object) -> str:
    """A year or a week as text, also where it was saved as 51.0 or 5.1E+01."""
    value = reading(cell, ".")
    return cell_text(cell if value is None else value)


def _joined(parts: dict[str, str]) -> str:
    """The one label for a time that is given in parts."""
    if "clock" in parts:
        return f"{parts['date']} {parts['clock']}"
    year = parts.pop("year")
    if "day" in parts:
        return f"{year}-{parts['month']}-{parts['day']}"
    ((unit, number),) = parts.items()
    return f"{year}-{_MARKS.get(unit, '') if number.isdecimal() else ''}{number}"


def _ranges(firsts: Floats, lasts: Floats, calendar: Calendar, place_of: Callable[[int], Place]) -> Dated:
    """Periods from their first and last days. The last day is part of one, unless another begins on it."""
    for row in np.flatnonzero(lasts < firsts):
        raise InputError(
            "This period ends before it begins.", "Give its first day first.", place_of(int(row))
        )
    is_shared = (lasts > firsts).all() and np.isin(lasts, firsts).any()
    return Dated(firsts, lasts + (0 if is_shared else timedelta(days=1) / calendar.unit), calendar)


def _no_such_period(label: PeriodLabel, unit: str, weeks: str, place: Place) -> InputError:
    fix = "Correct it."
    if unit == "month" and label.unit is None:
        fix = 'If these are weeks, add time_unit = "week".'
    for other in FIRST_WEEKDAYS if unit == "week" else ():
        if period_of(label.year, label.number, unit, other):
            fix = f'It has one with weeks = "{other}".'
    kind = f"{weeks.upper()} week" if unit == "week" else unit
    return InputError(f"The year {label.year} has no {kind} {label.number}.", fix, place)


def _is_period(cells: Cells, columns: Columns) -> bool:
    text = cell_text(cells.columns[columns[0]][0])
    return len(columns) == 2 or (
        len(columns) == 1 and bool(period_label(text) or date_range(text) or is_year(text))
    )


def _count(cells: Cells, columns: Columns) -> int:
    """The number of distinct times."""
    return len(set(zip(*(cells.columns[at].tolist() for at in columns), strict=True)))


def _heading(cells: Cells, columns: Columns) -> str:
    return " ".join(cells.headings[at] for at in columns)


def _as_key(cells: Cells, columns: Columns) -> str:
    names = ", ".join(f'"{cells.headings[at]}"' for at in columns)
    return f"time_column = {names if len(columns) == 1 else f'[{names}]'}"
