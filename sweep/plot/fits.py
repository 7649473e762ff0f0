"""Figures of a fit: the data over predictive bands, residuals, pairs of parameters, and profiles."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sweep.design.distributions import Factor
from sweep.design.reading import described_design
from sweep.design.sampled import Sampled
from sweep.errors import InputError, suggest
from sweep.plot.guides import label_time
from sweep.plot.labels import tidy_log_ticks
from sweep.plot.style import LINE_COLOURS, SIZE, SMALL, open_frame, plain
from sweep.result import fits
from sweep.result.blocks import array_name
from sweep.result.conditions import labels_meant
from sweep_kernels import Floats

FIT_KINDS = ("fit", "residuals", "pairs", "profiles")
_MOST_PANELS, _MOST_PARAMETERS = 16, 10
_MOST_DOTS = 2000
_BINS = 30
_COLOUR, _PRIOR_COLOUR = LINE_COLOURS[:2]


def suitable_fit_kind(dataset: xr.Dataset, of: Sequence[str]) -> str:
    """The kind of picture that shows these names of a fit; empty if they are outputs of its draws."""
    report = fits.fit_report(dataset)
    of_names = "pairs" if isinstance(report, fits.FitReport) else "profiles"
    kinds = {"fit": _series_names(dataset), of_names: list(report.parameters)}
    return next((kind for kind, names in kinds.items() if all(labels_meant(name, names) for name in of)), "")


def draw_fit(make_figure: Callable[[], Figure], dataset: xr.Dataset, kind: str, of: Sequence[str]) -> Figure:
    """A picture of one of `FIT_KINDS`. `of` names series, or parameters."""
    report, is_of_series = fits.fit_report(dataset), kind in ("fit", "residuals")
    known = _series_names(dataset) if is_of_series else list(report.parameters)
    names = _chosen(of, known, "series" if is_of_series else "fitted name")
    shown = names if of else names[: _MOST_PARAMETERS if kind == "pairs" else _MOST_PANELS]
    panels = dict(
        zip(FIT_KINDS, (_series_panels, _residual_panels, _pair_panels, _profile_panels), strict=True)
    )
    canvas = make_figure()
    handles = panels[kind](canvas, dataset, shown)
    canvas.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=SMALL)
    notes = [f"the first {len(shown)} of {len(names)}"] * (len(shown) < len(names))
    notes += ["this fit is in doubt: see its summary"] * bool(report.doubts)
    if notes:
        canvas.suptitle("; ".join(notes), fontsize=SMALL)
    return canvas


def _chosen(of: Sequence[str], known: Sequence[str], what: str) -> list[str]:
    for name in (name for name in of if not labels_meant(name, known)):
        raise InputError(f"This fit has no {what} '{name}'.", suggest(name, known))
    return list(dict.fromkeys(label for name in of for label in labels_meant(name, known))) or list(known)


def _series_names(dataset: xr.Dataset) -> list[str]:
    if (name := array_name(dataset, fits.DATA_SERIES)) not in dataset:
        raise InputError(
            "This fit lacks its data.", "Give the whole result, or run `sweep fit` again to end it."
        )
    return list(dict.fromkeys(map(str, dataset[name].values)))


def _grid(canvas: Figure, count: int) -> list[Axes]:
    columns = 1 if count == 1 else 2 if count <= 6 else 3
    rows = math.ceil(count / columns)
    canvas.set_size_inches(SIZE[0], SIZE[1] if count == 1 else 0.5 + rows * (2.6 if columns == 2 else 1.8))
    return [canvas.add_subplot(rows, columns, index + 1) for index in range(count)]


def _label_series(ax: Axes, dataset: xr.Dataset, name: str, times: Floats, is_lowest: bool) -> None:
    ax.set_ylabel(plain(name, 24))
    label_time(ax, xr.Dataset(coords={"time": times}, attrs=dataset.attrs))
    ax.set_xmargin(0.02)
    ax.xaxis.label.set_visible(is_lowest)
    open_frame(ax)


def _series_panels(canvas: Figure, dataset: xr.Dataset, names: Sequence[str]) -> list[Artist]:
    axes = _grid(canvas, len(names))
    keys = (fits.DATA_SERIES, fits.DATA_TIME, fits.DATA_VALUE, fits.DATA_MEAN, fits.DATA_PREDICTED)
    series, *arrays = (dataset[array_name(dataset, key)].values for key in keys)
    for ax, name in zip(axes, names, strict=True):
        times, values, means, bands = (array[series == name] for array in arrays)
        for low, high, alpha in ((0, -1, 0.18), (1, -2, 0.3)):
            if len(times) > 1:
                ax.fill_between(times, bands[:, low], bands[:, high], color=_COLOUR, alpha=alpha, linewidth=0)
            else:
                ax.vlines(times, bands[:, low], bands[:, high], color=_COLOUR, alpha=alpha, linewidth=20)
        ax.plot(times, means[:, means.shape[1] // 2], color=_COLOUR, marker="_" if len(times) == 1 else "")
        ax.plot(times, values, "o", color="black", markersize=4 if len(times) < 60 and len(axes) <= 6 else 2)
        _label_series(ax, dataset, name, times, _is_lowest(ax, axes))
    return [
        Line2D([], [], color="black", marker="o", markersize=4, linestyle="", label="observed"),
        Line2D([], [], color=_COLOUR, label="fitted mean"),
        Patch(color=_COLOUR, alpha=0.43, linewidth=0, label="50% of predictions"),
        Patch(color=_COLOUR, alpha=0.18, linewidth=0, label="95% of predictions"),
    ]


def _is_lowest(ax: Axes, axes: Sequence[Axes]) -> bool:
    """Whether no panel lies below this one."""
    grid = ax.get_gridspec()
    return grid is None or axes.index(ax) + grid.ncols >= len(axes)


def _residual_panels(canvas: Figure, dataset: xr.Dataset, names: Sequence[str]) -> list[Artist]:
    keys = [array_name(dataset, key) for key in (fits.DATA_SERIES, fits.DATA_TIME, fits.DATA_RESIDUAL)]
    if keys[-1] not in dataset:
        raise InputError("This fit was stored without residuals.", "Fit the study again, into another store.")
    series, times, residuals = (dataset[key].values for key in keys)
    for ax, name in zip(axes := _grid(canvas, len(names)), names, strict=True):
        own = series == name
        ax.axhspan(-2, 2, color=_COLOUR, alpha=0.18, linewidth=0)
        ax.axhline(0, color=_COLOUR)
        ax.plot(times[own], residuals[own], "o", color="black", markersize=4 if own.sum() < 60 else 2)
        _label_series(ax, dataset, name, times[own], _is_lowest(ax, axes))
    label = "observed less fitted, in standard deviations"
    return [
        Line2D([], [], color="black", marker="o", markersize=4, linestyle="", label=label),
        Patch(color=_COLOUR, alpha=0.18, linewidth=0, label="about 95% should lie here"),
    ]


def _profile_panels(canvas: Figure, dataset: xr.Dataset, names: Sequence[str]) -> list[Artist]:
    report = fits.fit_report(dataset)
    keys = [array_name(dataset, key) for key in (fits.PROFILE_VALUE, fits.PROFILE_LOG_LIKELIHOOD)]
    if keys[0] not in dataset:
        raise InputError("This fit has no profiles.", "Make them with `sweep fit --best --profile`.")
    values, heights = (dataset[key].values for key in keys)
    priors, cut = _priors(report), -(NormalDist().inv_cdf((1 + fits.INTERVAL) / 2) ** 2) / 2
    for ax, name in zip(_grid(canvas, len(names)), names, strict=True):
        row, estimate = list(report.parameters).index(name), report.parameters[name]
        ax.axhline(cut, color=_PRIOR_COLOUR, linestyle="--", linewidth=1)
        ax.plot(values[row], heights[row] - report.best_log_likelihood, ".-", color=_COLOUR, markersize=3)
        ax.plot(estimate.best, 0, "o", color="black", markersize=4)
        ax.set_ylim(2 * cut, -0.15 * cut)
        walked = values[row][np.isfinite(values[row])]
        _scale(ax, "x", name, priors[name], _limits(walked, priors[name]))
        open_frame(ax)
    canvas.supylabel("log-likelihood, less the best", fontsize=SMALL + 1)
    return [
        Line2D([], [], color="black", marker="o", markersize=4, linestyle="", label="best fit"),
        Line2D([], [], color=_COLOUR, label="profile"),
        Line2D(
            [], [], color=_PRIOR_COLOUR, linestyle="--", label=f"{fits.INTERVAL:.0%} interval: above this"
        ),
    ]


def _priors(report: fits.FitReport | fits.BestFitReport) -> Mapping[str, Factor]:
    design = described_design({"kind": "random", "n": 1, "names": list(report.priors), "vary": report.priors})
    assert isinstance(design, Sampled)
    return design.factors


def _pair_panels(canvas: Figure, dataset: xr.Dataset, names: Sequence[str]) -> list[Artist]:
    priors, draws = _priors(fits.posterior_report(dataset)), fits.fitted_draws(dataset)
    count = len(names)
    canvas.set_size_inches(side := max(SIZE[0] if count > 1 else 4.5, 1.15 * count), 0.92 * side)
    grid = canvas.add_gridspec(count, count)
    limits = {name: _limits(draws[name], priors[name]) for name in names}
    for row, y in enumerate(names):
        for column, x in enumerate(names[: row + 1]):
            ax = canvas.add_subplot(grid[row, column])
            if x == y:
                _marginal(ax, draws[x], priors[x], limits[x])
            else:
                dots = draws[x][:_MOST_DOTS], draws[y][:_MOST_DOTS]
                ax.plot(
                    *dots, ".", color=_COLOUR, markersize=2, alpha=0.3, markeredgewidth=0, rasterized=True
                )
                _scale(ax, "y", y if column == 0 else "", priors[y], limits[y])
            _scale(ax, "x", x if row == count - 1 else "", priors[x], limits[x])
            open_frame(ax)
    return [
        Patch(color=_COLOUR, alpha=0.6, linewidth=0, label="posterior"),
        Line2D([], [], color=_PRIOR_COLOUR, label="prior, on the same scale"),
    ]


def _limits(values: Floats, prior: Factor) -> tuple[float, float]:
    """The range of the draws, and a margin in which a bound of the prior can be seen."""
    ends = np.array([values.min(), values.max()])
    ends = np.log(ends) if prior.is_log else ends
    ends = ends + np.array([-1, 1]) * (0.06 * (ends[1] - ends[0]) or 1e-9 * abs(ends[0]) or 1.0)
    low, high = np.exp(ends) if prior.is_log else ends
    return float(low), float(high)


def _marginal(ax: Axes, values: Floats, prior: Factor, limits: tuple[float, float]) -> None:
    """The shares of the draws and of the prior in each bin."""
    low, high = max(limits[0], prior.extent[0]), min(limits[1], prior.extent[1])
    edges = (np.geomspace if prior.is_log else np.linspace)(low, high, _BINS + 1)
    ax.stairs(np.histogram(values, edges)[0] / len(values), edges, fill=True, color=_COLOUR, alpha=0.6)
    shares = [prior.share_between(*pair) for pair in zip(edges, edges[1:], strict=False)]
    ax.stairs(shares, edges, baseline=None, color=_PRIOR_COLOUR, linewidth=1.4, zorder=3, clip_on=False)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)


def _scale(ax: Axes, side: str, label: str, prior: Factor, limits: tuple[float, float]) -> None:
    axis = ax.xaxis if side == "x" else ax.yaxis
    ax.set(**{f"{side}scale": "log" if prior.is_log else "linear", f"{side}lim": limits})
    if prior.is_log:
        tidy_log_ticks(axis, *limits)
    else:
        axis.set_major_locator(MaxNLocator(4))
    axis.set_label_text(plain(label, 16))
    axis.set_tick_params(
        which="both", labelsize=SMALL - 1, label1On=bool(label), labelrotation=45 * (side == "x")
    )
