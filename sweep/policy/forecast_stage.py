"""The stage that projects a fit's series: their means, and a new observation about each."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.data.observations import FAMILIES, ObservedSeries
from sweep.dynamics.integration.series_stages import (
    SeveralRuns,
    arguments_of,
    runs_of_arguments,
)
from sweep.policy.quantities import FORECAST, FORECAST_MEAN
from sweep.records.record import Setup
from sweep.records.stage import CAUSE, ERROR, STATUS, Points, Quantity, Results
from sweep.result.forecasts import FORECAST_POINT
from sweep_kernels import Floats

_LARGEST_MEAN = 1e15  # NumPy draws no count far beyond this


@dataclass(frozen=True)
class ForecastStage(SeveralRuns):
    """`draws` has the fitted names that only the observations use, with a value for each row of the table.

    The noise follows from a draw's number alone, so it is the same in any chunk.
    """

    series: Sequence[ObservedSeries]
    draws: Mapping[str, Floats]

    @property
    def quantities(self) -> Sequence[Quantity]:
        return [STATUS, ERROR, CAUSE, FORECAST, FORECAST_MEAN]

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        return {FORECAST_POINT: [f"{one.name}@{time:.15g}" for one in self.series for time in one.times]}

    @property
    def notes(self) -> Sequence[str]:
        return []  # the study's own run has given them

    def compute(self, points: Points) -> Results:
        observed, checks = self._observed(_with_draws(points, self.draws))
        generators = [np.random.default_rng(int(number)) for number in points.numbers]
        means, drawn = [], []
        for series in self.series:
            arguments = np.array(arguments_of(series, observed))
            arguments[:, :, series.rowless] = np.nan  # the incidence over a whole gap predicts no count
            means.append(arguments[0])
            drawn.append(_new_observations(series, arguments, generators))
        return checks | {FORECAST.name: np.hstack(drawn), FORECAST_MEAN.name: np.hstack(means)}


def forecast_stage(setup: Setup, pilot: Points) -> ForecastStage:
    """The stage for a setup that has a `projection`."""
    assert setup.projection is not None
    system, series, draws = setup.projection
    own = dataclasses.replace(
        setup, system=system, varied=(*setup.varied, *draws), data=series, data_scenarios={}, projection=None
    )
    parts = runs_of_arguments(own, _with_draws(pilot, draws))
    return ForecastStage(parts, "forecast_steps", series, draws)


def _with_draws(points: Points, draws: Mapping[str, Floats]) -> Points:
    numbers = np.asarray(points.numbers)
    return points.with_inputs({name: values[numbers % len(values)] for name, values in draws.items()})


def _new_observations(
    series: ObservedSeries, arguments: Floats, generators: Sequence[np.random.Generator]
) -> Floats:
    """One for each point and time, from `arguments` over (argument, point, time). NaN where there is none."""
    family, drawn = FAMILIES[series.distribution], np.full(arguments.shape[1:], math.nan)
    with np.errstate(invalid="ignore"):
        possible = family.valid(*arguments) & np.isfinite(arguments).all(axis=0)
    possible &= (arguments[0] < _LARGEST_MEAN) | (not family.counts)
    for point, random in enumerate(generators):
        drawn[point, possible[point]] = family.draw(random, *arguments[:, point, possible[point]])
    return drawn
