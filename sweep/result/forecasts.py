"""What the result of a study that continues a fit holds of the fit's series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from sweep.errors import InputError, suggest
from sweep.result.blocks import array_name
from sweep.result.conditions import labels_meant
from sweep_kernels import Floats

FORECAST, FORECAST_MEAN = "forecast", "forecast_mean"
FORECAST_POINT = "forecast_point"  # their dimension. Its labels are a series and a time, as in "cases@14"


@dataclass(frozen=True)
class ForecastSeries:
    """One series, at the times of its data and at those that follow."""

    name: str
    times: Floats
    values: Floats  # NaN where nothing was observed
    fitted_until: float  # the last time that the fit saw. Later values were held back
    has_noise: bool  # whether new observations could be drawn
    whole_days: bool  # whether each count is of whole days, and so is known by the last of them
    points: range  # along FORECAST_POINT

    @property
    def is_ahead(self) -> np.ndarray:
        """Which times follow the fit."""
        return self.times > self.fitted_until


def has_forecast(dataset: xr.Dataset) -> bool:
    return "forecast" in dataset.attrs and array_name(dataset, FORECAST) in dataset


def forecast_series(dataset: xr.Dataset, of: Sequence[str] = ()) -> list[ForecastSeries]:
    """The series that these names stand for, or all of them. Any other result is refused."""
    if not has_forecast(dataset):
        fix = "Run a study whose [design] file is the store of a fit, and which has a t_end."
        raise InputError("This result has no forecast.", fix)
    found, first = {}, 0
    for one in dataset.attrs["forecast"]:
        times, values = (np.array(one[key], np.float64) for key in ("times", "values"))
        points = range(first, first := first + len(times))
        found[one["name"]] = ForecastSeries(
            one["name"], times, values, one["fitted_until"], one["has_noise"], one["whole_days"], points
        )
    if dataset.sizes.get(array_name(dataset, FORECAST_POINT)) != first:
        raise InputError(f"Some of '{FORECAST_POINT}' has been cut away.", "Keep it, and choose with 'of'.")
    for name in (name for name in of if not labels_meant(name, list(found))):
        raise InputError(f"This forecast has no series '{name}'.", suggest(name, found))
    names = dict.fromkeys(label for name in of for label in labels_meant(name, list(found)))
    return [found[name] for name in names or found]
