"""Labels that name a period: a week, a month, a quarter, a year, or a range of days.

Week 1 is the week that holds 4 January. ISO weeks, which the ECDC and the WHO use, begin on Monday. The CDC's
MMWR weeks begin on Sunday. So a year has 52 or 53 weeks, and not the same number in both.
"""

from __future__ import annotations

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from sweep.text.date_columns import MONTH_NUMBERS

FIRST_WEEKDAYS = {"iso": 0, "mmwr": 6}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_YEAR, _NUMBER = r"(?P<year>(?:1[5-9]|2[01])\d\d)", r"(?P<number>\d\d?)"
_MARK = r"(?P<mark>w|wk|week|kw|ew|m|q)[-_. ]?"
_UNIT_OF_MARK = dict.fromkeys(("w", "wk", "week", "kw", "ew"), "week") | {"m": "month", "q": "quarter"}
_FORMS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"X?{_YEAR},?[-_/. ]?{_MARK}{_NUMBER}",  # R puts an X before a heading that begins with a digit
        rf"{_MARK}{_NUMBER}(?:,? |[-_/]| of ){_YEAR}",
        rf"{_YEAR}[-_/ ]?(?P<name>[a-z]{{3,9}})\.?",
        rf"(?P<name>[a-z]{{3,9}})\.?,?[-_/ ]?{_YEAR}",
        rf"{_YEAR}[-_/]{_NUMBER}",
        rf"{_NUMBER}[-_/]{_YEAR}",
        rf"{_YEAR}(?P<number>\d\d)",
    )
]
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)(?: ?/ ?| to | ?– ?| - )(\d{4}-\d\d-\d\d)")  # as pandas writes a week


class PeriodLabel(NamedTuple):
    year: int
    number: int  # within the year, from 1
    unit: str | None  # None for a bare number, as in 2022-03, which may count weeks or months
    is_iso: bool = False  # whether a W marks it, as ISO 8601 does


def period_label(text: str) -> PeriodLabel | None:
    """The parts of a label such as `2022-W02`, `March 2022`, `2022Q1`, `2022-03` or `202203`."""
    for match in filter(None, (form.fullmatch(text) for form in _FORMS)):
        parts = {key: value.lower() for key, value in match.groupdict().items()}
        if "name" not in parts:
            mark = parts.get("mark", "")
            return PeriodLabel(int(parts["year"]), int(parts["number"]), _UNIT_OF_MARK.get(mark), mark == "w")
        if parts["name"] in MONTH_NUMBERS:
            return PeriodLabel(int(parts["year"]), MONTH_NUMBERS[parts["name"]], "month")
    return None


def is_year(text: str) -> bool:
    return bool(re.fullmatch(_YEAR, text))


def date_range(text: str) -> tuple[str, str] | None:
    """The two dates of a label such as `2022-01-03/2022-01-09`."""
    return (match[1], match[2]) if (match := _RANGE.fullmatch(text)) else None


def period_of(year: int, number: int, unit: str, weeks: str) -> tuple[datetime, datetime] | None:
    """The period's first moment, and that of the next. None if the year has no such period."""
    if unit == "week":
        start = _first_week(year, weeks) + timedelta(weeks=number - 1)
        return (
            (start, start + timedelta(weeks=1)) if number and start < _first_week(year + 1, weeks) else None
        )
    months = _MONTHS_IN[unit]
    if not 1 <= number <= 12 // months:
        return None
    start = datetime(year, (number - 1) * months + 1, 1)
    return start, months_later(start, months)


def _first_week(year: int, weeks: str) -> datetime:
    fourth = datetime(year, 1, 4)
    return fourth - timedelta(days=(fourth.weekday() - FIRST_WEEKDAYS[weeks]) % 7)


def months_later(date: datetime, months: int) -> datetime:
    """The same day of another month. The last day of a month goes to the last day of the other."""

    def first_of(later: int) -> datetime:
        year, month = divmod(date.year * 12 + date.month - 1 + later, 12)
        return date.replace(year, month + 1, 1)

    last = first_of(months + 1) - timedelta(days=1)
    is_last = (date + timedelta(days=1)).day == 1
    return last if is_last else last.replace(day=min(date.day, last.day))
