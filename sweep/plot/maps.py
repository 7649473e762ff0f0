"""Maps over two varied names: cells for a grid, and dots for a sampled design."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, CenteredNorm, ListedColormap, LogNorm, Normalize, to_hex
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.plot.branches import CURVE_STYLES, THRESHOLD, curves_for, draw_curves
from sweep.plot.chance import CHANCE_OF, over_replicates
from sweep.plot.flags import mark_flagged, trusted_values
from sweep.plot.labels import is_log, label_varied, output_label, slice_text, tidy_log_ticks
from sweep.plot.selection import (
    Result,
    choose_axes,
    cut_to,
    full_name,
    labels_along,
    output_at,
    points_of,
    recorded,
    thinned,
)
from sweep.plot.style import (
    CLASS_COLOURS,
    HALO,
    MISSING,
    SMALL,
    axes_or_new,
    class_colour,
    in_words,
    joined,
    legend_above,
    legend_beside,
    plain,
    swatch,
)
from sweep.policy.summarising import summary_of
from sweep.result.blocks import codes_of, point_dims, varied_coordinates
from sweep.result.selecting import Select
from sweep.result.values import SELECTED, selected_points
from sweep.text.numbers import number

_MOST_DECADES = 8  # of a logarithmic colour bar
_STRAIN_COLOURS = ("#E07B39", "#6DBE8B", "#7A4E9C", "#C9A0DC", "#A23B3B", "#1F6F78", "#8C6D31")
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4)))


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
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """Stability classes, with the line R0 = 1 and any `curves` from `Study.branch`.

    Args:
        result: A result that records "stability", or its store.
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        curves: A result of `Study.branch` over the same two names, or its store, to draw over the map.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return class_map(result, "stability", x=x, y=y, curves=curves, select=select, ax=ax)


def persistence_map(
    result: Result,
    *,
    x: str | None = None,
    y: str | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The strains that persist at each point, with the lines on which each one's invasion number is 1.

    Args:
        result: A result that records "persistence", or its store.
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return class_map(result, "persistence", x=x, y=y, select=select, ax=ax)


def class_map(result: Result, of: str, *, ax: Axes | None, **view: Any) -> Axes:
    """A variable that gives each point a class, in one colour for each class."""
    result, _, view["select"] = over_replicates(result, of, view.get("select"))
    plane = plane_of(result, **dict.fromkeys(("x", "y", "curves", "select")) | view)
    codes = codes_of(recorded(plane.shown, of))
    if plane.has_draws:
        fix = f"Draw the share of one class, as in {of}.{list(codes)[2]}."
        raise InputError("Each cell of this map holds many draws, so it has no one class.", fix)
    values = plane.shown[of].variable.where(selected_points(plane.shown), 0).values
    looks = [_class_look(of, meaning, code) for meaning, code in codes.items()]
    if SELECTED in plane.shown.coords:
        looks[0] = (looks[0][0], "not selected")
    ax = axes_or_new(ax)
    colours = ListedColormap([colour for colour, _ in looks])
    paint(ax, plane, values, cmap=colours, norm=BoundaryNorm(np.arange(len(codes) + 1) - 0.5, len(codes)))
    handles = [swatch(*looks[code]) for code in np.unique(values)]
    lines = overlay(ax, plane, invasion=of == "persistence")
    legend_beside(ax, [*handles, *lines], plane_title(plane, plane.shown))
    return ax


def _class_look(of: str, meaning: str, code: int) -> tuple[str, str]:
    """The colour of a class, and its name in a legend."""
    if of != "persistence" or meaning in ("not_computed", "undetermined"):
        return class_colour(meaning, code), in_words(meaning)
    if meaning == "none":
        return CLASS_COLOURS["disease_free"], "none"
    if meaning == "depends_on_start":
        return CLASS_COLOURS["bistable"], "depends on the start"
    label = meaning.replace("+", " and ") if "+" in meaning else f"{meaning.removesuffix('_alone')} alone"
    colours = [*_STRAIN_COLOURS, *map(to_hex, colormaps["tab20b"](range(20)))]
    return colours[(code - 4) % len(colours)], plain(label)  # the four classes above come first


def heat_map(
    result: Result,
    of: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    curves: Result | None = None,
    select: Select = None,
    contours: bool | Sequence[float] = False,
    ax: Axes | None = None,
) -> Axes:
    """One output in colour, such as "R0", "final.I" or "elasticity.beta".

    Over two crossed names, the colour is the median over the draws.

    Args:
        result: A result, or its store.
        of: The output.
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        curves: A result of `Study.branch` over the same two names, or its store, to draw over the map.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        contours: The levels of labelled lines, or true for round ones.
        ax: The axes to draw on. By default, those of a new figure.
    """
    result, of, select = over_replicates(result, of, select)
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
    if cut[output.variable].attrs.get("statistic") == CHANCE_OF:  # a log scale would show only its noise
        norm, extend = Normalize(0, norm.vmax), "neither"
    colours = colormaps[palette].with_extremes(bad=MISSING)
    clipped = np.maximum(values, float(norm.vmin or 0) / 2) if extend == "min" else values
    bar = ax.figure.colorbar(paint(ax, plane, clipped, cmap=colours, norm=norm), ax=ax, extend=extend)
    bar.set_label(label)
    if isinstance(norm, LogNorm):
        tidy_log_ticks(bar.ax.yaxis, *bar.ax.get_ylim())
    handles = overlay(ax, plane) + [swatch(MISSING, "no usable value")] * bool(np.isnan(values).any())
    if contours is not False:
        _draw_contours(ax, cut, (plane.x, plane.y), values, contours, isinstance(norm, LogNorm))
    legend_above(ax, handles, plane_title(plane, cut))
    return ax


def cell_edges(centres: NDArray[np.float64], log: bool) -> NDArray[np.float64]:
    """Edges halfway between neighbours, and no further out than the ends, which may be bounds."""
    between = np.sqrt(centres[:-1]) * np.sqrt(centres[1:]) if log else (centres[:-1] + centres[1:]) / 2
    return np.concatenate([centres[:1], between, centres[-1:]])


def plane_of(result: Result, x: str | None, y: str | None, curves: Result | None, select: Select) -> MapPlane:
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


def overlay(ax: Axes, plane: MapPlane, *, invasion: bool = False) -> list[Artist]:
    """Marks flagged points, and draws the curves and where R0, or each `invasion` number, is 1."""
    marks = mark_flagged(ax, plane.whole, (plane.x, plane.y))
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    lines = [] if plane.curves is None else draw_curves(ax, plane.curves, plane.x, plane.y)
    if not plane.is_grid or plane.has_draws:
        return lines + marks
    if invasion:
        for dashes, strain in zip(_DASHES, labels_along(plane.shown, "strain"), strict=False):
            numbers = plane.shown["invasion_number"].sel(strain=strain)
            lines += _line_at_one(ax, plane, numbers, plain(f"invasion number of {strain} = 1"), dashes)
    elif "R0" in plane.shown and all(line.get_label() != THRESHOLD for line in lines):
        lines = _line_at_one(ax, plane, plane.shown["R0"], THRESHOLD, CURVE_STYLES[THRESHOLD]) + lines
    return lines + marks


def _line_at_one(ax: Axes, plane: MapPlane, numbers: xr.DataArray, label: str, dashes: Any) -> list[Artist]:
    values = np.ma.masked_invalid(numbers.values)
    if not values.count() or not values.min() < 1 < values.max():
        return []
    x, y = plane.shown[plane.x].values, plane.shown[plane.y].values
    ax.contour(x, y, values, [1], colors="black", linewidths=1.3, linestyles=[dashes]).set_path_effects(HALO)
    return [Line2D([], [], color="black", linewidth=1.3, linestyle=dashes, label=label)]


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
    return joined(slice_text(cut), sampled)


def _draw_contours(
    ax: Axes,
    shown: xr.Dataset,
    names: tuple[str, str],
    values: NDArray[np.float64],
    levels: bool | Sequence[float],
    is_log_scale: bool,
) -> None:
    """Lines at these levels, or at round ones. `values` lie on a grid, or at the points of a sample."""
    if values.ndim == 1 and len(varied_coordinates(shown)) > 2:
        cause = "Other factors vary from dot to dot of this map, so it has no contours."
        raise InputError(cause, "Use a grid, cross the two names, or draw the boxes of 'sweep discover'.")
    known = np.isfinite(values)
    if not known.any() or not (wanted := _levels(values[known], levels, is_log_scale)):
        return
    x, y = (shown[name].values for name in names)
    lines: ContourSet
    if values.ndim == 2:
        lines = ax.contour(x, y, np.ma.masked_invalid(values), wanted, colors="0.1", linewidths=0.8)
    else:
        triangles = Triangulation(*(_as_drawn(shown, name) for name in names)).triangles
        mesh = Triangulation(x, y, triangles, ~known[triangles].all(axis=1))
        lines = ax.tricontour(mesh, np.nan_to_num(values), wanted, colors="0.1", linewidths=0.8)
    lines.set_path_effects(HALO)
    for text in ax.clabel(lines, fmt=lambda level: f"{level:,.10g}", fontsize=SMALL):
        text.set_bbox({"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1})


def _levels(values: NDArray[np.float64], levels: bool | Sequence[float], is_log_scale: bool) -> list[float]:
    low, high = float(values.min()), float(values.max())
    if levels is not True:
        wanted = [number(level, Place(key="contours")) for level in np.ravel(levels).tolist()]
    elif is_log_scale:
        wanted = list(LogLocator(numticks=7).tick_values(max(low, high / 1e6), high))
    else:
        wanted = list(MaxNLocator(6, steps=(1, 2, 5, 10)).tick_values(low, high))
    return sorted({level for level in wanted if low < level < high})


def _as_drawn(shown: xr.Dataset, name: str) -> NDArray[np.float64]:
    """A coordinate as a share of its axis, so that triangles are well shaped on the page."""
    values = np.log(shown[name].values) if is_log(shown, name) else shown[name].values
    return (values - values.min()) / np.ptp(values)
