"""What continuation finds: bifurcation diagrams along one range, and curves in the plane of two."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from sweep.errors import InputError, SweepWarning
from sweep.plot.labels import R0, facts, label_varied, name_label, quantity_label
from sweep.plot.selection import (
    Result,
    choose_axes,
    cut_to,
    main_state,
    opened,
    position,
    stored_name,
)
from sweep.plot.style import LINE_COLOURS, axes_or_new, legend_beside, open_frame, plain
from sweep.result.blocks import codes_of, typed_name, varied_coordinates

THRESHOLD = f"{R0} = 1"
CURVE_STYLES: dict[str, Any] = {
    THRESHOLD: "solid",
    "fold": (0, (4, 1.6)),
    "Hopf": (0, (1, 1.2)),
    "transcritical": (0, (5, 1.5, 1, 1.5)),
}
# A name, a marker and its size. Points often coincide, so the smaller markers come later and lie on top.
_SPECIAL = {
    "transcritical": ("transcritical", "s", 8),
    "direction_change": ("forward to backward", "s", 8),
    "corner": ("corner", "^", 7),
    "cusp": ("cusp", "^", 7),
    "hopf": ("Hopf", "D", 6),
    "bautin": ("Bautin", "D", 6),
    "fold": ("fold", "o", 5),
    "bogdanov_takens": ("Bogdanov\u2013Takens", "o", 5),
}
_MOST_VALUES = 3  # of one kind of point, in the legend


def bifurcation_diagram(
    branches: Result, of: str | None = None, *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """The state `of` at each equilibrium along one range, or against `x="R0"`. Stable branches are solid."""
    dataset = _traced(branches, "branches")
    (name,) = dataset.attrs["varied"]
    of = of or main_state(dataset)
    dataset = dataset.isel(state=position(dataset, "state", of))
    along = stored_name(dataset, x or name, [*["R0"] * ("R0" in dataset), name], "an axis of this diagram")
    ax = axes_or_new(ax)
    handles = _draw_branches(ax, dataset, along)
    places, y = (
        dataset["special_R0" if along == "R0" else "special_value"].values,
        dataset["special_state"].values,
    )
    handles += _draw_special(ax, dataset, places, y, R0 if along == "R0" else typed_name(dataset, name))
    if along == "R0":
        ax.set_xlabel(f"{quantity_label(dataset, 'R0')}, as {plain(typed_name(dataset, name))} varies")
    else:
        label_varied(ax, dataset, name)
        ax.set_xlim(*dataset[name].attrs["range"])
    ax.set_ylabel(name_label(dataset, of, "equilibrium "))
    _open_up_small_values(ax, dataset["equilibrium"].values, y)
    open_frame(ax)
    legend_beside(ax, handles)
    return ax


def bifurcation_curves(curves: Result, *, ax: Axes | None = None) -> Axes:
    """The fold, Hopf and R0 = 1 curves in the plane of two ranges."""
    dataset = _traced(curves, "curves")
    x, y = dataset.attrs["varied"]
    ax = axes_or_new(ax)
    ax.update_datalim(np.transpose([dataset[name].attrs["range"] for name in (x, y)]))
    label_varied(ax, dataset, x, y)
    ax.set(xlim=dataset[x].attrs["range"], ylim=dataset[y].attrs["range"])
    handles = draw_curves(ax, dataset, x, y)
    legend_beside(ax, handles, "" if handles else "No bifurcation was found in these ranges.")
    return ax


def curves_for(
    points: xr.Dataset, curves: Result, x: str | None, y: str | None
) -> tuple[xr.Dataset, str, str]:
    """The curves to draw over a map of `points`, and the axes that the two share."""
    traced = _traced(curves, "curves")
    names = [typed_name(traced, name) for name in traced.attrs["varied"]]
    if x == names[1] or y == names[0]:
        names.reverse()
    if not set(names) <= {typed_name(points, name) for name in varied_coordinates(points)}:
        cause = f"The curves lie in the plane of {' and '.join(names)}, and this result does not."
        raise InputError(cause, "Run 'sweep branch' on the study of this map.")
    axes = choose_axes(points, [x or names[0], y or names[1]])
    if [typed_name(points, name) for name in axes] != names:
        raise InputError(f"The curves lie in the plane of {' and '.join(names)}.", "Use these as the axes.")
    if differences := _differences(cut_to(points, axes), traced, names):
        message = f"The curves may not belong on this map: the two differ in {', '.join(differences)}."
        warnings.warn(message, SweepWarning, stacklevel=4)
    renamed = {old: axes[names.index(typed_name(traced, old))] for old in traced.attrs["varied"]}
    return traced.rename_vars(renamed).assign_attrs(varied=list(renamed.values())), axes[0], axes[1]


def draw_curves(ax: Axes, curves: xr.Dataset, x: str, y: str) -> list[Artist]:
    lines: dict[str, Artist] = {}
    for index, kind in enumerate(curves["curve_kind"].values):
        curve, label = curves.isel(curve=index), _SPECIAL[str(kind)][0]
        if kind == "transcritical" and "R0" in curve and abs(curve["R0"] - 1).max() < 1e-6:
            label = THRESHOLD
        # A pale line underneath keeps the gaps of a dashed one visible on any colour.
        ax.plot(curve[x].values, curve[y].values, color="white", linewidth=2.6, solid_capstyle="butt")
        style = {"color": "black", "linewidth": 1.3, "linestyle": CURVE_STYLES[label], "zorder": 3}
        (lines[label],) = ax.plot(curve[x].values, curve[y].values, label=label, **style)
    places = dict(zip(curves.attrs["varied"], curves["special_value"].values.T, strict=True))
    ordered = [lines[label] for label in CURVE_STYLES if label in lines]
    return ordered + _draw_special(ax, curves, places[x], places[y])


def _traced(result: Result, kind: str) -> xr.Dataset:
    dataset = opened(result)
    if dataset.attrs.get("kind") != kind:
        ranges = "one range" if kind == "branches" else "two ranges"
        raise InputError(f"This result holds no {kind}.", f"Use 'sweep branch' on a study with {ranges}.")
    return dataset.compute()


def _differences(points: xr.Dataset, curves: xr.Dataset, axes: list[str]) -> list[str]:
    one, other = points.attrs.get("model", {}), curves.attrs.get("model", {})
    if any(one.get(key) != other.get(key) for key in ("equations", "flows", "definitions")):
        return ["their equations"]
    cut = {typed_name(points, str(name)): at for name, at in points.coords.items() if at.ndim == 0}
    ours, theirs = facts(points).get("values", {}) | cut, facts(curves).get("values", {})
    shared = [name for name in ours if name in theirs and name not in axes]
    return [name for name in shared if not math.isclose(ours[name], theirs[name], rel_tol=1e-6)]


def _draw_branches(ax: Axes, dataset: xr.Dataset, name: str) -> list[Artist]:
    x, y, growth = (dataset[variable].values for variable in (name, "equilibrium", "growth_rate"))
    kinds, codes = dataset["equilibrium_kind"].values, codes_of(dataset["equilibrium_kind"])
    lines: dict[str, Artist] = {}
    for branch in range(x.shape[0]):
        free = np.mean(kinds[branch][np.isfinite(x[branch])] == codes["disease_free"]) > 0.5
        kind = ("disease-free, " if free else "endemic, ") if dataset.attrs["infected"] else ""
        colour = LINE_COLOURS[1 if kind and not free else 0]
        # The growth rate is 0 where stability changes, so a segment goes by the sum over its two ends.
        rates = growth[branch, :-1] + growth[branch, 1:]
        for word, style, segments in (("stable", "-", rates < 0), ("unstable", "--", rates >= 0)):
            if segments.any():
                path = _path(x[branch], segments), _path(y[branch], segments)
                (lines[kind + word],) = ax.plot(*path, style, color=colour, linewidth=1.8, label=kind + word)
    return [lines[label] for label in sorted(lines)]


def _path(values: NDArray[np.float64], segments: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The runs of chosen segments, parted by NaN."""
    ends = np.flatnonzero(np.diff(segments, prepend=False, append=False)).reshape(-1, 2)
    return np.concatenate([np.append(values[first : last + 1], np.nan) for first, last in ends])


def _draw_special(
    ax: Axes, dataset: xr.Dataset, x: NDArray[np.float64], y: NDArray[np.float64], name: str = ""
) -> list[Artist]:
    """The values go in the legend, since labels beside close points would collide."""
    kinds, handles = np.array(dataset["special_kind"].values.tolist()), []
    for kind, (words, marker, size) in _SPECIAL.items():
        if kinds.size and (chosen := kinds == kind).any():
            if name and chosen.sum() <= _MOST_VALUES:
                words += f"\n{name} = {', '.join(f'{value:.4g}' for value in np.sort(x[chosen]))}"
            style: dict[str, Any] = {"color": "black", "markerfacecolor": "white"}
            handles += ax.plot(
                x[chosen], y[chosen], marker, markersize=size, zorder=5, label=plain(words), **style
            )
    return list(handles)


def _open_up_small_values(ax: Axes, values: NDArray[np.float64], special: NDArray[np.float64]) -> None:
    """A fold far below the top of the diagram would be lost in the zero line of a linear axis."""
    if not np.isfinite(values).any():
        return
    top = np.nanmax(values)
    small = special[special > 1e-9 * top]
    if small.size and small.min() < top / 50 and np.nanmin(values) >= 0:
        linear_below = 10.0 ** math.floor(math.log10(small.min()))
        ax.set_yscale("symlog", linthresh=linear_below, linscale=0.6)
        ax.set_ylim(-0.15 * linear_below, 1.5 * top)
