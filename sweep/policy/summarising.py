"""`sweep.summarise`: means and quantiles over the draws in each cell, or of paired differences."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place, SweepWarning
from sweep.policy.draws import Draws
from sweep.policy.statistics import statistics
from sweep.result.cells import cell_names, scenario_name
from sweep.result.conditions import is_text
from sweep.result.derived import is_derived, with_derived
from sweep.result.metadata import metadata
from sweep.result.outputs import OutputName
from sweep.result.selecting import Result, Select, narrowed, opened_sweep
from sweep.result.values import numeric, with_arrays
from sweep.text.numbers import number
from sweep_kernels import Floats

QUANTILES = (0.025, 0.5, 0.975)
_OF = Place(key="of")


def summarise(
    result: Result,
    of: str | Sequence[str] | xr.DataArray,
    *,
    quantiles: Sequence[float] = QUANTILES,
    baseline: str | None = None,
    select: Select = None,
) -> xr.Dataset:
    """The `mean` and the `quantiles` of outputs over the draws, for each scenario and crossed value.

    Args:
        result: A result, or its store.
        of: An output such as "final.D", a whole variable or array, an array that was worked out from the
            result, or a list of outputs, which gives the dimension `output`.
        quantiles: Their levels, from 0 to 1.
        baseline: A scenario to subtract from the others, draw by draw.
        select: What to keep: a value, a list or a slice, by the name of a dimension or a variable.

    Draws that are flagged or have no value are left out, counted in `flagged` and `undefined`, and warned of.

    A stochastic result's runs are its draws. Its summary also has bounds on the mean, and tells how much of
    the spread is chance. `select={"outcome.large": 1}` gives means given that an outbreak took off.
    """
    levels = read_levels(quantiles)
    dataset, select = opened_sweep(result), dict(select or {})
    # The baseline is needed even where it is not selected.
    scenarios = {key: select.pop(key) for key in [scenario_name(dataset)] if baseline and key in select}
    if is_derived(of):
        dataset, of = with_derived(dataset, of, select)
    else:
        dataset = narrowed(dataset, select)
    if isinstance(of, str):
        summary = summary_of(*with_arrays(dataset, of, _OF), levels, baseline)
    else:
        summary = _joined(
            [summary_of(*with_arrays(dataset, text, _OF), levels, baseline) for text in _names(of)]
        )
    summary = narrowed(summary, scenarios)
    _warn_of_missing(summary)
    if metadata(dataset).design.get("kind") == "morris":
        message = (
            "A Morris design takes a few levels of each factor, so it does not follow their distributions."
        )
        warnings.warn(f'{message} For means and intervals, use kind = "lhs".', SweepWarning, stacklevel=2)
    return summary


def summary_of(
    dataset: xr.Dataset, output: OutputName, levels: Floats, baseline: str | None, pooled: Sequence[str] = ()
) -> xr.Dataset:
    """The statistics of one output, which is named by the coordinate `output`.

    The cells along the dimensions in `pooled` are taken together.
    """
    draws = Draws(dataset, numeric(output, _OF), baseline, pooled)
    variables = statistics(draws, levels, metadata(dataset).design.get("n"))
    if baseline is None:
        del variables["share_lower"]
    timed = ["time"] * ("time" in dataset[output.variable].coords and "time" not in dataset.dims)
    labelled = [
        name
        for name in (*cell_names(dataset), *draws.sizes, *timed)
        if name in dataset.coords and name not in pooled
    ]
    coords: dict[str, Any] = {name: dataset.variables[name].compute() for name in labelled}
    coords |= {"quantile": levels, "output": np.array(str(output), object)}
    attrs: dict[str, Any] = {"points": draws.count // draws.replicates} if draws.replicates else {}
    return xr.Dataset(variables, coords, attrs | ({} if baseline is None else {"baseline": baseline}))


def read_levels(quantiles: Any) -> Floats:
    """The levels of some quantiles, as they were listed."""
    place = Place(key="quantiles")
    levels = np.array([number(level, place) for level in np.ravel(quantiles).tolist()])
    if not len(levels) or levels.min() < 0 or levels.max() > 1 or len(set(levels)) < len(levels):
        fix = "List different numbers from 0 to 1, such as 0.025, 0.5 and 0.975."
        raise InputError("These are not the levels of quantiles.", fix, place)
    return levels


def _names(of: Any) -> list[str]:
    names = list(of) if np.iterable(of) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError("No output is named.", 'Name one such as "final.D", or a list of them.', _OF)
    return names


def _joined(summaries: Sequence[xr.Dataset]) -> xr.Dataset:
    """The summaries along `output`. Beside one over time, the others are repeated along it."""
    parts = {str(part["output"].item()): part for summary in summaries for part in _by_label(summary)}
    times = next((part["time"] for part in parts.values() if "time" in part.dims), None)
    timed = [
        one if times is None or "time" in one.dims else one.expand_dims(time=times) for one in parts.values()
    ]
    joined = xr.concat(timed, "output", data_vars="all", coords="minimal", compat="override", join="exact")
    return joined.transpose(..., "output", "time", "quantile", missing_dims="ignore")


def _by_label(summary: xr.Dataset) -> list[xr.Dataset]:
    """A summary for each element of a whole variable or array."""
    labelled = [dim for dim in summary["mean"].dims if is_text(summary[dim].variable)]
    dim = next((dim for dim in labelled if not str(dim).startswith("scenario")), None)
    if dim is None:
        return [summary]
    return [
        part
        for at, label in enumerate(summary[dim].values)
        for part in _by_label(
            summary.isel({dim: at}, drop=True).assign_coords(
                output=np.array(f"{summary['output'].item()}.{label}", object)
            )
        )
    ]


def left_out(summary: xr.Dataset) -> list[str]:
    """A sentence for each reason that draws were left out."""
    reasons = {"flagged": "are flagged", "undefined": "have no finite value"}
    total = int((summary["draws"] + summary["flagged"] + summary["undefined"]).max())

    def opening(counts: xr.DataArray) -> str:
        return "" if counts.size == 1 else "Up to " if counts.min() else "In some rows, up to "

    return [
        f"{opening(summary[name])}{count:,} of {total:,} draws {reason}, and are left out."
        for name, reason in reasons.items()
        if (count := int(summary[name].max()))
    ]


def _warn_of_missing(summary: xr.Dataset) -> None:
    if sentences := left_out(summary):
        message = f"{' '.join(sentences)} The statistics describe the others alone."
        warnings.warn(message, SweepWarning, stacklevel=3)
