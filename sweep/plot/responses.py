"""A quantity against one varied name."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sweep.errors import InputError
from sweep.plot.branches import THRESHOLD
from sweep.plot.chance import over_replicates
from sweep.plot.flags import mark_flagged, trusted_values
from sweep.plot.groups import band_key, draw_band
from sweep.plot.guides import Guides, draw_references
from sweep.plot.labels import is_log, label_varied, output_label, slice_text, values_text
from sweep.plot.maps import cell_edges
from sweep.plot.selection import (
    Result,
    choose_axes,
    class_names,
    cut_to,
    full_name,
    model_classes,
    output_at,
    points_of,
    thinned,
)
from sweep.plot.style import (
    LINE_COLOURS,
    axes_or_new,
    class_colour,
    in_words,
    legend_beside,
    line_style,
    open_frame,
    plain,
    swatch,
)
from sweep.policy.summarising import QUANTILES, summary_of
from sweep.result.blocks import codes_of, point_dims
from sweep.result.cells import cell_dims, each_cell
from sweep.result.outputs import OutputName
from sweep.result.selecting import Select

_MOST_STEPS = 5000
_MOST_MARKERS = 30
_STRIP = 0.04  # of the height of the axes


def response(
    result: Result,
    of: str | None = None,
    *,
    x: str | None = None,
    select: Select = None,
    reference: Guides = None,
    ax: Axes | None = None,
) -> Axes:
    """An output against one name: a line for a grid, dots for a sample, or bands against a crossed name.

    Each scenario, or else each value of one short dimension, has its own colour.

    Args:
        result: A result, or its store.
        of: An output, such as "R0" or "final.I".
        x: The varied or crossed name along the horizontal axis.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        reference: Levels to draw lines at: one, a list, or a dict by label. Each is a number or a fixed
            parameter.
        ax: The axes to draw on. By default, those of a new figure.
    """
    result, of, select = over_replicates(result, of, select)
    dataset = points_of(result, select)
    (x,), classes = choose_axes(dataset, [x]), class_names(dataset)
    others = [dim for dim in point_dims(dataset) if dim not in (x, "sample") and of not in classes]
    short = [dim for dim in others if dataset.sizes[dim] <= len(LINE_COLOURS)][:1]
    whole = cut_to(dataset, [x, *short])
    has_draws = {x, "sample"} <= set(whole.dims)
    shown = whole.sortby(x) if has_draws and of not in classes else thinned(whole, _MOST_STEPS)
    if of is not None and of in classes:
        if has_draws:
            raise InputError("Each crossed value has many draws, and no one class.", f"Draw {of}.CLASS.")
        ax = axes_or_new(ax)
        ax.set_yticks([])
        handles = _draw_classes(ax, shown, of, x, 0)
    else:
        shown, output = output_at(shown, full_name(dataset, of))
        ax = axes_or_new(ax)
        handles = (
            _draw_spread(ax, shown, output, x) if has_draws else _draw_output(ax, shown, output, x, short)
        )
        handles += draw_references(ax, shown, reference)
        ax.set_ylabel(output_label(shown, output))
        if (strips := model_classes(dataset)) and point_dims(shown) == (x,):
            ax.set_ymargin(3 * _STRIP)
            handles += _draw_classes(ax, shown, strips[0], x, 1 - _STRIP)
    label_varied(ax, shown, x)
    open_frame(ax)
    legend_beside(ax, handles + mark_flagged(ax, whole, [x]), slice_text(shown))
    return ax


def _draw_output(ax: Axes, shown: xr.Dataset, output: OutputName, x: str, short: list[str]) -> list[Artist]:
    values, is_sample = trusted_values(shown, output), point_dims(shown) == ("sample",)
    handles: list[Artist] = []
    style: dict[str, Any] = {"marker": "o" if shown[x].size <= _MOST_MARKERS else "", "markersize": 4}
    if is_sample:
        size = np.sqrt(np.clip(10_000 / values.size, 2, 25))
        style = {
            "marker": "o",
            "markersize": size,
            "markeredgewidth": 0,
            "linestyle": "none",
            "rasterized": True,
        }
    places = shown[x].variable.set_dims(shown["status"].sizes).values
    keys = (
        shown[short[0]].variable.set_dims(shown["status"].sizes).values if short else np.zeros(values.shape)
    )
    for colour, key in zip(LINE_COLOURS, dict.fromkeys(keys.ravel().tolist()), strict=False):
        own = keys == key
        first = shown.isel(dict(zip(point_dims(shown), np.argwhere(own)[0], strict=True)))
        line = ax.plot(
            places[own], values[own], label=plain(values_text(first, short)), **line_style(colour) | style
        )
        handles += line if short else []
    # The whole range stays in view where flagged points leave gaps at its ends.
    ax.update_datalim([(places.min(), 1), (places.max(), 1)], updatey=False)
    if output.quantity.critical_at_one and (values < 1).any() and (values > 1).any():
        handles.append(ax.axhline(1, color="black", linewidth=0.8, linestyle="--", label=THRESHOLD))
    return handles


def _draw_spread(ax: Axes, shown: xr.Dataset, output: OutputName, x: str) -> list[Artist]:
    """Bands over the draws at each crossed value, or for a class its share of them."""
    summary, handles = summary_of(shown, output, np.array(QUANTILES), None), list[Artist]()
    others = [dim for dim in cell_dims(shown) if dim != x]
    for colour, cell in zip(LINE_COLOURS, each_cell(summary, others), strict=False):
        one = summary.isel(cell)
        values = one["quantiles"].values.T if output.code is None else one["mean"].values[None]
        line = draw_band(ax, shown[x].values, values, colour, plain(values_text(one, others)))
        handles += line if others else []
    return handles + band_key(np.array(QUANTILES), "0.3" if others else LINE_COLOURS[0]) * (
        output.code is None
    )


def _draw_classes(ax: Axes, shown: xr.Dataset, variable: str, x: str, bottom: float) -> list[Artist]:
    """A strip of colour along the top of the axes."""
    order = np.argsort(shown[x].values)
    values, edges = shown[variable].values[order], cell_edges(shown[x].values[order], is_log(shown, x))
    handles: list[Artist] = []
    for meaning, code in codes_of(shown[variable]).items():
        runs = edges[np.flatnonzero(np.diff(values == code, prepend=False, append=False))].reshape(-1, 2)
        if runs.size:
            spans, colour = [(left, right - left) for left, right in runs], class_colour(meaning, code)
            ax.broken_barh(spans, (bottom, 1 - bottom), facecolor=colour, transform=ax.get_xaxis_transform())
            handles.append(swatch(colour, in_words(meaning)))
    return handles
