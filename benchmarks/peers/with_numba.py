"""RK4 in plain Numba, one point at a time, on unrolled scalars and `fastmath` on."""

from __future__ import annotations

import functools
import math
from typing import Any

import numba
import numpy as np

from benchmarks.cases import Case
from benchmarks.curves import Run

_LOOPS = """
def solve(initial, constants, t_end, steps):
    finals = np.empty((len(constants), len(initial)))
    h = t_end / steps
    for point in range(len(constants)):
        {start}
        for step in range(steps):
            {step}
        {finish}
    return finals
"""
# For each stage: its time, the next stage's states, and the weighted sum of the slopes so far.
_STAGES = (
    ("0", "y{i} + h / 2 * {k}", "{k}"),
    ("0.5", "y{i} + h / 2 * {k}", "sum{i} + 2 * {k}"),
    ("0.5", "y{i} + h * {k}", "sum{i} + 2 * {k}"),
    ("1", "0.0", "sum{i} + {k}"),
)


@functools.cache
def _compiled(case: Case) -> Any:
    states = range(len(case.initial))
    lines, rates = case.equations.lines(lambda letter, index: letter.replace("y", "stage") + index)
    step = [f"stage{i} = y{i}" for i in states]
    for node, stage, summed in _STAGES:
        step += [f"t = (step + {node}) * h", *lines]
        step += [f"sum{i} = {summed.format(i=i, k=k)}" for i, k in enumerate(rates)]
        step += [f"stage{i} = {stage.format(i=i, k=k)}" for i, k in enumerate(rates)]
    start = [f"c{i} = constants[point, {i}]" for i in range(len(case.equations.constants))]
    source = _LOOPS.format(
        start="; ".join(start + [f"y{i} = initial[{i}]" for i in states]),
        step="; ".join(step + [f"y{i} += h / 6 * sum{i}" for i in states]),
        finish="; ".join(f"finals[point, {i}] = y{i}" for i in states),
    )
    scope = {"np": np, "library": math}
    exec(source, scope)
    return numba.njit(scope["solve"], fastmath=True, error_model="numpy")


def prepare(case: Case, steps: int) -> Run:
    solve, constants = _compiled(case), np.ascontiguousarray(case.equations.constants.T)
    return lambda count: solve(case.initial, constants[:count], case.t_end, steps)
