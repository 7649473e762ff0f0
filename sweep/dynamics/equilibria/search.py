"""Equilibria by Newton's method from many starts, on each face of the orthant that can hold one.

It serves any model, and proves nothing about what it does not find. One start is where the equations lead
from the initial state. As a check, the indices of the equilibria that resist invasion must add up to 1
(Hofbauer's index theorem for dissipative systems); where they do not, one was missed.
"""

from __future__ import annotations

import functools

import numpy as np

from sweep.dynamics.equilibria.batch import EquilibriumBatch, SearchResult, Verdict, distinct, joined
from sweep.dynamics.equilibria.faces import Face, supports
from sweep.dynamics.equilibria.local import Modes, Neighbourhood
from sweep.dynamics.structure.equations import Equations
from sweep_kernels import Flags, Floats, Values
from sweep_kernels.codegen import Formula, MatrixFormula, named, select
from sweep_kernels.numerics import SCALE, solutions
from sweep_kernels.symbolic import Rounding, all_of, any_of, expand, jacobian, product, total, where

_CLEAR_OF_NOISE = 1e6  # how many times a rate's rounding error the states must be able to move it
# The relaxation only has to come near enough for Newton's method, so its steps are few and coarse.
_MOST_STEPS = 120
_CHANGE = 0.3  # of the state that changes most in a step, relative to its size
_AT_REST = 1e-5  # the relative change at which it stops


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
