"""Calendar dates as model time, counted from the model's `start_date`."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.tokens import ISO_DATE, LABEL

_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:\.0*)?)?Z?)?")
# Anything meant as a date, also in forms that are then refused. 1/70/365 is arithmetic.
_DATE_LIKE = re.compile(
    r"""\d{4}([-/.])\d\d?\1\d\d?(?:[T ].*)?
    | \d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)(?:[T ].*)?
    | \d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}
    | [A-Za-z]{3,9}[ ]\d\d?,[ ]\d{4}""",
    re.VERBOSE,
)


def is_date(value: object) -> bool:
    if isinstance(value, str):
        return bool(_DATE_LIKE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | np.datetime64)


def read_date(value: object, place: Place, day_first: bool | None = None) -> datetime.datetime:
    """The year comes first unless `day_first` is given, since 01/02/2024 differs between countries."""
    text = str(value.astype("datetime64[s]") if isinstance(value, np.datetime64) else value).strip()
    fix = "Write it as year-month-day, such as 2020-03-15, with no time zone."
    parts = _DATE.fullmatch(text)
    if not parts or 4 not in (len(parts[1]), len(parts[4])):
        raise InputError(f"{text[:40]!r} is not a date in figures with a year of four digits.", fix, place)
    order = (1, 3, 4) if len(parts[1]) == 4 else (4, 3, 1) if day_first else (4, 1, 3)
    if order[0] == 4 and day_first is None:
        cause = f"{text!r} may have the day or the month first."
        raise InputError(cause, f"{fix} In a table, day_first = true or false says which.", place)
    year, month, day, hour, minute, second = (int(parts[group] or 0) for group in (*order, 5, 6, 7))
    try:
        return datetime.datetime(year, month, day, hour, minute, second)
    except ValueError as error:
        raise InputError(f"{text!r} is not a date: {error}.", fix, place) from None


def time_of(value: object, model: Document, place: Place, day_first: bool | None = None) -> float:
    """The model time of a date."""
    date = read_date(value, place, day_first)
    if model.get("start_date") is None:
        fix = f"Add start_date = {date.date()}, or the day that you mean, at the top of the model."
        raise InputError("Dates need the date at which t is 0.", fix, place)
    days = _DAYS_IN.get(model.text("time_unit").lower().removesuffix("s"))
    if days is None:
        fix = f"Set time_unit in the model to one of: {', '.join(_DAYS_IN)}."
        raise InputError("Dates need a known unit of time.", fix, place)
    return (date - read_date(model.get("start_date"), place)) / datetime.timedelta(days=days)


def with_times(document: Document, model: Document, *tables: Keys) -> Document:
    """The document with model times in place of the dates under these keys, also inside expressions."""

    def dated(text: str, keys: Keys) -> str:
        return ISO_DATE.sub(lambda date: f"({time_of(date[0], model, document.place(*keys))!r})", text)

    def converted(value: Any, keys: Keys) -> Any:
        if type(value) is float:
            return value
        is_above_or_inside = any(keys[: len(table)] == table[: len(keys)] for table in tables)
        if not is_above_or_inside or keys[-1:] in (("about",), ("unit",), ("every",)):
            return value
        if isinstance(value, Mapping):
            return {key: converted(entry, (*keys, key)) for key, entry in value.items()}
        if getattr(getattr(value, "dtype", None), "kind", "") == "M" and value.ndim:
            value = list(np.asarray(value))
        if isinstance(value, list | tuple):
            return [converted(entry, (*keys, index)) for index, entry in enumerate(value)]
        if isinstance(value, str):
            return "".join(
                part if at % 2 else dated(part, keys) for at, part in enumerate(LABEL.split(value))
            )
        return time_of(value, model, document.place(*keys)) if is_date(value) else value

    return document.holding(converted(document.data, ()))
