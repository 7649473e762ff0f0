"""Figures of stochastic runs: sample paths, the distribution of a size, and means over replicates."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from sweep.errors import InputError, SweepWarning
from sweep.plot.guides import Guides, draw_marks, draw_references, label_time
from sweep.plot.labels import name_label, output_label, slice_text, values_text
from sweep.plot.selection import (
    Result,
    class_names,
    cut_to,
    full_name,
    labels_along,
    main_state,
    opened,
    output_at,
    points_of,
    position,
    recorded,
)
from sweep.plot.style import (
    LINE_COLOURS,
    axes_or_new,
    legend_beside,
    open_frame,
    plain,
    readable_numbers,
)
from sweep.records.stage import Status
from sweep.result.blocks import blocks, point_dims, typed_name
from sweep.result.cells import cell_dims, each_cell, scenario_name
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.replicates import replicate_dim, replicate_means, without_replicates
from sweep.result.selecting import Select
from sweep.result.values import selected_points, usable_values
from sweep_kernels import Floats

CHANCE_KINDS = {"paths": ("of", "select", "reference", "mark"), "sizes": ("of", "select")}

CHANCE_OF = "chance of"

_MOST_PATHS = 50
_MOST_BARS = 60
_CURVE_TIMES = 401
_DASHES = ("-", "--", "-.", ":")
_REBUILT = ("set", "scenarios", "observe", "infected", "new_infections", "disease_free")


def suitable_chance_kind(points: xr.Dataset, subjects: list[str]) -> str | None:
    """The picture for the replicates of one point in each scenario, if that is what these are."""
    if not replicate_dim(points) or set(point_dims(points)) - {replicate_dim(points), scenario_name(points)}:
        return None
    names = [split_output(name)[1] if split_output(name)[0] == "trajectory" else name for name in subjects]
    is_timed = (
        "trajectory" in points and "time" in points.dims and set(names) <= set(labels_along(points, "state"))
    )
    return "paths" if is_timed else "sizes"


def sample_paths(
    result: Result,
    of: str | None = None,
    *,
    select: Select = None,
    reference: Guides = None,
    mark: Guides = None,
    ax: Axes | None = None,
) -> Axes:
    """The first replicates of one point over time, under the solution of the model's equations.

    Args:
        result: A stochastic result with trajectories, or its store.
        of: A state or an observed name. By default, the infected.
        select: The point and the runs. By default, the first scenario and draw, nearest the model's values.
        reference: Levels to draw lines at.
        mark: Times to draw lines at.
        ax: The axes to draw on.
    """
    points, dim = _runs(result, select)
    runs = cut_to(points, [dim])
    runs = runs.isel(sample=0) if "sample" in runs.dims else runs
    name = (of or main_state(runs)).removeprefix("trajectory.")
    values = recorded(runs, "trajectory").isel(state=position(runs, "state", name))
    if "time" not in values.dims:
        raise InputError("Sample paths are drawn over many times.", "Select a range of them, or none.")
    usable = np.flatnonzero(((runs["status"].variable == Status.OK) & selected_points(runs)).values)
    shown, times = values.isel({dim: usable[:_MOST_PATHS]}).transpose("time", dim).values, runs["time"].values
    ax = axes_or_new(ax)
    ax.plot(times, shown, color=LINE_COLOURS[0], linewidth=0.7, alpha=0.4)
    label = f"{shown.shape[1]} of {len(usable):,} runs"
    handles: list[Artist] = [Line2D([], [], color=LINE_COLOURS[0], linewidth=0.7, label=label)]
    curve = _solution(runs, name)
    if (curve["status"] <= Status.UNCHECKED).all():
        solution = curve["trajectory"].values.ravel()
        handles += ax.plot(curve["time"].values, solution, color="black", linewidth=1.8, label="equations")
    ax.set_ylabel(name_label(runs, name))
    handles += draw_references(ax, runs, reference) + draw_marks(ax, runs, mark)
    readable_numbers(ax.yaxis)
    label_time(ax, runs)
    open_frame(ax)
    legend_beside(ax, handles, slice_text(runs))
    return ax


def _solution(runs: xr.Dataset, name: str) -> xr.Dataset:
    """The deterministic run at the point of these replicates."""
    from sweep.study.study import Study

    about, times = metadata(runs), runs["time"].values
    solver = {
        key: x for key, x in about.study["solver"].items() if key in ("t_end", "burn_in", "scenarios_from")
    }
    if name in about.facts.states:  # an observed incidence depends on the times
        solver["times"] = np.linspace(times[0], times[-1], _CURVE_TIMES)
    scenario = (
        [runs[dim].item()] if (dim := scenario_name(runs)) in runs.coords else about.study.get("scenario")
    )
    with warnings.catch_warnings(action="ignore", category=SweepWarning):
        curve = Study(
            about.model,
            scenario=scenario,
            vary={typed_name(runs, stored): [runs[stored].item()] for stored in about.varied},
            solver={"times": about.study["solver"]["times"] if len(times) < 10_000 else times, **solver},
            record=["trajectory"],
            keep=[name],
            **{key: about.study[key] for key in _REBUILT if key in about.study},
        ).run(workers=1, progress=False)
    return curve.sel(time=slice(times[0], times[-1]))


def size_distribution(
    result: Result, of: str | None = None, *, select: Select = None, ax: Axes | None = None
) -> Axes:
    """The share of the runs at each value of an output, such as the size of the outbreak.

    Args:
        result: A stochastic result, or its store. Each scenario has its own outline, and draws are pooled.
        of: An output such as "final.R". By default, the first outcome that is more than a yes or no, or else
            the final value of the last state.
        select: The runs to count. A grid is cut nearest to the model's own values.
        ax: The axes to draw on.
    """
    points, dim = _runs(result, select)
    runs = cut_to(points, [dim, scenario_name(points)])
    runs, output = output_at(runs, full_name(runs, of or _likeliest_size(runs)))
    dims = cell_dims(runs)
    cells = [runs.isel(cell) for cell in itertools.islice(each_cell(runs, dims), len(LINE_COLOURS))]
    edges, ax, handles = _edges(cells, output), axes_or_new(ax), list[Artist]()
    counts = [
        np.sum([np.histogram(part, edges)[0] for part in _values(cell, output)], axis=0) for cell in cells
    ]
    for number, (cell, own) in enumerate(zip(cells, counts, strict=True)):
        outline: dict[str, Any] = {"linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1.4}
        shares, label = own / max(np.sum(own), 1), plain(values_text(cell, dims))
        bars = ax.stairs(
            shares, edges, color=LINE_COLOURS[number], label=label, **outline if dims else {"fill": True}
        )
        handles += [bars] if dims else []
    heights = np.sort(np.max(counts, axis=0))
    if heights[-1] > 10 * np.median(heights[heights > 0]):  # the minor outbreaks would dwarf the major ones
        ax.set_yscale("log", nonpositive="clip")
        ax.set_ylim(bottom=0.7 / max(map(np.sum, counts)))
    ax.set_xlabel(output_label(runs, output))
    ax.set_ylabel("share of the runs")
    readable_numbers(ax.xaxis)
    open_frame(ax)
    total = f"{int(np.max(np.sum(counts, axis=1))):,} runs{' each' * bool(dims)}"
    legend_beside(ax, handles, slice_text(runs), total)
    return ax


def _runs(result: Result, select: Select) -> tuple[xr.Dataset, str]:
    points = points_of(result, select)
    if (dim := replicate_dim(points)) is None:
        raise InputError(
            "This picture is of many stochastic runs.", "Add [stochastic] to the study, or select less."
        )
    return points, dim


def _likeliest_size(runs: xr.Dataset) -> str | None:
    for name in labels_along(runs, "measure"):
        values = next(iter(_values(runs, Contents.of(runs).output(f"outcome.{name}"))))
        if not np.isin(values, (0, 1)).all():
            return f"outcome.{name}"
    return labels_along(runs, "state")[-1] if "state" in runs.coords else None


def _values(runs: xr.Dataset, output: OutputName) -> Iterator[Floats]:
    """The usable values, a block at a time."""
    for block in blocks(runs[output.variable], point_dims(runs)):
        values = usable_values(runs.isel(block), output).values
        yield values[~np.isnan(values)]


def _edges(cells: list[xr.Dataset], output: OutputName) -> Floats:
    """Those of the bars. For counts, each bar covers equally many whole numbers."""
    low, high, is_whole = np.inf, -np.inf, True
    for values in (values for cell in cells for values in _values(cell, output)):
        low, high = values.min(initial=low), values.max(initial=high)
        is_whole &= bool((values % 1 == 0).all())
    if low > high:
        raise InputError(f"No run has a usable value of '{output}'.", "'sweep info' says why.")
    if not is_whole:
        return np.histogram_bin_edges([low, high], _MOST_BARS)
    width = np.ceil((high - low + 1) / _MOST_BARS)
    return np.asarray(np.arange(low, high + width + 1, width)[: int((high - low) // width) + 2] - 0.5)


def over_replicates(result: Result, of: str | None, select: Select) -> tuple[Result, str | None, Select]:
    """The arguments of a map or a response, with the means of `of` in place of any replicates.

    The mean of an outcome that is a yes or no is its probability.
    """
    if not replicate_dim(opened(result)) or not replicate_dim(points := points_of(result, select)):
        return result, of, select
    means = without_replicates(points)
    if of in class_names(points):
        return means, of, None
    outcomes = [f"outcome.{name}" for name in labels_along(points, "measure")]
    of = full_name(
        points, of or next(iter(outcomes), None) or ("final" in points and main_state(points)) or None
    )
    points, output = output_at(points, of)
    if not output.quantity.checked:
        return means, of, None
    chosen = {dim: [at] for dim, at in output.positions.items() if dim in means[output.variable].dims}
    means = (means.isel(time=-1) if "time" in means.dims and "time" not in points.dims else means).isel(
        chosen
    )
    values, errors = replicate_means(points, output)
    own = means.variables[output.variable]
    means[output.variable] = xr.Variable(own.dims, values.set_dims(own.sizes).values, own.attrs)
    is_chance = all(np.isin(block, (0, 1)).all() for block in _values(points, output))
    means[output.variable].attrs["statistic"] = CHANCE_OF if is_chance else "mean of"
    runs, worst = points.sizes[replicate_dim(points) or ""], np.nanmax(errors.values, initial=0)
    return means.assign_attrs(averaged=f"{runs:,} runs a point; standard errors up to {worst:.2g}"), of, None
