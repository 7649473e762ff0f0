"""Calendar dates as model time, counted from the model's `start_date`."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.time_units import DAYS_IN, unit_named
from sweep.text.date_columns import read_dates
from sweep.text.document import Document
from sweep.text.locating import Keys
from sweep.text.tokens import ISO_DATE, LABEL

CENTURY_NEAR = 2020  # for a year of two digits, where there is no start date to go by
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


def read_date(value: object, place: Place) -> datetime.datetime:
    """One date, with the year first or the month named, since 01/02/2024 differs between countries."""
    text = str(value).strip()
    if re.match(r"\d\d?[-/.]\d", text):
        fix = "Write it as year-month-day, such as 2020-03-15. In a table, day_first says which."
        raise InputError(f"{text[:40]!r} may have the day or the month first.", fix, place)
    return read_dates([value], None, CENTURY_NEAR, lambda _: place)[0]


@dataclass(frozen=True)
class Calendar:
    """A model's start date and its unit of time."""

    start: datetime.datetime
    unit: datetime.timedelta

    def time(self, date: datetime.datetime) -> float:
        return (date - self.start) / self.unit

    def date(self, time: float) -> datetime.datetime:
        """The date at a model time, to the second."""
        return self.start + datetime.timedelta(seconds=round(time * self.unit.total_seconds()))

    def shown(self, time: float) -> str:
        try:
            return self.date(time).isoformat().removesuffix("T00:00:00")
        except OverflowError:
            return f"{time:g}"


def calendar_of(model: Document, earliest: datetime.datetime, place: Place) -> Calendar:
    """The model's calendar, which the dates at `place` need. The `earliest` is offered as a start."""
    if model.get("start_date") is None:
        fix = f"Add start_date = {earliest.date()}, or the day that you mean, at the top of the model."
        raise InputError("Dates need the date at which t is 0.", fix, place)
    if not (unit := unit_named(model.text("time_unit") or "none")):
        fix = f"Set time_unit in the model to one of: {', '.join(DAYS_IN)}."
        raise InputError("Dates need a known unit of time.", fix, place)
    return Calendar(read_date(model.get("start_date"), place), datetime.timedelta(days=DAYS_IN[unit]))


def time_of(value: object, model: Document, place: Place) -> float:
    """The model time of a date."""
    date = read_date(value, place)
    return calendar_of(model, date, place).time(date)


def with_times(document: Document, model: Document, *tables: Keys) -> Document:
    """The document with model times in place of the dates under these keys, also inside expressions."""

    def dated(text: str, keys: Keys) -> str:
        return ISO_DATE.sub(lambda date: f"({time_of(date[0], model, document.place(*keys))!r})", text)

    def converted(value: Any, keys: Keys) -> Any:
        if type(value) is float:
            return value
        is_above_or_inside = any(keys[: len(table)] == table[: len(keys)] for table in tables)
        if not is_above_or_inside or keys[-1:] in (("about",), ("unit",), ("symbol",), ("every",)):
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
