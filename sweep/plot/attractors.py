"""Figures of long-run behaviour: maps of the period, basins of attraction, and orbit diagrams."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.plot.flags import mark_flagged
from sweep.plot.labels import label_varied, name_label, slice_text, typeset
from sweep.plot.maps import MapPlane, overlay, paint, plane_of, plane_title
from sweep.plot.selection import (
    Result,
    choose_axes,
    cut_to,
    labels_along,
    main_state,
    points_of,
    position,
    recorded,
    thinned,
)
from sweep.plot.style import LINE_COLOURS, axes_or_new, legend_beside, open_frame, plain, swatch
from sweep.result.blocks import codes_of, typed_name, varied_coordinates
from sweep.result.metadata import metadata
from sweep.result.selecting import Select
from sweep.result.values import selected_points

Region = tuple[str, str, NDArray[np.bool_]]  # a label, a colour and the points that have it

# Each cascade of doublings has one hue, and darkens as it goes.
_PERIOD_COLOURS = {
    1: "#C6DBEF",
    2: "#86BCDC",
    4: "#4292C6",
    8: "#1361A9",
    16: "#08306B",
    3: "#FDD49E",
    6: "#F79646",
    12: "#C24E00",
}
_OTHER_PERIOD = "#1B9E77"
_CLASS_COLOURS = {
    "steady": "#E6E3DC",
    "periodic": LINE_COLOURS[0],
    "quasiperiodic": "#CC79A7",
    "chaotic": "#3B0F2E",
    "unbounded": "#8C8C8C",
    "undetermined": "#FFF200",
    "not_computed": "#FFFFFF",
}
_SAME_ATTRACTOR = 1e-3
_MOST_STEPS = 3000


def suitable_attractor_kind(dataset: xr.Dataset, subjects: Sequence[str], options: Mapping[str, Any]) -> str:
    """The kind of picture for a result's attractors, or "" if something else is asked for."""
    points = points_of(dataset, options.get("select"))
    varied, states = varied_coordinates(points), labels_along(points, "state")
    if not (options.keys() <= {"of", "x", "y", "curves", "select"} and set(subjects) <= set(states)):
        return ""
    if len(varied) == 1:
        return "orbits"
    if len(varied) > 1 and _are_initial_states(points, varied):
        return "basins"
    if subjects:
        return "orbits" if varied else ""
    if varied:
        return "attractors"
    is_forced = "forcing" in points["orbit"].attrs.get("sampled", "")
    return "" if is_forced or "trajectory" in points else "portrait"


def attractor_map(
    result: Result,
    *,
    x: str | None = None,
    y: str | None = None,
    curves: Result | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The class of each attractor. Period-k repeats after k periods of the forcing, or else k maxima.

    Args:
        result: A result that records "attractor", or its store.
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        curves: A result of `Study.branch` over the same two names, or its store, to draw over the map.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    plane = _plane(result, x, y, curves, select)
    classes, turns = _classes(plane.shown), plane.shown["period_crossings"].values
    is_periodic = classes.pop("periodic")
    regions = [(f"period-{k}", colour, is_periodic & (turns == k)) for k, colour in _PERIOD_COLOURS.items()]
    regions.append(("other periods", _OTHER_PERIOD, is_periodic & ~np.isin(turns, list(_PERIOD_COLOURS))))
    steady, *others = _class_regions(classes)
    return _paint_regions(axes_or_new(ax), plane, [steady, *regions, *others])


def basins(
    result: Result,
    of: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The attractor that each pair of initial values leads to, named by its range of the state `of`.

    Args:
        result: A result that records "attractor", or its store.
        of: The state whose range names each attractor.
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    plane = _plane(result, x, y, None, select)
    shown, of = plane.shown, of or main_state(plane.shown)
    if not _are_initial_states(shown, [plane.x, plane.y]):
        cause = "Basins lie in the plane of two initial states, and an axis here is a parameter."
        raise InputError(cause, "Vary two states, or draw the kind 'attractors'.")
    classes, column = _classes(shown), position(shown, "state", of)
    left = classes.pop("steady") | classes.pop("periodic")
    extremes = np.stack([shown[f"attractor_{end}"].transpose(..., "state").values for end in ("min", "max")])
    floor = 1e-9 * np.nanmax(np.abs(extremes), initial=0)
    periods = shown["period"].values
    found: list[tuple[Any, ...]] = []
    while left.any() and len(found) < len(LINE_COLOURS) - 2:
        first = tuple(np.argwhere(left)[np.count_nonzero(left) // 2])
        own = extremes[:, *first].reshape(2, *[1] * left.ndim, -1)
        is_apart = np.abs(extremes - own) > _SAME_ATTRACTOR * np.abs(own).max(axis=0) + floor
        basin = left & ~is_apart.any(axis=(0, -1))
        found.append((np.nan_to_num(periods[first]), *own[..., column].ravel(), basin))
        left &= ~basin
    regions = [
        (plain(_described(of, period, low, high)), colour, basin)
        for (period, low, high, basin), colour in zip(
            sorted(found, key=lambda x: x[:3]), LINE_COLOURS, strict=False
        )
    ]
    regions += [("other attractors", LINE_COLOURS[-1], left), *_class_regions(classes)]
    return _paint_regions(axes_or_new(ax), plane, regions)


def orbit_diagram(
    result: Result,
    of: str | None = None,
    *,
    x: str | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The state or observed name `of` at each crossing of the attractor, against one varied name.

    Args:
        result: A result that records "attractor", or its store.
        of: A state or an observed name.
        x: The varied name along the horizontal axis.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = points_of(result, select)
    recorded(dataset, "orbit")
    (x,) = choose_axes(dataset, [x])
    whole, of = cut_to(dataset, [x]), of or main_state(dataset)
    shown = thinned(whole, _MOST_STEPS)
    heights = shown["orbit"].isel(state=position(shown, "state", of)).transpose(..., "crossing").values
    places = np.broadcast_to(shown[x].values[:, None], heights.shape)
    ax, handles, size = axes_or_new(ax), [], np.clip(400 / len(heights), 0.5, 12)
    for meaning, chosen in _classes(shown).items():
        if np.isfinite(heights[chosen]).any():
            colour = {"steady": LINE_COLOURS[2], "undetermined": "#B5B0A8"}.get(
                meaning, _CLASS_COLOURS[meaning]
            )
            ax.scatter(places[chosen], heights[chosen], size, colour, linewidths=0, rasterized=True)
            handles.append(
                Line2D([], [], color=colour, marker="o", markersize=4, linestyle="", label=meaning)
            )
    finite = heights[np.isfinite(heights)]
    if finite.size and 0 < finite.min() < finite.max() / 100:
        ax.set_yscale("log")
    label_varied(ax, shown, x)
    ax.set_xmargin(0.01)  # dots on the frame would be cut in half
    ax.set_ylabel(f"{name_label(shown, of)}\n{plain(_sampled(shown), 46)}".strip())
    open_frame(ax)
    legend_beside(ax, [*handles, *mark_flagged(ax, whole, [x])], slice_text(shown))
    return ax


def _sampled(shown: xr.Dataset) -> str:
    """When an orbit's values were taken. A point where one state has no maxima has those of another."""
    usual = str(shown["orbit"].attrs.get("sampled", ""))
    if "orbit_maxima_of" not in shown:
        return usual
    section, is_computed = (
        shown["orbit_maxima_of"],
        shown["attractor"] != codes_of(shown["attractor"])["not_computed"],
    )
    counts = Counter(section.values[(section.values >= 0) & is_computed.values].tolist())
    if not counts or "forcing" in usual:
        return usual
    first, *others = (typeset(section.attrs["names"][at]) for at, _ in counts.most_common())
    return f"at each maximum of {first}" + f" (at some points, of {' or '.join(others)})" * bool(others)


def _plane(result: Result, x: str | None, y: str | None, curves: Result | None, select: Select) -> MapPlane:
    plane = plane_of(result, x, y, curves, select)
    recorded(plane.shown, "attractor")
    if plane.has_draws:
        fix = "Draw the share of one class, as in --of attractor.chaotic."
        raise InputError("Each cell of this map holds many draws, so it has no one attractor.", fix)
    return plane


def _are_initial_states(dataset: xr.Dataset, names: Sequence[str]) -> bool:
    return {typed_name(dataset, name) for name in names} <= set(metadata(dataset).facts.states)


def _classes(shown: xr.Dataset) -> dict[str, NDArray[np.bool_]]:
    """The points of each class, in the legend's order."""
    values, codes = (
        shown["attractor"].variable.where(selected_points(shown), 0).values,
        codes_of(shown["attractor"]),
    )
    return {meaning: values == codes[meaning] for meaning in _CLASS_COLOURS}


def _class_regions(classes: dict[str, NDArray[np.bool_]]) -> list[Region]:
    return [(name.replace("_", " "), _CLASS_COLOURS[name], chosen) for name, chosen in classes.items()]


def _described(state: str, period: float, low: float, high: float) -> str:
    return (
        f"period {period:.4g}\n{state}: {low:.3g} to {high:.3g}"
        if period
        else f"steady\n{state} = {high:.4g}"
    )


def _paint_regions(ax: Axes, plane: MapPlane, regions: Sequence[Region]) -> Axes:
    regions = [region for region in regions if region[2].any()]
    values = np.argmax([chosen for _, _, chosen in regions], axis=0)
    colouring: dict[str, Any] = {"cmap": ListedColormap([colour for _, colour, _ in regions])}
    paint(ax, plane, values, norm=BoundaryNorm(np.arange(len(regions) + 1) - 0.5, len(regions)), **colouring)
    handles = [swatch(colour, label) for label, colour, _ in regions]
    legend_beside(ax, [*handles, *overlay(ax, plane)], plane_title(plane, plane.shown))
    return ax
