"""Conserved totals and running totals, and the equations of an equilibrium once they are accounted for.

A conservation law is a left null vector of the matrix that holds each term's coefficient in each rate, as in
the stoichiometric analysis of reaction networks. Each law makes one equation redundant and adds an eigenvalue
of 0, so equilibria are sought and judged with the totals held fixed.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from sweep.dynamics.structure.equations import Equations
from sweep_kernels.symbolic import ZERO, Expr, Identities, dot, expand, total


@dataclass(frozen=True)
class Law:
    """The sum of the states with these weights keeps its initial value."""

    weights: tuple[Expr, ...]
    total: Expr
    dependent: int  # a state with weight 1 here and 0 in the other laws, whose own equation is redundant

    def solved(self, states: Sequence[Expr]) -> tuple[Expr, Expr]:
        """The dependent state, and its value as the total less the others."""
        others = (self.weights[i] * state for i, state in enumerate(states) if i != self.dependent)
        return states[self.dependent], self.total - total(others)


@functools.lru_cache(maxsize=256)
def conservation_laws(equations: Equations) -> tuple[Law, ...]:
    """A basis of the weighted sums of states that never change."""
    states = equations.states
    terms = expand(equations.rates, states)
    monomials = dict.fromkeys(monomial for rate in terms for monomial in rate)
    rows = dict.fromkeys(tuple(rate.get(monomial, ZERO) for rate in terms) for monomial in monomials)
    # The first uninfected state becomes the dependent one: its equation, with the births, is the longest.
    order = sorted(range(len(states)), key=lambda i: (states[i] not in equations.infected, -i))
    vectors = sorted(Identities().null_vectors(rows, order).items(), key=lambda item: item[0])
    return tuple(Law(tuple(weights), dot(weights, equations.start), free) for free, weights in vectors)


def balances(equations: Equations, laws: Sequence[Law]) -> list[Expr]:
    """What vanishes at an equilibrium: the rates, with each law in place of a redundant one."""
    residuals = list(equations.rates)
    for law in laws:
        residuals[law.dependent] = law.total - dot(law.weights, equations.states)
    return residuals


def scaled_balances(scaled: Equations, plain: Equations) -> list[Expr]:
    """The balances that elasticities differentiate.

    A law that needs two equal parameters, such as birth and death rates, is kept while either one changes.
    """
    laws = conservation_laws(plain)
    if laws and len(conservation_laws(scaled)) == len(laws):
        laws = conservation_laws(scaled)
    return balances(scaled, [Law(law.weights, dot(law.weights, scaled.start), law.dependent) for law in laws])


@functools.lru_cache(maxsize=64)
def reduced_jacobian(equations: Equations) -> list[list[Expr]]:
    """The Jacobian with the conserved totals held fixed, in terms of all the states."""
    laws, identities = conservation_laws(equations), Identities()
    free = sorted(set(range(len(equations.states))) - {law.dependent for law in laws})
    rows = equations.slopes([equations.rates[i] for i in free], equations.states)
    return [
        [identities.tidy(row[j] - total(row[law.dependent] * law.weights[j] for law in laws)) for j in free]
        for row in rows
    ]


@functools.lru_cache(maxsize=256)
def running_totals(equations: Equations) -> tuple[Expr, ...]:
    """The uninfected states that no other rate depends on, unless a conserved total fixes them."""
    core = equations
    while unread := [state for state in core.tallies if state not in core.infected]:
        core = core.without(unread)
    if core is equations or not core.states:
        return ()
    counts = [state for state in equations.states if state not in core.states]
    laws = len(conservation_laws(core))

    def is_fixed(state: Expr) -> bool:
        alone = equations.without([other for other in counts if other is not state])
        return len(conservation_laws(alone)) > laws

    fixed = [state for state in counts if state in equations.tallies and is_fixed(state)]
    return tuple(state for state in counts if state not in fixed)
