"""The variables of an optimal control."""

from __future__ import annotations

import enum

from sweep.records.stage import Quantity


class Optimum(enum.IntEnum):
    """The codes of the variable `optimum`. Stores hold them, so new ones are only appended."""

    NONE = 0
    SINGLE = 1
    SEVERAL = 2
    UNCONVERGED = 3


OBJECTIVE = Quantity(
    "objective", "least value of the objective", checked=True, label="objective", summary="range"
)
OPTIMUM = Quantity.coded(
    "optimum",
    "what the starts of the search for the controls reached",
    Optimum,
    summary="counts",
    advice={
        "several": "Their starts reached different optima. The best is stored, but a better one may exist.",
    },
)
CONTROL = Quantity("control", "optimal control at each recorded time", ("time", "input"), label="{}")
ADJOINT = Quantity(
    "adjoint", "derivative of the objective by each state", ("time", "state"), label="adjoint of {}"
)
CONTROL_ERROR = Quantity(
    "control_error",
    "estimated error of the worst control or adjoint, as a fraction of its range",
    summary="range",
)
QUANTITIES = (OBJECTIVE, OPTIMUM, CONTROL, ADJOINT, CONTROL_ERROR)
