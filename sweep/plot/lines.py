"""A quantity against one varied name."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sweep.plot.branches import THRESHOLD
from sweep.plot.flags import mark_flagged, trusted_values
from sweep.plot.labels import is_log, label_varied, quantity_label, slice_text, values_text
from sweep.plot.maps import cell_edges
from sweep.plot.selection import (
    Result,
    Selection,
    choose_axes,
    cut_to,
    full_name,
    points_of,
    quantity,
    recorded,
    thinned,
)
from sweep.plot.style import (
    CLASS_COLOURS,
    LINE_COLOURS,
    axes_or_new,
    in_words,
    legend_beside,
    open_frame,
    plain,
    swatch,
)
from sweep.result.blocks import codes_of, point_dims

CLASSES = ("stability", "status")
_MOST_STEPS = 5000
_MOST_MARKERS = 30
_STRIP = 0.04  # of the height of the axes


def response(
    result: Result,
    of: str | None = None,
    *,
    x: str | None = None,
    select: Selection = None,
    ax: Axes | None = None,
) -> Axes:
    """A line for a grid, one for each value of a short second dimension, or dots for a sampled design."""
    dataset = points_of(result, select)
    (x,) = choose_axes(dataset, [x])
    of = of if of in CLASSES else full_name(dataset, of)
    short = [dim for dim in point_dims(dataset) if dim != x and dataset.sizes[dim] <= len(LINE_COLOURS)]
    whole = cut_to(dataset, [x] if of in CLASSES else [x, *short[:1]])
    shown = thinned(whole, _MOST_STEPS)
    if of in CLASSES:
        recorded(shown, of)
        ax = axes_or_new(ax)
        ax.set_yticks([])
        handles = _draw_classes(ax, shown, of, x, 0)
    else:
        shown, array = quantity(shown, of)
        ax = axes_or_new(ax)
        handles = _draw_quantity(ax, shown, array, x)
        ax.set_ylabel(quantity_label(shown, of))
        if "stability" in shown and point_dims(shown) == (x,):
            ax.set_ymargin(3 * _STRIP)
            handles += _draw_classes(ax, shown, "stability", x, 1 - _STRIP)
    label_varied(ax, shown, x)
    open_frame(ax)
    legend_beside(ax, handles + mark_flagged(ax, whole, [x]), slice_text(shown))
    return ax


def _draw_quantity(ax: Axes, shown: xr.Dataset, array: xr.DataArray, x: str) -> list[Artist]:
    values, dims = trusted_values(shown, array), point_dims(shown)
    handles: list[Artist] = []
    style: dict[str, Any] = {"marker": "o" if shown[x].size <= _MOST_MARKERS else "", "markersize": 4}
    if dims == ("sample",):
        size = np.clip(10_000 / values.size, 2, 25)
        ax.scatter(shown[x].values, values, size, LINE_COLOURS[0], linewidths=0, rasterized=True)
    elif dims == (x,):
        ax.plot(shown[x].values, values, color=LINE_COLOURS[0], **style)
    else:
        (other,) = set(dims) - {x}
        for index, line in enumerate(np.moveaxis(values, dims.index(other), 0)):
            label = plain(values_text(shown.isel({other: index}), [other]))
            handles += ax.plot(shown[x].values, line, color=LINE_COLOURS[index], label=label, **style)
    # The whole range stays in view where flagged points leave gaps at its ends.
    ax.update_datalim([(shown[x].values.min(), 1), (shown[x].values.max(), 1)], updatey=False)
    if array.name == "R0" and (values < 1).any() and (values > 1).any():
        handles.append(ax.axhline(1, color="black", linewidth=0.8, linestyle="--", label=THRESHOLD))
    return handles


def _draw_classes(ax: Axes, shown: xr.Dataset, variable: str, x: str, bottom: float) -> list[Artist]:
    """A strip of colour along the top of the axes."""
    order = np.argsort(shown[x].values)
    values, edges = shown[variable].values[order], cell_edges(shown[x].values[order], is_log(shown, x))
    handles: list[Artist] = []
    for meaning, code in codes_of(shown[variable]).items():
        runs = edges[np.flatnonzero(np.diff(values == code, prepend=False, append=False))].reshape(-1, 2)
        if runs.size:
            spans, colour = [(left, right - left) for left, right in runs], CLASS_COLOURS[meaning]
            ax.broken_barh(spans, (bottom, 1 - bottom), facecolor=colour, transform=ax.get_xaxis_transform())
            handles.append(swatch(colour, in_words(meaning)))
    return handles
