"""Colours, text and legends, shared by every figure."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy

from sweep.errors import InputError, Place
from sweep.text.symbols import checked_symbol

SIZE = (6.8, 4.4)  # inches: the width of a journal's page
SMALL = 9  # points

# Okabe and Ito's palette for colour-blind readers, with the palest last.
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
# Each colour has its own dashes, so that lines can be told apart in grey, and where one lies over another.
_DASHES: tuple[Any, ...] = (
    "-",
    (0, (4, 2)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (1.5, 1.5)),
    (0, (8, 3)),
    (0, (4, 1.5, 1, 1.5, 1, 1.5)),
    (0, (2.5, 3.5)),
    (0, (8, 1.5, 2.5, 1.5)),
)
# Classes that share a map differ in lightness too, so that they also survive printing in grey.
CLASS_COLOURS = {
    "not_computed": "#FFFFFF",
    "disease_free": "#9CCFF0",
    "stable": "#9CCFF0",
    "endemic": "#E07B39",
    "bistable": "#F7EC6B",
    "unstable": "#5E4B9C",
    "critical": "#000000",
    "nonisolated": "#B5B0A8",
    "undetermined": "#555555",
    "extinct": "#2F6B4F",
    "ok": "#9CCFF0",
    "rescued": "#5E4B9C",
    "unchecked": "#B5B0A8",
    "inaccurate": "#F7EC6B",
    "negative": "#E07B39",
    "failed": "#555555",
}
MISSING = "#DDDDDD"
HALO: list[Any] = [patheffects.withStroke(linewidth=2.6, foreground="white")]

_TIE = "\u00a0"
_MATH = "\ue000"  # a private character, which `plain` turns into the dollar sign of mathtext
_SYMBOL = re.compile(f"{_MATH}([^{_MATH}]+){_MATH}")
_WORDS = {"disease_free": "disease-free", "unstable": "none stable", "nonisolated": "non-isolated"}


def new_figure() -> Figure:
    """A figure that pyplot knows, so that a notebook or `plt.show()` displays it."""
    from matplotlib import pyplot  # it picks a backend, which the command has no use for

    return pyplot.figure(figsize=SIZE, layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    return new_figure().subplots() if ax is None else ax


def plain(text: object, width: int | None = None) -> str:
    """Text that matplotlib draws as it stands: never as mathtext, nor left out for a leading underscore."""
    words = str(text)
    if width:
        is_whole = _MATH in words  # a symbol that was cut in two could not be drawn
        words = "\n".join(
            textwrap.wrap(
                words, width, max_lines=6, break_long_words=not is_whole, break_on_hyphens=not is_whole
            )
        )
    words = words.replace(_TIE, " ").replace("$", r"\$")
    return ("\u200b" if words.startswith("_") else "") + _SYMBOL.sub(_as_mathtext, words)


def symbol_text(symbol: str) -> str:
    """A model's `symbol`, which `plain` alone will draw as mathematics."""
    return f"{_MATH}{tied(symbol)}{_MATH}"


def _as_mathtext(found: re.Match[str]) -> str:
    try:  # a store may come from anywhere, so its symbols are checked again
        return f"${checked_symbol(found[1], Place())}$"
    except InputError:
        return found[1]


def line_style(colour: Any, turn: int = 0) -> dict[str, Any]:
    """A colour with its dashes. `turn` counts how often the colours have been used up."""
    index = LINE_COLOURS.index(colour) if isinstance(colour, str) and colour in LINE_COLOURS else 0
    return {"color": colour, "linestyle": _DASHES[(index + 3 * turn) % len(_DASHES)]}


def joined(*notes: str) -> str:
    """The notes that are not empty, as one title."""
    return "; ".join(filter(None, notes))


def tied(text: str) -> str:
    """Words that `plain` keeps on one line."""
    return text.replace(" ", _TIE)


def in_words(meaning: str) -> str:
    return _WORDS.get(meaning, meaning.replace("_", " "))


def swatch(colour: str, label: str) -> Patch:
    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.5, label=label)


def legend_beside(ax: Axes, handles: Sequence[Artist], *notes: str) -> None:
    """A legend outside the axes, where it can hide no data. The notes become the title."""
    _title(ax, joined(*notes))
    if handles:
        where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
        ax.legend(handles=handles, frameon=False, fontsize=SMALL, handlelength=3, **where)


def legend_above(ax: Axes, handles: Sequence[Artist], *notes: str) -> None:
    """A legend over axes that have a colour bar. It holds the title, so the two cannot collide."""
    if not handles:
        _title(ax, joined(*notes))
        return
    where: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    heading: dict[str, Any] = {
        "title": plain(joined(*notes), 70),
        "title_fontsize": SMALL,
        "alignment": "left",
    }
    ax.legend(handles=handles, frameon=False, fontsize=SMALL, ncols=3, columnspacing=1.2, **where, **heading)


def legend_below(ax: Axes, handles: Sequence[Artist], *notes: str) -> None:
    """A legend under the axes, for long labels."""
    _title(ax, joined(*notes))
    below = offset_copy(ax.transAxes, ax.figure, y=-0.5)  # type: ignore[arg-type]
    where: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": below}
    ax.legend(handles=handles, frameon=False, fontsize=SMALL, borderaxespad=0, **where)


def class_colour(meaning: str, code: int) -> str:
    """The colour of a class, or for one that has none of its own, of its code."""
    return CLASS_COLOURS.get(meaning, LINE_COLOURS[(code - 1) % len(LINE_COLOURS)])


def ramp(count: int) -> list[Any]:
    """Colours that run in order, for more series than there are distinct ones."""
    return list(colormaps["viridis"](np.linspace(0, 0.92, count)))


def name_ticks(axis: Axis, names: Sequence[str], most: int) -> None:
    """Names at the positions 0, 1, ..., thinned to at most `most`."""
    shown = range(0, len(names), -(-len(names) // max(most, 1)))
    axis.set_ticks(shown, [plain(names[at], 32) for at in shown], fontsize=SMALL)
    if axis.axis_name == "x" and len(shown) * max(len(names[at]) + 2 for at in shown) > 60:  # type: ignore[attr-defined]
        axis.set_tick_params(labelrotation=90)


def readable_numbers(axis: Axis) -> None:
    """Ticks that can be read without an offset or a power, which would meet a title."""
    low, high = axis.get_data_interval()
    is_long = not 1e-3 < max(abs(low), abs(high)) < 1e4 and axis.axis_name == "x"  # type: ignore[attr-defined]
    is_narrow = axis.axes.bbox.width < 4 * axis.axes.figure.dpi
    axis.set_major_locator(MaxNLocator(3 if is_long and is_narrow else 5, steps=(1, 2, 2.5, 5, 10)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _short_number(value, max(abs(low), abs(high)))))


def _short_number(value: float, largest: float) -> str:
    unit, suffix = (1e6, "M") if 2e6 <= largest < 1e10 and value else (1, "")
    return f"{value / unit + 0:,.9g}{suffix}".replace("-", "\u2212")


def open_frame(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def _title(ax: Axes, title: str) -> None:
    if title:
        ax.set_title(plain(title, 70), loc="left", fontsize=SMALL)
