"""The record `threshold` of a study whose [threshold] names an output, and the forecast of a fit."""

from __future__ import annotations

from collections.abc import Sequence

from sweep.errors import InputError
from sweep.policy.quantities import FORECAST, FORECAST_MEAN, THRESHOLD, THRESHOLD_ERROR, THRESHOLD_KIND
from sweep.records.record import Computation, Record, Setup, Wanted
from sweep.records.stage import Points, Stage


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.policy.threshold import threshold_stage

    return threshold_stage(setup, pilot)


def _build_forecast(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.policy.forecast_stage import forecast_stage

    return forecast_stage(setup, pilot)


def _refusal(setup: Setup) -> InputError | None:
    from sweep.policy.threshold import read_target

    try:
        read_target(setup)
    except InputError as error:
        return error
    return None


RECORDS = (
    Record(
        "threshold",
        [THRESHOLD, THRESHOLD_ERROR, THRESHOLD_KIND],
        Computation(_build, order=40),
        refusal=_refusal,
        wanted=lambda setup: Wanted.BY_DEFAULT,
        setting=("threshold",),
        replaces_when=lambda setup: bool({"of", "equals"} & set(setup.study.table("threshold"))),
    ),
    # A study has it whenever its table is a fit.
    Record(
        FORECAST.name,
        [FORECAST, FORECAST_MEAN],
        Computation(_build_forecast, order=22),
        setting=("data",),
        listed=False,
    ),
)
