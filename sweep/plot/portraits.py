"""Phase portraits: the flow in the plane of two states, with nullclines, equilibria and the runs' paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from sweep.errors import InputError, suggest
from sweep.plot.labels import name_label, slice_text, typeset
from sweep.plot.selection import Result, cut_to, labels_along, points_of, scattered
from sweep.plot.style import LINE_COLOURS, axes_or_new, legend_beside, plain
from sweep.result.blocks import point_dims, typed_name
from sweep.result.cells import scenario_name
from sweep.result.metadata import metadata
from sweep.result.selecting import Select
from sweep.text.names import canonical

if TYPE_CHECKING:
    from sweep.bifurcation.phase_plane import PhasePlane
    from sweep.model.system import System

Path = NDArray[np.float64]  # (2, points)

_MOST_RUNS, _GRID = 12, 301
_DASHES: tuple[Any, ...] = ("solid", "dashed")


def phase_portrait(
    result: Result,
    *,
    x: str | None = None,
    y: str | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The plane of the states `x` and `y`, at one value of each parameter.

    It shows the recorded trajectories and cycles. Nullclines and the flow need a model that two states fix.

    Args:
        result: A result, or its store.
        x: The state along the horizontal axis.
        y: The state along the vertical axis.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    from sweep.bifurcation.phase_plane import PhasePlane  # no other picture needs the model itself

    dataset = points_of(result, select)
    states = metadata(dataset).facts.states
    starts = [dim for dim in point_dims(dataset) if typed_name(dataset, dim) in states]
    if "sample" in point_dims(dataset):
        raise InputError(
            "A phase portrait is of one set of parameters.", "Select one, as in --select sample=0."
        )
    dataset = cut_to(dataset, starts)
    system, names = _system_of(dataset), _axes(dataset, x, y)
    plane = PhasePlane(system, [system.states.index(name) for name in names])
    runs = scattered(dataset, _MOST_RUNS)
    paths, cycles = _paths(runs, names), _cycles(runs, plane, system)
    equilibria, is_stable = plane.equilibria()
    ax = axes_or_new(ax)
    _set_limits(ax, np.hstack([equilibria, *paths, *cycles, _starts(runs, system, names)]))
    handles = _draw_flow(ax, plane, names) if plane.is_whole else []
    for label, lines, style in (
        ("trajectory", paths, {"color": "0.15", "linewidth": 0.7, "marker": ".", "markevery": [0]}),
        ("attracting cycle", cycles, {"color": LINE_COLOURS[2], "linewidth": 2}),
    ):
        handles += [ax.plot(*line, label=label, **style)[0] for line in lines][:1]  # type: ignore[arg-type]
    for label, chosen, fill in (("stable", is_stable, "black"), ("unstable", ~is_stable, "white")):
        if chosen.any():
            look: dict[str, Any] = {"color": "black", "markerfacecolor": fill, "zorder": 5, "clip_on": False}
            handles += ax.plot(*equilibria[:, chosen], "o", label=f"{label} equilibrium", **look)
    ax.set(xlabel=name_label(dataset, names[0]), ylabel=name_label(dataset, names[1]))
    projection = "" if plane.is_whole else f"a projection of {len(states)} states"
    legend_beside(ax, handles, slice_text(dataset), projection)
    return ax


def _system_of(dataset: xr.Dataset) -> System:
    """The model as the study ran it, at the values where the result has been cut."""
    from sweep.dynamics.analysis.from_r0 import with_R0_solved
    from sweep.model.loading import load_system
    from sweep.model.settings import configure
    from sweep.text.document import Document

    about, scenario = metadata(dataset), scenario_name(dataset)
    study = {
        key: about.study[key] for key in ("scenario", "scenarios", "set", "infected") if key in about.study
    }
    if scenario in dataset.coords:
        study["scenario"] = str(dataset[scenario].item())
    cut = {typed_name(dataset, name): float(dataset[name]) for name in about.varied if not dataset[name].ndim}
    return with_R0_solved(configure(load_system(about.model), Document.of(study), list(cut)).with_values(cut))


def _axes(dataset: xr.Dataset, x: str | None, y: str | None) -> list[str]:
    """By default the first state, against the infectious one or else the second."""
    facts = metadata(dataset).facts
    states = list(facts.states)
    for name in (name for name in (x, y) if name and canonical(name) not in states):
        raise InputError(f"'{name}' is not a state.", suggest(name, states))
    x, y = (name and canonical(name) for name in (x, y))
    spare = [name for name in states if name not in (x, y)]
    if len(states) < 2 or (x and x == y):
        raise InputError("A phase portrait needs two different states.", "Draw the trajectories instead.")
    x = x or spare.pop(0)
    infected = [name for name in ("I", *facts.infected[::-1]) if name in spare]
    return [x, y or (infected or spare)[0]]


def _paths(runs: xr.Dataset, names: list[str]) -> list[Path]:
    if "trajectory" not in runs or not set(names) <= set(labels_along(runs, "state")):
        return []
    return list(runs["trajectory"].sel(state=names).transpose("sample", "state", "time").values)


def _cycles(runs: xr.Dataset, plane: PhasePlane, system: System) -> list[Path]:
    if "orbit" not in runs or not set(system.states) <= set(labels_along(runs, "state")):
        return []
    periods, starts = (
        runs["period"].values,
        runs["orbit"].sel(state=list(system.states)).isel(crossing=0).values,
    )
    return [plane.path(period, start) for period, start in zip(periods, starts, strict=True) if period > 0]


def _starts(runs: xr.Dataset, system: System, names: list[str]) -> Path:
    varied = {typed_name(runs, name): runs[name].values for name in metadata(runs).varied}
    values = metadata(runs).facts.values
    return np.array(
        np.broadcast_arrays(*(np.atleast_1d(varied.get(x, values.get(x, np.nan))) for x in names))
    )


def _set_limits(ax: Axes, places: Path) -> None:
    for key, values in zip(("xlim", "ylim"), places, strict=True):
        low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
        margin = 0.1 * (high - low) or 1
        ax.set(**{key: (low - margin * (1 if low < 0 else 0.2), high + margin)})


def _draw_flow(ax: Axes, plane: PhasePlane, names: list[str]) -> list[Artist]:
    # The grid misses 0, where a rate may be undefined.
    xs, ys = (
        np.linspace(low, high, _GRID) + 1e-7 * (high - low) for low, high in (ax.get_xlim(), ax.get_ylim())
    )
    places = np.array(np.meshgrid(xs, ys))
    rates = np.ma.masked_invalid(plane.rates(places.reshape(2, -1)).reshape(places.shape))
    ax.streamplot(
        xs, ys, rates[0], rates[1], density=0.8, color="0.78", linewidth=0.6, arrowsize=0.7, zorder=1
    )
    handles: list[Artist] = []
    for name, rate, colour, dashes in zip(names, rates, LINE_COLOURS, _DASHES, strict=False):
        if rate.min() < 0 < rate.max():
            ax.contour(xs, ys, rate, [0], colors=colour, linewidths=1.3, linestyles=dashes, zorder=2)
            label = plain(f"d{typeset(name)}/dt = 0")
            handles.append(Line2D([], [], color=colour, linewidth=1.3, linestyle=dashes, label=label))
    return handles
