"""A problem joined by its variational equations, and the inputs that start it from any state.

The tangent v follows v' = J v, where J is the Jacobian along the solution. Its growth gives the largest
Lyapunov exponent (Benettin and others, 1980).
"""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.codegen.formula import unknowns
from sweep_kernels.simulation.problem import Jump, Problem
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol
from sweep_kernels.symbolic.graph import symbols_in
from sweep_kernels.symbolic.taylor_coefficients import cheapest_rates

DURATION = symbol("(duration)")
PERIOD = symbol("(period)")  # of the forcing, at whose end each crossing falls
CROSSINGS = symbol("(crossings)")  # to note. An autonomous run stops at the last, unless this is 0
CAPACITY = symbol("(capacity)")  # the rows for crossings
EXACT_EXTREMES = symbol("(exact extremes)")  # otherwise they are those of the states at the steps' ends
# Four more inputs have a row for each state or jump, and are made by `unknowns`: "start" and "size" for the
# states, "section" to pick the state whose maxima are crossings, and "first" for each jump's first time.


def further_quantities(problem: Problem) -> list[Expr]:
    """The observed expressions whose extremes are not those of a state, nor constant."""
    moving = (x for x in dict.fromkeys(problem.observed) if symbols_in([x]))
    return [x for x in moving if x not in problem.states]


def with_tangent(problem: Problem, *, is_held: bool = False) -> Problem:
    """The states and then a tangent vector, starting from the inputs "start", with jumps from "first" on.

    A tangent that `is_held` has no rate, and so costs next to nothing.
    """
    size = len(problem.states)
    tangent = [symbol(f"(tangent {i})") for i in range(size)]
    direction = dict(zip(problem.states, tangent, strict=True))

    def moved(roots: Sequence[Expr]) -> list[Expr]:
        return directional(without_overflow(roots), direction)

    def jump(original: Jump, first: Expr) -> Jump:
        targets, values = zip(*original.changes, strict=True)
        changes = zip(map(direction.__getitem__, targets), moved(values), strict=True)
        return Jump(first, (*original.changes, *changes), original.every, None, original.late)

    rates = cheapest_rates(problem.time, problem.states, problem.rates)
    return Problem(
        time=problem.time,
        states=(*problem.states, *tangent),
        rates=(
            *rates,
            *(ZERO if is_held else slope for slope in moved(rates)),
        ),
        initial=tuple(unknowns("start", 2 * size)),
        observed=tuple(further_quantities(problem)),
        signed=problem.signed | frozenset(range(size, 2 * size)),
        jumps=tuple(map(jump, problem.jumps, unknowns("first", len(problem.jumps)))),
    )
