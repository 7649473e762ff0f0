"""Calendar dates as model time, counted from the model's `start_date`."""

from __future__ import annotations

import datetime
import re

import numpy as np

from sweep.errors import InputError, Place
from sweep.text.document import Document

_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:\.0*)?)?Z?)?")
_YEAR_LAST = re.compile(
    r"\d\d?([-/.])\d\d?\1(?:\d{4}|\d\d)\b.*|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9} \d\d?, \d{4}"
)


def is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(_YEAR_FIRST.match(value.strip()) or _YEAR_LAST.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64)


def read_date(value: object, place: Place) -> datetime.datetime:
    """Only with the year first, since 01/02/2024 is a different day in different countries."""
    text = np.datetime_as_string(value, unit="s") if isinstance(value, np.datetime64) else str(value).strip()
    fix = "Write it as year-month-day, such as 2020-03-15, with no time zone."
    if not (parts := _YEAR_FIRST.fullmatch(text)):
        raise InputError(f"{text[:40]!r} is not a date with the year first.", fix, place)
    year, month, day, hour, minute, second = (int(parts[group] or 0) for group in (1, 3, 4, 5, 6, 7))
    try:
        return datetime.datetime(year, month, day, hour, minute, second)
    except ValueError as error:
        raise InputError(f"{text!r} is not a date: {error}.", fix, place) from None


def time_of(value: object, model: Document, place: Place) -> float:
    """The model time of a date."""
    date = read_date(value, place)
    if model.get("start_date") is None:
        fix = (
            f"Add start_date = {date.date()}, or the day that you mean, above the first [table] of the model."
        )
        raise InputError("Dates need the date at which t is 0.", fix, place)
    days = _DAYS_IN.get(model.text("time_unit").lower().removesuffix("s"))
    if days is None:
        fix = f"Set time_unit in the model to one of: {', '.join(_DAYS_IN)}."
        raise InputError("Dates need a known unit of time.", fix, place)
    start = read_date(model.get("start_date"), model.place("start_date"))
    return (date - start) / datetime.timedelta(days=days)
