"""Dates as tables have them. The order of day and month is settled by a whole column, never by one cell."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Sequence

import numpy as np

from sweep.errors import InputError, Place

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_NUMBERS = {name[:end]: at for at, name in enumerate(_MONTHS, 1) for end in (3, 9)} | {"sept": 9}
_CLOCK = r"(?:[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0*)?)?\s?(?P<half>[AP]M)?Z?)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY, _NAME, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<name>[a-z]{3,9})\.?", r"(?P<year>\d{4}|\d\d)"
_IN_FIGURES = re.compile(
    rf"X?(?P<a>\d{{4}}|\d\d?)(?P<gap>[-/.])(?P<b>\d\d?)(?P=gap)(?P<c>\d{{4}}|\d\d?){_CLOCK}"
)
_SETTLED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME},?[-/ ]?{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}{_CLOCK}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}(?:[-/ ]{_DAY})?{_CLOCK}",
        rf"{_NAME}[-/ ](?P<year>\d{{4}})",
        r"(?P<year>(?:1[89]|2[01])\d\d)-(?P<month>[01]\d)",
        r"(?P<year>\d{4})-?W(?P<week>\d\d)(?:-?(?P<weekday>[1-7]))?",
    )
]
_ORDERS = {"day first": "cba", "month first": "cab", "year first": "abc"}  # where year, month and day stand
_ISO = "Write it as year-month-day, such as 2020-03-15, with no time zone."


def _text(cell: object) -> str:
    return " ".join(
        str(cell.astype("datetime64[s]") if isinstance(cell, np.datetime64) else cell)[:80].split()
    )


def _settled(text: str) -> dict[str, str] | None:
    """The parts of a date that can be read in only one way."""
    for pattern in _SETTLED:
        if match := pattern.fullmatch(text):
            parts = {key: value for key, value in match.groupdict().items() if value}
            if parts.get("name", "may").lower() in MONTH_NUMBERS:
                return parts
    return None


def is_calendar_date(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_IN_FIGURES.fullmatch(_text(cell)) or _settled(_text(cell)))
    return isinstance(cell, datetime.date | np.datetime64)


def read_dates(
    cells: Sequence[object], day_first: bool | None, near: int, place_of: Callable[[int], Place]
) -> list[datetime.datetime]:
    """The dates of a column. A year of two digits is the one nearest to the year `near`."""
    texts = [_text(cell) for cell in cells]
    orders = {True: ["day first"], False: ["month first"], None: list(_ORDERS)}[day_first]
    readings = {order: _as_far_as_possible(texts, order, near) for order in orders}
    if "year first" in readings and not _is_nearest(readings["year first"], readings, near):
        del readings["year first"]
    whole = [dates for dates in readings.values() if len(dates) == len(texts)]
    if not whole:
        order = max(readings, key=lambda order: len(readings[order]))
        raise _no_date(texts[len(readings[order])], order, place_of(len(readings[order])))
    for row in (row for other in whole[1:] for row, date in enumerate(other) if date != whole[0][row]):
        shown = " or ".join(dict.fromkeys(f"{dates[row].day} {dates[row]:%B %Y}" for dates in whole))
        fix = "Add day_first = true or false to the table, or write dates as 2020-03-15."
        fix += " That is the only way if the year comes first." * (
            len(texts[row].partition(" ")[0]) <= 8 and "year first" in readings
        )
        raise InputError(f"{texts[row]!r} may have the day or the month first: {shown}.", fix, place_of(row))
    return whole[0]


def _is_nearest(
    dates: list[datetime.datetime], readings: dict[str, list[datetime.datetime]], near: int
) -> bool:
    """Whether two digits in front may be the year: they must come as near as any other reading does."""
    distances = [abs(other[0].year - near) for other in readings.values() if other]
    return bool(dates) and abs(dates[0].year - near) == min(distances)


def _as_far_as_possible(texts: Sequence[str], order: str, near: int) -> list[datetime.datetime]:
    dates = []
    for text in texts:
        try:
            dates.append(_date(text, order, near))
        except ValueError:
            break
    return dates


def _date(text: str, order: str, near: int) -> datetime.datetime:
    if match := _IN_FIGURES.fullmatch(text):
        parts = {key: value for key, value in match.groupdict().items() if value}
        positions = _ORDERS["year first" if len(parts["a"]) == 4 else order]
        parts |= {key: parts[at] for key, at in zip(("year", "month", "day"), positions, strict=True)}
    elif not (parts := _settled(text) or {}):
        raise ValueError("it is in no form that is read")
    if len(parts["year"]) == 1:
        raise ValueError("its year has one digit")
    year = (
        int(parts["year"]) if len(parts["year"]) == 4 else near + (int(parts["year"]) - near + 50) % 100 - 50
    )
    if "week" in parts:
        return datetime.datetime.fromisocalendar(year, int(parts["week"]), int(parts.get("weekday", 1)))
    month = MONTH_NUMBERS[parts["name"].lower()] if "name" in parts else int(parts["month"])
    hour, minute, second = (int(parts.get(key, 0)) for key in ("hour", "minute", "second"))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    return datetime.datetime(year, month, int(parts.get("day", 1)), hour, minute, second)


def _no_date(text: str, order: str, place: Place) -> InputError:
    reason = ""
    try:
        _date(text, order, 2000)
    except ValueError as error:
        reason = f": {error}"
    match = _IN_FIGURES.fullmatch(text)
    how = f" with the {order}, as this table has it" if match and len(match["a"]) < 4 else ""
    return InputError(f"{text[:40]!r} is not a date{how}{reason}.", _ISO, place)
