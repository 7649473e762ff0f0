"""The panels of a figure: their places, and the legend and the scales that they share."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sweep.plot.comparisons import MOST_ROWS
from sweep.plot.maps import colour_scale
from sweep.plot.rankings import METHODS, MOST_BARS
from sweep.plot.style import MISSING, SIZE, SMALL, joined
from sweep.result.cells import cell_dims

_LEGEND_WIDTH = 90  # characters, where a key and its gaps take eleven


def lay_out(canvas: Figure, dataset: xr.Dataset, kind: str, count: int) -> list[Axes]:
    """The axes of `count` panels, in a figure of the size that they need."""
    is_small = kind in ("trajectories", "paths", "forecast", *METHODS) or (kind == "comparison" and count > 3)
    columns = 1 if count == 1 or not is_small else 2 if count <= 8 or kind != "trajectories" else 3
    rows = math.ceil(count / columns)
    height = SIZE[1] if count == 1 else 2.0 if is_small else 3.6
    if kind in METHODS or kind == "elasticities":
        bars = min(dataset.sizes.get("factor" if kind in METHODS else "parameter", 0), MOST_BARS)
        height = max(2.8 if count == 1 else 2.3, 1 + 0.24 * bars)
    if kind == "comparison" and "status" in dataset:
        sizes = [dataset.sizes[dim] for dim in cell_dims(dataset)]
        cells = math.prod(sizes) if math.prod(sizes) <= MOST_ROWS else min(sizes[0], MOST_ROWS)
        height = max(3.2 if count == 1 else 2.0, 1 + 0.24 * cells)
    canvas.set_size_inches(SIZE[0], rows * (height + 0.6 * (kind == "boxes")) + 0.5 * (count > 1))
    return [canvas.add_subplot(rows, columns, index + 1) for index in range(count)]


def share_scale(axes: Sequence[Axes], kind: str) -> None:
    """Gives the panels of one output's scenarios the same scale, so that they can be compared."""
    meshes: list[Any] = [one for ax in axes for one in ax.collections[:1] if one.colorbar]
    if len(meshes) > 1 and not isinstance(meshes[0].norm, BoundaryNorm):
        values = np.concatenate([np.ma.masked_invalid(mesh.get_array()).compressed() for mesh in meshes])
        norm, palette, _ = colour_scale(values)
        for mesh in meshes:
            mesh.set(norm=norm, cmap=colormaps[palette].with_extremes(bad=MISSING))
    elif len(axes) > 1 and kind in ("trajectories", "paths"):
        limits = [limit for ax in axes for limit in ax.get_ylim()]
        for ax in axes:
            ax.set_ylim(min(limits), max(limits))


def share_legend(canvas: Figure, axes: Sequence[Axes], note: str) -> None:
    """One legend under all the panels, and one heading for what their titles have in common."""
    entries: dict[str, Any] = {}
    apart: list[list[str]] = []  # the legends that stay with a panel
    for ax in axes:
        if legend := ax.get_legend():
            own = dict(
                zip((text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True)
            )
            legend.remove()
            if not _clash(own, entries):
                entries |= own
            elif list(own) not in apart:
                apart.append(list(own))
                others: dict[str, Any] = {label: key for label, key in own.items() if label not in entries}
                ax.legend(others.values(), others, frameon=False, fontsize=SMALL, handlelength=2.4)
    if entries:
        widths = sorted((11 + len(label) for label in entries), reverse=True)
        columns = max(int(np.count_nonzero(np.cumsum(widths) <= _LEGEND_WIDTH)), 1)
        where: dict[str, Any] = {"loc": "outside lower center", "ncols": columns}
        canvas.legend(entries.values(), entries, frameon=False, fontsize=SMALL, handlelength=3, **where)
        canvas.set_figheight(canvas.get_figheight() + 0.2 * max(len(entries) // columns - 1, 0))
    names = [[label.get_text() for label in ax.get_yticklabels()] for ax in axes if ax.yaxis_inverted()]
    if len(names) == len(axes) and all(each == names[0] for each in names):
        for ax in axes:  # rows that are the same in every panel are named once
            ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())  # type: ignore[union-attr]
    titles = [ax.get_title("left").replace("\n", " ").split("; ") for ax in axes]
    shared = [part for part in titles[0] if all(part in title for title in titles)]
    for ax, title in zip(axes, titles, strict=True):
        words = "; ".join(part for part in title if part not in shared)
        ax.set_title(textwrap.fill(words, 36), loc="left", fontsize=SMALL)
    if heading := joined(*shared, note):
        canvas.suptitle(textwrap.fill(heading, 100), fontsize=SMALL)


def _clash(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Whether two legends give one kind of line different meanings, as a scenario and a stratum may."""
    looks = [
        {
            (to_hex(line.get_color()), line.get_linestyle()): label
            for label, line in each.items()
            if isinstance(line, Line2D)
        }
        for each in (first, second)
    ]
    return any(looks[1].get(look, label) != label for look, label in looks[0].items())
