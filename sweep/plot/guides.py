"""What a reader measures a figure by: reference lines, marked times, and an axis of calendar dates."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib import dates as calendar
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sweep.errors import InputError, Place
from sweep.model.dates import is_date, time_of
from sweep.plot.labels import time_label, typeset
from sweep.plot.style import plain
from sweep.result.blocks import typed_name, varied_coordinates
from sweep.result.metadata import metadata
from sweep.result.outputs import label_key
from sweep.text.document import Document
from sweep.text.numbers import number

# One value, several, or a mapping from labels to them. Text may be "label=value".
Guides: TypeAlias = float | str | datetime.date | Sequence[Any] | Mapping[str, Any] | None

_DASHES = ("--", ":", "-.")
_NARROW_PANEL = 2  # inches


def draw_references(
    ax: Axes, dataset: xr.Dataset, reference: Guides, *, upright: bool = False
) -> list[Artist]:
    """A line across the axes at each value, which is a number or the name of a fixed parameter."""
    return _draw(ax, dataset, reference, "reference", ax.axvline if upright else ax.axhline, "black")


def draw_marks(ax: Axes, dataset: xr.Dataset, mark: Guides) -> list[Artist]:
    """An upright line at each time, which may also be a date."""
    return _draw(ax, dataset, mark, "mark", ax.axvline, "0.45")


def label_time(ax: Axes, dataset: xr.Dataset) -> None:
    """Labels the axis of time, with dates if the model has a `start_date`. Its numbers stay model time."""
    times = dataset["time"].values
    ax.set_xlabel(time_label(dataset))
    ax.set_xmargin(0)
    # On a linear axis, most of such times would fall on its first hundredth.
    if times.size > 2 and np.median(times) < times[-1] / 100:
        ax.set_xscale("log", nonpositive="mask")
    elif metadata(dataset).facts.start_date and times[0] < times[-1]:
        _label_dates(ax, dataset, float(times[0]), float(times[-1]))


def _label_dates(ax: Axes, dataset: xr.Dataset, first: float, last: float) -> None:
    start = datetime.datetime.fromisoformat(metadata(dataset).facts.start_date)
    try:
        per_day = _time_of(dataset, start + datetime.timedelta(days=1), Place())
        ends = [start + datetime.timedelta(days=time / per_day) for time in (first, last)]
        most = int(np.clip(1.6 * ax.bbox.width / ax.figure.dpi, 5, 9))
        locator = calendar.AutoDateLocator(minticks=2, maxticks=most)
        days = np.asarray(locator.tick_values(*(end.replace(tzinfo=datetime.UTC) for end in ends)))
    except (ValueError, OverflowError):  # an unknown unit of time, or beyond the year 9999
        return
    times = (days - calendar.date2num(start)) * per_day
    shown = (first - 1e-9 <= times) & (times <= last + 1e-9)
    ax.set_xticks(times[shown], calendar.ConciseDateFormatter(locator).format_ticks(days[shown]))
    years = dict.fromkeys(f"{end:%b %Y}" for end in ends)
    is_narrow = ax.bbox.width / ax.figure.dpi < _NARROW_PANEL
    ax.set_xlabel(" to ".join(years) if is_narrow else f"date ({' to '.join(years)})")


def _draw(ax: Axes, dataset: xr.Dataset, guides: Guides, key: str, draw: Any, colour: str) -> list[Artist]:
    lines = []
    for index, (label, given) in enumerate(_labelled(guides)):
        value = guide_value(dataset, given, Place(key=key), may_be_date=key == "mark")
        is_name = isinstance(given, str) and label_key(given) in metadata(dataset).facts.values
        words = label or (
            typeset(given, dataset) if is_name else str(given) if is_date(given) else f"{value:,g}"
        )
        style = {
            "color": colour,
            "linewidth": 1,
            "linestyle": _DASHES[(index + (key == "mark")) % len(_DASHES)],
        }
        lines.append(draw(value, label=plain(words, 24), **style))
    return lines


def _labelled(guides: Guides) -> list[tuple[str, Any]]:
    if isinstance(guides, Mapping):
        return [(str(label), value) for label, value in guides.items()]
    listed = guides if isinstance(guides, list | tuple | np.ndarray) else [] if guides is None else [guides]
    parts = [one.rpartition("=")[::2] if isinstance(one, str) else ("", one) for one in listed]
    return [(label.strip(), value.strip() if isinstance(value, str) else value) for label, value in parts]


def guide_value(dataset: xr.Dataset, given: Any, place: Place, *, may_be_date: bool) -> float:
    """The number that a number, a fixed parameter or a date stands for."""
    if may_be_date and is_date(given):
        return _time_of(dataset, given, place)
    name = label_key(given) if isinstance(given, str) else ""
    if name in [typed_name(dataset, stored) for stored in varied_coordinates(dataset)]:
        fix = f"Give a number, or observe the output divided by {name} and draw a line at 1."
        raise InputError(f"'{name}' varies, so it is no one line.", fix, place)
    for stored in (
        one for one in dataset.coords if not dataset[one].ndim and typed_name(dataset, str(one)) == name
    ):
        return float(dataset[stored])
    if name in metadata(dataset).facts.values:
        return metadata(dataset).facts.values[name]
    if name[:1].isalpha():
        fix = "Give a number, such as beds=8000."
        raise InputError(f"This result holds no one value of '{name}'.", fix, place)
    return number(given, place)


def _time_of(dataset: xr.Dataset, date: Any, place: Place) -> float:
    model = {
        "start_date": metadata(dataset).facts.start_date or None,
        "time_unit": metadata(dataset).facts.time_unit,
    }
    return time_of(date, Document.of(model), place)
