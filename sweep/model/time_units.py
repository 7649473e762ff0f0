"""Units of time, as a model states them and as the heading of a column of times shows them."""

from __future__ import annotations

import re

DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
_SHORT = {"sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "wk": "week", "yr": "year"}
_SHORT_AFTER_TIME = _SHORT | {"s": "second", "w": "week", "mo": "month", "y": "year"}
_TIME_WORDS = ("t", "time", "times", "date", "dates", "datetime", "timestamp")
_PARTS = {
    "year": "year|yr|jahr|ann[ée]e|a[ñn]o",
    "quarter": "quarter|qtr",
    "month": "month|monat|mois|mes",
    "week": "week|wk|kw|woche|semaine|semana",
    "day": "day|tag|jour|d[íi]a",
}
_BEFORE = "(?:iso|mmwr|cdc|epi|epidemiological|calendar|current|report|reporting|surveillance|melde)*"
_AFTER = "(?:no|nr|num|number|ofyear|oftheyear|ofmonth|iso|mmwr)?"
_FILLING = (
    "in",
    "of",
    "the",
    "no",
    "nr",
    "num",
    "number",
    "index",
    "elapsed",
    "start",
    "end",
    "ending",
    "model",
)


def unit_named(word: str, *, short: bool = True) -> str | None:
    """The unit that a word such as `Days` or `wk` names."""
    singular = word.strip().lower().removesuffix("s") or "s"
    return singular if singular in DAYS_IN else _SHORT_AFTER_TIME.get(singular) if short else None


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    words = re.findall(r"[^\W\d_]+", re.split(r"(?<![a-z])(?:since|from|after)(?![a-z])", spaced)[0])
    return [word for word in words if word not in _FILLING]


def unit_in(heading: str) -> str | None:
    """The one unit that a heading such as `week` or `time (days)` names."""
    words = _words(heading)
    short = any(word in _TIME_WORDS for word in words)
    units = {
        unit_named(word, short=short or word.removesuffix("s") in ("wk", "yr", "hr")) for word in words
    } - {None}
    return units.pop() if len(units) == 1 else None


def is_time_heading(heading: str) -> bool:
    """Whether it says only that its column holds times, perhaps with their unit."""
    words = _words(heading)
    others = [word for word in words if word not in _TIME_WORDS]
    return bool(words) and (
        "date" in words or not others or (len(others) == 1 and unit_in(heading) is not None)
    )


def part_of_date(heading: str) -> str | None:
    """The part of a date that a heading such as `YEAR`, `MMWR week` or `week_no` names, and nothing more."""
    letters = re.sub(r"[\W\d_]", "", heading.lower())
    matches = (
        part for part, words in _PARTS.items() if re.fullmatch(f"{_BEFORE}(?:{words}){_AFTER}", letters)
    )
    return next(matches, None)


def period_in(heading: str) -> str | None:
    """The shortest period that a heading such as `year_week` or `Epiweek` speaks of."""
    periods = ("week", "month", "quarter", "year")
    found = (
        one
        for one in periods
        if re.search(f"{one}(?!day)|(?<![a-z])(?:{_PARTS[one]})(?![a-z])", heading.lower())
    )
    return next(found, None)


def says_start(heading: str) -> bool:
    """Whether a heading says that its dates begin their intervals, as `Week beginning` does."""
    return bool(re.search(r"begin|start|commenc|week.of(?!.*year)|^w/c|^from|from$", _before_since(heading)))


def says_end(heading: str) -> bool:
    return bool(
        re.search(r"(?<![a-z])end|end(?:ing|ed|date)|weekend|^w/e|^to$|[\W_]to$", _before_since(heading))
    )


def _before_since(heading: str) -> str:
    """A heading such as `days since start` or `days from start`, without what its times are counted from."""
    return re.split(r"(?:since|after|from)(?=[\W_]*(?!date)[a-z])", heading.lower())[0]
