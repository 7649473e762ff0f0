"""Numbers, shares and tables as the text of a summary."""

from __future__ import annotations

import math
from collections.abc import Sequence

_DIGITS = 3


def rounded(value: float, spread: float) -> str:
    """A number to three digits, or up to six where fewer would hide its spread."""
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else "NaN"
    size = math.floor(math.log10(abs(value)))
    digits = min(max(_DIGITS, size - math.floor(math.log10(spread)) + 2), 6) if spread > 0 else 6
    if not -4 <= size < 12:
        return f"{value:.{digits}g}"
    decimals = digits - 1 - size
    text = f"{round(value, decimals):,.{max(decimals, 0)}f}"
    return text if spread > 0 or "." not in text else text.rstrip("0").rstrip(".")


def percent(share: float) -> str:
    """A percentage that is never rounded to none or to all."""
    if math.isnan(share):
        return "NaN"
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    """The lines of a table. A row of one entry is a heading, and may be of any width."""
    widths = [max(len(row[column]) for row in rows if len(row) > 1) for column in range(len(rows[0]))]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def interval_text(low: float, high: float, digits: int = 4) -> str:
    return " to ".join(dict.fromkeys((f"{low:.{digits}g}", f"{high:.{digits}g}")))


def points_text(count: int) -> str:
    return f"{count:,} point{'' if count == 1 else 's'}"


def share_text(count: int, total: int) -> str:
    """A percentage that is never rounded to none or to all, which would hide a few points."""
    if count in (0, total):
        return f"{count / total:.0%}"
    share = count / total
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"
