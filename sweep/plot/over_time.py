"""Outputs over time: a line for each of a few points, and quantile bands for many."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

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
)
from sweep.plot.guides import Guides, draw_marks, draw_references, label_time
from sweep.plot.labels import (
    minus,
    name_label,
    output_label,
    room_along,
    shared_unit_label,
    slice_text,
    typeset,
    values_text,
)
from sweep.plot.maps import cell_edges
from sweep.plot.selection import Result, labels_along, opened, position, scattered
from sweep.plot.strata import TOTAL, array_named, by_stratum, holding, overview, split_by, summed_text
from sweep.plot.style import (
    LINE_COLOURS,
    SMALL,
    axes_or_new,
    joined,
    legend_beside,
    line_style,
    name_ticks,
    open_frame,
    plain,
    ramp,
    readable_numbers,
)
from sweep.records.registry import quantities
from sweep.records.stage import FLAGGED
from sweep.result.blocks import codes_of, varied_coordinates
from sweep.result.cells import cell_dims, draw_dims, scenario_name
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.selecting import Select
from sweep.result.values import SELECTED

STATE = "state"
_MOST_MARKERS = 15
_MOST_STRATA = 18  # as lines; more are rows of colour
_DECADES = 4
_MOST_LINES = 3 * len(LINE_COLOURS)


@dataclass(frozen=True)
class _Curves:
    """What one set of axes shows."""

    points: xr.Dataset  # with a label of `STATE` for each curve
    output: OutputName
    names: list[str]  # in the model, for the axis
    is_stratified: bool = False
    note: str = ""


def trajectories(
    result: Result,
    of: str | Sequence[str] | None = None,
    *,
    select: Select = None,
    by: Names = None,
    pool: Names = None,
    baseline: str | None = None,
    quantiles: Sequence[float] | None = None,
    reference: Guides = None,
    mark: Guides = None,
    ax: Axes | None = None,
) -> Axes:
    """The states or observed names in `of` over time, by default all of them; or one array by stratum.

    Scenarios, a table's categories and the names in `by` have their own bands, unless `pool` lists them.

    Args:
        result: A result with trajectories, or its store.
        of: States or observed names, or one array.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        by: Crossed names, grid axes, columns of a table or an array's dimensions whose values are kept apart.
        pool: Names whose values are taken together: "scenario", crossed names or columns of a table.
        baseline: A scenario to subtract from the others, draw by draw.
        quantiles: The levels, which pair up into bands around the middle one.
        reference: Levels to draw lines at: one, a list, or a dict by label. Each is a number or a fixed
            parameter.
        mark: Times or dates to draw lines at: one, a list, or a dict by label.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = opened(result)
    axes, others = split_by(dataset, listed(by))
    grouping = Grouping.of(dataset, select, others, pool, baseline)
    curves = _curves(grouping.cut(grouping.points), listed(of), axes or None)
    points, count = curves.points, curves.points["status"].size
    ax = axes_or_new(ax)
    is_plain = not (
        baseline or pool or quantiles is not None or SELECTED in points.coords or curves.is_stratified
    )
    if is_plain and (count == 1 or (points.sizes[STATE] == 1 and count <= len(LINE_COLOURS))):
        handles, note = _draw_lines(ax, curves), ""
    else:
        handles, note = _draw_groups(ax, curves, grouping, quantiles)
    if points.sizes["time"] <= _MOST_MARKERS:  # the lines between so few times are not the solution
        for line in ax.lines:
            line.set(marker="o", markersize=3.5, clip_on=False)
    if not ax.get_ylabel():
        ax.set_ylabel(_value_label(curves, baseline, room_along(ax, ax.yaxis)))
        handles += draw_references(ax, points, reference)
        readable_numbers(ax.yaxis)
        if baseline:
            ax.axhline(0, color="0.3", linewidth=0.6, zorder=0)
    handles += draw_marks(ax, points, mark)
    label_time(ax, points)
    open_frame(ax)
    legend_beside(ax, handles, slice_text(points), curves.note, note)
    return ax


def over_time(dataset: xr.Dataset, name: str) -> tuple[OutputName, str]:
    """The variable over time that a name is of, and its label there: `I` means `trajectory.I`."""
    contents = Contents.of(dataset)
    timed = [one.name for one in quantities().values() if "time" in one.dims]
    variable, rest = split_output(name)
    if variable not in timed or name in labels_along(dataset, STATE):
        held = [one for one in timed if one in contents.quantities and not name]
        variable, rest = (held or timed)[0], name
    output = contents.output(variable, whole=True)
    if "time" not in output.free_dims:
        raise InputError("Trajectories are drawn over many times.", "Select a range of them, or none.")
    return output, rest


def is_drawn_over_time(dataset: xr.Dataset, name: str) -> bool:
    """Whether `trajectories` can draw this name."""
    try:
        output, label = over_time(dataset, name)
    except InputError:
        return False
    known = label in labels_along(dataset, STATE) or array_named(dataset, label) or TOTAL.fullmatch(label)
    return bool(known) or not name or split_output(name)[0] == output.quantity.name


def _curves(points: xr.Dataset, of: Sequence[str], by: Sequence[str] | None) -> _Curves:
    outputs, names = zip(*(over_time(points, name) for name in of or [""]), strict=True)
    output = outputs[0]
    if any(other.variable != output.variable for other in outputs):
        raise InputError("These outputs cannot share an axis.", "Draw each in a panel of its own.")
    if STATE not in output.free_dims:
        values = points[output.variable].expand_dims({STATE: [str(output)]}, -1)
        return _with_values(points, output, values, [])
    labels = [name for name in names if name] or overview(points)[:_MOST_LINES]
    if len(labels) == 1 and (array := array_named(points, labels[0])):
        values, summed = by_stratum(points, output, STATE, array, by)
        return _with_values(points, output, values, labels, True, summed_text(points, array, summed))
    if by:
        raise InputError(f"Only one array at a time can be drawn by {by[0]}.", "Name the array in 'of'.")
    parts = [_labelled(points, output, name) for name in labels]
    values = xr.DataArray(xr.Variable.concat([part.variable for part in parts], STATE))
    values = values.assign_coords({STATE: [label for part in parts for label in part[STATE].values.tolist()]})
    total = len(overview(points)) if not any(names) else 0
    return _with_values(
        points, output, values, labels, note=f"the first {len(labels)} of {total:,}" * (total > len(labels))
    )


def _labelled(points: xr.Dataset, output: OutputName, name: str) -> xr.DataArray:
    if (total := TOTAL.fullmatch(name)) and array_named(points, total[1]):
        return by_stratum(points, output, STATE, total[1], [])[0].assign_coords({STATE: [name]})
    labels = [label for label in labels_along(points, STATE) if label.startswith(f"{name}[")] or [name]
    return points[output.variable].isel({STATE: [position(points, STATE, label) for label in labels]})


def _with_values(
    points: xr.Dataset,
    output: OutputName,
    values: xr.DataArray,
    names: list[str],
    is_stratified: bool = False,
    note: str = "",
) -> _Curves:
    held = holding(points, output, STATE, values)
    return _Curves(held, Contents.of(held).output(output.variable, whole=True), names, is_stratified, note)


def _draw_lines(ax: Axes, curves: _Curves) -> list[Artist]:
    points = curves.points
    shown = scattered(points[["status", curves.output.variable]], len(LINE_COLOURS))
    varied = [name for name in [scenario_name(points)] if name in points.dims] + varied_coordinates(points)
    meanings = {code: meaning for meaning, code in codes_of(shown["status"]).items()}
    states, handles = labels_along(shown, STATE), list[Artist]()
    every = shown[curves.output.variable].transpose(STATE, "sample", "time").values
    for (state, name), sample in itertools.product(enumerate(states), range(shown.sizes["sample"])):
        point, values = shown.isel(sample=sample), every[state, sample]
        label = values_text(point, varied) if 0 < len(varied) <= 2 else f"point {sample}"
        label = (
            label
            if len(varied) <= 2 or not cell_dims(points)
            else f"{values_text(point, varied[:1])}, {label}"
        )
        label = label if shown.sizes["sample"] > 1 else typeset(name, points) if len(states) > 1 else ""
        turn, colour = divmod(state + sample, len(LINE_COLOURS))
        style, status = line_style(LINE_COLOURS[colour], turn), meanings[int(point["status"])]
        if status in (*FLAGGED, "not_computed"):
            label, style = f"{label} ({status})".strip(), style | {"linestyle": ":"}
        values = np.where(np.isfinite(values), values, np.nan)
        line = ax.plot(shown["time"].values, values, label=plain(label), **style)
        handles += line if label else []
    return handles


def _draw_groups(
    ax: Axes, curves: _Curves, grouping: Grouping, quantiles: Sequence[float] | None
) -> tuple[list[Artist], str]:
    """Bands for each curve and group. Strata take up the colours, so they are shown for one group."""
    points, most = curves.points, 1 if curves.is_stratified else len(LINE_COLOURS)
    levels = grouping.levels(quantiles, is_alone=not (grouping.is_split or curves.is_stratified))
    if not draw_dims(points) and not grouping.pooled:
        levels = levels[len(levels) // 2 :][:1]
    groups = grouping.first_groups(points, curves.output, levels, most + 1)
    notes = [groups[0].label * curves.is_stratified, coverage_text(points, groups[:most], curves.output)]
    if len(groups) > most and not curves.is_stratified:
        notes.append(f"the first {most} groups: select others, or pool them")
    if points.sizes[STATE] > _MOST_STRATA and curves.is_stratified:
        _draw_rows(ax, curves, groups[0], grouping.baseline)
        return [], joined(*notes)
    return _draw_bands(ax, curves, groups[:most]), joined(*notes)


def _draw_bands(ax: Axes, curves: _Curves, groups: Sequence[Group]) -> list[Artist]:
    states, levels = labels_along(curves.points, STATE), groups[0].summary["quantile"].values
    count, handles = len(states) * len(groups), list[Artist]()
    colours: list[Any] = ramp(count) if count > len(LINE_COLOURS) else list(LINE_COLOURS)
    if len(states) == 1:
        colours = list(group_colours(groups))
    if count > len(LINE_COLOURS):  # so many bands would hide one another
        levels = levels[len(levels) // 2 :][:1]
    for colour, (group, (state, name)) in zip(
        colours, itertools.product(groups, enumerate(states)), strict=False
    ):
        values = (
            group.summary["quantiles"].isel({STATE: state}).sel(quantile=levels).transpose("quantile", ...)
        )
        label = ", ".join(
            filter(
                None,
                [typeset(name, curves.points) * (len(states) > 1), group.label * (not curves.is_stratified)],
            )
        )
        line = draw_band(ax, curves.points["time"].values, values.values, colour, plain(label, 30))
        handles += line if label else []
    if int(groups[0].summary["draws"].max()) == 1:
        return handles
    key = band_key(levels, "0.3" if handles else colours[0])
    return handles + key


def _draw_rows(ax: Axes, curves: _Curves, group: Group, baseline: str | None) -> None:
    """A row of colour for each stratum."""
    levels, strata = group.summary["quantile"].values, labels_along(curves.points, STATE)
    values = group.summary["quantiles"].isel(quantile=len(levels) // 2).transpose(STATE, "time").values
    reach = np.abs(np.nan_to_num(values)).max()
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if baseline else {}
    peaks = np.nan_to_num(values).max(axis=1)
    if not baseline and np.nanmin(values, initial=0) >= 0 and np.median(peaks) < reach / 10:
        least = reach / 10**_DECADES  # so that small strata show beside large ones
        colours, values = {"norm": LogNorm(least, reach)}, np.maximum(values, least)
    edges = cell_edges(curves.points["time"].values, False), np.arange(len(strata) + 1) - 0.5
    bar = ax.figure.colorbar(
        ax.pcolormesh(*edges, values, rasterized=True, **colours),
        ax=ax,
        extend="min" if "norm" in colours else "neither",
    )
    middle = f"{middle_text(levels)} of " * (int(group.summary["draws"].max()) > 1)
    bar.set_label(middle + _value_label(curves, baseline, room_along(ax, ax.yaxis)), fontsize=SMALL)
    name_ticks(ax.yaxis, strata, int(5 * ax.bbox.height / ax.figure.dpi))
    ax.invert_yaxis()
    ax.set_ylabel(plain(curves.points[STATE].attrs["long_name"]))


def _value_label(curves: _Curves, baseline: str | None, width: int) -> str:
    if not curves.names:
        label = output_label(curves.points, curves.output, width)
    elif len(curves.names) > 1:
        label = shared_unit_label(curves.points, curves.names)
    elif total := TOTAL.fullmatch(curves.names[0]):
        label = name_label(curves.points, total[1], "total ", width)
    else:
        label = name_label(curves.points, curves.names[0], width=width)
    return minus(label, baseline)
