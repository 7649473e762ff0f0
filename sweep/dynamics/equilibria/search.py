"""Equilibria by Newton's method from many starts, on each face of the orthant that can hold one.

It serves any model, and proves nothing about what it does not find.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from sweep.dynamics.conservation import conservation_laws
from sweep.dynamics.equations import Equations, divides_by_zero
from sweep.dynamics.equilibria.found import Equilibria, Findings, Verdict, joined
from sweep.dynamics.equilibria.local import Modes, Neighbourhood
from sweep_kernels.balancing import SCALE, Balancer
from sweep_kernels.expr import ZERO, Expr, total, where
from sweep_kernels.formula import Flags, Formula, Values, named, select
from sweep_kernels.functions import all_of
from sweep_kernels.kernel import Floats
from sweep_kernels.terms import Terms, expand, product

_MOST_FACES = 64
_NUMBERS_AT_ONCE = 1 << 19
_SAME = 1e-9  # relative
# Decades below the size of the population at which the infected states start.
_LADDER = (0.5, 3, 1.5, 6, 0, 1, 2, 4.5)


class Search:
    def __init__(self, equations: Equations, neighbourhood: Neighbourhood) -> None:
        self._equations = equations
        self._near = neighbourhood
        size = total(map(abs, equations.start))
        self._scale = Formula(scale=[where(size > 0, size, 1)])
        self._resolution = _resolution(equations)
        supports, self._has_all_faces = _supports(equations)
        self._faces = [_Face(equations, support) for support in supports]

    def __call__(self, values: Values, count: int) -> Findings:
        values = {**values, SCALE.value: self._scale(values, count)["scale"][0]}
        parts = [face.solve(values, count) for face in self._faces]
        nonisolated = np.zeros(count, dtype=bool)
        for face, part in zip(self._faces, parts, strict=True):
            nonisolated[part.points] |= face.is_continuum
        found = self._near.polished(values, joined(parts, len(self._equations.states)))
        modes = self._near.modes(values, found)
        found = found._replace(verdicts=modes.verdicts)
        neutral = found.take(np.flatnonzero(modes.doubtful.any(axis=1)))
        at_neutral = select(values, neutral.points) | named(self._equations.states, neutral.states)
        is_resolved = self._resolution(at_neutral, len(neutral.points))["is_resolved"][0]
        nonisolated |= _spread_out(neutral.take(np.flatnonzero(is_resolved)), count)
        unfinished = self._lacks_one(values, count, found, modes) | (not self._has_all_faces)
        return Findings(found, np.zeros(count, dtype=bool), nonisolated, unfinished)

    def _lacks_one(self, values: Values, count: int, found: Equilibria, modes: Modes) -> Flags:
        """If populations stay bounded, the indices of the equilibria that resist invasion add up to 1."""
        if self._equations.signed:
            return np.bincount(found.points, minlength=count) == 0
        counted = self._near.resists_invasion(values, found)
        is_odd = (modes.values.real > 0).sum(axis=1) % 2 == 1
        is_degenerate = found.count(found.verdicts == Verdict.CRITICAL, count) > 0
        return (
            found.count(counted & ~is_odd, count) - found.count(counted & is_odd, count) != 1
        ) & ~is_degenerate


def _resolution(equations: Equations) -> Formula:
    """Where rounding swamps a term of a rate, many states seem to be equilibria."""
    tests = []
    for rate in expand(equations.rates, equations.states):
        sizes = [abs(product(*term)) for term in rate.items()]
        floor = 1e-12 * total(sizes)
        tests += [(size <= 0) | (size > floor) for size in sizes]
    return Formula(is_resolved=[all_of(tests)])


def _spread_out(neutral: Equilibria, count: int) -> Flags:
    """Several equilibria far apart, each with a zero eigenvalue, are samples of a continuum."""
    low, high = (np.full((count, len(neutral.states)), end) for end in (np.inf, -np.inf))
    np.minimum.at(low, neutral.points, neutral.states.T)
    np.maximum.at(high, neutral.points, neutral.states.T)
    is_wide = (high - low).max(axis=1, initial=0) > 1e-3 * np.abs(high).max(axis=1, initial=0)
    return is_wide & (np.bincount(neutral.points, minlength=count) >= 4)


def _supports(equations: Equations) -> tuple[list[frozenset[Expr]], bool]:
    """The sets of states that can be positive while the rest stay 0, and whether those are all."""
    terms = expand(equations.rates, equations.states)
    factors = list({factor for rate in terms for monomial in rate for factor, power in monomial if power > 0})
    everything = frozenset(equations.states)

    @functools.cache
    def live_terms(support: frozenset[Expr]) -> dict[Expr, int]:
        values = equations.at_zero(factors, everything - support)
        dead = {(factor, 1) for factor, value in zip(factors, values, strict=True) if value is ZERO}
        counts = (sum(dead.isdisjoint((x, min(power, 1)) for x, power in m) for m in rate) for rate in terms)
        return dict(zip(equations.states, counts, strict=True))

    def closure(support: frozenset[Expr]) -> frozenset[Expr]:
        while fed := {state for state, count in live_terms(support).items() if count} - support:
            support |= fed
        return support

    def can_balance(support: frozenset[Expr]) -> bool:
        return bool(equations.signed) or 1 not in live_terms(support).values()

    found = [closure(equations.signed)]
    for support in found:
        for state in equations.states:
            larger = closure(support | {state})
            if larger not in found and can_balance(larger) and len(found) <= _MOST_FACES:
                found.append(larger)
    chosen = dict.fromkeys([*found, closure(frozenset(equations.uninfected)), everything])
    defined = (s for s in chosen if not divides_by_zero(equations.rates, dict.fromkeys(everything - s, ZERO)))
    return list(filter(can_balance, defined)), len(found) <= _MOST_FACES


class _Face:
    def __init__(self, equations: Equations, support: frozenset[Expr]) -> None:
        self._size = len(equations.states)
        self._rows = [i for i, state in enumerate(equations.states) if state in support]
        states = tuple(equations.states[i] for i in self._rows)
        rates = tuple(equations.at_zero(equations.rates_of(states), set(equations.states) - support))
        laws = conservation_laws(equations)
        sums = [[law.total, *(-law.weights[i] * equations.states[i] for i in self._rows)] for law in laws]
        terms = expand(rates, states)
        self._balancer = Balancer(
            [*([product(*t) for t in rate.items()] for rate in terms), *sums], states, equations.signed
        )
        binding = sum(any(law.weights[i] is not ZERO for i in self._rows) for law in laws)
        self.is_continuum = len(conservation_laws(Equations(states, rates, states))) > binding
        self._is_signed = np.array([state in equations.signed for state in states], dtype=bool)
        is_infected = np.array([state in equations.infected for state in states], dtype=bool)
        self._starts = _starts(is_infected, self._is_signed, _start_count(terms))

    def solve(self, values: Values, count: int) -> Equilibria:
        tries = self._starts.shape[1]
        batch = max(1, _NUMBERS_AT_ONCE // (tries * (len(self._rows) + 1) * (1 + len(self._rows) // 15 * 8)))
        parts = []
        for first in range(0, count, batch):
            points = np.arange(first, min(first + batch, count)).repeat(tries)
            starts = np.tile(self._starts, len(points) // tries) * values[SCALE.value][points]
            found = self._distinct([self._from(values, points, starts)])
            # Between two attractors lies a saddle, whose basin for Newton's method may be narrow.
            pairs = np.flatnonzero(found.points[1:] == found.points[:-1])
            if len(pairs) and not self.is_continuum:
                a, b = found.states[:, pairs], found.states[:, pairs + 1]
                middles = np.where(self._is_signed[:, None], (a + b) / 2, np.sqrt(np.abs(a * b)))
                found = self._distinct([found, self._from(values, found.points[pairs], middles)])
            states = np.zeros((self._size, len(found.points)))
            states[self._rows] = found.states
            parts.append(found._replace(states=states))
        return joined(parts, self._size)

    def _from(self, values: Values, points: np.ndarray, starts: Floats) -> Equilibria:
        states, last_steps = self._balancer.solve(select(values, points), starts)
        verdicts = np.full(len(points), Verdict.UNKNOWN, dtype=np.int8)
        is_zero = self._is_signed[:, None] & (np.abs(states) < 1e-14 * values[SCALE.value][points])
        tried = Equilibria(points, np.where(is_zero, 0, states), 4 * last_steps + _SAME, verdicts)
        return tried.take(np.flatnonzero(np.isfinite(last_steps)))

    def _distinct(self, parts: list[Equilibria]) -> Equilibria:
        """Sorted by point, and within a point by the last state."""
        found = joined(parts, len(self._rows))
        found = found.take(np.lexsort((found.accuracy, found.points)))
        kept = list(self._firsts(found))
        found = joined(kept, len(self._rows))
        return found.take(np.lexsort((*found.states, found.points)))

    def _firsts(self, found: Equilibria) -> Iterator[Equilibria]:
        """Round by round, each point's most accurate solution that is unlike those before."""
        while len(found.points):
            is_first = np.diff(found.points, prepend=-1) != 0
            firsts = np.flatnonzero(is_first)
            yield found.take(firsts)
            sizes = np.abs(found.states)
            units = np.where(self._is_signed[:, None], sizes.max(axis=0, initial=0), sizes)
            gaps = np.abs(found.states - found.states[:, firsts[np.cumsum(is_first) - 1]])
            found = found.take(np.flatnonzero((gaps > found.accuracy * units).any(axis=0)))


def _start_count(terms: list[Terms]) -> int:
    factors = (monomial for rate in terms for monomial in rate)
    if all(len(m) <= 1 and all(x.op == "symbol" and power == 1 for x, power in m) for m in factors):
        return 2  # linear
    return 6 if len(terms) > 14 else 20


def _starts(is_infected: Flags, is_signed: Flags, count: int) -> Floats:
    """Multiples of the population's size: first a ladder of prevalence, then an even scatter of all states."""
    size = len(is_infected)
    count *= 2 if is_signed.any() else 1
    primes = [n for n in range(2, 20 + 16 * size) if all(n % k for k in range(2, int(n**0.5) + 1))]
    scatter = np.outer(np.sqrt(primes[: 2 * size]), np.arange(1, count + 1)) % 1
    decades = 5 * scatter[:size] - 3.5
    rungs = min(count, len(_LADDER))
    decades[:, :rungs] = -0.3 - np.outer(is_infected if is_infected.any() else np.ones(size), _LADDER[:rungs])
    return 10**decades * np.where(is_signed[:, None] & (scatter[size:] < 0.5), -1, 1)
