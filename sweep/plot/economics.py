"""The cost-effectiveness plane, and the acceptability curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from sweep.errors import InputError
from sweep.plot.labels import minus, output_label, room_along, slice_text
from sweep.plot.selection import Result, cut_to, opened
from sweep.plot.style import (
    LINE_COLOURS,
    SIZE,
    axes_or_new,
    legend_beside,
    open_frame,
    plain,
    readable_numbers,
)
from sweep.policy.economics import PairedDraws, cost_effectiveness
from sweep.result.blocks import point_dims
from sweep.result.cells import cell_dims, first_scenario, scenario_name
from sweep.result.selecting import Select, narrowed, opened_sweep

ECONOMIC_KINDS = ("plane", "acceptability")
_MOST_DOTS = 1000  # for each scenario
_MARKERS = "osD^v"  # with the colours, they tell 40 scenarios apart
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))


def cost_effectiveness_plane(
    result: Result, cost: str, burden: str, *, baseline: str, select: Select = None, ax: Axes | None = None
) -> Axes:
    """Each scenario's extra cost against the burden that it averts: the draws, the means and the frontier.

    Args:
        result: A result that lists scenarios, or its store.
        cost: An output with one number for each point, such as "outcome.cost".
        burden: Another, of which less is better, such as "outcome.deaths".
        baseline: The scenario that costs and burdens are counted from.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return _plane(axes_or_new(ax), *_compared(result, cost, burden, baseline, None, select))


def acceptability(
    result: Result,
    cost: str,
    burden: str,
    *,
    baseline: str,
    willingness: Sequence[float] | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of the draws in which each scenario is best, against the willingness to pay.

    Args:
        result: A result that lists scenarios, or its store.
        cost: An output with one number for each point, such as "outcome.cost".
        burden: Another, of which less is better, such as "outcome.deaths".
        baseline: The scenario that costs and burdens are counted from.
        willingness: The prices of a unit of burden at which the scenarios are compared.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    return _curves(axes_or_new(ax), *_compared(result, cost, burden, baseline, willingness, select))


def draw_economics(
    make_figure: Callable[[], Figure], dataset: xr.Dataset, kind: str | None, options: dict[str, Any]
) -> Figure:
    """One kind of picture. With none named, the plane, and under it the curves if there are draws."""
    if missing := [key for key in ("cost", "burden") if key not in options]:
        fix = "Give both, as in --cost outcome.cost --burden outcome.deaths."
        raise InputError(f"A picture of cost-effectiveness needs '{missing[0]}'.", fix)
    options = {"baseline": first_scenario(dataset)} | options
    keys = ("cost", "burden", "baseline", "willingness", "select")
    pairs, table = _compared(dataset, *(options.get(key) for key in keys))
    kinds = [kind] if kind else ECONOMIC_KINDS[: 1 + (int(table["draws"][0]) > 1)]
    canvas = make_figure()
    canvas.set_size_inches(SIZE[0], SIZE[1] if len(kinds) == 1 else 7.0)
    for at, name in enumerate(kinds, 1):
        (_plane if name == "plane" else _curves)(canvas.add_subplot(len(kinds), 1, at), pairs, table)
    return canvas


def _compared(
    result: Result, cost: Any, burden: Any, baseline: Any, willingness: Any, select: Select
) -> tuple[PairedDraws, xr.Dataset]:
    """The draws and the table, at one combination of the crossed values."""
    dataset = narrowed(opened_sweep(opened(result)), select)
    crossed = set(cell_dims(dataset)) - {scenario_name(dataset)}
    dataset = cut_to(dataset, [dim for dim in point_dims(dataset) if dim not in crossed])
    table = cost_effectiveness(dataset, cost, burden, baseline=baseline, willingness=willingness)
    return PairedDraws(dataset, cost, burden, baseline, None), table


def _look(index: int) -> tuple[str, int]:
    """A scenario's colour, and its place among the markers or dashes."""
    return LINE_COLOURS[index % len(LINE_COLOURS)], index // len(LINE_COLOURS) % len(_MARKERS)


def _plane(ax: Axes, pairs: PairedDraws, table: xr.Dataset) -> Axes:
    count, handles = int(table["draws"][0]), list[Artist]()
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    ax.axvline(0, color="0.6", linewidth=0.6, zorder=0)
    if count > 1:
        _draw_clouds(ax, pairs, count)
    x, y, dominated = (table[name].values for name in ("averted", "extra_cost", "dominated"))
    for index, name in enumerate(pairs.scenarios):
        colour, variant = _look(index)
        icer = float(table["icer"][index])
        note = "dominated" if dominated[index] else f"ICER {icer:,.4g}" if np.isfinite(icer) else "cheapest"
        face, edge = ("white", colour) if dominated[index] else (colour, "black")
        label = plain(f"{name}: {note}{' ?' * bool(table['doubtful'][index])}", 34)
        look: dict[str, Any] = {"mfc": face, "mec": edge, "mew": 1.2, "ms": 7, "zorder": 4}
        handles += ax.plot(x[index], y[index], _MARKERS[variant], label=label, **look)
    frontier = [at for at in np.argsort(x) if not dominated[at]]
    if len(frontier) > 1:
        handles += ax.plot(x[frontier], y[frontier], color="black", linewidth=1, label="frontier", zorder=3)
    cost, burden = pairs.outputs
    ax.set_xlabel(f"averted {output_label(pairs.dataset, burden, room_along(ax, ax.xaxis))}")
    ax.set_ylabel(minus(output_label(pairs.dataset, cost, 36), table.attrs["baseline"]))
    for axis in (ax.xaxis, ax.yaxis):
        readable_numbers(axis)
    open_frame(ax)
    notes = [slice_text(pairs.dataset), f"means of {count:,} draws" * (count > 1)]
    legend_beside(ax, handles, *notes)
    return ax


def _draw_clouds(ax: Axes, pairs: PairedDraws, count: int) -> None:
    """A fixed random sample of the draws, each against the baseline in the same draw."""
    rng = np.random.default_rng(0)
    kept = [x.values[..., rng.random(x.values.shape[-1]) < _MOST_DOTS / count] for x in pairs.pieces({})]
    costs, burdens = np.concatenate(kept, axis=-1)
    for index in set(range(len(costs))) - {pairs.baseline}:
        places = burdens[pairs.baseline] - burdens[index], costs[index] - costs[pairs.baseline]
        ax.scatter(*places, s=6, color=_look(index)[0], alpha=0.35, linewidths=0, rasterized=True)


def _curves(ax: Axes, pairs: PairedDraws, table: xr.Dataset) -> Axes:
    prices, shares = table["willingness"].values, table["acceptability"].values
    best = (table["willingness"] * table["averted"] - table["cost"]).argmax(pairs.dim).values
    handles = list[Artist]()
    for index, name in enumerate(pairs.scenarios):
        colour, variant = _look(index)
        look: dict[str, Any] = {"color": colour, "ls": _DASHES[variant], "marker": "o" * (len(prices) < 12)}
        handles += ax.plot(prices, shares[index], linewidth=1.2, label=plain(name, 34), **look)
        ax.plot(prices, np.where(best == index, shares[index], np.nan), color=colour, linewidth=5, alpha=0.35)
    handles.append(Line2D([], [], color="0.3", linewidth=5, alpha=0.35, label="best on average"))
    burden = output_label(pairs.dataset, pairs.outputs[1], room_along(ax, ax.xaxis))
    ax.set(xlabel=f"willingness to pay for each unit averted\n{burden}", ylim=(-0.02, 1.02))
    ax.set_ylabel("share of draws in which it is best")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    readable_numbers(ax.xaxis)
    open_frame(ax)
    legend_beside(ax, handles, slice_text(pairs.dataset))
    return ax
