"""Labelled contour lines on a map."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.tri import Triangulation
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.plot.labels import is_log
from sweep.plot.style import HALO, SMALL
from sweep.result.blocks import varied_coordinates
from sweep.text.numbers import number


def draw_contours(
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
