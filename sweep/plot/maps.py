"""Maps over two varied names: cells for a grid, and dots for a sampled design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, CenteredNorm, ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.plot.branches import CURVE_STYLES, THRESHOLD, curves_for, draw_curves
from sweep.plot.contours import draw_contours
from sweep.plot.flags import mark_flagged, trusted_values
from sweep.plot.labels import is_log, label_varied, output_label, slice_text, tidy_log_ticks
from sweep.plot.selection import (
    Result,
    Selection,
    choose_axes,
    cut_to,
    full_name,
    output_at,
    points_of,
    recorded,
    thinned,
)
from sweep.plot.style import (
    HALO,
    MISSING,
    axes_or_new,
    class_colour,
    in_words,
    legend_above,
    legend_beside,
    swatch,
)
from sweep.policy.summarising import summary_of
from sweep.result.blocks import codes_of, point_dims
from sweep.result.values import SELECTED, selected_points

_MOST_DECADES = 8


@dataclass(frozen=True)
class MapPlane:
    whole: xr.Dataset  # every point in the plane, still lazy
    shown: xr.Dataset
    x: str
    y: str
    curves: xr.Dataset | None

    @property
    def is_grid(self) -> bool:
        return point_dims(self.shown) != ("sample",)

    @property
    def has_draws(self) -> bool:
        """Whether the axes are crossed names, so that each cell of the map holds many points."""
        return len(point_dims(self.shown)) > 2


def stability_map(
    result: Result,
    *,
    x: str | None = None,
    y: str | None = None,
    curves: Result | None = None,
    select: Selection = None,
    ax: Axes | None = None,
) -> Axes:
    """Stability classes, with the line R0 = 1 and any `curves` from `Study.branch`."""
    return class_map(result, "stability", x=x, y=y, curves=curves, select=select, ax=ax)


def class_map(result: Result, of: str, *, ax: Axes | None, **view: Any) -> Axes:
    plane = plane_of(result, **view)
    if plane.has_draws:
        fix = f"Draw the share of one class, as in {of}.{list(codes_of(recorded(plane.whole, of)))[2]}."
        raise InputError("Each cell of this map holds many draws, so it has no one class.", fix)
    codes = codes_of(recorded(plane.shown, of))
    values = plane.shown[of].variable.where(selected_points(plane.shown), 0).values
    ax = axes_or_new(ax)
    colours = ListedColormap([class_colour(meaning, code) for meaning, code in codes.items()])
    paint(ax, plane, values, cmap=colours, norm=BoundaryNorm(np.arange(len(codes) + 1) - 0.5, len(codes)))
    words = {"not_computed": "not selected"} if SELECTED in plane.shown.coords else {}
    handles = [
        swatch(class_colour(meaning, code), words.get(meaning, in_words(meaning)))
        for meaning, code in codes.items()
        if (values == code).any()
    ]
    legend_beside(ax, [*handles, *overlay(ax, plane)], plane_title(plane, plane.shown))
    return ax


def heat_map(
    result: Result,
    of: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    curves: Result | None = None,
    select: Selection = None,
    contours: bool | Sequence[float] = False,
    ax: Axes | None = None,
) -> Axes:
    """One output in colour, such as "R0", "final.I" or "elasticity.beta".

    `contours` lists the levels of labelled lines, or is true for round ones. Over two crossed names, the
    colour is the median over the draws.
    """
    plane = plane_of(result, x, y, curves, select)
    cut, output = output_at(plane.shown, full_name(plane.shown, of))
    label = output_label(cut, output)
    if plane.has_draws:
        summary = summary_of(cut, output, np.array([0.5]), None)
        centre = summary["quantiles"].isel(quantile=0) if output.code is None else summary["mean"]
        values, label = (
            centre.transpose(plane.y, plane.x).values,
            "median of " * (output.code is None) + label,
        )
    else:
        values = trusted_values(cut, output)
    ax = axes_or_new(ax)
    norm, palette, extend = colour_scale(values[np.isfinite(values)])
    colours = matplotlib.colormaps[palette].with_extremes(bad=MISSING)
    clipped = np.maximum(values, float(norm.vmin or 0) / 2) if extend == "min" else values
    bar = ax.figure.colorbar(paint(ax, plane, clipped, cmap=colours, norm=norm), ax=ax, extend=extend)
    bar.set_label(label)
    if isinstance(norm, LogNorm):
        tidy_log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    handles = overlay(ax, plane) + [swatch(MISSING, "no usable value")] * bool(np.isnan(values).any())
    if contours is not False:
        draw_contours(ax, cut, (plane.x, plane.y), values, contours, isinstance(norm, LogNorm))
    legend_above(ax, handles, plane_title(plane, cut))
    return ax


def cell_edges(centres: NDArray[np.float64], log: bool) -> NDArray[np.float64]:
    """Edges halfway between neighbours, and no further out than the ends, which may be bounds."""
    between = np.sqrt(centres[:-1]) * np.sqrt(centres[1:]) if log else (centres[:-1] + centres[1:]) / 2
    return np.concatenate([centres[:1], between, centres[-1:]])


def plane_of(
    result: Result, x: str | None, y: str | None, curves: Result | None, select: Selection
) -> MapPlane:
    """The plane through a result that a map shows."""
    dataset = points_of(result, select)
    traced = None
    if curves is None:
        x, y = choose_axes(dataset, [x, y])
    else:
        traced, x, y = curves_for(dataset, curves, x, y)
    whole = cut_to(dataset, [x, y])
    shown = whole.sortby([x, y]) if {x, y, "sample"} <= set(whole.dims) else thinned(whole)
    return MapPlane(whole, shown.transpose(y, x, ...) if {x, y} <= set(shown.dims) else shown, x, y, traced)


def paint(ax: Axes, plane: MapPlane, values: NDArray[Any], **colouring: Any) -> Any:
    names = (plane.x, plane.y)
    if plane.is_grid:
        edges = [cell_edges(plane.shown[name].values, is_log(plane.shown, name)) for name in names]
        painted: Any = ax.pcolormesh(*edges, values, rasterized=True, **colouring)
    else:
        dots: dict[str, Any] = {"s": np.clip(30_000 / values.size, 3, 30), "linewidths": 0}
        x, y = (plane.shown[name].values for name in names)
        painted = ax.scatter(x, y, c=values, plotnonfinite=True, rasterized=True, **dots, **colouring)
    label_varied(ax, plane.shown, *names)
    return painted


def overlay(ax: Axes, plane: MapPlane) -> list[Artist]:
    marks = mark_flagged(ax, plane.whole, (plane.x, plane.y))
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    lines = [] if plane.curves is None else draw_curves(ax, plane.curves, plane.x, plane.y)
    if (
        plane.is_grid
        and not plane.has_draws
        and "R0" in plane.shown
        and all(line.get_label() != THRESHOLD for line in lines)
    ):
        lines = _draw_threshold(ax, plane) + lines
    return lines + marks


def _draw_threshold(ax: Axes, plane: MapPlane) -> list[Artist]:
    r0 = np.ma.masked_invalid(plane.shown["R0"].values)
    if not r0.count() or not r0.min() < 1 < r0.max():
        return []
    x, y = plane.shown[plane.x].values, plane.shown[plane.y].values
    ax.contour(x, y, r0, [1], colors="black", linewidths=1.3).set_path_effects(HALO)
    return [Line2D([], [], color="black", linewidth=1.3, linestyle=CURVE_STYLES[THRESHOLD], label=THRESHOLD)]


def colour_scale(values: NDArray[np.float64]) -> tuple[Normalize, str, str]:
    """The norm, the colour map, and the end of the bar that stands for all values beyond it."""
    if not values.size:
        return Normalize(0, 1), "viridis", "neither"
    low, high = float(values.min()), float(values.max())
    if high - low <= 1e-9 * abs(high):  # rounding errors would otherwise be drawn as a pattern
        margin = 0.1 * abs(high) or 1
        return Normalize(low - margin, high + margin), "viridis", "neither"
    if low < -1e-6 * high < 0:
        return CenteredNorm(halfrange=max(-low, high)), "RdBu_r", "neither"
    if high > 0 and np.median(values) < high / 6:
        least = max(float(values[values > 0].min()), high / 10**_MOST_DECADES)
        if least < high / 30:
            return LogNorm(least, high), "viridis", "min" if low < least else "neither"
    return Normalize(low, high), "viridis", "neither"


def plane_title(plane: MapPlane, cut: xr.Dataset) -> str:
    shown, total = plane.shown["status"].size, plane.whole["status"].size
    sampled = f"{shown:,} of {total:,} points" if shown < total and not plane.is_grid else ""
    return "; ".join(filter(None, [slice_text(cut), sampled]))
