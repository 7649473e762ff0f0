"""Whether the whole population dies out."""

from __future__ import annotations

import functools

import numpy as np

from sweep.dynamics.equilibria.batch import SearchResult, Verdict
from sweep.dynamics.equilibria.finder import Finder
from sweep.dynamics.structure.equations import Equations, divides_by_zero
from sweep.dynamics.structure.proportions import growth_per_head, in_proportions, near_extinction
from sweep.dynamics.structure.regimes import Regime, equalities
from sweep_kernels import Flags, Values
from sweep_kernels.codegen import Formula, named, select
from sweep_kernels.symbolic import ZERO, Identities


class Extinction:
    """The state with nobody left.

    Under incidence such as S*I/N the rates are 0/0 there, so it has no Jacobian. It attracts if the
    proportions of a small population settle at values for which the population shrinks.
    """

    def __init__(self, plain: Equations, regime: Regime) -> None:
        self._equations = plain.replaced(equalities(regime))
        self._regime = regime

    @functools.cached_property
    def _is_possible(self) -> bool:
        """Whether an empty population stays empty. With a constant inflow of births it does not."""
        equations = self._equations
        rates = equations.at_zero(equations.rates, equations.states)
        return self._small_population is not None or all(map(Identities().vanishes, rates))

    @functools.cached_property
    def _origin_is_empty(self) -> bool:
        """Whether all states at 0 means nobody. Under beta*I*(N - I), it means all are susceptible."""
        equations = self._equations
        new = equations.at_zero(equations.new_infections, equations.uninfected)
        return bool(new) and not equations.signed and all(map(Identities().vanishes, new))

    @functools.cached_property
    def _small_population(self) -> tuple[Finder, Formula] | None:
        equations = self._equations
        if equations.signed or equations.are_proportions:
            return None
        if not divides_by_zero(equations.rates, dict.fromkeys(equations.states, ZERO)):
            return None
        if (small := near_extinction(equations)) is None:
            return None
        growth = Formula(growth=[growth_per_head(small, small.states)])
        return Finder(in_proportions(small, small.states), self._regime), growth

    def __call__(self, values: Values, result: SearchResult) -> Flags:
        """For each point, whether extinction attracts and no equilibrium with a population does."""
        found, count = result.equilibria, len(result.complete)
        extinct = np.zeros(count, dtype=bool)
        if not self._is_possible:
            return extinct
        is_stable = found.verdicts == Verdict.STABLE
        stable = found.per_point(is_stable, count)
        if self._origin_is_empty:
            extinct[found.points[is_stable & ~found.states.any(axis=0)]] = True
            extinct &= stable == 1
        if len(points := np.flatnonzero(stable == 0)) and self._small_population:
            finder, growth = self._small_population
            values = select(values, points)
            shares = finder(values, len(points)).equilibria
            known = select(values, shares.points) | named(self._equations.states, shares.states)
            shrinks = growth(known, len(shares.points))["growth"][0] < 0
            extinct[points[shares.points[shrinks & (shares.verdicts == Verdict.STABLE)]]] = True
        return extinct
