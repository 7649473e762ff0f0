"""A study's model in the form that continuation needs, or the reason that it has none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sweep.bifurcation.field import Range
from sweep.dynamics.analysis.from_r0 import from_R0_stage
from sweep.dynamics.analysis.r0_function import is_large, most_states
from sweep.errors import InputError
from sweep.model.system import System
from sweep_kernels.symbolic.graph import evaluate

_SHARES = np.array([[0.13, 0.37, 0.52, 0.78, 0.94], [0.61, 0.09, 0.88, 0.27, 0.45]])


def prepared(system: System, extents: Sequence[Range]) -> System:
    """The system with a formula for any parameter that is given as `from_R0`."""
    if is_large(system):
        raise InputError(
            f"Continuation allows {most_states(system)} states and small arrays, and this model is larger.",
            'Use fewer strata, or find where R0 = 1 with record = ["threshold"].',
            system.place,
        )
    if not system.from_R0:
        return system
    ((name, target),) = system.from_R0.items()
    varied = {system.input_name(x.name): x.at(shares) for x, shares in zip(extents, _SHARES, strict=False)}
    inputs, count = {**system.inputs(), **varied}, _SHARES.shape[1]
    (solved,) = from_R0_stage(system, [x.name for x in extents]).compute(inputs, count).values()
    targets = np.broadcast_to(evaluate(system.expand([target]), inputs)[0], count)
    # Where only the target moves, the parameter is mostly a power of it.
    with np.errstate(all="ignore"):
        power = np.log(solved[-1] / solved[0]) / np.log(targets[-1] / targets[0]) if np.ptp(targets) else 0.0
        factors = solved / targets ** (power := round(float(power), 9))
    if not np.ptp(factors) <= 1e-10 * abs(factors[0]):
        raise InputError(
            f"{name} is solved for from R0, and over these ranges it follows no formula that can be continued.",
            f"Under [set], give {name} as a number, or as a formula that holds R0.",
            system.place,
        )
    return system.with_values({name: float(factors[0]) * target**power})
