"""Quantiles over the draws of each group: a scenario, a crossed value, or a category of a table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sweep.errors import InputError
from sweep.plot.labels import values_text
from sweep.plot.selection import Result, cut_to, opened, points_of, stored_name
from sweep.plot.style import LINE_COLOURS, joined, line_style
from sweep.policy.summarising import QUANTILES, read_levels, summary_of
from sweep.records.stage import FLAGGED
from sweep.result.blocks import point_dims, varied_coordinates
from sweep.result.cells import baseline_of, cell_dims, draw_dims, each_cell, scenario_name
from sweep.result.conditions import is_text
from sweep.result.flags import count_flags
from sweep.result.metadata import metadata
from sweep.result.outputs import OutputName
from sweep.result.selecting import Select, narrowed
from sweep_kernels import Floats

Names: TypeAlias = str | Sequence[str] | None

_ALONE = (0.05, 0.25, 0.5, 0.75, 0.95)  # the levels for a single group
_OPACITIES = (0.18, 0.3)  # of the outer band, and of each within it


@dataclass(frozen=True)
class Group:
    label: str
    summary: xr.Dataset  # with no dimension of the points
    scenario: int  # its place in the study's list, so that it has one colour in every figure


@dataclass(frozen=True)
class Grouping:
    """The selected points of a result, and how they are to be kept apart."""

    points: xr.Dataset
    by: list[str]  # the coordinates to keep apart, beside the cells
    pooled: list[str]
    baseline: str | None
    scenarios: Select  # those to show, where the baseline had to stay among the points

    @classmethod
    def of(cls, result: Result, select: Select, by: Names, pool: Names, baseline: str | None) -> Grouping:
        dataset, select = opened(result), dict(select or {})
        if baseline is not None:
            baseline_of(dataset, baseline)
        scenarios = {key: select.pop(key) for key in [scenario_name(dataset)] if baseline and key in select}
        points = points_of(dataset, select)
        known = [*cell_dims(points), *varied_coordinates(points), *_carried(points)]
        apart, pooled = (
            [stored_name(points, name, known, "a name to group by") for name in listed(each)]
            for each in (by, pool)
        )
        if baseline and scenario_name(points) not in set(point_dims(points)) - set(pooled):
            raise InputError(
                "A baseline needs another scenario beside it.", "Leave it out, or do not pool them."
            )
        categories = [name for name in _carried(points) if _is_category(points[name]) and name not in pooled]
        return cls(points, list(dict.fromkeys([*apart, *categories])), pooled, baseline, scenarios)

    @property
    def is_split(self) -> bool:
        return bool({*self.by, *cell_dims(self.points)} - set(self.pooled))

    def cut(self, points: xr.Dataset) -> xr.Dataset:
        """The points with one dimension of cells left, unless more were asked for."""
        cells = [dim for dim in cell_dims(points) if dim not in self.pooled]
        return cut_to(points, [*draw_dims(points), *self.pooled, *self.by, *cells[:1]])

    def _groups(self, points: xr.Dataset, output: OutputName, levels: Floats) -> Iterator[Group]:
        """The summary of each group of these points, which are `self.points` or a part of them."""
        dim, listed_ = scenario_name(points), metadata(points).design.get("scenarios", [])
        for words, part in _subsets(points, [name for name in self.by if name not in cell_dims(points)]):
            summary = narrowed(summary_of(part, output, levels, self.baseline, self.pooled), self.scenarios)
            dims = [name for name in cell_dims(part) if name in summary.dims]
            for cell in (summary.isel(at) for at in each_cell(summary, dims)):
                scenario = cell[dim].item() if dim in cell.coords else None
                if self.baseline is None or scenario != self.baseline:
                    label = ", ".join(filter(None, [values_text(cell, dims), words]))
                    yield Group(label, cell, listed_.index(scenario) if scenario in listed_ else 0)

    def first_groups(self, points: xr.Dataset, output: OutputName, levels: Floats, most: int) -> list[Group]:
        """At most `most` of the groups, and at least one."""
        if groups := list(itertools.islice(self._groups(points, output, levels), most)):
            return groups
        raise InputError(
            "Only the baseline is selected.", "Select another scenario, or leave out 'baseline'."
        )

    def levels(self, quantiles: Sequence[float] | None, *, is_alone: bool = False) -> Floats:
        """Rising levels, with the median among them if no other is in the middle."""
        levels = read_levels((_ALONE if is_alone else QUANTILES) if quantiles is None else quantiles)
        if len(levels) % 2 == 0 and 0.5 in levels:
            fix = "Give a lower and an upper level for each band, such as 0.1, 0.5 and 0.9."
            raise InputError("These quantiles do not pair up around the median.", fix)
        return np.sort(levels if len(levels) % 2 else [*levels, 0.5])


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def group_colours(groups: Sequence[Group]) -> list[str]:
    """Each group's colour: its scenario's, which is the same in every figure, unless two would share one."""
    own = [group.scenario % len(LINE_COLOURS) for group in groups]
    return [
        LINE_COLOURS[at % len(LINE_COLOURS)] for at in (own if len(set(own)) == len(own) else range(len(own)))
    ]


def draw_band(ax: Axes, along: Floats, quantiles: Floats, colour: Any, label: str) -> list[Artist]:
    """A line for the middle level, in bands between the others. `quantiles` has a row for each level."""
    for ring in range(len(quantiles) // 2):
        opacity = _OPACITIES[min(ring, 1)]
        ax.fill_between(along, quantiles[ring], quantiles[-1 - ring], color=colour, alpha=opacity, lw=0)
    return list(ax.plot(along, quantiles[len(quantiles) // 2], label=label, **line_style(colour)))


def band_key(levels: Floats, colour: Any) -> list[Artist]:
    """The entries of a legend that say what the line and the bands are."""
    rings = range(len(levels) // 2)
    # An inner band is drawn over the outer ones, so it looks darker than it is.
    shades = 1 - np.cumprod([1 - _OPACITIES[min(ring, 1)] for ring in rings])
    bands = [
        Patch(color=colour, alpha=shades[ring], linewidth=0, label=span_text(levels, ring)) for ring in rings
    ]
    return [Line2D([], [], color=colour, label=middle_text(levels)), *reversed(bands)]


def span_text(levels: Floats, ring: int) -> str:
    return f"{100 * levels[ring]:g}% to {100 * levels[-1 - ring]:g}%"


def middle_text(levels: Floats) -> str:
    middle = levels[len(levels) // 2]
    return "median" if middle == 0.5 else f"{100 * middle:g}% quantile"


def coverage_text(
    points: xr.Dataset, groups: Sequence[Group], output: OutputName, *, counts_undefined: bool = True
) -> str:
    """How many points each band describes, and which are left out."""
    sizes = [
        int((one.summary["draws"] + one.summary["flagged"] + one.summary["undefined"]).max())
        for one in groups
    ]
    counts = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
    text = f"{counts} draws each" if len(groups) > 1 else f"{counts} points"
    text *= max(sizes) > 1
    left_out = []
    if any(one.summary["flagged"].any() for one in groups):
        flags = count_flags(points, "status")
        unfit = (*(FLAGGED if output.quantity.checked else ()), "not_computed")
        left_out = [f"{flags[name]:,} {name}" for name in unfit if name in flags]
    if counts_undefined and (undefined := max(int(one.summary["undefined"].max()) for one in groups)):
        left_out.append(f"up to {undefined:,} with no value")
    return joined(text, f"left out: {', '.join(left_out)}" * bool(left_out))


def _carried(points: xr.Dataset) -> list[str]:
    return [name for name in metadata(points).carried if name in points.coords and points[name].ndim]


def _is_category(column: xr.DataArray) -> bool:
    """Whether a column holds words that rows share. Those that are all different only name the rows."""
    return is_text(column.variable) and 1 < len(set(column.values.tolist())) < column.size


def _subsets(points: xr.Dataset, names: Sequence[str]) -> Iterator[tuple[str, xr.Dataset]]:
    """The points that share each combination of values of these coordinates, and those values in words."""
    columns = {name: np.asarray(points[name].values) for name in names}
    dims = {name: str(points[name].dims[0]) for name in names}
    by_dim = {dim: [name for name in names if dims[name] == dim] for dim in dict.fromkeys(dims.values())}
    rows = {
        dim: list(zip(*(columns[name].tolist() for name in own), strict=True)) for dim, own in by_dim.items()
    }
    for keys in itertools.product(*(dict.fromkeys(each) for each in rows.values())):
        kept = {
            dim: [at for at, row in enumerate(rows[dim]) if row == key]
            for dim, key in zip(rows, keys, strict=True)
        }
        part = points.isel(kept)
        yield values_text(part.isel(dict.fromkeys(kept, 0)), names), part
