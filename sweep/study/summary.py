"""What a result holds, how far it can be trusted, and what to change where it cannot."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

import numpy as np
import xarray as xr

from sweep.result.blocks import point_dims, typed_name, varied_coordinates
from sweep.result.flags import count_flags, locate, run_totals
from sweep.sensitivity.report import describe_indices

FLAGGED = ("inaccurate", "negative", "failed")
_FIXED_STEP = ("rk4", "dop853")
_WIDTH, _INDENT = 100, 11
_MOST_NAMES = 3
_MOST_VALUES = 16

_ADVICE = {
    "not_computed": "Run the same command again to finish them.",
    "unchecked": "Their error was not estimated. Remove check = false to have it checked.",
    "negative": "The equations drive a state below zero. Look for an outflow that does not shrink with its "
    "source, or list the state under 'signed' if it may rightly be negative.",
    "failed": "The solution blew up, met 0/0 or ran out of steps. Look for a divisor that reaches zero or "
    "for growth without bound; for a long, fast oscillation raise [solver] max_steps.",
    "critical": "They lie on a bifurcation, to within rounding error.",
    "nonisolated": "The equilibria form a continuum, as in a closed population. R0, final and peak say more.",
    "undetermined": "The search for equilibria could not finish. Look for parameters that are zero or "
    "extreme there, or for growth without bound.",
}
_UNDEFINED_ADVICE = (
    "Look for a negative rate there, no single stable disease-free state, or no common period."
)
_FIXED_STEP_ADVICE = 'Use method = "auto" under [solver], which redoes such points, or a smaller dt.'
_INACCURATE_ADVICE = (
    "They miss the tolerance even with adaptive steps. Under [solver], raise 'floor' if the smallest "
    "values do not matter, raise max_steps, or shorten t_end if the solution is chaotic."
)


def summarise(dataset: xr.Dataset) -> str:
    """A few lines on a run, finished or not."""
    statuses = count_flags(dataset, "status")
    heading = textwrap.fill(_heading(dataset), _WIDTH, subsequent_indent=" " * _INDENT, max_lines=3)
    lines = [heading, *_solver_lines(dataset), *_flag_lines(dataset, "status", statuses)]
    if "stability" in dataset:
        classes = count_flags(dataset, "stability")
        classes.pop("not_computed", None)
        lines += _flag_lines(dataset, "stability", classes)
    for name in ("R0", "R0_periodic", "threshold"):
        if name in run_totals(dataset)["ranges"]:
            lines += _wrapped(name, _range_text(dataset, name))
    lines += _wrapped("equilibria", _incomplete_text(dataset))
    if not point_dims(dataset) and "not_computed" not in statuses:
        lines += _single_point_lines(dataset)
    for note in dataset.attrs.get("notes", ()):
        lines += _wrapped("note", note)
    return "\n".join(filter(None, [*lines, describe_indices(dataset)]))


def doubts(dataset: xr.Dataset) -> list[str]:
    """A sentence on each status, class or missing R0 that makes points unfit for use."""
    total = dataset["status"].size
    sentences = [
        f"{count:,} of {_points(total)} {'has' if count == 1 else 'have'} the {variable} '{meaning}'. "
        + _advice(dataset, variable, meaning)
        for variable in ("status", "stability")
        if variable in dataset
        for meaning, count in count_flags(dataset, variable).items()
        if meaning in (*FLAGGED, "undetermined")
    ]
    for name in ("R0", "R0_periodic"):
        if count := run_totals(dataset)["ranges"].get(name, {}).get("nan"):
            sentences.append(f"{name} is undefined at {count:,} of {_points(total)}. {_UNDEFINED_ADVICE}")
    return sentences


def _heading(dataset: xr.Dataset) -> str:
    study, dims = dataset.attrs["study"], point_dims(dataset)
    scenario = f", scenario {study['scenario']}" if "scenario" in study else ""
    heading = f"{study['model']}{scenario}: {_points(dataset['status'].size)}"
    names = [typed_name(dataset, name) for name in varied_coordinates(dataset)]
    if dims == ("sample",):
        return f"{heading} ({study['design']['kind']}) over {', '.join(names)}"
    axes = " x ".join(f"{name} ({dataset.sizes[dim]:,})" for name, dim in zip(names, dims, strict=True))
    return f"{heading} on a grid of {axes}" if dims else heading


def _solver_lines(dataset: xr.Dataset) -> list[str]:
    solver = dataset.attrs["study"].get("solver", {})
    if "t_end" not in solver:
        return []
    parts = [f"t_end {solver['t_end']:g}", f"method {dataset.attrs.get('method', solver['method'])}"]
    if dt := dataset.attrs.get("dt"):
        parts.append(f"dt {dt:.4g}")
    if solver["check"]:
        parts.append(f"tolerance {solver['tolerance']:g}")
    return _wrapped("solver", ", ".join(parts))


def _flag_lines(dataset: xr.Dataset, variable: str, counts: Mapping[str, int]) -> list[str]:
    total = dataset["status"].size
    lines: list[str] = []
    for meaning, count in counts.items():
        label = "" if lines else variable
        lines.append(
            f"{label:<{_INDENT}}{meaning:<13}{count:>{len(f'{total:,}')},}  {_share(count, total):>6}"
        )
        lines += _wrapped("", _advice(dataset, variable, meaning), extra="  ")
    return lines


def _advice(dataset: xr.Dataset, variable: str, meaning: str) -> str:
    advice = _ADVICE.get(meaning, "")
    solver = dataset.attrs["study"].get("solver", {})
    never_rescued = solver.get("method") in _FIXED_STEP
    if meaning == "inaccurate":
        advice = _FIXED_STEP_ADVICE if never_rescued else _INACCURATE_ADVICE
    elif meaning in FLAGGED and not solver.get("check", True):
        advice = f"The step may be too long: remove check = false. Otherwise: {advice}"
    elif meaning in FLAGGED and never_rescued:
        advice = f"The step may be too long. {_FIXED_STEP_ADVICE} Otherwise: {advice}"
    if meaning in (*FLAGGED, "undetermined"):
        return f"{_whereabouts(dataset, variable, meaning)}{advice}"
    return advice


def _whereabouts(dataset: xr.Dataset, variable: str, meaning: str) -> str:
    """The varied names that confine the flagged points most."""
    ranges = locate(dataset, variable, meaning)
    telling = sorted((name for name in ranges if ranges[name][1] < 0.9), key=lambda name: ranges[name][1])
    places = [f"{typed_name(dataset, name)} {_interval(*ranges[name][0])}" for name in telling[:_MOST_NAMES]]
    below = [typed_name(dataset, name) for name in telling[:_MOST_NAMES] if ranges[name][0][1] < 0]
    hint = f"If {' or '.join(below)} should not be negative, give it min = 0 under [vary]. " * bool(below)
    return f"Found at {', '.join(places)}. {hint}" if places else ""


def _range_text(dataset: xr.Dataset, name: str) -> str:
    extent, computed = run_totals(dataset)["ranges"][name], run_totals(dataset)["computed"]
    parts = (
        [] if extent["min"] is None else [_interval(extent["min"], extent["max"], 6 if computed == 1 else 4)]
    )
    if name != "threshold" and computed > 1:
        parts.append(f"above 1 at {_share(extent['above_one'], computed)} of the points")
    if extent["infinite"]:
        parts.append(f"infinite at {_points(extent['infinite'])}")
    if extent["nan"]:
        parts.append(f"{'none' if name == 'threshold' else 'undefined'} at {_points(extent['nan'])}")
    return "; ".join(parts)


def _incomplete_text(dataset: xr.Dataset) -> str:
    counts = run_totals(dataset)["counts"]
    unproven = counts.get("equilibria_complete", {}).get("false", 0)
    unproven -= counts.get("stability", {}).get("nonisolated", 0)  # a continuum is never listed in full
    return f"not proven to be all found at {_points(unproven)}" if unproven > 0 else ""


def _single_point_lines(dataset: xr.Dataset) -> list[str]:
    lines = []
    for name in ("final", "peak", "peak_time", "elasticity"):
        if name in dataset.data_vars:
            labels, values = dataset[dataset[name].dims[0]].values, np.asarray(dataset[name].values)
            pairs = [f"{label}={value:.6g}" for label, value in zip(labels, values, strict=True)]
            lines += _wrapped(name, ", ".join(pairs[:_MOST_VALUES] + ["..."] * (len(pairs) > _MOST_VALUES)))
    return lines


def _interval(low: float, high: float, digits: int = 4) -> str:
    return " to ".join(dict.fromkeys((f"{low:.{digits}g}", f"{high:.{digits}g}")))


def _points(count: int) -> str:
    return f"{count:,} point{'' if count == 1 else 's'}"


def _share(count: int, total: int) -> str:
    """Never rounded to none or to all, which would hide a few points."""
    if count in (0, total):
        return f"{count / total:.0%}"
    share = count / total
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def _wrapped(label: str, text: str, extra: str = "") -> list[str]:
    first, rest = f"{label:<{_INDENT}}{extra}", " " * _INDENT + extra
    return textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)
