"""Spots states that were lost to underflow and could have grown back by the end of the run."""

from __future__ import annotations

import math

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.numerics.linear import factorise
from sweep_kernels.ode.problem import END, TINY, Problem
from sweep_kernels.symbolic.calculus import jacobian
from sweep_kernels.symbolic.expr import ONE, ZERO, where
from sweep_kernels.symbolic.functions import all_of
from sweep_kernels.symbolic.graph import substitute

_SAFE_GROWTH = -math.log(TINY) - 70  # e-foldings that still leave such a state below 1e-30


def regrowth(problem: Problem) -> Kernel:
    """Reads the final states as inputs. Its output `safe` is 1 if the faded ones grow too slowly to matter.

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
