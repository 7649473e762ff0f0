"""Summaries and discovered boxes as tables of text."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from sweep.result.cells import cell_text, each_cell
from sweep.result.outputs import label_text
from sweep.result.wording import aligned, percent, rounded

_MOST_TIMES = 12


def describe_summary(summary: xr.Dataset) -> str:
    """A table with a row for each cell and time, for each entry of a summary's dimension `output`."""
    levels, baseline = summary["quantile"].values, summary.attrs.get("baseline")
    lines = [f"Differences from {baseline}, draw by draw"] if baseline else []
    cut = [str(name) for name in summary.coords if not summary[name].ndim]
    lines += [cell_text(summary, cut)] if cut else []
    headings = [_heading(levels), *_mean_headings(summary), *[f"below {baseline}"] * bool(baseline)]
    rows = [["", *headings, "runs" if "chance_sd" in summary else "draws"]]
    if is_one_run := _is_one_run(summary):
        rows, lines = [["", "value"]], [line.removesuffix(", draw by draw") for line in lines]
    for output in range(summary.sizes["output"]):
        one = summary.isel(output=output)
        rows.append([str(one["output"].item())])
        rows += (_plain_rows if is_one_run else _rows)(_shown_times(one), baseline)
    lines += aligned(rows)
    if summary.sizes.get("time", 0) > _MOST_TIMES:
        lines.append(f"{_MOST_TIMES} of {summary.sizes['time']:,} times are shown. A file has them all.")
    if any(row[-1].endswith("?") for row in rows if len(row) > 1):
        lines.append("? marks a difference that is within the integration's error: lower the tolerance.")
    return "\n".join(lines)


def describe_boxes(found: xr.Dataset) -> str:
    """The limits of each box, with its coverage and density, for each scenario."""
    lines = []
    dims = [str(dim) for dim in found["cases"].dims]
    for cell in each_cell(found, dims):
        one = found.isel(cell)
        cases, points = int(one["cases"]), int(one["points"])
        where = cell_text(one, [str(name) for name in one.coords if not one[name].ndim])
        heading = f"{where}: " * bool(where) + f"{found.attrs['where']} at {cases:,} of {points:,} points"
        lines.append(f"{heading} ({percent(cases / points)})" if points else heading)
        for box in np.flatnonzero(np.isfinite(one["coverage"].values)):
            lines += _box_lines(one.isel(box=box))
        lines += [f"  {note}" for note in [str(one["note"].item())] if note]
    return "\n".join(lines)


def limit_texts(box: xr.Dataset, spelt: Callable[[str], str] = str) -> list[str]:
    """A box's limits, such as "0.2 <= beta <= 0.31" or "gamma >= 0.1"."""
    texts = []
    for factor in np.flatnonzero(box["restricted"].values.any(axis=-1)):
        one = box.isel(factor=factor)
        name, (has_low, has_high) = spelt(str(one["factor"].item())), one["restricted"].values.tolist()
        low, high = (f"{float(one[side]):.4g}" for side in ("low", "high"))
        texts.append(f"{low} <= " * has_low + f"{name} <= {high}" if has_high else f"{name} >= {low}")
    return texts


def _box_lines(box: xr.Dataset) -> list[str]:
    shares = {
        name: percent(float(box[name])) for name in box.data_vars if not box[name].ndim and name != "note"
    }
    among = ", of the points left" * (int(box["box"]) > 1)
    lines = [
        f"  box {int(box['box'])}{among}: coverage {shares['coverage']}, density {shares['density']} "
        f"(on points held out: {shares['holdout_coverage']} and {shares['holdout_density']})"
    ]
    return lines + [f"    {text}" for text in limit_texts(box)]


def _shown_times(one: xr.Dataset) -> xr.Dataset:
    if "time" not in one.dims:
        return one
    if one.sizes["time"] > 1 and all(
        part.equals(part.isel(time=0, drop=True).broadcast_like(part))
        for part in (one["mean"], one["quantiles"])
    ):
        return one.isel(time=0, drop=True)
    count = one.sizes["time"]
    return one.isel(time=np.linspace(0, count - 1, min(count, _MOST_TIMES)).round().astype(int))


def _is_one_run(summary: xr.Dataset) -> bool:
    """Whether each cell is a single run, so that there is no interval to give."""
    return int((summary["draws"] + summary["flagged"] + summary["undefined"]).max()) == 1


def _plain_rows(one: xr.Dataset, baseline: str | None) -> list[list[str]]:
    dims, rows = [str(dim) for dim in one["mean"].dims], []
    for part in (one.isel(cell) for cell in each_cell(one, dims)):
        if not baseline or part[dims[0]].item() != baseline:
            value = float(part["mean"])
            is_noise = bool(baseline) and 0 < abs(value) <= float(part["integration_error"])
            text = "flagged" if part["flagged"] else rounded(value, 0) + " ?" * is_noise
            rows.append([f"  {cell_text(part, dims)}", text])
    return rows


def _rows(one: xr.Dataset, baseline: str | None) -> list[list[str]]:
    dims, rows = [str(dim) for dim in one["mean"].dims], []
    for cell in each_cell(one, dims):
        part = one.isel(cell)
        if baseline and part[dims[0]].item() == baseline:
            continue
        values = part["quantiles"].values
        counts = [f"{int(part[name]):,} {name}" for name in ("flagged", "undefined") if part[name]]
        is_noise = bool(baseline) and 0 < float(np.abs(values).max()) <= float(part["integration_error"])
        rows.append(
            [
                f"  {cell_text(part, dims)}",
                _interval(one["quantile"].values, values),
                *(
                    _by_chance(part, one)
                    if "chance_sd" in one
                    else [rounded(float(part["mean"]), _spread(values))]
                ),
                *([percent(float(part["share_lower"]))] if baseline else []),
                f"{int(part['draws']):,}" + f" ({', '.join(counts)})" * bool(counts) + " ?" * is_noise,
            ]
        )
    return rows


def _mean_headings(summary: xr.Dataset) -> list[str]:
    if "chance_sd" not in summary:
        return ["mean"]
    return ["mean (95% bounds)", *["sd by chance", "sd by parameters"] * _has_parameters(summary)]


def _has_parameters(summary: xr.Dataset) -> bool:
    return bool(summary.attrs.get("points", 1) > 1)


def _by_chance(row: xr.Dataset, summary: xr.Dataset) -> list[str]:
    """The mean of stochastic runs with its bounds, and the two parts of their spread."""
    mean, low, high = (float(row[name]) for name in ("mean", "mean_low", "mean_high"))
    texts = [rounded(value, high - low) for value in (mean, low, high)]
    spreads = [rounded(float(row[name]), float(row[name])) for name in ("chance_sd", "parameter_sd")]
    return [f"{texts[0]} ({texts[1]} to {texts[2]})", *spreads * _has_parameters(summary)]


def _is_central(levels: np.ndarray) -> bool:
    return (
        len(levels) == 3 and levels[1] == 0.5 and levels[0] < 0.5 and math.isclose(levels[0] + levels[2], 1)
    )


def _heading(levels: np.ndarray) -> str:
    if _is_central(levels):
        return f"median ({100 * (levels[2] - levels[0]):g}% interval)"
    return f"quantiles {', '.join(map(label_text, levels))}"


def _interval(levels: np.ndarray, values: np.ndarray) -> str:
    texts = [rounded(value, _spread(values)) for value in values]
    return f"{texts[1]} ({texts[0]} to {texts[2]})" if _is_central(levels) else "; ".join(texts)


def _spread(values: np.ndarray) -> float:
    return float(values.max() - values.min())
