"""The boxes of scenario discovery, over the points that they were found from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from sweep.plot.labels import is_log, label_varied, slice_text, typeset
from sweep.plot.selection import Result, choose_axes, cut_to, opened
from sweep.plot.style import HALO, LINE_COLOURS, axes_or_new, legend_below, open_frame, plain
from sweep.policy.discovery import case_sample, discover, factors_of, judged, levels_of
from sweep.policy.report import limit_texts
from sweep.result.blocks import point_dims
from sweep.result.cells import scenario_name
from sweep.result.selecting import Select, narrowed
from sweep.result.wording import percent

_Spread = Callable[[Any, Any], Any]

_MOST_DOTS = 5000
_MOST_LEVELS = 20
_DASHES = ("-", "--", ":", "-.")


def boxes(
    result: Result,
    where: str,
    *,
    x: str | None = None,
    y: str | None = None,
    density: float | None = None,
    select: Select = None,
    ax: Axes | None = None,
) -> Axes:
    """The points where a condition holds in one scenario, and the boxes that `sweep.discover` finds.

    By default the axes are the two names that the first box narrows most.

    Args:
        result: A result, or its store.
        where: A condition, such as "outcome.worst > 300".
        x: The varied name along the horizontal axis.
        y: The varied name along the vertical axis.
        density: The least share of a box's points at which the condition must hold.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.
        ax: The axes to draw on. By default, those of a new figure.
    """
    dataset = narrowed(opened(result), select)
    dataset = cut_to(dataset, [dim for dim in point_dims(dataset) if dim != scenario_name(dataset)])
    found = discover(dataset, where, density=density)
    dataset, verdicts, text = judged(dataset, where, None)
    names = factors_of(dataset)
    sample = case_sample(dataset, verdicts, names, _MOST_DOTS)
    shown = _axes_for(dataset, found, sample.factors, names, [x, y][: len(names)])
    places = [sample.factors[names.index(name)] for name in shown]
    if len(shown) == 1:
        places.append(sample.cases.astype(float))
    spreads = [_spread(row, is_log(dataset, name)) for row, name in zip(places, shown, strict=False)]
    noise = np.random.default_rng(0).uniform(-0.8, 0.8, np.shape(places))
    for at, spread in enumerate(spreads):
        places[at] = spread(places[at], noise[at])
    ax, handles = axes_or_new(ax), list[Artist]()
    size = np.clip(12_000 / max(len(sample.cases), 1), 3, 22)
    for marks, colour, label in (
        (~sample.cases, "0.75", "other points"),
        (sample.cases, LINE_COLOURS[1], text),
    ):
        ax.scatter(places[0][marks], places[1][marks], size, colour, linewidths=0, rasterized=True)
        handles.insert(0, Line2D([], [], color=colour, marker="o", linestyle="none", label=plain(label, 70)))
    for box in np.flatnonzero(np.isfinite(found["coverage"].values)):
        handles.append(_draw_box(ax, found.isel(box=box), [names.index(name) for name in shown], spreads))
    label_varied(ax, dataset, *shown)
    if len(shown) == 1:
        ax.set_yticks([0, 1], ["fails", "holds"])
    open_frame(ax)
    cases = f"{sample.counts['cases']:,} of {sample.counts['points']:,} points"
    legend_below(ax, handles, slice_text(dataset), cases, str(found["note"].item()))
    return ax


def _axes_for(
    dataset: xr.Dataset, found: xr.Dataset, factors: np.ndarray, names: Sequence[str], asked: list[str | None]
) -> list[str]:
    first = found.isel(box=0)
    left_out = ((factors < first["low"].values[:, None]) | (factors > first["high"].values[:, None])).sum(
        axis=1
    )
    chosen = choose_axes(dataset, asked)
    given = [name for name, wanted in zip(chosen, asked, strict=True) if wanted]
    ranked = [names[at] for at in np.argsort(-left_out, kind="stable") if names[at] not in given]
    spare = sorted(ranked[: len(asked) - len(given)], key=names.index)
    return [name if wanted else spare.pop(0) for name, wanted in zip(chosen, asked, strict=True)]


def _spread(values: np.ndarray, on_log: bool) -> _Spread:
    """How to move a value by a share of the room around it, so that dots at a few levels do not hide."""
    levels = levels_of(values) if len(values) else None
    if levels is None or not 1 < len(levels) <= _MOST_LEVELS:
        return lambda value, share: value
    room = 0.4 * np.diff(np.log(levels) if on_log else levels).min()
    return lambda value, share: value * np.exp(share * room) if on_log else value + share * room


def _draw_box(ax: Axes, box: xr.Dataset, factors: Sequence[int], spreads: Sequence[_Spread]) -> Artist:
    """A box's outline. Its label gives every limit, since the axes may not show them all."""
    pairs = list(zip(factors, spreads, strict=True))
    low = [*(spread(box["low"].values[at], -1) for at, spread in pairs), -0.1]
    high = [*(spread(box["high"].values[at], 1) for at, spread in pairs), 1.1]
    shares = f"coverage {percent(float(box['coverage']))}, density {percent(float(box['density']))}"
    label = plain(
        f"{', '.join(limit_texts(box, typeset))} ({shares})".replace("<=", "\u2264").replace(">=", "\u2265"),
        75,
    )
    dashes = _DASHES[(int(box["box"]) - 1) % len(_DASHES)]
    outline = Rectangle(
        (low[0], low[1]), high[0] - low[0], high[1] - low[1], fill=False, linestyle=dashes, lw=1.5
    )
    outline.set(edgecolor="black", label=label, path_effects=HALO)
    return ax.add_patch(outline)
