"""A series on one axis: its data, the band that was fitted to them, and each scenario's projection."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sweep.errors import InputError
from sweep.plot.groups import Group, Grouping, band_key, coverage_text, draw_band, group_colours
from sweep.plot.guides import Guides, draw_marks, draw_references, label_time
from sweep.plot.labels import name_label, room_along, slice_text
from sweep.plot.selection import Result, opened
from sweep.plot.style import (
    LINE_COLOURS,
    axes_or_new,
    legend_beside,
    open_frame,
    plain,
    readable_numbers,
)
from sweep.result.blocks import array_name
from sweep.result.forecasts import FORECAST, FORECAST_MEAN, FORECAST_POINT, ForecastSeries, forecast_series
from sweep.result.outputs import Contents
from sweep.result.selecting import Select

_FITTED = "0.35"
_ALIKE = 1e-3  # scenarios whose means differ by less than this fraction have not yet parted


def forecast(
    result: Result,
    of: str | None = None,
    *,
    select: Select = None,
    quantiles: Sequence[float] | None = None,
    noise: bool | None = None,
    reference: Guides = None,
    mark: Guides = None,
    ax: Axes | None = None,
) -> Axes:
    """One series of a study that has a fit as its table, by default the first.

    Args:
        result: That study's result, or its store.
        of: The name of the series.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        quantiles: The levels, which pair up into bands around the middle one.
        noise: Whether the bands are of new observations or of their mean. By default, they have the noise
            wherever there are several draws.
        reference: Levels to draw lines at: one, a list, or a dict by label. Each is a number or a fixed
            parameter.
        mark: Times or dates to draw lines at: one, a list, or a dict by label.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = opened(result)
    series = forecast_series(dataset, [of] if of else [])[0]
    grouping = Grouping.of(dataset, select, None, None, None)
    points = grouping.cut(grouping.points).isel({array_name(dataset, FORECAST_POINT): list(series.points)})
    if noise and not series.has_noise:
        cause = f"No new observations of '{series.name}' can be drawn: the fit read its noise from each row."
        raise InputError(cause, "Draw its mean, with --no-noise.")

    def groups_of(name: str) -> list[Group]:
        output, levels = Contents.of(points).output(name, whole=True), grouping.levels(quantiles)
        return grouping.first_groups(points, output, levels, len(LINE_COLOURS))

    means = groups_of(FORECAST_MEAN)
    has_spread = int(means[0].summary["draws"].max()) > 1
    noise = series.has_noise and has_spread if noise is None else noise
    groups, ax = groups_of(FORECAST) if noise else means, axes_or_new(ax)
    handles = _draw_data(ax, series) + _draw_bands(ax, series, groups, means)
    handles += band_key(groups[0].summary["quantile"].values, _FITTED)[1:] * has_spread
    ax.set_ylabel(name_label(dataset, series.name, width=room_along(ax, ax.yaxis)))
    handles += draw_references(ax, points, reference) + draw_marks(ax, points, mark)
    readable_numbers(ax.yaxis)
    label_time(ax, xr.Dataset(coords={"time": series.times}, attrs=dataset.attrs))
    ax.set_xmargin(0.01)
    open_frame(ax)
    kind = ("bands of new observations" if noise else "bands of the mean") * has_spread
    output = Contents.of(points).output(FORECAST_MEAN, whole=True)
    counts = coverage_text(points, groups, output, counts_undefined=False)
    legend_beside(ax, handles, slice_text(points), kind, counts)
    return ax


def _draw_data(ax: Axes, series: ForecastSeries) -> list[Artist]:
    style: dict[str, Any] = {
        "color": "black",
        "markersize": 3.5 if len(series.times) < 100 else 2,
        "zorder": 4,
    }
    handles = list[Artist]()
    for label, rows, face in (
        ("observed", ~series.is_ahead, "black"),
        ("held back", series.is_ahead, "white"),
    ):
        if not np.isnan(series.values[rows]).all():
            handles += ax.plot(series.times[rows], series.values[rows], "o", mfc=face, label=label, **style)
    return handles


def _draw_bands(
    ax: Axes, series: ForecastSeries, groups: Sequence[Group], means: Sequence[Group]
) -> list[Artist]:
    """One band for as long as the scenarios agree within the fit, and from there one for each."""
    bands, middles = (
        np.array([one.summary["quantiles"].transpose("quantile", ...).values for one in each])
        for each in (groups, means)
    )
    middles = middles[:, middles.shape[1] // 2]
    has_parted = np.ptp(middles, axis=0) > _ALIKE * np.abs(middles).max(axis=0)
    shared = int(np.argmax([*(has_parted | series.is_ahead), True]))
    handles = list[Artist]()
    if shared:
        handles += draw_band(ax, series.times[:shared], bands[0, :, :shared], _FITTED, "fitted")
    if shared < len(series.times):
        later = slice(max(shared - 1, 0), None)
        for group, band, colour in zip(groups, bands, group_colours(groups), strict=False):
            handles += draw_band(
                ax, series.times[later], band[:, later], colour, plain(group.label or "projected", 30)
            )
    return handles
