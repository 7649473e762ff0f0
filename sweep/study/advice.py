"""Where a result's flagged points lie, why they are flagged, and what to change."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from sweep.records.stage import CAUSE, STATUS, Quantity
from sweep.result.blocks import blocks, codes_of, point_dims, typed_name
from sweep.result.flags import locate
from sweep.result.metadata import metadata
from sweep.store.format.names import result_name
from sweep.study.wording import interval_text, points_text, share_text

_FIXED_STEP = ("rk4", "dop853")
_USE_AUTO = 'Use method = "auto" under [solver], which redoes such points, or a smaller dt.'
_MOST_NAMES = 3
_MOST_BLOCKS = 4  # that are read to count peaks, so that a summary stays quick


def advice_on(dataset: xr.Dataset, variable: str, quantity: Quantity, meaning: str) -> str:
    """What a reader should know of the points with one flag; empty if nothing."""
    advice = quantity.advice.get(meaning, "")
    if meaning not in quantity.doubtful:
        return advice
    if variable == STATUS.name:
        counts = _causes(dataset, meaning)
        each = {cause: _on_cause(dataset, meaning, cause) for cause in counts}
        shares = [f"At {points_text(counts[cause])} ({cause}): {text}" for cause, text in each.items()]
        advice = " ".join(shares if len(each) > 1 else each.values())
    return f"{_whereabouts(dataset, variable, meaning)}{advice}"


def _causes(dataset: xr.Dataset, meaning: str) -> dict[str, int]:
    """The points with this status that have each cause, commonest first. An older store tells none."""
    about, status = metadata(dataset), dataset[STATUS.name]
    name = result_name(CAUSE.name, (*about.varied, *about.carried))
    if name not in dataset.data_vars or meaning == "negative":
        return {"none": 0}
    codes = codes_of(dataset[name])
    counts = np.zeros(len(codes), np.int64)
    for block in blocks(status):
        if (chosen := status.isel(block).values == codes_of(status)[meaning]).any():
            counts += np.bincount(dataset[name].isel(block).values[chosen], minlength=len(codes))
    found = {cause: int(counts[code]) for cause, code in codes.items() if counts[code]}
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def _on_cause(dataset: xr.Dataset, meaning: str, cause: str) -> str:
    """The advice for one cause. Where a step that nothing checked or redid may be to blame, that is first."""
    solver = metadata(dataset).study.get("solver", {})
    advice = CAUSE.advice.get(cause) or STATUS.advice[meaning]
    never_rescued = solver.get("method") in _FIXED_STEP
    if cause == "step_limit" and solver.get("method") == "taylor":
        return f'{advice} If the model is stiff, use method = "auto".'
    if cause not in ("none", "not_finite"):
        return advice
    if meaning == "inaccurate":
        return _USE_AUTO if never_rescued else advice
    if not solver.get("check", True):
        return f"The step may be too long: remove check = false. Otherwise: {advice}"
    return f"The step may be too long. {_USE_AUTO} Otherwise: {advice}" if never_rescued else advice


def _whereabouts(dataset: xr.Dataset, variable: str, meaning: str) -> str:
    """The varied names that confine the flagged points most."""
    ranges = locate(dataset, variable, meaning)
    telling = sorted((name for name in ranges if ranges[name][1] < 0.9), key=lambda name: ranges[name][1])
    places = [
        f"{typed_name(dataset, name)} {interval_text(*ranges[name][0])}" for name in telling[:_MOST_NAMES]
    ]
    below = [typed_name(dataset, name) for name in telling[:_MOST_NAMES] if ranges[name][0][1] < 0]
    hint = f"If {' or '.join(below)} should not be negative, give it min = 0 under [vary]. " * bool(below)
    return f"Found at {', '.join(places)}. {hint}" if places else ""


def late_peaks(dataset: xr.Dataset) -> str:
    """A sentence on the states that are still rising at the end of the run; empty if there are none.

    One that is not infected and does so at every point is a running total, and is left out.
    """
    about = metadata(dataset)
    t_end = about.study.get("solver", {}).get("t_end")
    if "peak_time" not in dataset.data_vars or "state" not in dataset["peak_time"].dims or not t_end:
        return ""
    times = dataset["peak_time"].transpose(..., "state")
    every = list(blocks(dataset["peak_time"], point_dims(dataset)))
    late, known = np.zeros((2, times.sizes["state"]), np.int64)
    for block in every[:: math.ceil(len(every) / _MOST_BLOCKS)]:
        values = times.isel(block).values.reshape(-1, len(late))
        late += np.count_nonzero(values >= t_end * (1 - 1e-12), axis=0)
        known += np.count_nonzero(~np.isnan(values), axis=0)
    infected, most = set(about.facts.infected), int(known.max())
    counts = {
        name: int(count)
        for name, count, total in zip(map(str, times["state"].values), late, known, strict=True)
        if count and (name in infected or count < total)
    }
    names = sorted(counts, key=lambda name: (name not in infected, -counts[name]))
    if len(every) > _MOST_BLOCKS:
        parts = [f"{name} at {share_text(counts[name], most)} of a sample" for name in names[:_MOST_NAMES]]
    else:
        parts = [f"{name} at {points_text(counts[name])}" for name in names[:_MOST_NAMES]]
    parts += [f"and {len(names) - _MOST_NAMES:,} more"] * (len(names) > _MOST_NAMES)
    return f"lies at t_end, so the true peak may come later: {', '.join(parts)}" if parts else ""
