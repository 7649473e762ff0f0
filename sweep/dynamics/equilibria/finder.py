"""Finds equilibria exactly where it can, and by search at the points and for the models where it cannot."""

from __future__ import annotations

import functools

import numpy as np

from sweep.dynamics.equilibria.batch import SearchResult, Verdict, joined
from sweep.dynamics.equilibria.exact import exact_solver
from sweep.dynamics.equilibria.local import Neighbourhood
from sweep.dynamics.equilibria.search import NewtonSearch
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.regimes import Regime, equalities
from sweep_kernels import Values
from sweep_kernels.codegen import select


class Finder:
    """The equilibria of one regime. Call it with the values of some points and their number."""

    def __init__(self, plain: Equations, regime: Regime) -> None:
        self._equations = plain.replaced(equalities(regime))
        self.exact = exact_solver(self._equations, regime)
        self.near = Neighbourhood(self._equations)

    @functools.cached_property
    def _search(self) -> NewtonSearch:
        return NewtonSearch(self._equations, self.near)

    def __call__(self, values: Values, count: int) -> SearchResult:
        if self.exact is None:
            return self._search(values, count)
        found, certain = self.exact.solve(values, count)
        nonisolated, unfinished = np.zeros((2, count), dtype=bool)
        if len(close := np.flatnonzero(found.verdicts == Verdict.UNKNOWN)):
            found.verdicts[close] = self.near.modes(
                values, self.near.polished(values, found.take(close))
            ).verdicts
        if len(rest := np.flatnonzero(~certain)):
            more, _, nonisolated[rest], unfinished[rest] = self._search(select(values, rest), len(rest))
            kept = found.take(np.flatnonzero(certain[found.points]))
            found = joined([kept, more._replace(points=rest[more.points])], len(found.states))
        return SearchResult(found, certain, nonisolated, unfinished)
