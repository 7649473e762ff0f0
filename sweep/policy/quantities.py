"""What the search for the threshold of an output stores."""

from __future__ import annotations

import enum

from sweep.records.stage import Quantity


class ThresholdKind(enum.IntEnum):
    NOT_COMPUTED = 0
    CROSSING = 1
    JUMP = 2
    ALWAYS_BELOW = 3
    ALWAYS_ABOVE = 4
    IMPRECISE = 5
    UNDETERMINED = 6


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
