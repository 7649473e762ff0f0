"""Forecasts as quantiles: scored against the data that the fit did not see, or written for a forecast hub.

The weighted interval score is that of Bracher, Ray, Gneiting and Reich (2021), Evaluating epidemic forecasts
in an interval format. It is the mean over the quantiles of twice their pinball loss.
"""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place
from sweep.exporting import write_columns
from sweep.model.time_units import DAYS_IN, unit_named
from sweep.policy.summarising import read_levels, summarise
from sweep.result.blocks import array_name, typed_name
from sweep.result.cells import cell_text, each_cell, scenario_name
from sweep.result.forecasts import FORECAST, FORECAST_POINT, ForecastSeries, forecast_series
from sweep.result.metadata import metadata
from sweep.result.selecting import Result, Select, opened_sweep
from sweep.result.wording import aligned, percent

# The 23 levels that the COVID-19 and influenza forecast hubs ask for: a median and eleven central intervals.
HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
_COVERED = {50: (0.25, 0.75), 90: (0.05, 0.95), 95: (0.025, 0.975)}
_FEWEST_DRAWS = 20
_OWN_COLUMNS = ("output_type", "output_type_id", "value")
Names = str | Sequence[str] | None


def score(result: Result, of: Names = None, *, select: Select = None) -> xr.Dataset:
    """How well a forecast met each observation that was held back from its fit.

    Args:
        result: A study that has a fit as its table and the later observations under `[data]`, or its store.
        of: The series to score. By default, all that have such observations.
        select: The scenarios or crossed values to keep.

    Returns:
        Over the cells and `observation`: `wis`, which is the sum of `dispersion`, `overprediction` and
        `underprediction`; `absolute_error`, of the median; and `covered`, for each `interval` in percent.
    """
    dataset = opened_sweep(result)
    chosen = [(one, np.flatnonzero(one.is_ahead & ~np.isnan(one.values))) for one in _series(dataset, of)]
    if not (chosen := [(one, rows) for one, rows in chosen if rows.size]):
        fix = "Give the study a table such as [data.cases], with the file that holds the later observations."
        raise InputError("This forecast has no observation after those that were fitted.", fix)
    quantiles = _quantiles(dataset, chosen, HUB_QUANTILES, select)
    seen = xr.DataArray(np.concatenate([one.values[rows] for one, rows in chosen]), dims="observation")

    def at(levels: Sequence[float]) -> xr.DataArray:
        return quantiles.sel(quantile=list(levels)).drop_vars("quantile")

    half = len(HUB_QUANTILES) // 2
    low, high, median = at(HUB_QUANTILES[:half]), at(HUB_QUANTILES[:half:-1]), at([0.5]).squeeze("quantile")
    tails = xr.DataArray(list(HUB_QUANTILES[:half]), dims="quantile")

    def mean(of_intervals: xr.DataArray, of_median: Any = 0) -> xr.DataArray:
        return (of_intervals.sum("quantile", skipna=False) + 0.5 * of_median) / (half + 0.5)

    parts = {
        "dispersion": mean(tails * (high - low)),
        "overprediction": mean((low - seen).clip(0), (median - seen).clip(0)),
        "underprediction": mean((seen - high).clip(0), (seen - median).clip(0)),
    }
    lows, highs = map(at, zip(*_COVERED.values(), strict=True))
    covered = (
        ((lows <= seen) & (seen <= highs)).rename(quantile="interval").assign_coords(interval=list(_COVERED))
    )
    variables = {"observed": seen, "median": median, "wis": sum(parts.values()), **parts}
    variables |= {"absolute_error": abs(seen - median), "covered": covered}
    return xr.Dataset(variables).transpose(..., "observation", "interval")


def describe_scores(scores: xr.Dataset) -> str:
    """A table of the mean scores, with a row for each series and cell."""
    means = ("wis", "dispersion", "overprediction", "underprediction", "absolute_error")
    rows = [["", "WIS", "dispersion", "over", "under", "error of median"]]
    rows[0] += [*(f"in {level}%" for level in _COVERED), "observations"]
    dims = [str(dim) for dim in scores["wis"].dims[:-1]]
    for name in dict.fromkeys(scores["series"].values):
        own = scores.isel(observation=np.flatnonzero(scores["series"].values == name))
        rows.append([str(name)])
        for one in (own.isel(cell) for cell in each_cell(own, dims)):
            numbers = [f"{float(f'{one[key].values.mean():.3g}'):,g}" for key in means]
            shares = map(percent, one["covered"].values.mean(axis=0))
            rows.append([f"  {cell_text(one, dims)}", *numbers, *shares, f"{one.sizes['observation']:,}"])
    return "\n".join(aligned(rows))


def export_forecast(
    result: Result,
    path: str | os.PathLike[str],
    of: Names = None,
    *,
    quantiles: Sequence[float] = HUB_QUANTILES,
    columns: Mapping[str, str | None] | None = None,
    select: Select = None,
    overwrite: bool = False,
) -> None:
    """Writes the quantiles of new observations after the fit, in the hubverse's model-output format.

    Args:
        result: A study that has a fit as its table, or its store.
        path: A .csv, .tsv or .parquet file.
        of: The series to write. By default, all.
        quantiles: Their levels.
        columns: More task IDs, each with one text for all rows, such as {"location": "US"}. One takes the
            place of a column of the same name, and None or "" removes that column.
        select: The scenarios or crossed values to keep.
        overwrite: Whether an existing file is replaced.
    """
    dataset, columns = opened_sweep(result), dict(columns or {})
    for name in (name for name in columns if name in _OWN_COLUMNS or not name):
        raise InputError(f"'{name}' is not the name of a task ID.", "Give one such as location=US.")
    chosen = [(one, np.flatnonzero(one.is_ahead)) for one in _series(dataset, of) if one.is_ahead.any()]
    if not chosen:
        raise InputError("This study ends with the data, so it forecasts nothing.", "Raise t_end.")
    found = _quantiles(dataset, chosen, np.sort(read_levels(quantiles)).tolist(), select)
    last = np.concatenate([np.full(rows.size, one.fitted_until) for one, rows in chosen])
    horizons = np.concatenate([np.arange(1, rows.size + 1) for _, rows in chosen])
    whole_days = np.concatenate([np.full(rows.size, one.whole_days) for one, rows in chosen])
    more = {"last": last, "horizon": horizons, "whole_days": whole_days}
    found = found.assign_coords({name: ("observation", values) for name, values in more.items()})
    is_known = np.isfinite(found.values).ravel()

    def column(name: str) -> np.ndarray:
        return found[name].broadcast_like(found).transpose(*found.dims).values.ravel()[is_known]

    table: dict[str, Any] = dict(_when(dataset, "reference", column("last"), column("whole_days")))
    table |= {"target": column("series"), "horizon": column("horizon")}
    table |= _when(dataset, "target_end", column("time"), column("whole_days"))
    for dim in map(str, found.dims[:-2]):
        table["scenario_id" if dim == scenario_name(dataset) else typed_name(dataset, dim)] = column(dim)
    table |= {name: [str(text)] * int(is_known.sum()) if text else None for name, text in columns.items()}
    table = {name: values for name, values in table.items() if values is not None}
    _check_rows_differ(table, len(found["quantile"]))
    own = (["quantile"] * int(is_known.sum()), column("quantile"), found.values.ravel()[is_known])
    write_columns(table | dict(zip(_OWN_COLUMNS, own, strict=True)), path, overwrite=overwrite)


def _series(dataset: xr.Dataset, of: Names) -> list[ForecastSeries]:
    series = forecast_series(dataset, [of] if isinstance(of, str) else list(of or ()))
    for one in (one for one in series if not one.has_noise):
        cause = f"No new observations of '{one.name}' can be drawn: the fit read its noise from each row."
        raise InputError(cause, "Name other series, or fit it with an expression for each argument.")
    return series


def _quantiles(
    dataset: xr.Dataset,
    chosen: Sequence[tuple[ForecastSeries, np.ndarray]],
    levels: Sequence[float],
    select: Select,
) -> xr.DataArray:
    """The quantiles at some rows of some series, over the cells, `observation` and `quantile`."""
    dim, points = (
        array_name(dataset, FORECAST_POINT),
        [one.points[row] for one, rows in chosen for row in rows],
    )
    summary = summarise(dataset.isel({dim: points}), FORECAST, quantiles=levels, select=select)
    if (draws := int(summary["draws"].max())) < _FEWEST_DRAWS:
        cause = f"This forecast has {draws} usable draw{'s' * (draws != 1)}, too few for quantiles."
        raise InputError(cause, "Take the table from a fit that drew from the posterior, without --best.")
    names = np.array([one.name for one, rows in chosen for _ in rows], object)
    times = np.concatenate([one.times[rows] for one, rows in chosen])
    found = summary["quantiles"].drop_vars([dim, "output"]).rename({dim: "observation"})
    found = found.assign_coords(series=("observation", names), time=("observation", times))
    return found.transpose(..., "observation", "quantile")


def _when(
    dataset: xr.Dataset, stem: str, times: np.ndarray, whole_days: np.ndarray
) -> Iterator[tuple[str, Any]]:
    """A column of dates, or of model times where the model has no calendar.

    Hubs date a week by its last day, which is the day before the moment at which it ends.
    """
    facts = metadata(dataset).facts
    if facts.start_date and (unit := unit_named(facts.time_unit or "none")):
        start = datetime.datetime.fromisoformat(facts.start_date)
        days = np.round(times * DAYS_IN[unit] - whole_days, 4).tolist()
        yield f"{stem}_date", [(start + datetime.timedelta(days=day)).date() for day in days]
    else:
        yield f"{stem}_time", times


def _check_rows_differ(tasks: Mapping[str, Any], levels: int) -> None:
    rows = list(zip(*tasks.values(), strict=True))
    if len(set(rows)) * levels < len(rows) or not tasks:
        cause = "With these columns, different forecasts would have the same task IDs."
        raise InputError(cause, "Choose one series, or select one scenario.", Place(key="columns"))
