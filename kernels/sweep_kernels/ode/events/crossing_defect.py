"""The error that a switching surface causes in a step of a large problem, from the step's defect.

The defect is how far the interpolant's slope lies from the rates. Its mean over the step is the local error.
It is largest beside a crossing, so it is sampled there.
"""

from __future__ import annotations

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.events.switching_surfaces import Crossing, Surfaces
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.state_space.base import StateSpace
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import differ, smaller

_BISECTIONS = 10
# Beside a jump the defect is at least half of it, and two half steps over it err by at most a sixth.
_ERROR_SHARE = 1 / 3
_MOST_CROSSINGS = 4  # that are located in one step; any others lie in pieces whose middles are sampled


def defect_crossing(space: StateSpace, problem: Problem, step: Interpolant) -> Crossing:
    """Whether a step meets a surface of the rates, even if it comes back, and a bound on its error."""
    build, surfaces = space.build, Surfaces(space, problem.surfaces(problem.rates), step)
    crossed = surfaces.any_differ(surfaces.first_sides, surfaces.last_sides)
    far, happens = build.variable("far", ONE), build.variable("happens", crossed)
    for k in space.each(surfaces.size):
        with build.when(surfaces.turns(k) & ~surfaces.is_crossed(k) & surfaces.may_return(k)):
            share = surfaces.turning_share(k)
            with build.only(differ(surfaces.first_sides[k], surfaces.sides(step.at(share))[k])):
                far.set(smaller(share, far.get()))
                happens.set(1)
    errors = build.scratch(space.size)

    def sample(share: Expr) -> None:
        rates, slopes = space.at(problem.rates, step.at(share)), step.scaled_slopes_at(share)
        for i in space.each(space.size):
            defect = _ERROR_SHARE * (step.length * rates[i] - slopes[i])
            errors[i] = where(abs(defect) <= abs(errors[i]), errors[i], defect)

    with build.when(happens.get()):
        for i in space.each(space.size):
            errors[i] = ZERO
        reached = build.variable("reached", ZERO)
        with build.repeat_while(lambda: reached.get() < 1, _MOST_CROSSINGS):
            inner = reached.get()
            outer = where(inner < far.get(), far.get(), 1)
            sides = surfaces.sides(step.at(inner))
            more = surfaces.any_differ(sides, surfaces.sides(step.at(outer)))
            shares = build.variables("beside", [0.5 * (inner + outer), outer])
            with build.when(more):
                shares.set(
                    surfaces.bracket(lambda at: surfaces.any_differ(sides, at), inner, outer, _BISECTIONS)
                )
            low, high = shares.get()
            with build.repeat(2, rolled=True) as side:
                sample(where(side < 1, low, high))
            reached.set(high)
    return Crossing(happens.get(), errors)
