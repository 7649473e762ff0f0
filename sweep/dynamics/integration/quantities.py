"""The variables that an integration can record."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from sweep.records.stage import Quantity

FINAL = Quantity(
    "final",
    "value at the end of the run",
    ("state",),
    checked=True,
    label="final {}",
    unit_of="label",
    summary="values",
)
PEAK = Quantity(
    "peak",
    "maximum over the run",
    ("state",),
    checked=True,
    label="peak {}",
    unit_of="label",
    summary="values",
)
PEAK_TIME = Quantity(
    "peak_time",
    "time of the maximum; NaN on a plateau",
    ("state",),
    checked=True,
    label="time of the peak of {}",
    unit_of="time",
    summary="values",
)
TRAJECTORY = Quantity(
    "trajectory", "value at each recorded time", ("time", "state"), checked=True, label="{}", unit_of="label"
)
OUTCOME = Quantity("outcome", "outcome of the run", ("measure",), checked=True, label="{}", summary="values")
LOG_LIKELIHOOD = Quantity(
    "log_likelihood", "log-likelihood of the data", checked=True, label="log-likelihood", summary="range"
)
DATA_POINT = "data_point"
POINTWISE = (
    Quantity(
        "pointwise_log_likelihood",
        "log-likelihood of each observation",
        (DATA_POINT,),
        checked=True,
        label="log-likelihood of {}",
    ),
    Quantity("pointwise_mean", "mean of each observation", (DATA_POINT,), checked=True, label="mean of {}"),
)

# By the name of their record.
QUANTITIES = {
    "final": [FINAL],
    "peak": [PEAK, PEAK_TIME],
    "trajectory": [TRAJECTORY],
    "outcome": [OUTCOME],
    "log_likelihood": [LOG_LIKELIHOOD],
}


OF_STATES = frozenset({"final", "peak", "trajectory"})


def quantities_and_coords(
    records: Collection[str], **labels: Iterable[Any]
) -> tuple[list[Quantity], dict[str, list[Any]]]:
    """What these records store, and the `labels` of the dimensions that those quantities have."""
    quantities = [one for record, own in QUANTITIES.items() if record in records for one in own]
    return quantities, {
        dim: list(x) for dim, x in labels.items() if any(dim in one.dims for one in quantities)
    }
