"""The map of which strains persist."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, to_hex
from matplotlib.lines import Line2D

from sweep.errors import InputError
from sweep.plot.maps import MapPlane, paint, plane_of, plane_title
from sweep.plot.selection import Result, Selection, labels_along, recorded
from sweep.plot.style import CLASS_COLOURS, HALO, axes_or_new, legend_beside, plain, swatch
from sweep.result.blocks import codes_of
from sweep.result.values import selected_points

_FIXED = {
    "not_computed": ("not computed", CLASS_COLOURS["not_computed"]),
    "undetermined": ("undetermined", CLASS_COLOURS["undetermined"]),
    "depends_on_start": ("depends on the start", CLASS_COLOURS["bistable"]),
    "none": ("none", CLASS_COLOURS["disease_free"]),
}
_COMBINATIONS = ("#E07B39", "#6DBE8B", "#7A4E9C", "#C9A0DC", "#A23B3B", "#1F6F78", "#8C6D31")
_DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 4)))


def persistence_map(
    result: Result,
    *,
    x: str | None = None,
    y: str | None = None,
    select: Selection = None,
    ax: Axes | None = None,
) -> Axes:
    """The strains that persist at each point, with the lines on which each one's invasion number is 1."""
    plane = plane_of(result, x, y, None, select)
    if plane.has_draws:
        fix = "Draw the share of one class, as in persistence.none."
        raise InputError("Each cell of this map holds many draws, so it has no one class.", fix)
    codes = codes_of(recorded(plane.shown, "persistence"))
    values = plane.shown["persistence"].variable.where(selected_points(plane.shown), 0).values
    styles = [_FIXED.get(meaning) or _style(meaning, code - len(_FIXED)) for meaning, code in codes.items()]
    ax = axes_or_new(ax)
    norm = BoundaryNorm(np.arange(len(codes) + 1) - 0.5, len(codes))
    paint(ax, plane, values, cmap=ListedColormap([colour for _, colour in styles]), norm=norm)
    handles = [swatch(styles[code][1], styles[code][0]) for code in np.unique(values)]
    legend_beside(ax, [*handles, *_invasion_lines(ax, plane)], plane_title(plane, plane.shown))
    return ax


def _style(meaning: str, number: int) -> tuple[str, str]:
    label = meaning.replace("+", " and ") if "+" in meaning else f"{meaning.removesuffix('_alone')} alone"
    colour = (
        _COMBINATIONS[number] if number < len(_COMBINATIONS) else to_hex(colormaps["tab20b"](number % 20))
    )
    return plain(label), colour


def _invasion_lines(ax: Axes, plane: MapPlane) -> list[Artist]:
    lines: list[Artist] = []
    for dashes, strain in zip(
        _DASHES, labels_along(plane.shown, "strain") if plane.is_grid else (), strict=False
    ):
        numbers = np.ma.masked_invalid(plane.shown["invasion_number"].sel(strain=strain).values)
        if numbers.count() and numbers.min() < 1 < numbers.max():
            x, y = plane.shown[plane.x].values, plane.shown[plane.y].values
            ax.contour(
                x, y, numbers, [1], colors="black", linewidths=1.3, linestyles=[dashes]
            ).set_path_effects(HALO)
            label = plain(f"invasion number of {strain} = 1")
            lines.append(Line2D([], [], color="black", linewidth=1.3, linestyle=dashes, label=label))
    return lines
