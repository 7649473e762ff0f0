"""The disease-free state of a large model: as given, or where the population settles without infection."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep.dynamics.reproduction.large.demography import Demography
from sweep.dynamics.reproduction.large.model_graph import ModelGraph, add_gradients
from sweep.dynamics.reproduction.large.transmission import Transmission
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.arrays import Arrays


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
    """For each position that is reached through infection, the nearest susceptible one upstream, and of
    several the first. Any other position is its own origin."""
    from scipy.sparse import csgraph, csr_array

    size = len(is_infected)
    sources, targets = np.divmod(np.unique(sources * size + targets), size)

    def nearest(starts: Indices) -> Indices:
        """The start that is nearest to each position, or -1. Its number is the fraction of the distance."""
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
