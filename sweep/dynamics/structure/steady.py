"""A model's rates with the time and the conserved totals taken out, for following its equilibria."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from sweep.dynamics.structure.conservation import Law, conservation_laws
from sweep.dynamics.structure.regimes import autonomous
from sweep.model.system import System
from sweep_kernels.symbolic.expr import Expr, total
from sweep_kernels.symbolic.graph import substitute


@dataclass(frozen=True)
class Steady:
    free: tuple[Expr, ...]
    rates: tuple[Expr, ...]  # of the free states
    states: tuple[Expr, ...]  # every state, in terms of the free ones
    laws: tuple[Law, ...]
    signed: frozenset[Expr]


def steady_system(system: System, *, varied: Collection[str] = ()) -> Steady:
    """In terms of the free states and the inputs."""
    equations = autonomous(system, varied)
    states, laws = equations.states, conservation_laws(equations)
    fixed = {
        states[law.dependent]: law.total
        - total(weight * states[i] for i, weight in enumerate(law.weights) if i != law.dependent)
        for law in laws
    }
    free = tuple(state for state in states if state not in fixed)
    rates = tuple(substitute(equations.rates_of(free), fixed))
    return Steady(free, rates, tuple(fixed.get(state, state) for state in states), laws, equations.signed)
