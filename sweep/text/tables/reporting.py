"""What the readers of files tell the user: each guess at once, and on request what each file was read as.

Every decision of a reader is certain, or is reported by `report_guess`, or is refused. A report and a refusal
both name the key that settles the matter.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

from sweep.errors import Place, SweepWarning

Readings = dict[tuple[str, str], Sequence[str]]  # lines of text, by the key that names a file and that file

_READINGS: ContextVar[Readings | None] = ContextVar("readings", default=None)


def report_guess(place: Place, guess: str, fix: str) -> None:
    warnings.warn(f"{place}: {guess} {fix}" if str(place) else f"{guess} {fix}", SweepWarning, stacklevel=3)


def report_reading(named_at: Place, file: str | None, lines: Sequence[str]) -> None:
    """Says what a file was read as, if anyone is collecting that."""
    if file and (readings := _READINGS.get()) is not None:
        readings[named_at.key or "", file] = lines


@contextlib.contextmanager
def collected_readings() -> Iterator[Readings]:
    """Collects what each file that is read inside the block was read as."""
    readings: Readings = {}
    token = _READINGS.set(readings)
    try:
        yield readings
    finally:
        _READINGS.reset(token)


def listed(names: Sequence[str]) -> str:
    """The first few names, in quotes."""
    return ", ".join(map(repr, names[:12])) + f" and {len(names) - 12} more" * (len(names) > 12)
