"""What a result holds, how far it can be trusted, and what to change where it cannot."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sweep.records.registry import all_records, quantities
from sweep.records.stage import CAUSE, STATUS, Quantity
from sweep.result.blocks import array_name, blocks, codes_of, point_dims, typed_name, varied_coordinates
from sweep.result.fits import any_fit_report
from sweep.result.flags import count_flags, locate
from sweep.result.metadata import Extent, metadata
from sweep.result.outputs import Contents
from sweep.result.replicates import replicate_dim, replicate_means
from sweep.result.strata import by_array
from sweep.result.wording import interval_text, points_text, share_text
from sweep.sensitivity.report import describe_indices

_WIDTH, _INDENT = 100, 11
_MOST_NAMES = 3
_MOST_VALUES = 16

_FIXED_STEP = ("rk4", "dop853")
_USE_AUTO = 'Use method = "auto" under [solver], which redoes such points, or a smaller dt.'
_MOST_BLOCKS = 4  # that are read to count peaks, so that a summary stays quick


def summarise(dataset: xr.Dataset) -> str:
    """A few lines on a run, finished or not."""
    about = metadata(dataset)
    heading = textwrap.fill(_heading(dataset), _WIDTH, subsequent_indent=" " * _INDENT, max_lines=3)
    lines = [heading, *_fit_lines(dataset), *_solver_lines(dataset)]
    for variable, quantity in _held(dataset, "counts").items():
        lines += _flag_lines(dataset, variable, quantity)
    for variable, quantity in _held(dataset, "range").items():
        if extent := about.totals.ranges.get(variable):
            lines += _wrapped(quantity.name, _range_text(quantity, extent, about.totals.computed))
            lines += _wrapped("", quantity.advice.get("infinite", "") if extent.infinite else "", extra="  ")
    remarks = {
        label: text for one in all_records() for label, text in one.remarks(about.totals.counts).items()
    }
    for label, text in remarks.items():
        lines += _wrapped(label, text)
    if not point_dims(dataset) and "not_computed" not in count_flags(dataset, STATUS.name):
        for variable, quantity in _held(dataset, "values").items():
            lines += _wrapped(quantity.name, _values_text(dataset[variable]))
    lines += _mean_lines(dataset)
    lines += _wrapped("peak", late_peaks(dataset))
    for note in about.notes:
        lines += _wrapped("note", note)
    return "\n".join(filter(None, [*lines, describe_indices(dataset)]))


def doubts(dataset: xr.Dataset) -> list[str]:
    """A sentence on each status, class or missing number that makes points unfit for use."""
    total, ranges = points_text(dataset[STATUS.name].size), metadata(dataset).totals.ranges
    total = total.replace("point", "run") if replicate_dim(dataset) else total
    sentences = [
        f"{count:,} of {total} {'has' if count == 1 else 'have'} the {quantity.name} '{meaning}'. "
        + advice_on(dataset, variable, quantity, meaning)
        for variable, quantity in _held(dataset, "counts").items()
        for meaning, count in count_flags(dataset, variable).items()
        if meaning in quantity.doubtful
    ]
    for variable, quantity in _held(dataset, "range").items():
        for fault, word in (("nan", "undefined"), ("infinite", "infinite")):
            if fault in quantity.advice and (count := getattr(ranges.get(variable, Extent()), fault)):
                sentences.append(
                    f"{quantity.name} is {word} at {count:,} of {total}. {quantity.advice[fault]}"
                )
    if report := any_fit_report(dataset):
        sentences += [*report.doubts, *report.cautions]
    return sentences


def _mean_lines(dataset: xr.Dataset) -> list[str]:
    """The means over the replicates of a single point, each with its standard error."""
    if point_dims(dataset) != (replicate_dim(dataset),) or set(count_flags(dataset, STATUS.name)) != {"ok"}:
        return []
    lines = []
    for variable, quantity in _held(dataset, "values").items():
        labels = Contents.of(dataset).coords[quantity.dims[0]] if quantity.checked else ()
        found = (
            replicate_means(dataset, Contents.of(dataset).output(f"{variable}.{x}"))
            for x in labels[:_MOST_VALUES]
        )
        texts = [
            f"{label}={float(mean):.4g}+-{float(error):.2g}"
            for label, (mean, error) in zip(labels, found, strict=False)
        ]
        lines += (
            _wrapped(quantity.name, "mean " + ", ".join(texts + ["..."] * (len(labels) > len(texts))))
            if texts
            else []
        )
    return lines


def _fit_lines(dataset: xr.Dataset) -> list[str]:
    if not (report := any_fit_report(dataset)):
        return []
    remarks = [*(("DOUBT", one) for one in report.doubts), *(("caution", one) for one in report.cautions)]
    labelled = [line for label, text in (*report.facts(), *remarks) for line in _wrapped(label, text)]
    return [*report.table(), *labelled]


def _held(dataset: xr.Dataset, summary: str) -> dict[str, Quantity]:
    """The variables that are summarised in this way, in the order of the records."""
    order = list(quantities())
    held = [item for item in Contents.of(dataset).quantities.items() if item[1].summary == summary]
    return dict(sorted(held, key=lambda item: order.index(item[1].name)))


def _heading(dataset: xr.Dataset) -> str:
    study, dims = metadata(dataset).study, point_dims(dataset)
    scenario = f", scenario {study['scenario']}" if isinstance(study.get("scenario"), str) else ""
    runs = dataset.sizes[replicate] if (replicate := replicate_dim(dataset)) else 1
    dims = tuple(dim for dim in dims if dim != replicate)
    heading = f"{study['model']}{scenario}: " + f"{runs:,} runs at each of " * bool(replicate and dims)
    heading += f"{runs:,} runs" if replicate and not dims else points_text(dataset[STATUS.name].size // runs)
    axes = " x ".join(
        f"{typed_name(dataset, dim)} ({dataset.sizes[dim]:,})" for dim in dims if dim != "sample"
    )
    if "sample" not in dims:
        return f"{heading} on a grid of {axes}" if dims else heading
    names = _listed([typed_name(dataset, name) for name in varied_coordinates(dataset) if name not in dims])
    if axes:
        return f"{heading}: {axes} x {dataset.sizes['sample']:,} draws ({study['design']['kind']}) of {names}"
    return f"{heading} ({study['design']['kind']}) over {names}"


def _listed(names: Sequence[str]) -> str:
    """Names in a row, where many elements of one array are counted instead."""
    return ", ".join(
        ", ".join(each) if len(each) <= _MOST_NAMES else f"{array} ({len(each):,} elements)"
        for array, each in by_array(names).items()
    )


def _solver_lines(dataset: xr.Dataset) -> list[str]:
    about = metadata(dataset)
    solver = about.study.get("solver", {})
    if "t_end" not in solver:
        return []
    parts = [f"t_end {solver['t_end']:g}", f"method {about.method or solver['method']}"]
    if about.dt:
        parts.append(f"dt {about.dt:.4g}")
    if "stochastic" in about.study:
        parts.append(f"seed {about.study['stochastic']['seed']}")
    elif solver["check"]:
        parts.append(f"tolerance {solver['tolerance']:g}")
    return _wrapped("solver", ", ".join(parts))


def _flag_lines(dataset: xr.Dataset, variable: str, quantity: Quantity) -> list[str]:
    total, counts = dataset[variable].size, count_flags(dataset, variable)
    if variable != STATUS.name:
        counts.pop("not_computed", None)
    lines: list[str] = []
    digits = len(f"{total:,}")
    for meaning, count in counts.items():
        label = "" if lines else quantity.name
        lines.append(
            f"{label:<{_INDENT - 1}} {meaning:<12} {count:>{digits},}  {share_text(count, total):>6}"
        )
        lines += _wrapped("", advice_on(dataset, variable, quantity, meaning), extra="  ")
    return lines


def _range_text(quantity: Quantity, extent: Extent, computed: int) -> str:
    parts = []
    if extent.min is not None and extent.max is not None:
        parts.append(interval_text(extent.min, extent.max, 6 if computed == 1 else 4))
    if quantity.critical_at_one and computed > 1:
        parts.append(f"above 1 at {share_text(extent.above_one, computed)} of the points")
    if extent.infinite:
        parts.append(f"infinite at {points_text(extent.infinite)}")
    if extent.nan:
        parts.append(f"{'undefined' if 'nan' in quantity.advice else 'none'} at {points_text(extent.nan)}")
    return "; ".join(parts)


def _values_text(array: xr.DataArray) -> str:
    """A single point's values. An array with many elements is given by their range."""
    if not array.dims:
        return f"{float(array):.6g}"
    values, pairs = dict(zip(map(str, array[array.dims[0]].values), array.values, strict=True)), []
    for name, labels in by_array(values).items():
        if len(labels) <= _MOST_NAMES:
            pairs += [f"{label}={values[label]:.6g}" for label in labels]
        else:
            numbers = [values[label] for label in labels]
            pairs.append(f"{name}[...]={interval_text(np.fmin.reduce(numbers), np.fmax.reduce(numbers))}")
    return ", ".join(pairs[:_MOST_VALUES] + ["..."] * (len(pairs) > _MOST_VALUES))


def _wrapped(label: str, text: str, extra: str = "") -> list[str]:
    first, rest = f"{label:<{_INDENT - 1}} {extra}", " " * _INDENT + extra
    return textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)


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
    status, name = dataset[STATUS.name], array_name(dataset, CAUSE.name)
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
