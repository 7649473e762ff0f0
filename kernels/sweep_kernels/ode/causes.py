"""Why a point could not be vouched for."""

from __future__ import annotations

import enum
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF

# Under fixed steps, a drift of less than this for each step is put down to round-off. These two limits only
# choose the cause that is reported, never whether a point is flagged.
_ROUNDOFF_A_STEP = 50 * UNIT_ROUNDOFF
_WIDE_DRIFT = 1e-3  # under adaptive steps, a wider drift is put down to a sensitive model


class Cause(enum.IntEnum):
    """The codes of the variable `cause`. Stores hold them, so new ones are only appended."""

    NONE = 0
    LONG_STEP = 1  # a fixed step is too long
    STEP_LIMIT = 2
    NOT_FINITE = 3
    SLIDING = 4  # a state is held on a switching surface by the rates on both sides
    ROUNDOFF = 5
    SENSITIVE = 6  # small errors grow large
    UNDERFLOW = 7
    ENDLESS = 8  # a trigger fires without end
    GRAZING = 9  # too close to tell whether or when a condition turns


def causes(outputs: Mapping[str, Floats], fixed_steps: float | None, work_limit: int) -> NDArray[np.intp]:
    """The cause at each point of a kernel's outputs, given that the point is failed or inaccurate.

    `fixed_steps` is the number of steps in the run, or None under an adaptive method. The first test that
    holds gives the cause.
    """
    work, failed = outputs["work"][0], outputs["finite"][0] == 0
    optional = ("drift", "sliding", "endless", "grazing")
    drift, sliding, endless, grazing = (
        outputs[name][0] if name in outputs else 0 * work for name in optional
    )
    is_fixed = fixed_steps is not None
    tests = {
        Cause.ENDLESS: endless > 0,
        Cause.SLIDING: sliding > 0,
        Cause.STEP_LIMIT: work >= np.where(failed, work_limit, np.inf if is_fixed else work_limit / 2),
        Cause.NOT_FINITE: failed,
        Cause.GRAZING: grazing > 0,
        Cause.UNDERFLOW: np.isposinf(drift) & (not is_fixed),
        Cause.ROUNDOFF: drift <= (_ROUNDOFF_A_STEP * (fixed_steps or 0) if is_fixed else _WIDE_DRIFT),
    }
    return np.select(list(tests.values()), list(tests), Cause.LONG_STEP if is_fixed else Cause.SENSITIVE)
