"""What the search for the threshold of an output stores."""

from __future__ import annotations

from sweep.dynamics.analysis.threshold_search import ThresholdKind
from sweep.records.stage import Quantity

THRESHOLD = Quantity("threshold", "lowest value at which the output reaches its target", summary="range")
THRESHOLD_ERROR = Quantity("threshold_error", "estimated absolute error of the threshold")
THRESHOLD_KIND = Quantity.coded(
    "threshold_kind",
    "how the output meets its target",
    ThresholdKind,
    summary="counts",
    doubtful=("imprecise", "undetermined"),
    advice={
        "jump": "The output jumps past its target there, and does not equal it.",
        "imprecise": "The output changes so little there that its error moves the threshold by more than "
        "ten tolerances. See threshold_error, or lower the tolerance.",
        "undetermined": "Runs failed, went negative or had no value before the output reached its target. "
        "Give [threshold] a 'from' and a 'to' between which the model holds.",
    },
)

FORECAST = Quantity("forecast", "a new observation", ("forecast_point",), checked=True, label="{}")
FORECAST_MEAN = Quantity(
    "forecast_mean", "mean of an observation", ("forecast_point",), checked=True, label="mean of {}"
)
