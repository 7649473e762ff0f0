"""What continuation finds: bifurcation diagrams along one range, and curves in the plane of two."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import NDArray

from sweep.bifurcation.summary import strain_text
from sweep.errors import InputError, SweepWarning
from sweep.plot.labels import R0, label_varied, name_label, quantity_label, time_label, typeset
from sweep.plot.selection import Result, choose_axes, cut_to, main_state, opened, position, stored_name
from sweep.plot.special_points import SPECIAL_STYLES, draw_special_points
from sweep.plot.style import LINE_COLOURS, axes_or_new, legend_beside, open_frame, plain
from sweep.result.blocks import codes_of, typed_name, varied_coordinates
from sweep.result.metadata import metadata

THRESHOLD = f"{R0} = 1"
CURVE_STYLES: dict[str, Any] = {
    THRESHOLD: "solid",
    "fold": (0, (5, 2)),
    "Hopf, supercritical": (0, (1, 1.2)),
    "Hopf, subcritical": (0, (2.5, 1.2)),
    "Hopf": (0, (1, 3)),
    "transcritical": (0, (5, 1.5, 1, 1.5)),
}
_CYCLE_COLOUR, _SUBCRITICAL_COLOUR = LINE_COLOURS[2], "#B2182B"


def bifurcation_diagram(
    branches: Result, of: str | None = None, *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """The state `of` at each equilibrium and its extremes on each cycle, along one range or `x="R0"`.

    Stable branches are solid, and each set of strains has a colour.

    Args:
        branches: A result of `Study.branch` along one range, or its store.
        of: A state, or "period" for the periods of the cycles.
        x: "R0" to draw against R0. By default, the varied name.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = _traced(branches, "branches")
    (name,) = metadata(dataset).varied
    of = of or main_state(dataset)
    is_period = of == "cycle_period" or (of == "period" and of not in dataset["state"].values)
    dataset = _periods(dataset) if is_period else dataset.isel(state=position(dataset, "state", of))
    along = stored_name(dataset, x or name, [*["R0"] * ("R0" in dataset), name], "an axis of this diagram")
    ax = axes_or_new(ax)
    handles = _draw_branches(ax, dataset, along) if "equilibrium" in dataset and not is_period else []
    places = np.transpose([_positions(dataset, "special_value", along), _special_heights(dataset)])
    if "cycle_value" in dataset:
        handles += _draw_cycles(ax, dataset, _positions(dataset, "cycle_value", along), is_period)
    symbol = plain(typeset(typed_name(dataset, name), dataset))
    if along == "R0":
        ax.set_xlabel(f"{quantity_label(dataset, 'R0')}, as {symbol} varies")
    else:
        label_varied(ax, dataset, name)
        ax.set_xlim(*dataset[name].attrs["range"])
    ax.set_ymargin(0.08)
    if is_period:
        ax.set_ylabel(time_label(dataset, "period"))
        if dataset["cycle_period"].max() > 20 * dataset["cycle_period"].min():
            ax.set_yscale("log")
    else:
        ax.set_ylabel(name_label(dataset, of, "" if "cycle_value" in dataset else "equilibrium "))
        _open_up_small_values(ax, places[:, 1])
    values = [f"{R0 if along == 'R0' else symbol} = {value:.4g}" for value in places[:, 0]]
    handles += draw_special_points(ax, list(dataset["special_kind"].values), places, values)
    open_frame(ax)
    legend_beside(ax, handles, _interruption(dataset))
    return ax


def _periods(dataset: xr.Dataset) -> xr.Dataset:
    """The cycles, with their period in place of a state, and the special points at which there is a cycle."""
    if not dataset.sizes.get("cycle_branch"):
        raise InputError("This result has no cycles, so it has no period.", "Add --cycles to 'sweep branch'.")
    frequencies = dataset.get("special_frequency", np.nan * dataset["special_period"])
    periods = dataset["special_period"].fillna(2 * np.pi / frequencies.where(frequencies > 0))
    dataset = dataset.assign(
        special_state=periods, cycle_min=dataset["cycle_period"], cycle_max=dataset["cycle_period"]
    )
    return dataset.isel(special=np.flatnonzero(np.isfinite(periods.values)))


def _interruption(dataset: xr.Dataset) -> str:
    return "Interrupted: branches may be missing" if dataset.attrs.get("interrupted") else ""


def _strains(dataset: xr.Dataset, variable: str) -> list[tuple[str, str]]:
    """For each branch that lacks some strain, words for the legend and a colour. Others get empty ones."""
    texts = {
        name: [strain_text(dataset.isel({along: at}), name) for at in range(dataset.sizes.get(along, 0))]
        for along, name in (("branch", "branch_infected"), ("cycle_branch", "cycle_infected"))
    }
    kinds = sorted({text for each in texts.values() for text in each if text})
    colours = dict(zip(kinds, itertools.cycle(LINE_COLOURS[3:])))
    return [(f"\n{plain(text, 24)}" * bool(text), colours.get(text, "")) for text in texts[variable]]


def bifurcation_curves(curves: Result, *, ax: Axes | None = None) -> Axes:
    """The fold, Hopf and R0 = 1 curves in the plane of two ranges.

    Args:
        curves: A result of `Study.branch` over two ranges, or its store.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = _traced(curves, "curves")
    x, y = metadata(dataset).varied
    ax = axes_or_new(ax)
    ax.update_datalim(np.transpose([dataset[name].attrs["range"] for name in (x, y)]))
    label_varied(ax, dataset, x, y)
    ax.set(xlim=dataset[x].attrs["range"], ylim=dataset[y].attrs["range"])
    handles = draw_curves(ax, dataset, x, y)
    legend_beside(
        ax, handles, _interruption(dataset) if handles else "No bifurcation was found in these ranges."
    )
    return ax


def curves_for(
    points: xr.Dataset, curves: Result, x: str | None, y: str | None
) -> tuple[xr.Dataset, str, str]:
    """The curves to draw over a map of `points`, and the axes that the two share."""
    traced = _traced(curves, "curves")
    names = [typed_name(traced, name) for name in metadata(traced).varied]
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
    renamed = {old: axes[names.index(typed_name(traced, old))] for old in metadata(traced).varied}
    return traced.rename_vars(renamed).assign_attrs(varied=list(renamed.values())), axes[0], axes[1]


def draw_curves(ax: Axes, curves: xr.Dataset, x: str, y: str) -> list[Artist]:
    """Draws the curves and their special points, and gives the legend's entries."""
    lines: dict[str, Artist] = {}
    for index in range(curves.sizes["curve"]):
        curve = curves.isel(curve=index)
        # A pale line underneath keeps the gaps of a dashed one visible on any colour.
        ax.plot(curve[x].values, curve[y].values, color="white", linewidth=2.6, solid_capstyle="butt")
        for label, segments in _parts_of(curve).items():
            if segments.any():
                style = {"linewidth": 1.3, "linestyle": CURVE_STYLES[label], "zorder": 3}
                style["color"] = _SUBCRITICAL_COLOUR if label == "Hopf, subcritical" else "black"
                path = (_path(curve[name].values, segments) for name in (x, y))
                (lines[label],) = ax.plot(*path, label=label, **style)
    places = curves["special_value"].values[:, [metadata(curves).varied.index(name) for name in (x, y)]]
    ordered = [lines[label] for label in CURVE_STYLES if label in lines]
    return ordered + draw_special_points(ax, list(curves["special_kind"].values), places)


def _parts_of(curve: xr.Dataset) -> dict[str, NDArray[np.bool_]]:
    """The segments of a curve that go under each label."""
    kind, coefficients = str(curve["curve_kind"].item()), np.nan_to_num(curve["lyapunov"].values)
    is_drawn = np.isfinite(curve["equilibrium"].values[1:]).any(axis=1)
    if kind == "hopf":
        sides = np.where(is_drawn, coefficients[:-1] + coefficients[1:], np.nan)
        return {"Hopf, supercritical": sides < 0, "Hopf, subcritical": sides > 0, "Hopf": sides == 0}
    if kind == "transcritical" and "R0" in curve and abs(curve["R0"] - 1).max() < 1e-6:
        return {THRESHOLD: is_drawn}
    return {SPECIAL_STYLES[kind][0]: is_drawn}


def _traced(result: Result, kind: str) -> xr.Dataset:
    dataset = opened(result)
    if metadata(dataset).kind != kind:
        ranges = "one range" if kind == "branches" else "two ranges"
        raise InputError(f"This result holds no {kind}.", f"Use 'sweep branch' on a study with {ranges}.")
    return dataset.compute()


def _differences(points: xr.Dataset, curves: xr.Dataset, axes: list[str]) -> list[str]:
    one, other = metadata(points).model, metadata(curves).model
    if any(one.get(key) != other.get(key) for key in ("equations", "flows", "definitions")):
        return ["their equations"]
    cut = {typed_name(points, str(name)): at for name, at in points.coords.items() if at.ndim == 0}
    ours, theirs = {**metadata(points).facts.values, **cut}, metadata(curves).facts.values
    shared = [name for name in ours if name in theirs and name not in axes]
    return [name for name in shared if not math.isclose(ours[name], theirs[name], rel_tol=1e-6)]


def _positions(dataset: xr.Dataset, variable: str, along: str) -> NDArray[np.float64]:
    """Values of the varied parameter as places on the horizontal axis."""
    values = dataset[variable].values
    if along != "R0":
        return values
    parameters = dataset[metadata(dataset).varied[0]].values.ravel()
    order = np.argsort(parameters)[: np.count_nonzero(np.isfinite(parameters))]
    return np.interp(values, parameters[order], dataset["R0"].values.ravel()[order])


def _special_heights(dataset: xr.Dataset) -> NDArray[np.float64]:
    """The equilibrium at each special point, or the maximum of its cycle."""
    heights = dataset["special_state"].values.copy()
    if "special_cycle_branch" in dataset:
        owners, steps = dataset["special_cycle_branch"].values, dataset["special_step"].values
        heights[owners >= 0] = dataset["cycle_max"].values[owners[owners >= 0], steps[owners >= 0]]
    return heights


def _draw_branches(ax: Axes, dataset: xr.Dataset, name: str) -> list[Artist]:
    x, y, growth = (dataset[variable].values for variable in (name, "equilibrium", "growth_rate"))
    kinds, codes = dataset["equilibrium_kind"].values, codes_of(dataset["equilibrium_kind"])
    lines: dict[str, Artist] = {}
    for branch, (strain, own_colour) in enumerate(_strains(dataset, "branch_infected")):
        known = kinds[branch][np.isfinite(x[branch])]
        free = np.mean(known == codes["disease_free"]) > 0.5
        kind = ("disease-free, " if free else "endemic, ") if (known != codes["none"]).any() else ""
        # The growth rate is 0 where stability changes, so a segment goes by the sum over its two ends.
        rates = growth[branch, :-1] + growth[branch, 1:]
        colour = own_colour or LINE_COLOURS[1 if kind and not free else 0]
        lines |= _draw_by_stability(
            ax, (x[branch], y[branch]), rates < 0, (kind, strain), color=colour, linewidth=1.8
        )
    return [lines[label] for label in sorted(lines)]


def _draw_cycles(ax: Axes, dataset: xr.Dataset, x: NDArray[np.float64], is_period: bool) -> list[Artist]:
    """The minimum and the maximum of each cycle, with the space between them shaded where it is stable."""
    lines: dict[str, Artist] = {}
    lowest, highest, stable = (dataset[f"cycle_{name}"].values for name in ("min", "max", "stable"))
    for branch, (strain, own_colour) in enumerate(_strains(dataset, "cycle_infected")):
        colour, kind = own_colour or _CYCLE_COLOUR, "cycle, " if is_period else "cycle extremes, "
        segments = stable[branch, :-1] | stable[branch, 1:]
        for y in (lowest[branch], highest[branch])[is_period:]:
            style = {"color": colour, "linewidth": 1.2}
            lines |= _draw_by_stability(ax, (x[branch], y), segments, (kind, strain), **style)
        if segments.any():
            along, low, high = (_path(values[branch], segments) for values in (x, lowest, highest))
            ax.fill_between(along, low, high, color=colour, alpha=0.12, linewidth=0)
    return [lines[label] for label in sorted(lines)]


def _draw_by_stability(
    ax: Axes,
    line: tuple[NDArray[np.float64], ...],
    is_stable: NDArray[np.bool_],
    words: tuple[str, str],
    **style: Any,
) -> dict[str, Artist]:
    """A line that is solid where stable. Its gaps are opaque, or two dashed lines would look solid.

    `words` stand before and after "stable" in its label.
    """
    is_drawn, lines = np.isfinite(line[0][1:]), {}
    dashed = {"linestyle": (0, (3.5, 2)), "gapcolor": "white", "zorder": 2}
    for word, look, segments in (("stable", {"zorder": 3}, is_stable), ("unstable", dashed, ~is_stable)):
        if (segments & is_drawn).any():
            path = (_path(values, segments & is_drawn) for values in line)
            (lines[word.join(words)],) = ax.plot(*path, label=word.join(words), **style, **look)
    return dict(lines)


def _path(values: NDArray[np.float64], segments: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The runs of chosen segments, parted by NaN."""
    ends = np.flatnonzero(np.diff(segments, prepend=False, append=False)).reshape(-1, 2)
    return np.concatenate([np.append(values[first : last + 1], np.nan) for first, last in ends])


def _open_up_small_values(ax: Axes, special: NDArray[np.float64]) -> None:
    """A fold far below the top of the diagram would be lost in the zero line of a linear axis."""
    bottom, top = ax.dataLim.intervaly
    small = special[special > 1e-9 * top]
    if small.size and small.min() < top / 50 and bottom >= 0:
        linear_below = 10.0 ** math.floor(math.log10(small.min()))
        ax.set_yscale("symlog", linthresh=linear_below, linscale=0.6)
        ax.set_ylim(-0.15 * linear_below, 2 * top)
