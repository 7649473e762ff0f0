"""Factors ranked by their influence: elasticities, and Sobol, PRCC and Morris indices with their bounds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.plot.guides import label_time
from sweep.plot.labels import R0, slice_text, typeset
from sweep.plot.selection import (
    MOST_SAMPLES,
    Result,
    cut_at_own,
    cut_to,
    labels_along,
    opened,
    points_of,
    position,
    recorded,
    scattered,
)
from sweep.plot.style import (
    LINE_COLOURS,
    SMALL,
    axes_or_new,
    legend_beside,
    line_style,
    open_frame,
    plain,
)
from sweep.records.registry import quantities
from sweep.result.blocks import BLOCK_VALUES
from sweep.result.cells import draw_dims
from sweep.result.metadata import metadata
from sweep.result.outputs import split_output
from sweep.result.selecting import Select, narrowed
from sweep.result.values import selected_points
from sweep.sensitivity.runs import is_over_time

MOST_BARS = 24
_ROUND_OFF = 1e-12
_BAR_COLOURS = ("#56B4E9", "#E69F00")


@dataclass(frozen=True)
class _Method:
    variables: Mapping[str, str]  # with their labels; the factors are ranked by the first
    axis: str
    design: str


METHODS = {
    "sobol": _Method({"sobol_total": "total", "sobol_first": "first order"}, "Sobol index of", "saltelli"),
    "prcc": _Method({"prcc": "PRCC"}, "partial rank correlation with", "lhs"),
    "morris": _Method(
        {"morris_mu_star": "\u03bc*", "morris_sigma": "\u03c3"}, "elementary effect on", "morris"
    ),
}


@dataclass(frozen=True)
class _Bars:
    label: str
    values: NDArray[np.float64]
    bounds: Sequence[NDArray[np.float64]] = ()
    unsettled: NDArray[np.bool_] | None = None


def elasticities(result: Result, *, select: Select = None, ax: Axes | None = None) -> Axes:
    """The elasticity of R0 to each parameter: at one point, or its median and spread over many.

    Args:
        result: A result that records "elasticity", or its store.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = points_of(result, select)
    dataset = cut_to(dataset, draw_dims(dataset))
    name = str(recorded(dataset, "elasticity").name)
    most = max(min(MOST_SAMPLES, BLOCK_VALUES // max(dataset.sizes["parameter"], 1)), 100)
    shown = scattered(dataset[["status", name]], most)
    values = shown[name].variable.where(selected_points(shown)).values
    # A parameter that a scenario works out from others has no elasticity there.
    known = np.isfinite(values).any(axis=0)
    defined = values[np.isfinite(values[:, known]).all(axis=1)]
    ax = axes_or_new(ax)
    ax.set_xlabel(f"elasticity of {R0}")
    if not (defined.size and known.any()):
        return _explain(ax, "The elasticities are undefined: R0 is zero, infinite or undefined.")
    matters = known & (np.abs(defined) > _ROUND_OFF).any(axis=0)
    matters = matters if matters.any() else known
    defined, names = defined[:, matters], np.array(labels_along(dataset, "parameter"))[matters].tolist()
    total, notes, handles = dataset["status"].size, [slice_text(dataset)], list[Artist]()
    bars = _Bars("median", np.median(defined, axis=0), tuple(np.quantile(defined, (0.05, 0.95), axis=0)))
    drawn, cut = _draw_bars(
        ax, [typeset(name, dataset) for name in names], [bars] if total > 1 else [_Bars("", defined[0])]
    )
    if total > 1:
        handles = [*drawn, _whisker("5% to 95%")]
        notes.append(
            f"{total:,} points" if len(defined) == total else f"{len(defined):,} of {total:,} points"
        )
    if zeros := int(np.count_nonzero(known & ~matters)):
        notes.append(f"{zeros:,} more {'is' if zeros == 1 else 'are'} 0")
    legend_beside(ax, handles, *notes, cut)
    return ax


def sobol(result: Result, of: str | None = None, *, select: Select = None, ax: Axes | None = None) -> Axes:
    """Total and first-order indices of one output, or the total indices of a trajectory over time.

    Args:
        result: A result with these indices, or its store.
        of: The output, such as "peak.I" or "trajectory.I".
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return index_chart("sobol", result, of, select=select, ax=ax)


def prcc(result: Result, of: str | None = None, *, select: Select = None, ax: Axes | None = None) -> Axes:
    """Partial rank correlations of one output, or of a trajectory over time.

    Args:
        result: A result with these indices, or its store.
        of: The output, such as "peak.I" or "trajectory.I".
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return index_chart("prcc", result, of, select=select, ax=ax)


def morris(result: Result, of: str | None = None, *, select: Select = None, ax: Axes | None = None) -> Axes:
    """The mean size and the spread of the elementary effects on one output, or their size over time.

    Args:
        result: A result with these indices, or its store.
        of: The output, such as "peak.I" or "trajectory.I".
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return index_chart("morris", result, of, select=select, ax=ax)


def has_indices(dataset: xr.Dataset, kind: str) -> bool:
    return next(iter(METHODS[kind].variables)) in dataset.data_vars


def index_chart(kind: str, result: Result, of: str | None, *, select: Select, ax: Axes | None) -> Axes:
    dataset, method = narrowed(opened(result), select), METHODS[kind]
    if not has_indices(dataset, kind):
        fix = f'Run a study with kind = "{method.design}" under [design] and a [sensitivity] table.'
        raise InputError(f"This result has no {kind} indices.", fix)
    dataset = cut_at_own(dataset, [str(dim) for dim in dataset["indices_note"].dims if dim != "output"])
    of = of or labels_along(dataset, "output")[0]
    one = dataset.isel(output=position(dataset, "output", of))
    if not is_over_time(of) and "time" in one.coords:
        one = (one.isel(time=0) if "time" in one.dims else one).drop_vars("time")
    ax = axes_or_new(ax)
    series = [_bars(one, variable, label) for variable, label in method.variables.items()]
    label = f"{method.axis} {_in_words(of)}"
    ax.set_xlabel(plain(label, 40))
    if np.isnan(series[0].values).all():
        return _explain(ax, str(one["indices_note"].values) or "These indices are undefined.")
    if "time" in one.dims:
        order, cut = _leading_over_time(dataset[next(iter(method.variables))])
        handles = _draw_over_time(ax, one, series[0], order)
        ax.set_ylabel(plain(f"{label} ({series[0].label})" if len(series) > 1 else label, 30))
    else:
        handles, cut = _draw_bars(ax, _factor_names(one), series)
        handles.append(_whisker("confidence bounds"))
    flagged = int(one["indices_flagged"])
    notes = [slice_text(one), cut, f"{flagged:,} flagged runs" * (flagged > 0)]
    legend_beside(ax, handles, *notes)
    return ax


def _in_words(of: str) -> str:
    """An output in a few words, with no unit."""
    variable, rest = split_output(of)
    pattern = quantities()[variable].label if variable in quantities() else ""
    return (
        pattern.format(typeset(rest)) if "{}" in pattern else f"{variable.replace('R0', R0)} {rest}".strip()
    )


def _factor_names(dataset: xr.Dataset) -> list[str]:
    """A varied state is an initial value, which the state's bare name would not tell from the output."""
    states = metadata(dataset).facts.states
    return [
        "initial " * (name in states) + typeset(name, dataset) for name in labels_along(dataset, "factor")
    ]


def _bars(dataset: xr.Dataset, variable: str, label: str) -> _Bars:
    values, low, high, converged = (
        dataset[variable + end].values for end in ("", "_low", "_high", "_converged")
    )
    return _Bars(label, values, (low, high), (converged == 0) & np.isfinite(values))


def _ranked(values: NDArray[np.float64], most: int) -> tuple[NDArray[np.intp], str]:
    """The strongest factors first, and a note if some are left out."""
    strength = np.nan_to_num(np.abs(values)).reshape(len(values), -1).max(axis=1)
    order = np.argsort(-strength.round(12), kind="stable")
    return order[:most], f"the strongest {most} of {order.size}" if order.size > most else ""


def _draw_bars(ax: Axes, names: Sequence[str], series: Sequence[_Bars]) -> tuple[list[Artist], str]:
    order, cut = _ranked(series[0].values, MOST_BARS)
    height, handles, hatched = 0.76 / len(series), list[Artist](), False
    for index, (bars, colour) in enumerate(zip(series, _BAR_COLOURS, strict=False)):
        rows = np.arange(order.size) + (index - (len(series) - 1) / 2) * height
        patches = ax.barh(rows, bars.values[order], height, color=colour, edgecolor="white", linewidth=0)
        for row in np.flatnonzero(bars.unsettled[order]) if bars.unsettled is not None else ():
            patches[row].set_hatch("/////")
            hatched = True
        if bars.bounds:
            ax.hlines(rows, bars.bounds[0][order], bars.bounds[1][order], color="black", linewidth=1)
        handles.append(Patch(color=colour, label=bars.label))
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(range(order.size), [plain(names[index], 24) for index in order], fontsize=SMALL)
    ax.set_ylim(order.size - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)
    open_frame(ax)
    key: dict[str, Any] = {"facecolor": "0.6", "edgecolor": "white", "linewidth": 0, "hatch": "/////"}
    return handles + [Patch(label="not converged", **key)] * hatched, cut


def _leading_over_time(indices: xr.DataArray) -> tuple[NDArray[np.intp], str]:
    """The same factors for every trajectory, so that each keeps its colour from one panel to the next."""
    over_time = [is_over_time(label) for label in map(str, indices["output"].values)]
    sizes = np.nan_to_num(np.abs(indices.values[over_time])).mean(axis=2)
    shares = sizes / np.maximum(sizes.max(axis=1, keepdims=True), np.finfo(float).tiny)
    return _ranked(shares.T, len(LINE_COLOURS))


def _draw_over_time(ax: Axes, dataset: xr.Dataset, bars: _Bars, order: NDArray[np.intp]) -> list[Artist]:
    times, names, handles = dataset["time"].values, _factor_names(dataset), list[Artist]()
    for index, colour in zip(order, LINE_COLOURS, strict=False):
        ax.fill_between(times, bars.bounds[0][index], bars.bounds[1][index], color=colour, alpha=0.2, lw=0)
        handles += ax.plot(times, bars.values[index], label=plain(names[index], 24), **line_style(colour))
    label_time(ax, dataset)
    open_frame(ax)
    unsettled = bars.unsettled is not None and bars.unsettled[order].any()
    label = "bounds (not converged)" if unsettled else "bounds over time"
    return [*handles, Patch(color="0.3", alpha=0.2, linewidth=0, label=label)]


def _whisker(label: str) -> Line2D:
    return Line2D([], [], color="black", linewidth=1, label=label)


def _explain(ax: Axes, reason: str) -> Axes:
    """Axes that give the reason for having no bars. Empty ones would pass for indices of zero."""
    ax.text(0.5, 0.5, plain(reason, 36), ha="center", va="center", fontsize=SMALL, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax
