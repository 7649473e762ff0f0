"""The errors that users see: what is wrong, where, and how to put it right."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """Where a user wrote something. Any part may be unknown, as for values given in Python."""

    file: str | None = None
    line: int | None = None
    key: str | None = None
    excerpt: str | None = None

    def __str__(self) -> str:
        line = None if self.line is None else f"line {self.line}"
        return ", ".join(part for part in (self.file, line, self.key) if part)


class SweepError(Exception):
    """A failure that is explained without a traceback. The command exits with status 1."""

    def __init__(self, cause: str, fix: str | None = None, place: Place | None = None) -> None:
        super().__init__(cause, fix, place)
        self.cause = cause
        self.fix = fix
        self.place = place or Place()

    def __str__(self) -> str:
        lines = [f"{self.place}: {self.cause}" if str(self.place) else self.cause]
        if self.place.excerpt:
            lines.append(f"    {self.place.excerpt}")
        if self.fix:
            lines.append(self.fix)
        return "\n".join(lines)


class InputError(SweepError, ValueError):
    """A mistake in a model, study, table or argument. The command exits with status 2."""


class SweepWarning(UserWarning):
    """Something that a user should know before trusting a result."""


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known name that `word` most likely misspells."""
    by_folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7)
    return by_folded[matches[0]] if matches else None


def likely(word: str, known: Iterable[str]) -> str | None:
    """The same, but for a name that differs only in its digits, which is more often another thing."""
    match = closest(word, known)
    is_sibling = (
        match and re.findall(r"\d+", match) != re.findall(r"\d+", word) and _letters(match) == _letters(word)
    )
    return None if is_sibling else match


def _letters(name: str) -> str:
    return re.sub(r"_?\d+", "", name).casefold()


def suggest(word: str, known: Iterable[str]) -> str:
    """A fix for an unknown name: its likely spelling, or else the choices."""
    names = list(known)
    match = closest(word, names)
    return f"Did you mean '{match}'?" if match and not _is_variety(word, match) else choices(names)


def _is_variety(word: str, name: str) -> bool:
    """Whether a word is a name with another qualifier, and so another thing: half_normal, logitnormal."""
    word, name = word.casefold(), name.casefold()
    shared = len(os.path.commonprefix([word[::-1], name[::-1]]))
    own, other = word[: len(word) - shared], name[: len(name) - shared]
    is_longer = own.startswith(other) and len(own) - len(other) > bool(other)
    has_more_in_front = len(word) > len(name) + 1 and word[:2] != name[:2]
    return (shared >= 4 and is_longer) or has_more_in_front


def choices(known: Iterable[str]) -> str:
    """A fix that lists the known names."""
    names = list(known)
    more = ", ..." if len(names) > 30 else ""
    return f"Choose from: {', '.join(names[:30])}{more}." if names else "Remove it."
