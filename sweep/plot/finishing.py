"""The last touches to a figure: the scales and limits that were asked for, and labels that do not touch."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullFormatter

from sweep.errors import InputError, Place
from sweep.plot.guides import guide_value
from sweep.plot.labels import tidy_log_ticks

Limits = Sequence[Any] | None  # two numbers or dates; either may be None or "auto"
AXIS_OPTIONS = ("log", "xlim", "ylim")

_MOST_DECADES = 12  # of a log axis without limits: a state that dies out falls through hundreds
_GAP = 0.4  # between tick labels, in ems


def set_axes(ax: Axes, dataset: xr.Dataset, log: str = "", xlim: Limits = None, ylim: Limits = None) -> None:
    """Gives the sides that `log` names a log scale, and each side its limits."""
    if log not in ("", "x", "y", "xy", "yx"):
        raise InputError(f"'{log}' names no axis.", "Give x, y or xy.", Place(key="log"))
    for side, axis, given in (("x", ax.xaxis, xlim), ("y", ax.yaxis, ylim)):
        place = Place(key=f"{side}lim")
        low, high = _read_limits(dataset, given, place)
        if side in log:
            _to_log(ax, axis, side)
        ends = sorted(axis.get_view_interval())
        low, high = ends[0] if low is None else low, ends[1] if high is None else high
        if given is not None or side in log:
            if not low < high or (axis.get_scale() == "log" and low <= 0):
                fix = "Give the lower limit first, and on a log scale one above 0."
                raise InputError(f"An axis cannot run from {low:g} to {high:g}.", fix, place)
            ax.set(**{f"{side}lim": (high, low) if axis.get_inverted() else (low, high)})
            for line in ax.lines:
                line.set_clip_on(True)
        if side in log:
            tidy_log_ticks(axis, low, high)


def _read_limits(dataset: xr.Dataset, given: Limits, place: Place) -> list[float | None]:
    if given is None:
        return [None, None]
    if isinstance(given, str) or not np.iterable(given) or len(given) != 2:
        raise InputError("Limits are a lower and an upper value.", "Give two; either may be auto.", place)
    return [
        None if x is None or x == "auto" else guide_value(dataset, x, place, may_be_date=True) for x in given
    ]


def _to_log(ax: Axes, axis: Axis, side: str) -> None:
    highest = max(axis.get_data_interval())
    if axis.get_inverted() or not highest > 0:
        cause = f"The {side} axis has no positive numbers, so it has no log scale."
        raise InputError(cause, "Leave it out.", Place(key="log"))
    lowest = max(axis.get_minpos(), highest * 10.0**-_MOST_DECADES)
    margin = max(highest / lowest, 2) ** 0.04
    ax.set(**{f"{side}lim": (lowest / margin, highest * margin), f"{side}scale": "log"})
    if lowest >= 1e-3 and highest < 1e7:
        axis.set_major_locator(LogLocator())
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())


def part_labels(canvas: Figure) -> None:
    """Thins the tick labels that touch, and wraps an axis' label that would reach into the next panel."""
    canvas.draw_without_rendering()
    for ax in canvas.axes:
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            _thin_ticks(axis)
            if len(canvas.axes) > 1:
                _wrap_label(ax, axis)


def _thin_ticks(axis: Axis) -> None:
    low, high = sorted(axis.get_view_interval())
    pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    shown = [(at, label) for at, label in pairs if low <= at <= high and label.get_text()]
    if len(shown) < 2 or shown[0][1].get_rotation() % 90:
        return
    is_across = axis is axis.axes.xaxis
    em = float(shown[0][1].get_fontsize()) * axis.axes.figure.dpi / 72
    gap = _GAP * em if is_across and not shown[0][1].get_rotation() else -1
    boxes = [label.get_window_extent() for _, label in shown]
    spans = [box.intervalx if is_across else box.intervaly for box in boxes]
    for stride in range(1, len(shown)):
        pairs_of_spans = itertools.pairwise(sorted(map(tuple, spans[::stride])))
        if all(second[0] - first[1] >= gap for first, second in pairs_of_spans):
            break
    if stride > 1:
        texts = {at: label.get_text() for at, label in shown[::stride]}
        axis.set_major_locator(FixedLocator([at for at, _ in shown]))
        axis.set_major_formatter(FuncFormatter(lambda value, _: texts.get(value, "")))


def _wrap_label(ax: Axes, axis: Axis) -> None:
    label, is_across = axis.label, axis is ax.xaxis
    if not label.get_text() or not label.get_visible() or "$" in label.get_text():
        return
    box = label.get_window_extent()
    excess = box.width / ax.bbox.width if is_across else box.height / ax.bbox.height
    if excess > 1.1:
        lines = label.get_text().split("\n")
        width = max(math.floor(max(map(len, lines)) / excess), 12)
        label.set_text("\n".join(textwrap.fill(line, width, break_long_words=False) for line in lines))
