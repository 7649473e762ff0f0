"""Marks flagged points. Every point is looked at, so that thinning a large result cannot lose one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from sweep.plot.selection import class_names
from sweep.result.blocks import blocks, codes_of, point_dims
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName
from sweep.result.values import usable_values

_MARKERS = {"inaccurate": "^", "negative": "v", "failed": "X", "undetermined": "s"}
_CELLS = 25  # along each axis; a cell gets one mark however many flagged points it holds


def trusted_values(dataset: xr.Dataset, output: OutputName) -> NDArray[np.float64]:
    """The values over the points, with NaN where they are infinite, flagged or not selected."""
    return usable_values(dataset, output).transpose(*point_dims(dataset)).values


def mark_flagged(ax: Axes, dataset: xr.Dataset, names: Sequence[str]) -> list[Artist]:
    """Marks on a map of two varied names, or along the foot of the axes of one. Set the scales first."""
    held, counts = Contents.of(dataset).quantities, metadata(dataset).totals.counts
    flags = [(name, meaning) for name in class_names(dataset) for meaning in held[name].doubtful]
    ax.autoscale_view()
    handles: list[Artist] = []
    for variable, meaning in flags:
        if counts.get(variable, {}).get(meaning) == 0:
            continue
        count, places = _places(ax, dataset[variable], meaning, names)
        if count:
            marks = Line2D(
                places[0],
                places[1] if len(names) == 2 else np.zeros(places.shape[1]),
                transform=ax.transData if len(names) == 2 else ax.get_xaxis_transform(),
                linestyle="none",
                marker=_MARKERS.get(meaning, "D"),
                markersize=5,
                markerfacecolor="black",
                markeredgecolor="white",
                markeredgewidth=0.5,
                clip_on=False,
                zorder=6,
                label=f"{meaning} ({count:,})",
            )
            handles.append(ax.add_line(marks))
    return handles


def _places(
    ax: Axes, flags: xr.DataArray, meaning: str, names: Sequence[str]
) -> tuple[int, NDArray[np.float64]]:
    """How many points have the flag, and the coordinates of one of them in each cell of the axes."""
    count, places = 0, np.empty((len(names), 0))
    for block in blocks(flags):
        part = flags.isel(block)
        index = np.nonzero(part.values == codes_of(flags)[meaning])
        if index[0].size:
            count += index[0].size
            found = [part[name].values[index[part.dims.index(part[name].dims[0])]] for name in names]
            places = np.hstack([places, found])
            places = places[:, np.unique(_cells(ax, places), return_index=True)[1]]
    return count, places


def _cells(ax: Axes, places: NDArray[np.float64]) -> NDArray[np.int64]:
    cells = np.zeros(places.shape[1], np.int64)
    for axis, values in zip((ax.xaxis, ax.yaxis), places, strict=False):
        scale = axis.get_transform().transform
        low, high = scale(np.asarray(axis.get_view_interval()))
        along = np.clip((scale(values) - low) / (high - low) * _CELLS, 0, _CELLS - 1)
        cells = cells * _CELLS + along.astype(np.int64)
    return cells
