"""The faces of the orthant that can hold an equilibrium, and Newton's method from many starts on one.

A face is a set of states that are positive while the rest are 0, such as a disease-free state or one strain
alone. Within a face Newton's method runs on logarithms, so it cannot leave and it resolves tiny states.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from sweep.dynamics.equilibria.batch import EquilibriumBatch, Verdict, distinct, joined
from sweep.dynamics.structure.conservation import conservation_laws
from sweep.dynamics.structure.equations import Equations, divides_by_zero
from sweep_kernels import Flags, Floats, Indices, Values
from sweep_kernels.codegen import select
from sweep_kernels.numerics import SCALE, LogNewton
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    Identities,
    Terms,
    dependants,
    expand,
    product,
    symbols_in,
    walk,
)

_MOST_FACES = 64  # each costs a search; a model with more is reported as undetermined
_NUMBERS_AT_ONCE = 1 << 18  # working memory, against the overhead of each call
_SAME = 1e-9  # roots that agree to this relative distance are one
# Decades below the size of the population at which the infected states start.
_LADDER = (0.5, 3, 1.5, 6, -2, 0, 4.5, -4)


def supports(equations: Equations) -> tuple[list[frozenset[Expr]], bool]:
    """The sets of states that can be nonzero while the rest stay 0, and whether those are all."""
    rates = expand(equations.rates, symbols_in(equations.rates))
    factors = list({factor for rate in rates for monomial in rate for factor, _ in monomial})
    positive, everything = equations.positive_nodes(factors), frozenset(equations.states)
    identities = Identities()

    @functools.cache
    def signs(support: frozenset[Expr]) -> dict[Expr, set[float]]:
        """The signs of the terms that remain in each rate, with 0 for a term that may have either."""
        values = equations.at_zero(factors, everything - support)
        whole = zip(equations.states, equations.at_zero(equations.rates, everything - support), strict=True)
        resting = {state for state, rate in whole if state not in support and identities.vanishes(rate)}
        dead = {factor for factor, value in zip(factors, values, strict=True) if value is ZERO}
        return {
            state: {
                np.sign(coefficient.value) * all(factor in positive for factor, _ in monomial)
                for monomial, coefficient in rate.items()
                if state not in resting
                and not any(factor in dead and power > 0 for factor, power in monomial)
            }
            for state, rate in zip(equations.states, rates, strict=True)
        }

    def closure(support: frozenset[Expr]) -> frozenset[Expr]:
        while fed := {state for state, terms in signs(support).items() if terms} - support:
            support |= fed
        return support

    def can_balance(support: frozenset[Expr]) -> bool:
        return not any(terms in ({1}, {-1}) for terms in signs(support).values())

    found = [closure(frozenset())]
    for support in found:
        for state in equations.states:
            larger = closure(support | {state})
            if larger not in found and can_balance(larger) and len(found) <= _MOST_FACES:
                found.append(larger)
    chosen = dict.fromkeys([*found, closure(frozenset(equations.uninfected)), everything])
    defined = (s for s in chosen if not divides_by_zero(equations.rates, dict.fromkeys(everything - s, ZERO)))
    return list(filter(can_balance, defined)), len(found) <= _MOST_FACES


class Face:
    """The equilibria at which only the states in `support` are not 0. The `free` ones may change sign."""

    def __init__(self, equations: Equations, support: frozenset[Expr], free: frozenset[Expr]) -> None:
        self._size = len(equations.states)
        self._rows = [i for i, state in enumerate(equations.states) if state in support]
        states = tuple(equations.states[i] for i in self._rows)
        rates = tuple(equations.at_zero(equations.rates_of(states), set(equations.states) - support))
        laws, terms = conservation_laws(equations), expand(rates, states, _chances(rates, states))
        sums = [[law.total, *(-law.weights[i] * equations.states[i] for i in self._rows)] for law in laws]
        self._newton = LogNewton(
            [*([product(*t) for t in rate.items()] for rate in terms), *sums], states, free
        )
        binding = sum(any(law.weights[i] is not ZERO for i in self._rows) for law in laws)
        alone = dataclasses.replace(equations, states=states, rates=rates, start=states)
        self.is_continuum = len(conservation_laws(alone)) > binding
        is_infected, is_signed, self._is_free = (
            np.array([state in group for state in states], dtype=bool)
            for group in (equations.infected, equations.signed, free)
        )
        self._starts = _starts(is_infected, is_signed, _start_count(terms))

    def solve(self, values: Values, count: int, reached: Floats) -> EquilibriumBatch:
        """The equilibria found from the fixed starts, and from the states `reached` by integration."""
        tries = self._starts.shape[1]
        batch = max(1, _NUMBERS_AT_ONCE // (tries * max(len(self._rows), len(self._rows) ** 2 // 16, 1)))
        parts = []
        for first in range(0, count, batch):
            points = np.arange(first, min(first + batch, count)).repeat(tries)
            starts = np.tile(self._starts, len(points) // tries) * values[SCALE.value][points]
            ends = reached[self._rows, first : first + batch] * 1.001  # off a root, which may be singular
            usable = np.flatnonzero(((ends != 0) | self._is_free[:, None]).all(axis=0))
            points, starts = np.append(points, first + usable), np.hstack([starts, ends[:, usable]])
            found = self._with_saddles(values, distinct(self._from(values, points, starts), self._is_free))
            states = np.zeros((self._size, len(found.points)))
            states[self._rows] = found.states
            parts.append(found._replace(states=states))
        return joined(parts, self._size)

    def _with_saddles(self, values: Values, found: EquilibriumBatch) -> EquilibriumBatch:
        """The equilibria, with those found between them: a saddle's basin may be narrow."""
        found = found.take(np.lexsort((*found.states, found.points)))
        pairs = np.flatnonzero(found.points[1:] == found.points[:-1])
        if not len(pairs) or self.is_continuum:
            return found
        a, b = found.states[:, pairs], found.states[:, pairs + 1]
        middles = np.where(a * b > 0, np.sign(a) * np.sqrt(a * b), (a + b) / 2)
        more = self._from(values, found.points[pairs], middles)
        return distinct(joined([found, more], len(self._rows)), self._is_free)

    def _from(self, values: Values, points: Indices, starts: Floats) -> EquilibriumBatch:
        states, last_steps = self._newton.solve(select(values, points), starts)
        is_zero = self._is_free[:, None] & (np.abs(states) < 1e-14 * values[SCALE.value][points])
        verdicts = np.full(len(points), Verdict.UNKNOWN, dtype=np.int8)
        tried = EquilibriumBatch(points, np.where(is_zero, 0, states), 4 * last_steps + _SAME, verdicts)
        return tried.take(np.flatnonzero(np.isfinite(last_steps)))


def _chances(rates: Sequence[Expr], states: Sequence[Expr]) -> set[Expr]:
    """Differences such as 1 - exp(-b*I), whose two halves would swamp the other gains and losses."""
    varying = dependants(rates, states)
    differences = (node for node in walk(rates) if node.op == "sub" and node in varying)
    return {
        node
        for node in differences
        if any(arg.op in ("exp", "pow") for arg in node.args) and ONE in node.args
    }


def _start_count(terms: list[Terms]) -> int:
    powers = [list(monomial) for rate in terms for monomial in rate]
    if all(len(items) <= 1 and all(x.op == "symbol" and n == 1 for x, n in items) for items in powers):
        return 2  # linear
    return 6 if len(terms) > 14 else 20


def _starts(is_infected: Flags, is_signed: Flags, count: int) -> Floats:
    """Multiples of the population's size: a ladder of prevalence, and then an even scatter of all states."""
    size = len(is_infected)
    total = count * 2 ** min(is_signed.sum(), 2)
    primes = [n for n in range(2, 20 + 16 * size) if all(n % k for k in range(2, int(n**0.5) + 1))]
    scatter = np.outer(np.sqrt(primes[: 2 * size]), np.arange(1, total + 1)) % 1
    decades = 6 * scatter[:size] - 3.5
    rungs = min(count, len(_LADDER))
    decades[:, :rungs] = -0.3 - np.outer(is_infected if is_infected.any() else np.ones(size), _LADDER[:rungs])
    is_negative = is_signed[:, None] & (scatter[size:] < 0.5) & (np.arange(total) >= count)
    return np.where(is_negative, -1, 1) * 10**decades
