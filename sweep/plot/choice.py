"""Picks the picture that suits a result, and lays out its panels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sweep.errors import InputError, suggest
from sweep.plot.attractors import attractor_map, basins, orbit_diagram, suitable_attractor_kind
from sweep.plot.branches import bifurcation_curves, bifurcation_diagram
from sweep.plot.chance import CHANCE_KINDS, sample_paths, size_distribution, suitable_chance_kind
from sweep.plot.comparisons import array_output, comparison
from sweep.plot.controls import controls_over_time
from sweep.plot.discovered import boxes
from sweep.plot.economics import ECONOMIC_KINDS, draw_economics
from sweep.plot.finishing import AXIS_OPTIONS, Limits, part_labels, set_axes
from sweep.plot.fits import FIT_KINDS, draw_fit, suitable_fit_kind
from sweep.plot.forecasts import forecast
from sweep.plot.groups import Names, listed
from sweep.plot.guides import Guides
from sweep.plot.layout import lay_out, share_legend, share_scale
from sweep.plot.maps import class_map, heat_map
from sweep.plot.over_time import is_drawn_over_time, over_time, trajectories
from sweep.plot.portraits import phase_portrait
from sweep.plot.rankings import METHODS, elasticities, has_indices, index_chart
from sweep.plot.responses import response
from sweep.plot.selection import (
    Result,
    class_names,
    full_name,
    labels_along,
    model_classes,
    opened,
    points_of,
    thinned,
)
from sweep.plot.strata import array_named, overview
from sweep.plot.style import new_figure
from sweep.policy.quantities import THRESHOLD_KIND
from sweep.result.blocks import codes_of, point_dims, varied_coordinates
from sweep.result.cells import cell_dims, scenario_name
from sweep.result.conditions import labels_meant
from sweep.result.forecasts import forecast_series, has_forecast
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents
from sweep.result.selecting import Select, narrowed
from sweep.result.values import headline_outputs

_OF_GROUPS = ("of", "select", "by", "pool", "baseline", "quantiles", "reference")
# The options that each kind of picture takes.
KINDS = {
    "map": ("of", "x", "y", "curves", "select", "contours"),
    "response": ("of", "x", "select", "reference"),
    "trajectories": (*_OF_GROUPS, "mark"),
    "comparison": _OF_GROUPS,
    "forecast": ("of", "select", "quantiles", "noise", "reference", "mark"),
    "boxes": ("where", "x", "y", "density", "select"),
    "elasticities": ("select",),
    "diagram": ("of", "x"),
    "curves": (),
    "attractors": ("x", "y", "curves", "select"),
    "basins": ("of", "x", "y", "select"),
    "orbits": ("of", "x", "select"),
    "portrait": ("x", "y", "select"),
    **CHANCE_KINDS,
    **dict.fromkeys(ECONOMIC_KINDS, ("cost", "burden", "baseline", "willingness", "select")),
    **dict.fromkeys(FIT_KINDS, ("of",)),
    **dict.fromkeys(METHODS, ("of", "select")),
}
_PICTURES: dict[str, Callable[..., Axes]] = {
    "map": heat_map,
    "response": response,
    "trajectories": trajectories,
    "comparison": comparison,
    "forecast": forecast,
    "diagram": bifurcation_diagram,
    "basins": basins,
    "orbits": orbit_diagram,
    "paths": sample_paths,
    "sizes": size_distribution,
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
    select: Select = None,
    by: Names = None,
    pool: Names = None,
    baseline: str | None = None,
    quantiles: Sequence[float] | None = None,
    reference: Guides = None,
    mark: Guides = None,
    contours: bool | Sequence[float] | None = None,
    where: str | None = None,
    density: float | None = None,
    cost: str | None = None,
    burden: str | None = None,
    willingness: Sequence[float] | None = None,
    noise: bool | None = None,
    log: str | None = None,
    xlim: Limits = None,
    ylim: Limits = None,
) -> Figure:
    """The picture that `sweep plot` draws, with a panel for each entry of `of`.

    Args:
        result: A result, or its store.
        kind: The picture, such as "map" or "trajectories". By default, the first that suits the result.
        of: The outputs, states or series to draw.
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        curves: A result of `Study.branch` over the same two names, or its store, to draw over the map.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        by: Crossed names, grid axes, columns of a table or an array's dimensions whose values are kept apart.
        pool: Names whose values are taken together: "scenario", crossed names or columns of a table.
        baseline: A scenario to subtract from the others, draw by draw.
        quantiles: The levels, which pair up into bands around the middle one.
        reference: Levels to draw lines at: one, a list, or a dict by label. Each is a number or a fixed
            parameter.
        mark: Times or dates to draw lines at: one, a list, or a dict by label.
        contours: The levels of labelled lines, or true for round ones.
        where: A condition, such as "outcome.worst > 300".
        density: The least share of a box's points at which the condition must hold.
        cost: An output with one number for each point, such as "outcome.cost".
        burden: Another, of which less is better, such as "outcome.deaths".
        willingness: The prices of a unit of burden at which the scenarios are compared.
        noise: Whether the bands are of new observations or of their mean. By default, they have the noise
            wherever there are several draws.
        log: The axes that get a log scale: "x", "y" or "xy".
        xlim: The two ends of the horizontal axis.
        ylim: The two ends of the vertical axis.
    """
    view = {"of": of, "x": x, "y": y, "curves": curves, "select": select, "where": where, "density": density}
    groups: dict[str, Any] = {"by": by, "pool": pool, "baseline": baseline, "quantiles": quantiles}
    groups |= {"cost": cost, "burden": burden, "willingness": willingness}
    groups |= {"noise": noise, "log": log, "xlim": xlim, "ylim": ylim}
    return draw(new_figure, result, kind, **view, **groups, reference=reference, mark=mark, contours=contours)


def draw(make_figure: Callable[[], Figure], result: Result, kind: str | None, **given: Any) -> Figure:
    """The figure with these options, on a canvas that `make_figure` gives."""
    dataset = opened(result)
    options = {key: x for key, x in given.items() if _is_given(x) or (key == "noise" and x is not None)}
    scales = {key: options.pop(key) for key in AXIS_OPTIONS if key in options}
    canvas = _panels(make_figure, dataset, kind, options)
    for ax in (ax for ax in canvas.axes if scales and ax.get_label() != "<colorbar>"):
        set_axes(ax, dataset, **scales)
    part_labels(canvas)
    return canvas


def _panels(
    make_figure: Callable[[], Figure], dataset: xr.Dataset, kind: str | None, options: dict[str, Any]
) -> Figure:
    subjects = listed(options.get("of"))
    if (controlled := controls_over_time(dataset, subjects)) is not None:
        curves = [name.removeprefix("control.") for name in subjects]
        if (kind or _suitable_kind(controlled, curves, dict(options))) == "trajectories":
            dataset, subjects, kind = controlled, curves, "trajectories"
    named, kind = kind, kind or _suitable_kind(dataset, subjects, options)
    if kind not in KINDS:
        raise InputError(f"There is no kind of picture '{kind}'.", suggest(kind, KINDS))
    for key in options.keys() - set(KINDS[kind]):
        raise InputError(f"A picture of the kind '{kind}' has no use for '{key}'.", "Leave it out.")
    if kind == "boxes" and "where" not in options:
        raise InputError(
            "Boxes confine the points where a condition holds.", 'Add --where "peak.I > 1000", say.'
        )
    if kind in ECONOMIC_KINDS:
        return draw_economics(make_figure, dataset, named, options)
    if kind in FIT_KINDS:
        return draw_fit(make_figure, dataset, kind, subjects)
    asked = options.pop("of", None) and subjects
    if kind == "forecast":
        asked = [series.name for series in forecast_series(dataset, subjects)]
    panels = [
        (subject, options | cut)
        for subject in asked or _default_subjects(dataset, kind, options)
        for cut in _scenario_panels(dataset, kind, subject, options)
    ]
    canvas = make_figure()
    axes = lay_out(
        canvas,
        narrowed(dataset, options.get("select")),
        kind,
        min(len(panels), max(_MOST_PANELS, len(subjects))),
    )
    for ax, (subject, own) in zip(axes, panels, strict=False):
        _draw_panel(ax, dataset, kind, subject, own)
    for subject in dict.fromkeys(subject for subject, _ in panels):
        share_scale([ax for ax, (other, _) in zip(axes, panels, strict=False) if other == subject], kind)
    note = f"the first {len(axes)} of {len(panels):,}" * (len(axes) < len(panels))
    if len(axes) > 1 and kind in ("trajectories", "paths", "forecast", "comparison", *METHODS):
        share_legend(canvas, axes, note)
    return canvas


def _is_given(value: Any) -> bool:
    is_empty = isinstance(value, str | list | tuple | dict) and not value
    return not (value is None or value is False or is_empty)


def _suitable_kind(dataset: xr.Dataset, subjects: Sequence[str], options: dict[str, Any]) -> str:
    if (kind := metadata(dataset).kind) in ("branches", "curves"):
        return "diagram" if kind == "branches" else "curves"
    if options.keys() & {"cost", "burden"}:
        return "plane"
    if (
        kind in ("fit", "best_fit")
        and options.keys() <= {"of"}
        and (kind := suitable_fit_kind(dataset, subjects))
    ):
        return kind
    if has_forecast(dataset) and options.keys() <= set(KINDS["forecast"]):
        names, states = [one.name for one in forecast_series(dataset)], labels_along(dataset, "state")
        if (
            all(labels_meant(name, names) and not labels_meant(name, states) for name in subjects)
            or "noise" in options
        ):
            return "forecast"
    if "attractor" in dataset and (kind := suitable_attractor_kind(dataset, subjects, options)):
        return kind
    if "where" in options:
        return "boxes"
    if options.keys() & {"y", "curves", "contours"}:
        return "map"
    is_grouped = bool(options.keys() & {"by", "pool", "baseline", "quantiles", "mark"})
    if not (is_grouped or options.keys() & {"x", "reference"}) and set(subjects) <= set(
        labels_along(dataset, "output")
    ):
        for kind in METHODS:
            if has_indices(dataset, kind):
                return kind
    return _kind_for_points(points_of(dataset, options.get("select")), subjects, options, is_grouped)


def _kind_for_points(
    points: xr.Dataset, subjects: Sequence[str], options: dict[str, Any], is_grouped: bool
) -> str:
    varied, is_grid = varied_coordinates(points), "sample" not in point_dims(points)
    if (kind := suitable_chance_kind(points, list(subjects))) and options.keys() <= set(CHANCE_KINDS[kind]):
        return kind
    if "x" in options:
        return "map" if is_grid and len(varied) > 1 and "reference" not in options else "response"
    is_class_map = is_grid and len(varied) > 1 and model_classes(points) and not (subjects or is_grouped)
    if not is_class_map and all(is_drawn_over_time(points, name) for name in subjects or [""]):
        return "trajectories"
    has_cells = bool(cell_dims(points)) and not (is_grid and varied)
    if "elasticity" in points and (subjects == ["elasticity"] or not (varied or subjects or has_cells)):
        options.pop("of", None)
        return "elasticities"
    is_array = any(array_output(points, full_name(points, name)) for name in subjects)
    if (is_grouped or has_cells or is_array) and not set(subjects) & set(class_names(points)):
        return "comparison"
    if not varied:
        fix = "'sweep info' prints its values. For a picture, add \"trajectory\" to 'record', or add [vary]."
        raise InputError("There is nothing to draw for a single point with this record.", fix)
    return "map" if len(varied) > 1 and "reference" not in options else "response"


def _default_subjects(dataset: xr.Dataset, kind: str, options: dict[str, Any]) -> Sequence[str | None]:
    if kind == "trajectories" and "state" not in over_time(dataset, "")[0].free_dims:
        return [None]
    if kind in METHODS or kind == "trajectories":
        shown = narrowed(dataset, options.get("select"))
        return (overview(shown) if kind == "trajectories" else labels_along(shown, "output")) or [None]
    if kind not in ("map", "response", "comparison"):
        return [None]
    points = points_of(dataset, options.get("select"))
    contents = Contents.of(points)
    if kind == "comparison":
        return headline_outputs(points) or [None]
    if not (classes := model_classes(points)) or "contours" in options:
        return [None]
    first = "persistence" if "persistence" in classes else classes[0]
    if not any(one.checked or one.summary == "range" for one in contents.quantities.values()):
        return [first]
    return [first if kind == "map" and _classes_tell(points, first) else None]


def _classes_tell(points: xr.Dataset, name: str) -> bool:
    """Whether a map of the classes is worth drawing. In a closed model every point is non-isolated."""
    few = points.isel(sample=slice(100)) if "sample" in point_dims(points) else thinned(points, 3)
    return name != THRESHOLD_KIND.name and bool(
        (few[name] != codes_of(few[name]).get("nonisolated", -1)).any()
    )


def _scenario_panels(
    dataset: xr.Dataset, kind: str, of: str | None, options: dict[str, Any]
) -> list[dict[str, Any]]:
    """The selection of each panel, where a picture shows one scenario at a time."""
    dim, select = scenario_name(dataset), options.get("select", {})
    is_stratified = kind == "trajectories" and array_named(dataset, over_time(dataset, of or "")[1])
    if dim not in dataset.dims or dim in listed(options.get("pool")):
        return [{}]
    if not (
        is_stratified
        or kind
        in ("map", "boxes", "elasticities", "attractors", "basins", "orbits", "portrait", "paths", *METHODS)
    ):
        return [{}]
    names = labels_along(narrowed(dataset, {dim: select[dim]} if dim in select else None), dim)
    return [{"select": {**select, dim: name}} for name in names if name != options.get("baseline")] or [{}]


def _draw_panel(ax: Axes, dataset: xr.Dataset, kind: str, of: str | None, options: dict[str, Any]) -> None:
    if kind in METHODS:
        index_chart(kind, dataset, of, select=options.get("select"), ax=ax)
    elif kind == "map" and of is not None and "status" in dataset and of in class_names(dataset):
        if "contours" in options:
            raise InputError(f"'{of}' is a class, so it has no contours.", "Draw a number, such as R0.")
        class_map(dataset, of, ax=ax, **options)
    elif kind in _PICTURES:
        _PICTURES[kind](dataset, of, ax=ax, **options)
    else:
        whole: dict[str, Callable[..., Axes]] = {
            "elasticities": elasticities,
            "curves": bifurcation_curves,
            "boxes": boxes,
            "attractors": attractor_map,
            "portrait": phase_portrait,
        }
        whole[kind](dataset, ax=ax, **options)
