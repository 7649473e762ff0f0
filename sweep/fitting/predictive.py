"""What the fitted model predicts for each observation, and whether the data agree with that."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import special

from sweep.data.observations import FAMILIES, ObservedSeries
from sweep.dynamics.integration.series_stages import arguments_of
from sweep.result import fits
from sweep_kernels import Floats
from sweep_kernels.symbolic import walk

_UNLIKELY = 1e-3  # the chance of as many observations outside their intervals, if the model were right
_MOST_NAMES = 5
_FEWEST_IN_A_ROW = 6  # observations, from which a series can be told to be a running total


def predictions(
    series: ObservedSeries, observed: Mapping[str, Floats], random: np.random.Generator
) -> xr.Dataset:
    """A series with the quantiles of its mean and of new observations.

    `observed` has the trajectories of `with_arguments_observed`, with the shape (draws, times).
    """
    family, arguments = FAMILIES[series.distribution], arguments_of(series, observed)
    shape = arguments[0].shape
    # At a time with no observation nothing has kept the arguments possible.
    possible = family.valid(*arguments) & np.isfinite(arguments).all(axis=0)
    drawn = np.full(shape, np.nan)
    drawn[possible] = family.draw(random, *(values[possible] for values in arguments))
    bands = [
        np.quantile(each, fits.PREDICTIVE_QUANTILES, axis=0, method="nearest").T
        for each in (arguments[0], drawn)
    ]
    # The incidence over a whole gap predicts no count, and a mean of unknown trials predicts nothing.
    is_unknown = np.isin(np.arange(shape[1]), series.rowless)
    for column in set(series.columns) & set(walk([series.arguments["mean"]])):
        is_unknown |= np.isnan(series.columns[column])
    bands = [np.where(is_unknown[:, None], np.nan, each) for each in bands]
    middle = bands[0][:, len(fits.PREDICTIVE_QUANTILES) // 2]
    spread = drawn.std(axis=0)
    # A count that is all but sure to be 0 may have no spread among the draws.
    spread = (
        np.maximum(spread, 1 / math.sqrt(len(drawn))) if family.counts else np.where(spread, spread, np.nan)
    )
    residuals = (np.array(series.values) - middle) / spread
    rows, table = ("observation",), ("observation", "quantile")
    return xr.Dataset(
        {
            fits.DATA_SERIES: (rows, np.full(shape[1], series.name, object), {"long_name": "series"}),
            fits.DATA_TIME: (rows, np.array(series.times), {"long_name": "time of the observation"}),
            fits.DATA_VALUE: (rows, np.array(series.values), {"long_name": "observed value"}),
            fits.DATA_MEAN: (table, bands[0], {"long_name": "fitted mean"}),
            fits.DATA_PREDICTED: (table, bands[1], {"long_name": "predicted observation"}),
            fits.DATA_RESIDUAL: (rows, residuals, {"long_name": "residual, in deviations of a prediction"}),
        },
        {"quantile": np.array(fits.PREDICTIVE_QUANTILES)},
    )


def misfits(predicted: Sequence[xr.Dataset]) -> list[str]:
    """A sentence on the series that stray from their predictive intervals too often for chance, if any do."""
    coverage = fits.PREDICTIVE_QUANTILES[-1] - fits.PREDICTIVE_QUANTILES[0]
    counts = {}
    for one in predicted:
        values, bands = one[fits.DATA_VALUE].values, one[fits.DATA_PREDICTED].values
        outside = int(np.sum((values < bands[:, 0]) | (values > bands[:, -1])))
        counts[str(one[fits.DATA_SERIES].values[0])] = (outside, int(np.sum(~np.isnan(values))))

    def is_unlikely(outside: int, total: int, tests: int) -> bool:
        return bool(outside and special.bdtrc(outside - 1, total, 1 - coverage) < _UNLIKELY / tests)

    poor = {name: count for name, count in counts.items() if is_unlikely(*count, len(counts))}
    overall = (sum(outside for outside, _ in counts.values()), sum(total for _, total in counts.values()))
    if not poor and is_unlikely(*overall, 1):
        poor = {"all series": overall}
    listed = [f"{outside} of {total} in {name}" for name, (outside, total) in poor.items()]
    sentence = (
        f"The model does not explain the data. Observations outside their {coverage:.0%} predictive "
        f"interval: {_some(listed)}. The parameters' intervals are then too narrow. Draw the fit, and "
        "change the model or allow more noise, as negative_binomial does."
    )
    return [sentence] if poor else []


def on_dependence(predicted: Sequence[xr.Dataset], totals: Collection[str]) -> list[str]:
    """Sentences on series whose errors are not independent. `totals` names those whose mean is a total."""
    running, following = [], []
    for one in predicted:
        name, seen = str(one[fits.DATA_SERIES].values[0]), np.isfinite(one[fits.DATA_RESIDUAL].values)
        values, residuals = one[fits.DATA_VALUE].values[seen], one[fits.DATA_RESIDUAL].values[seen]
        if len(values) < _FEWEST_IN_A_ROW or not (squares := residuals @ residuals):
            continue
        score = residuals[1:] @ residuals[:-1] / squares * math.sqrt(len(values))
        follows = special.ndtr(-score) < _UNLIKELY / len(predicted)
        if (np.diff(values) >= 0).all() and (follows or re.split(r"[\[#]", name)[0] in totals):
            running.append(name)
        elif follows:
            following.append(name)
    sentences = [
        f"The values of {_some(running)} never fall. If they are running totals, each error is carried into "
        "all later ones, and the intervals are far too narrow. Then give cumulative = true, with an "
        "incidence(...) as the mean.",
        f"The residuals of {_some(following)} follow one another, where the fit takes them as independent, "
        "so the intervals are too narrow. Draw them with --kind residuals.",
    ]
    return [sentence for sentence, names in zip(sentences, (running, following), strict=True) if names]


def _some(names: Sequence[str]) -> str:
    return ", ".join([*names[:_MOST_NAMES], *["..."] * (len(names) > _MOST_NAMES)])
