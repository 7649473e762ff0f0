"""Equilibria by Newton's method from many starts, on each face of the orthant that can hold one.

A face is a set of states that are positive while the rest are 0, such as a disease-free state or one strain
alone. Within a face Newton's method runs on logarithms, so it cannot leave and it resolves tiny states.

It serves any model, and proves nothing about what it does not find. One start is where the equations lead
from the initial state. As a check, the indices of the equilibria that resist invasion must add up to 1
(Hofbauer's index theorem for dissipative systems); where they do not, one was missed.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from sweep.dynamics.equilibria.batch import EquilibriumBatch, SearchResult, Verdict, distinct, joined
from sweep.dynamics.equilibria.local import Modes, Neighbourhood
from sweep.dynamics.structure.conservation import conservation_laws
from sweep.dynamics.structure.equations import Equations, divides_by_zero
from sweep_kernels import Flags, Floats, Indices, Values
from sweep_kernels.codegen import Formula, MatrixFormula, named, select
from sweep_kernels.numerics import SCALE, LogNewton, solutions
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    Identities,
    Rounding,
    Terms,
    all_of,
    any_of,
    dependants,
    expand,
    jacobian,
    product,
    symbols_in,
    total,
    walk,
    where,
)

_CLEAR_OF_NOISE = 1e6  # how many times a rate's rounding error the states must be able to move it
# The relaxation only has to come near enough for Newton's method, so its steps are few and coarse.
_MOST_STEPS = 120
_CHANGE = 0.3  # of the state that changes most in a step, relative to its size
_AT_REST = 1e-5  # the relative change at which it stops
_MOST_FACES = 64  # each costs a search; a model with more is reported as undetermined
_NUMBERS_AT_ONCE = 1 << 18  # working memory, against the overhead of each call
_SAME = 1e-9  # roots that agree to this relative distance are one
# Decades below the size of the population at which the infected states start.
_LADDER = (0.5, 3, 1.5, 6, -2, 0, 4.5, -4)


class NewtonSearch:
    """The search in one regime. Call it with the values of some points and their number."""

    def __init__(self, equations: Equations, neighbourhood: Neighbourhood) -> None:
        self._equations = equations
        self._near = neighbourhood
        size = total(map(abs, equations.start))
        self._scale = Formula(scale=[where(size > 0, size, 1)])
        self._relaxation = Relaxation(equations)
        sets, self._has_all_faces = supports(equations)
        self._faces = [Face(equations, support, frozenset()) for support in sets]
        # A signed state may be 0 at an equilibrium that lies on no invariant face.
        signed = equations.signed
        self._faces += [Face(equations, support, signed) for support in sets if signed and signed <= support]

    def __call__(self, values: Values, count: int) -> SearchResult:
        values = {**values, SCALE.value: self._scale(values, count)["scale"][0]}
        reached = self._relaxation(values, count)
        parts = [face.solve(values, count, reached) for face in self._faces]
        nonisolated = np.zeros(count, dtype=bool)
        for face, part in zip(self._faces, parts, strict=True):
            nonisolated[part.points] |= face.is_continuum
        found, states = joined(parts, len(self._equations.states)), self._equations.states
        known = select(values, found.points) | named(states, found.states)
        found = found.take(np.flatnonzero(self._noise(known, len(found.points))["is_noise"][0] == 0))
        found = self._near.with_noise(values, self._near.polished(values, found))
        found = distinct(found, np.array([state in self._equations.signed for state in states]))
        modes = self._near.modes(values, found)
        is_real = np.ones(len(found.points), dtype=bool)
        if len(neutral := np.flatnonzero(modes.doubtful.any(axis=1))):
            known = select(values, found.points[neutral]) | named(states, found.states[:, neutral])
            is_real[neutral] = self._resolution(known, len(neutral))["is_resolved"][0] != 0
            nonisolated |= _spread_out(found.take(neutral[is_real[neutral]]), count)
        found = found._replace(verdicts=modes.verdicts).take(np.flatnonzero(is_real))
        modes = Modes(modes.values[is_real], modes.doubtful[is_real])
        unfinished = self._lacks_one(values, count, found, modes) | (not self._has_all_faces)
        return SearchResult(found, np.zeros(count, dtype=bool), nonisolated, unfinished)

    @functools.cached_property
    def _noise(self) -> Formula:
        """Whether a root is made by rounding alone, as where 1 - exp(-b*I) cancels for a tiny I."""
        equations, rounding, tests = self._equations, Rounding(), []
        rows = jacobian(equations.rates, equations.states)
        for state, rate, row in zip(equations.states, equations.rates, rows, strict=True):
            response = total(abs(slope * x) for slope, x in zip(row, equations.states, strict=True))
            tests.append((abs(state) > 0) & (response < _CLEAR_OF_NOISE * rounding.error(rate)))
        return Formula(is_noise=[any_of(tests)])

    @functools.cached_property
    def _resolution(self) -> Formula:
        """Whether every term of the rates is above rounding. If not, a state can pass for a neutral root."""
        tests = []
        for rate in expand(self._equations.rates, self._equations.states):
            sizes = [abs(product(*term)) for term in rate.items()]
            floor = 1e-11 * total(sizes)
            tests += [(size <= 0) | (size > floor) for size in sizes]
        return Formula(is_resolved=[all_of(tests)])

    def _lacks_one(self, values: Values, count: int, found: EquilibriumBatch, modes: Modes) -> Flags:
        """The points where the indices of the equilibria that resist invasion do not add up to 1."""
        if self._equations.signed:
            return np.bincount(found.points, minlength=count) == 0
        counted = self._near.resists_invasion(values, found)
        is_odd = (modes.values.real > 0).sum(axis=1) % 2 == 1
        is_degenerate = found.per_point(found.verdicts == Verdict.CRITICAL, count) > 0
        return (
            found.per_point(counted & ~is_odd, count) - found.per_point(counted & is_odd, count) != 1
        ) & ~is_degenerate


def _spread_out(neutral: EquilibriumBatch, count: int) -> Flags:
    """The points with several neutral equilibria far apart, which are samples of a continuum."""
    low, high = (np.full((count, len(neutral.states)), end) for end in (np.inf, -np.inf))
    np.minimum.at(low, neutral.points, neutral.states.T)
    np.maximum.at(high, neutral.points, neutral.states.T)
    is_wide = (high - low).max(axis=1, initial=0) > 1e-3 * np.abs(high).max(axis=1, initial=0)
    return is_wide & (np.bincount(neutral.points, minlength=count) >= 4)


class Relaxation:
    """Linearly implicit Euler steps that lengthen as the states slow down (pseudo-transient continuation)."""

    def __init__(self, equations: Equations) -> None:
        self._states = states = equations.states
        self._is_signed = np.array([state in equations.signed for state in states])
        self._start = Formula(start=equations.start)
        self._linearised = MatrixFormula(
            rates=[[rate] for rate in equations.rates], slopes=equations.slopes(equations.rates, states)
        )

    def __call__(self, values: Values, count: int) -> Floats:
        """The states that are reached, over (state, point)."""
        states = self._start(values, count)["start"].T.copy()
        floors = np.abs(states).max(axis=1, keepdims=True) * np.where(self._is_signed, 1e-2, 1e-6) + 1e-300
        moving, steps = np.arange(count), np.full(count, np.inf)
        for number in range(_MOST_STEPS):
            now = states[moving]
            parts = self._linearised(select(values, moving) | named(self._states, now.T), len(moving))
            slopes, sizes = np.nan_to_num(parts["slopes"], posinf=0, neginf=0), np.abs(now) + floors[moving]
            if not number:
                steps = 0.1 / (np.abs(slopes).max(axis=(1, 2)) + 1e-300)
            matrices = np.eye(len(self._states)) / steps[:, None, None] - slopes
            moves = solutions(matrices, parts["rates"])[:, :, 0]
            change = (np.abs(moves) / sizes).max(axis=1)
            is_taken = change < 3 * _CHANGE
            moved = np.where(self._is_signed, now + moves, np.maximum(now + moves, now / 10))
            states[moving[is_taken]] = moved[is_taken]
            steps = steps * np.clip(_CHANGE / change, 0.1, 3)
            going = (change > _AT_REST) | (change > 0) & (number < 20)
            moving, steps = moving[going], steps[going]
            if not len(moving):
                break
        return states.T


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
