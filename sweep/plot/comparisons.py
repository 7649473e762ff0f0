"""One output compared between scenarios or strata: medians with their intervals over the draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.errors import InputError
from sweep.plot.groups import (
    Group,
    Grouping,
    Names,
    band_key,
    coverage_text,
    draw_band,
    group_colours,
    listed,
    middle_text,
    span_text,
)
from sweep.plot.guides import Guides, draw_references
from sweep.plot.labels import minus, output_label, room_along, slice_text
from sweep.plot.selection import Result, full_name, opened, output_at
from sweep.plot.strata import array_named, by_stratum, holding, split_by, summed_text
from sweep.plot.style import (
    LINE_COLOURS,
    axes_or_new,
    legend_beside,
    line_style,
    name_ticks,
    open_frame,
    plain,
    readable_numbers,
)
from sweep.result.cells import cell_dims
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.selecting import Select
from sweep_kernels import Floats

MOST_ROWS = 24
_MOST_DOTS = 60  # strata times groups; more are drawn as lines in bands
_MARKERS = "osD^vPX*"
_DOT: dict[str, Any] = {"marker": "o", "linestyle": "none", "markersize": 4.5, "markeredgewidth": 0}


def comparison(
    result: Result,
    of: str | None = None,
    *,
    select: Select = None,
    by: Names = None,
    pool: Names = None,
    baseline: str | None = None,
    quantiles: Sequence[float] | None = None,
    reference: Guides = None,
    ax: Axes | None = None,
) -> Axes:
    """An output's median and interval in each cell, or those of an array such as "final.D" by stratum.

    Args:
        result: A result, or its store.
        of: An output such as "outcome.deaths", or an array.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        by: Crossed names, grid axes, columns of a table or an array's dimensions whose values are kept apart.
        pool: Names whose values are taken together: "scenario", crossed names or columns of a table.
        baseline: A scenario to subtract from the others, draw by draw.
        quantiles: The levels, which pair up into intervals around the middle one.
        reference: Levels to draw lines at: one, a list, or a dict by label. Each is a number or a fixed
            parameter.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = opened(result)
    axes, others = split_by(dataset, listed(by))
    grouping = Grouping.of(dataset, select, others, pool, baseline)
    of, levels, note = full_name(grouping.points, of), grouping.levels(quantiles), ""
    if found := array_output(grouping.points, of):
        points, output, dim, note = _stratified(grouping.cut(grouping.points), *found, axes or None)
    elif axes:
        raise InputError(f"'{of}' is no array, so it has no {axes[0]}.", "Name an array, such as final.D.")
    else:
        cells = math.prod(grouping.points.sizes[name] for name in cell_dims(grouping.points))
        shown = grouping.points if cells <= MOST_ROWS else grouping.cut(grouping.points)
        (points, output), dim = output_at(shown, of), ""
    most = len(LINE_COLOURS) if dim else MOST_ROWS
    groups = grouping.first_groups(points, output, levels, most + 1)
    ax = axes_or_new(ax)
    handles = _draw_strata(ax, groups[:most], dim) if dim else _draw_rows(ax, groups[:most])
    axis = ax.yaxis if dim else ax.xaxis
    axis.set_label_text(
        minus(output_label(points, output, room_along(ax, axis), split_output(of)[1]), baseline)
    )
    readable_numbers(axis)
    if baseline:
        (ax.axhline if dim else ax.axvline)(0, color="0.3", linewidth=0.6, zorder=0)
    handles += draw_references(ax, points, reference, upright=not dim)
    notes = [slice_text(points), note, coverage_text(points, groups[:most], output)]
    open_frame(ax)
    legend_beside(ax, handles, *notes, f"the first {most} groups" * (len(groups) > most))
    return ax


def array_output(dataset: xr.Dataset, of: str) -> tuple[OutputName, str, str] | None:
    """The variable, its dimension and the array, if `of` names all of an array, as "final.D" may."""
    variable, array = split_output(of)
    if variable not in dataset.data_vars:
        return None
    output = Contents.of(dataset).output(variable, whole=True)
    dims = (dim for dim in output.free_dims if array_named(dataset, array, dim))
    return next(((output, dim, array) for dim in dims), None)


def _stratified(
    points: xr.Dataset, output: OutputName, dim: str, array: str, by: Sequence[str] | None
) -> tuple[xr.Dataset, OutputName, str, str]:
    points = points.isel(time=-1) if "time" in output.free_dims else points
    values, summed = by_stratum(points, output, dim, array, by)
    held = holding(points, output, dim, values)
    return (
        held,
        Contents.of(held).output(output.variable, whole=True),
        dim,
        summed_text(points, array, summed),
    )


def _draw_rows(ax: Axes, groups: Sequence[Group]) -> list[Artist]:
    for row, group in enumerate(groups):
        colour = LINE_COLOURS[group.scenario % len(LINE_COLOURS)]
        _draw_intervals(
            ax, np.array([row]), group.summary["quantiles"].values[:, None], colour, upright=False
        )
    name_ticks(ax.yaxis, [group.label or "all points" for group in groups], MOST_ROWS)
    ax.set_ylim(len(groups) - 0.4, -0.6)
    return _interval_key(groups)


def _draw_strata(ax: Axes, groups: Sequence[Group], dim: str) -> list[Artist]:
    strata, handles = groups[0].summary[dim], list[Artist]()
    along, is_dense = np.arange(float(strata.size)), strata.size * len(groups) > _MOST_DOTS
    for index, (group, colour) in enumerate(zip(groups, group_colours(groups), strict=True)):
        values = group.summary["quantiles"].transpose("quantile", dim).values
        if is_dense:
            draw_band(ax, along, values, colour, "")
        else:
            _draw_intervals(
                ax, along + 0.6 * ((index + 0.5) / len(groups) - 0.5), values, colour, upright=True
            )
        key = line_style(colour) if is_dense else _dot(colour)
        handles += [Line2D([], [], label=plain(group.label, 30), **key)] * bool(group.label)
    name_ticks(ax.xaxis, strata.values.tolist(), 20)
    ax.set_xlabel(plain(strata.attrs["long_name"]))
    has_spread = int(groups[0].summary["draws"].max()) > 1
    levels = (
        band_key(groups[0].summary["quantile"].values, "0.3") * has_spread
        if is_dense
        else _interval_key(groups)
    )
    return handles + levels


def _draw_intervals(ax: Axes, places: Floats, quantiles: Floats, colour: str, *, upright: bool) -> None:
    """A dot for the middle level, on lines between the others that thicken inwards."""
    for ring in range(len(quantiles) // 2):
        (ax.vlines if upright else ax.hlines)(
            places, quantiles[ring], quantiles[-1 - ring], colour, lw=1.4 + 2 * ring
        )
    middle = quantiles[len(quantiles) // 2]
    ax.plot(*((places, middle) if upright else (middle, places)), **_dot(colour))


def _dot(colour: str) -> dict[str, Any]:
    """A dot with a shape for each colour, so that it can be told apart in grey."""
    return _DOT | {"color": colour, "marker": _MARKERS[LINE_COLOURS.index(colour)], "markersize": 5.5}


def _interval_key(groups: Sequence[Group]) -> list[Artist]:
    if max(int(group.summary["draws"].max()) for group in groups) <= 1:
        return []
    levels = groups[0].summary["quantile"].values
    rings = reversed(range(len(levels) // 2))
    spans = [Line2D([], [], color="0.3", lw=1.4 + 2 * ring, label=span_text(levels, ring)) for ring in rings]
    return [Line2D([], [], color="0.3", label=middle_text(levels), **_DOT), *spans]
