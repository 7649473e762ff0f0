"""A model's rates with the time and the conserved totals taken out, for following its equilibria."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from sweep.dynamics.structure.conservation import Law, conservation_laws, running_totals
from sweep.dynamics.structure.regimes import autonomous
from sweep.errors import InputError
from sweep.model.system import System
from sweep_kernels.symbolic import NAN, Expr, substitute, total


@dataclass(frozen=True)
class Steady:
    """The equations whose zeros are a model's equilibria."""

    free: tuple[Expr, ...]
    rates: tuple[Expr, ...]  # of the free states
    states: tuple[Expr, ...]  # every state, in terms of the free ones; NaN for a running total
    laws: tuple[Law, ...]
    signed: frozenset[Expr]
    totals: tuple[Expr, ...]  # the running totals, which are left out
    are_proportions: bool


def steady_system(system: System, *, varied: Collection[str] = ()) -> Steady:
    """The steady equations, in terms of the free states and the inputs."""
    for name in system.indexed.from_R0:
        cause = f"'{name}' is solved for from R0, which has no formula that a branch could follow."
        raise InputError(cause, f"Vary {name} itself, or give it a value under [set].", system.place)
    whole = autonomous(system, varied)
    equations = whole.without(totals := running_totals(whole))
    states, laws = equations.states, conservation_laws(equations)
    fixed = {
        states[law.dependent]: law.total
        - total(weight * states[i] for i, weight in enumerate(law.weights) if i != law.dependent)
        for law in laws
    }
    free = tuple(state for state in states if state not in fixed)
    rates = tuple(substitute(equations.rates_of(free), fixed))
    every = tuple(NAN if state in totals else fixed.get(state, state) for state in whole.states)
    return Steady(free, rates, every, laws, equations.signed, totals, whole.are_proportions)
