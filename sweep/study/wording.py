"""Numbers as a summary writes them."""

from __future__ import annotations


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
