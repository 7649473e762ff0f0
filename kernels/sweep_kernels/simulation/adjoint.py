"""The adjoint of a problem, which fitting and optimal control share.

If y' = f(t, y), the costate of a state is the derivative of a final objective by that state's present value.
It follows -λ' = Jᵀ λ, where J is the Jacobian of f (Pontryagin and others, The Mathematical Theory of Optimal
Processes). A parameter is a state with no rate, so its costate at time 0 is the gradient by it.
"""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.arrays.pulling_back import pull_back
from sweep_kernels.arrays.system import axes_of
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import renamed
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr
from sweep_kernels.symbolic.indexing import size_of, tabulate


def adjoint_of(problem: Problem, parameters: Sequence[Expr] = ()) -> Problem:
    """The problem of the costates, of the states and then of the `parameters`, between events.

    It runs backwards: its rates are for each unit of time towards the start, and they read the states of
    `problem`. Its initial values are those at the end, with the last outcome as the objective, if any.
    """
    sources = (*problem.states, *parameters)
    costates = renamed(sources, "costate")
    objective = [one.value for one in problem.outcomes[-1:]]
    return Problem(
        time=problem.time,
        states=costates,
        rates=tuple(pull_back(problem.rates, costates[: len(problem.states)], sources)),
        initial=tuple(pull_back(objective, [ONE] * len(objective), sources)),
        signed=frozenset(range(size_of(sources))),
        in_memory=problem.in_memory,
        data=problem.data,
    )


def zeros_like(source: Expr) -> Expr:
    """The number or array of zeros that has the shape of `source`."""
    return tabulate(ZERO, *axes_of(source))
