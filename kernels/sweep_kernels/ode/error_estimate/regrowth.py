"""Spots states that were lost to underflow and could have grown back by the end of the run.

Such faded states follow their linearised equations. Their Jacobian, with its off-diagonal entries made
positive, bounds how fast they can grow, and the theory of M-matrices tests that bound without eigenvalues
(Berman and Plemmons, Nonnegative Matrices in the Mathematical Sciences). The Jacobian at the end of the run
stands for the whole run.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.numerics.linear import factorise
from sweep_kernels.simulation.problem import END, TINY, Problem
from sweep_kernels.simulation.state_space.base import Moment
from sweep_kernels.simulation.state_space.memory import MemorySpace
from sweep_kernels.symbolic.calculus import jacobian
from sweep_kernels.symbolic.expr import ONE, ZERO, symbol, table, where
from sweep_kernels.symbolic.functions import all_of, entry
from sweep_kernels.symbolic.graph import substitute

_SAFE_GROWTH = -math.log(TINY) - 70  # e-foldings that still leave such a state below 1e-30
_LAST, _COLUMN = table("(last states)"), symbol("(column)")
_RAISINGS = 600  # rounds of the search for a proof; a point that needs more is flagged


def may_regrow(problem: Problem, inputs: Mapping[str, Any], states: Floats) -> NDArray[np.bool_]:
    """For each column of final `states`, whether the faded ones grow fast enough to matter."""
    count = states.shape[1]
    if problem.in_memory:
        known = {_LAST.value: states.T.ravel(), _COLUMN.value: np.arange(count)}
        kernel = _by_search(problem)
    else:
        known = {state.value: row for state, row in zip(problem.states, states, strict=True)}
        kernel = _by_solving(problem)
    return np.equal(kernel({**inputs, **known}, count)["safe"][0], 0)


@functools.lru_cache(maxsize=16)
def _by_search(problem: Problem) -> Kernel:
    """A kernel that looks for a positive x with J x < g x, which proves growth slower than g.

    That is the Collatz-Wielandt bound. The search raises each entry of x that falls short, by ever smaller
    factors, and needs no matrix.
    """
    space = MemorySpace(Builder("Searches for proof that faded states cannot grow back."), problem)
    build = space.build
    states, x = build.scratch(space.size), build.scratch(space.size)
    for i in space.each(space.size):
        states[i] = entry(_LAST, _COLUMN * space.size + i)
        x[i] = abs(states[i]) < TINY
    unproven = build.variable("unproven", 1)
    with build.repeat_while(unproven.get, _RAISINGS) as turn:
        growth = space.slopes(problem.rates, Moment(END, states), Moment(ZERO, x))
        unproven.set(0)
        for i in space.each(space.size):
            is_short = (x[i] > 0) & ~(growth[i] < _SAFE_GROWTH / END * x[i])
            x[i] = x[i] * where(is_short, 1 + 8 / (turn + 4), 1)
            unproven.set(unproven.get() | is_short)
    build.output("safe", [~unproven.get()])
    return build.finish()


@functools.lru_cache(maxsize=16)
def _by_solving(problem: Problem) -> Kernel:
    """A kernel that reads the final states as inputs, and finds if the faded ones grow too slowly to matter.

    With their Jacobian J, and its off-diagonal entries made positive, growth is slower than g exactly
    when (g I - J) x = 1 has a positive solution.
    """
    build = Builder("Tests whether faded states could grow back.")
    moving = problem.moving
    rates = [rate for rate in problem.rates if rate is not ZERO]
    slopes = [substitute(row, {problem.time: END}) for row in jacobian(rates, moving)]
    faded = [abs(state) < TINY for state in moving]
    matrix = [
        [where(faded[i] & faded[j], -abs(a), 0) for j, a in enumerate(row)] for i, row in enumerate(slopes)
    ]
    for i, row in enumerate(slopes):
        matrix[i][i] = where(faded[i], _SAFE_GROWTH / END - row[i], 1)
    build.output("safe", [all_of(~(x <= 0) for x in factorise(build, matrix).solve([ONE] * len(moving)))])
    return build.finish()
