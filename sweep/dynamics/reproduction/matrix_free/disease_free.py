"""The disease-free state of a large model: as given, or where the population settles without infection.

Births, deaths, ageing and vaccination are followed by implicit Euler steps that grow ever longer
(pseudo-transient continuation), which keeps every conserved total. Elasticities go back through them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph, add_gradients
from sweep.dynamics.reproduction.matrix_free.transmission import RateTerm, Transmission
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.arrays import (
    Arrays,
    Contribution,
    Dependence,
    LinearMap,
    chained,
    element_count,
    pull_back_all,
    summed,
)
from sweep_kernels.numerics import SlotMemory, Slots, matrix_of
from sweep_kernels.symbolic import Expr

_LONGEST_STEP = 1e6  # in units of the fastest time scale; a longer one would let conserved totals drift
_MOST_STEPS = 300  # after which a population is taken never to come to rest
_CHANGE = 0.2  # the relative change that a step of nonlinear equations aims at
_AT_REST = 1e-9  # the relative change at which the steps stop; it enters R0_error


class DiseaseFreePoints(NamedTuple):
    state: Floats  # over (point, position), with one row if all points share it; NaN where there is none
    error: Floats | float  # relative


class DiseaseFreeArrays:
    """The disease-free state. Those who start infected or past infection go back to where they came from."""

    def __init__(self, model: ModelGraph, transmission: Transmission) -> None:
        from scipy.sparse import csr_array

        self._model = model
        initial = model.model.system.initial
        self.sources = [*model.disease_free, *initial[len(model.disease_free) :]]
        each = np.arange(model.size)
        self.origins = (
            each if model.disease_free else susceptible_origins(model.is_infected, *transmission.links())
        )
        kept = ~model.is_infected[self.origins]
        self._pooling = csr_array((np.ones(kept.sum()), (self.origins[kept], each[kept])), (model.size,) * 2)
        self.start = model.flat(
            self.sources, model.constants(model.split(self.sources)[0], model.scattered_inputs())
        )
        self.demography = None
        if not model.disease_free:
            demography = Demography(model, transmission.terms)
            self.demography = None if demography.is_still(self._pooled(self.start)) else demography
            self.sources += self.demography.targets if self.demography else []
        self._initial = self.sources[: len(initial)]

    def _pooled(self, start: Floats) -> Floats:
        return np.ascontiguousarray((self._pooling @ start.T).T)

    def __call__(self, constants: Arrays) -> DiseaseFreePoints:
        state, error = self._pooled(self._model.flat(self._initial, constants)), np.zeros(1)
        if self.demography:
            state, error = self.demography.settled(constants, state)
        floor = -1e-9 * np.abs(state).max(axis=1, keepdims=True)
        is_valid = ((state >= floor) | self._model.is_signed).all(axis=1) & np.isfinite(state).all(axis=1)
        state = np.where(self._model.is_signed, state, np.maximum(state, 0))
        return DiseaseFreePoints(np.where(is_valid[:, None], state, np.nan), error)

    def pull_back(self, constants: Arrays, state: Floats, by_state: Floats, gradients: Arrays) -> None:
        """Turns a gradient by the disease-free state into gradients by what it follows from."""
        if self.demography:
            by_state = self.demography.pull_back(constants, state, by_state, gradients)
        add_gradients(gradients, self._initial, (self._pooling.T @ by_state.T).T)


def susceptible_origins(is_infected: Flags, sources: Indices, targets: Indices) -> Indices:
    """For each position that is reached through infection, the nearest susceptible one upstream.

    Of several the first is taken. Any other position is its own origin.
    """
    from scipy.sparse import csgraph, csr_array

    size = len(is_infected)
    sources, targets = np.divmod(np.unique(sources * size + targets), size)

    def nearest(starts: Indices) -> Indices:
        """The start that is nearest to each position, or -1. The distance's decimals encode which it is."""
        weights = np.r_[np.ones(len(sources)), 1 + starts / size]
        ends = (
            np.r_[sources, np.full(len(starts), size)].astype(np.int32),
            np.r_[targets, starts].astype(np.int32),
        )
        distances = csgraph.dijkstra(csr_array((weights, ends), (size + 1, size + 1)), indices=size)[:size]
        found = np.isfinite(distances)
        return np.where(found, np.rint(np.where(found, distances, 0) * size).astype(np.intp) % size, -1)

    exposed = nearest(np.flatnonzero(is_infected)) >= 0
    susceptible = np.unique(sources[is_infected[targets] & ~is_infected[sources]])
    origins = np.arange(size)
    # With waning immunity nobody is naive, and any susceptible state will do.
    for starts in (susceptible, susceptible[~exposed[susceptible]]):
        found = nearest(starts)
        origins = np.where(exposed & (found >= 0), found, origins)
    return origins


class Demography:
    """Implicit Euler steps, which keep every conserved total, until the uninfected states are at rest."""

    def __init__(self, model: ModelGraph, terms: Sequence[RateTerm]) -> None:
        self._model = model
        terms = [term for term in terms if not model.on_infected.vanishes(term.transfer.rate)]
        # A state that nothing reads may grow for ever without bearing on R0.
        is_read = model.is_read_by(model.graph.needed(model.graph.assignments))
        is_unknown = is_read & ~model.is_infected & (np.arange(model.size) < model.model.size)
        self._unknown = np.flatnonzero(is_unknown)
        self._parts = [
            Contribution(term.rate, term.elements[is_unknown[ends]], ends[is_unknown[ends]], sign * term.sign)
            for term in terms
            for ends, sign in ((term.sources, -1), (term.targets, 1))
            if ends is not None and is_unknown[ends].any()
        ]
        self._on_unknown = Dependence(model.graph, model.offsets, is_unknown)
        self.targets = [part.rate for part in self._parts]

    def is_still(self, start: Floats) -> bool:
        """Whether nothing moves at a state with the same zeros as `start`. If not, prepares to solve."""
        model = self._model
        state = start * np.random.default_rng(3).uniform(0.5, 1, start.shape)
        constant, changing = model.split(self.targets)
        values = model.at(changing, model.constants(constant, model.scattered_inputs()), state)
        if all((np.abs(values[part.rate][:, part.elements]) < 1e-50).all() for part in self._parts):
            return True
        self._slots = slots = Slots()
        inputs, outputs = slots.take(model.size), slots.take(model.size) + np.arange(model.size)
        firsts = {source: inputs + first for source, first in model.offsets.items()}
        self._map = LinearMap(model.graph, self._parts, lambda _: self._rule, slots, firsts, outputs)
        self._jacobian = matrix_of(self._map.runs, inputs + self._unknown, outputs[self._unknown], slots)
        self._is_linear = not any(
            self._on_unknown.depends(model.graph.assignments[x].term) for x in self._map.factors
        )
        self.targets += self._map.factors
        constant, self._changing = model.split(self.targets)
        self._reads = {x for one in (*constant, *self._changing) for x in (one.target, *one.sources)}
        return False

    def _rule(self, node: Expr, slope: Expr) -> Iterator[tuple[Expr, Expr]]:
        moving = (x for x in dict.fromkeys(node.args) if self._on_unknown.depends(x))
        return ((x, chained(node, x, slope)) for x in moving if not self._model.on_infected.vanishes(x))

    def _slopes(self, values: Arrays, count: int) -> Floats:
        """The entries of the Jacobian, over (point, entry)."""
        memory = SlotMemory(self._slots.count, count)
        self._map.load(memory, values, count)
        memory.run(self._jacobian.assembly)
        return memory.read(self._jacobian.first, len(self._jacobian.rows))

    def _factors(self, slopes: Floats, step: float) -> Any:
        """The LU factors of 1/step - J, or None."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        each = np.arange(len(self._unknown))
        places = (
            np.r_[each, self._jacobian.rows].astype(np.int32),
            np.r_[each, self._jacobian.columns].astype(np.int32),
        )
        try:
            return splu(csc_array((np.r_[np.full(len(each), 1 / step), -slopes], places)))
        except RuntimeError:  # singular
            return None

    def settled(self, constants: Arrays, start: Floats) -> tuple[Floats, Floats]:
        """The state at rest, or NaN, and an estimate of its relative error."""
        model, unknown = self._model, self._unknown
        count = max([len(start), *(len(constants[x]) for x in self._reads if x in constants)])
        state, errors = np.array(np.broadcast_to(start, (count, model.size))), np.full(count, np.nan)
        going, factors = list(range(count)), dict[int, Any]()
        lengths = np.full(count, _LONGEST_STEP if self._is_linear else 0.1)  # in units of the fastest time
        for number in range(_MOST_STEPS):
            values = model.at(self._changing, constants, state)
            rates = summed(self._parts, values, model.size, count)[:, unknown]
            if not number or not self._is_linear:
                slopes = self._slopes(values, count)
                factors = {i: self._factors(slopes[i], lengths[i] / _fastest(slopes[i])) for i in going}
                going = [i for i in going if factors[i] and (not self._is_linear or _is_stable(factors[i]))]
            for i in list(going):
                move, now = factors[i].solve(rates[i]), np.abs(state[i, unknown])
                change = (np.abs(move) / (now + 1e-4 * now.max() + 1e-300)).max()
                state[i, unknown] += move if self._is_linear or change < 2 * _CHANGE else 0
                if not change > _AT_REST and (lengths[i] == _LONGEST_STEP or np.isnan(change)):
                    errors[i] = _AT_REST + 10 * change
                    going.remove(i)
                if not self._is_linear:
                    lengths[i] = min(lengths[i] * np.clip(_CHANGE / (change + 1e-300), 0.1, 5), _LONGEST_STEP)
            if not going:
                break
        return np.where(np.isnan(errors)[:, None], np.nan, state), errors

    def pull_back(self, constants: Arrays, state: Floats, by_state: Floats, gradients: Arrays) -> Floats:
        """The gradient by the start, given that by the state at rest. The rest is added to `gradients`."""
        model, unknown, count = self._model, self._unknown, len(by_state)
        values = model.at(self._changing, constants, state)
        by_start, by_rate, factors = by_state.copy(), np.zeros(by_state.shape), None
        slopes = self._slopes(values, count)
        for i in range(count):
            step = _LONGEST_STEP / _fastest(slopes[i])
            if not i or not np.array_equal(slopes[i], slopes[i - 1]):
                factors = self._factors(slopes[i], step)
            by_start[i, unknown], by_rate[i, unknown] = _adjoint(factors, step, by_state[i, unknown])
        for rate, elements, positions, sign in self._parts:
            gradients.setdefault(rate, np.zeros((count, element_count(rate))))[:, elements] += (
                sign * by_rate[:, positions]
            )
        pull_back_all(self._changing, values, gradients)
        by_held = model.taken_by_state(gradients, self._changing, count)
        by_start[:, model.model.size :] += by_held[:, model.model.size :]
        return by_start


def _fastest(slopes: Floats) -> float:
    return float(np.abs(slopes).max(initial=0)) or 1.0


def _is_stable(factors: Any) -> bool:
    """Whether a step keeps a positive state positive, as it does unless the population grows."""
    return bool((factors.solve(np.ones(factors.shape[0])) > 0).all())


def _adjoint(factors: Any, step: float, by_end: Floats) -> tuple[Any, Any]:
    """The gradients by the start and by the rates, back through the steps, with conserved totals held."""
    history = [by_end]
    for _ in range(_MOST_STEPS if factors else 0):
        history.append(factors.solve(history[-1], trans="T") / step)
        if np.abs(history[-1] - history[-2]).max() <= _AT_REST * np.abs(by_end).max():
            return history[-1], step * sum(each - history[-1] for each in history[1:])
    return np.nan, np.nan
