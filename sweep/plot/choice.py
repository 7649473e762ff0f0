"""Picks the picture that suits a result, and lays out its panels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.errors import InputError, suggest
from sweep.plot.branches import bifurcation_curves, bifurcation_diagram
from sweep.plot.lines import CLASSES, response
from sweep.plot.maps import class_map, heat_map
from sweep.plot.rankings import METHODS, MOST_BARS, elasticities, has_indices, index_chart
from sweep.plot.selection import (
    HEADLINE,
    INTEGRATED,
    Result,
    Selection,
    labels_along,
    opened,
    points_of,
    thinned,
)
from sweep.plot.series import state_names, trajectories
from sweep.plot.style import SIZE, SMALL, new_figure
from sweep.result.blocks import codes_of, point_dims, varied_coordinates

# The options that each kind of picture takes.
KINDS = {
    "map": ("of", "x", "y", "curves", "select"),
    "response": ("of", "x", "select"),
    "trajectories": ("of", "select"),
    "elasticities": ("select",),
    "diagram": ("of", "x"),
    "curves": (),
    **dict.fromkeys(METHODS, ("of", "select")),
}
_MOST_PANELS = 12


def figure(
    result: Result,
    kind: str | None = None,
    *,
    of: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    curves: Result | None = None,
    select: Selection = None,
) -> Figure:
    """The picture that `sweep plot` draws, with a panel for each entry of `of`."""
    return draw(new_figure, result, kind, of=of, x=x, y=y, curves=curves, select=select)


def draw(make_figure: Callable[[], Figure], result: Result, kind: str | None, **given: Any) -> Figure:
    dataset = opened(result)
    options: dict[str, Any] = {
        key: value for key, value in given.items() if isinstance(value, xr.Dataset) or value
    }
    subjects = [options["of"]] if isinstance(options.get("of"), str) else list(options.get("of", ()))
    kind = kind or _suitable_kind(dataset, subjects, options)
    if kind not in KINDS:
        raise InputError(f"There is no kind of picture '{kind}'.", suggest(kind, KINDS))
    for key in options.keys() - set(KINDS[kind]):
        raise InputError(f"A picture of the kind '{kind}' has no use for '{key}'.", "Leave it out.")
    options.pop("of", None)
    panels = subjects or _default_subjects(dataset, kind, options.get("select"))
    canvas = make_figure()
    axes = _lay_out(canvas, dataset, kind, min(len(panels), _MOST_PANELS) if not subjects else len(panels))
    for ax, subject in zip(axes, panels, strict=False):
        _draw_panel(ax, dataset, kind, subject, options)
    if len(axes) > 1 and (kind == "trajectories" or kind in METHODS):
        _share_legend(canvas, axes, f"the first {len(axes)} of {len(panels)}" * (len(axes) < len(panels)))
    return canvas


def _suitable_kind(dataset: xr.Dataset, subjects: Sequence[str], options: dict[str, Any]) -> str:
    if dataset.attrs.get("kind") in ("branches", "curves"):
        return "diagram" if dataset.attrs["kind"] == "branches" else "curves"
    if "y" in options or "curves" in options:
        return "map"
    if "x" not in options and set(subjects) <= set(labels_along(dataset, "output")):
        for kind in METHODS:
            if has_indices(dataset, kind):
                return kind
    points = points_of(dataset, options.get("select"))
    varied, is_grid = varied_coordinates(points), point_dims(points) != ("sample",)
    if "x" in options:
        return "map" if is_grid and len(varied) > 1 else "response"
    if "trajectory" in points and "time" in points.dims:
        is_class_map = is_grid and len(varied) > 1 and "stability" in points and not subjects
        if not is_class_map and set(state_names(points, subjects)) <= set(labels_along(points, "state")):
            return "trajectories"
    if "elasticity" in points and (subjects == ["elasticity"] or not (varied or subjects)):
        options.pop("of", None)
        return "elasticities"
    if not varied:
        fix = "'sweep info' prints its values. For a picture, add \"trajectory\" to 'record', or add [vary]."
        raise InputError("There is nothing to draw for a single point with this record.", fix)
    return "map" if len(varied) > 1 else "response"


def _default_subjects(dataset: xr.Dataset, kind: str, select: Selection) -> Sequence[str | None]:
    if kind in METHODS or kind == "trajectories":
        return labels_along(dataset, "state" if kind == "trajectories" else "output") or [None]
    if kind not in ("map", "response") or "stability" not in dataset:
        return [None]
    if not dataset.data_vars.keys() & {*HEADLINE, *INTEGRATED}:
        return ["stability"]
    return ["stability" if kind == "map" and _classes_tell(points_of(dataset, select)) else None]


def _classes_tell(points: xr.Dataset) -> bool:
    """In a closed model every point is non-isolated, and a map of R0 says more."""
    few = thinned(points, 3) if point_dims(points) != ("sample",) else points.isel(sample=slice(100))
    return bool((few["stability"] != codes_of(few["stability"])["nonisolated"]).any())


def _lay_out(canvas: Figure, dataset: xr.Dataset, kind: str, count: int) -> list[Axes]:
    is_small = kind == "trajectories" or kind in METHODS
    columns = 1 if count == 1 or not is_small else 2 if count <= 8 or kind in METHODS else 3
    rows = math.ceil(count / columns)
    height = SIZE[1] if count == 1 else 2.0 if is_small else 3.6
    if kind in METHODS or kind == "elasticities":
        bars = min(dataset.sizes.get("factor" if kind in METHODS else "parameter", 0), MOST_BARS)
        height = max(2.8 if count == 1 else 2.3, 1 + 0.24 * bars)
    canvas.set_size_inches(SIZE[0], rows * height + 0.5 * (count > 1))
    return [canvas.add_subplot(rows, columns, index + 1) for index in range(count)]


def _draw_panel(ax: Axes, dataset: xr.Dataset, kind: str, of: str | None, options: dict[str, Any]) -> None:
    if kind in METHODS:
        index_chart(kind, dataset, of, select=options.get("select"), ax=ax)
    elif kind == "map" and of is not None and of in CLASSES:
        class_map(dataset, of, ax=ax, **dict.fromkeys(("x", "y", "curves", "select")) | options)
    elif kind == "elasticities":
        elasticities(dataset, ax=ax, **options)
    elif kind == "curves":
        bifurcation_curves(dataset, ax=ax)
    else:
        pictures: dict[str, Callable[..., Axes]] = {
            "map": heat_map,
            "response": response,
            "trajectories": trajectories,
            "diagram": bifurcation_diagram,
        }
        pictures[kind](dataset, of, ax=ax, **options)


def _share_legend(canvas: Figure, axes: Sequence[Axes], note: str) -> None:
    """One legend under all the panels, and one title where theirs agree."""
    entries: dict[str, Any] = {}
    for ax in axes:
        if legend := ax.get_legend():
            entries |= zip(
                (text.get_text() for text in legend.get_texts()), legend.legend_handles, strict=True
            )
            legend.remove()
    if entries:
        columns = max(1, min(4, 75 // (6 + max(map(len, entries)))))
        canvas.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=SMALL,
        )
    titles = {ax.get_title("left") for ax in axes}
    shared = titles.pop() if len(titles) == 1 else ""
    for ax in axes if shared else ():
        ax.set_title("", loc="left")
    if heading := "; ".join(filter(None, [shared, note])):
        canvas.suptitle(heading, fontsize=SMALL)
