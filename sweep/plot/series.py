"""Trajectories: a line for each of a few points, and quantile bands for many."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.plot.flags import is_flagged
from sweep.plot.labels import name_label, room_along, shared_unit_label, slice_text, time_label, values_text
from sweep.plot.selection import (
    MOST_SAMPLES,
    Result,
    Selection,
    labels_along,
    points_of,
    position,
    recorded,
    scattered,
)
from sweep.plot.style import LINE_COLOURS, axes_or_new, legend_beside, open_frame, plain
from sweep.result.blocks import BLOCK_VALUES, codes_of, varied_coordinates
from sweep.result.flags import count_flags
from sweep.study.summary import FLAGGED

_BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.3))  # the two quantiles and the opacity
_MOST_MARKERS = 15
_DASHES = ("-", "--", "-.")


def trajectories(
    result: Result, of: str | Sequence[str] | None = None, *, select: Selection = None, ax: Axes | None = None
) -> Axes:
    """The states or observed names in `of` over time; by default all of them."""
    dataset = points_of(result, select)
    if "time" not in recorded(dataset, "trajectory").dims:
        raise InputError("Trajectories are drawn over every time.", "Do not select one.")
    names = state_names(dataset, of)
    states = [position(dataset, "state", name) for name in names]
    most = min(MOST_SAMPLES, max(100, BLOCK_VALUES // dataset.sizes["time"]))
    shown = scattered(dataset[["status", "trajectory"]].isel(state=states), most)
    ax = axes_or_new(ax)
    count = shown.sizes["sample"]
    if count == 1 or (len(names) == 1 and count <= len(LINE_COLOURS)):
        handles, note = _draw_lines(ax, shown, varied_coordinates(dataset)), ""
    else:
        handles, note = _draw_bands(ax, shown), _coverage(dataset, count)
    if dataset.sizes["time"] <= _MOST_MARKERS:  # the lines between so few times are not the solution
        for line in ax.lines:
            line.set(marker="o", markersize=3.5, clip_on=False)
    _label_time(ax, dataset)
    ax.set_ylabel(
        name_label(dataset, names[0], width=room_along(ax, ax.yaxis))
        if len(names) == 1
        else shared_unit_label(dataset, names)
    )
    open_frame(ax)
    legend_beside(ax, handles, "; ".join(filter(None, [slice_text(dataset), note])))
    return ax


def state_names(dataset: xr.Dataset, of: str | Sequence[str] | None) -> list[str]:
    names = [of] if isinstance(of, str) else list(of or labels_along(dataset, "state"))
    return [name.removeprefix("trajectory.") for name in names]


def _series(shown: xr.Dataset, state: int) -> NDArray[np.float64]:
    values = shown["trajectory"].isel(state=state).transpose("sample", "time").values
    return np.where(np.isfinite(values), values, np.nan)


def _draw_lines(ax: Axes, shown: xr.Dataset, varied: Sequence[str]) -> list[Artist]:
    meanings = {code: meaning for meaning, code in codes_of(shown["status"]).items()}
    states, handles = labels_along(shown, "state"), list[Artist]()
    for state, name in enumerate(states):
        for sample, values in enumerate(_series(shown, state)):
            point = shown.isel(sample=sample)
            label = values_text(point, varied) if 0 < len(varied) <= 2 else f"point {sample}"
            label = label if shown.sizes["sample"] > 1 else name if len(states) > 1 else ""
            turn, colour = divmod(state + sample, len(LINE_COLOURS))
            dashes, status = _DASHES[turn % len(_DASHES)], meanings[int(point["status"])]
            if status in (*FLAGGED, "not_computed"):
                label, dashes = f"{label} ({status})".strip(), ":"
            line = ax.plot(
                shown["time"].values, values, dashes, color=LINE_COLOURS[colour], label=plain(label)
            )
            handles += line if label else []
    return handles


def _draw_bands(ax: Axes, shown: xr.Dataset) -> list[Artist]:
    usable = ~is_flagged(shown) & (shown["status"].values != codes_of(shown["status"])["not_computed"])
    if not usable.any():
        return []
    times, states, handles = shown["time"].values, labels_along(shown, "state"), list[Artist]()
    for state, name in enumerate(states):
        values, colour = _series(shown, state)[usable], LINE_COLOURS[state % len(LINE_COLOURS)]
        for low, high, opacity in _BANDS:
            ax.fill_between(
                times, *np.quantile(values, (low, high), axis=0), color=colour, alpha=opacity, lw=0
            )
        handles += ax.plot(times, np.median(values, axis=0), color=colour, label=plain(name))
    key = LINE_COLOURS[0] if len(states) == 1 else "0.3"
    handles = [*(handles if len(states) > 1 else []), Line2D([], [], color=key, label="median")]
    # The inner band is drawn over the outer one, so it looks darker than it is.
    shades = 1 - np.cumprod([1 - opacity for *_, opacity in _BANDS])
    for (low, high, _), shade in reversed(list(zip(_BANDS, shades, strict=True))):
        handles.append(Patch(color=key, alpha=shade, linewidth=0, label=f"{low:.0%} to {high:.0%}"))
    return handles


def _coverage(dataset: xr.Dataset, count: int) -> str:
    total = dataset["status"].size
    counts = count_flags(dataset, "status")
    left_out = [f"{counts[name]:,} {name}" for name in (*FLAGGED, "not_computed") if name in counts]
    text = f"{total:,} points" if count == total else f"a sample of {count:,} of {total:,} points"
    return f"{text}; left out: {', '.join(left_out)}" if left_out else text


def _label_time(ax: Axes, dataset: xr.Dataset) -> None:
    times = dataset["time"].values
    ax.set_xlabel(time_label(dataset))
    ax.set_xmargin(0)
    # On a linear axis, most of such times would fall on its first hundredth.
    if times.size > 2 and np.median(times) < times[-1] / 100:
        ax.set_xscale("log", nonpositive="mask")
