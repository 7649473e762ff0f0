"""The sampler's plan: where it starts, and what it tries next if that leaves doubts.

A few parameters are tempered from their priors, which is quickest and needs no gradient. More are tempered
from an approximation that is learnt about the modes. Later attempts add to it what scouts found in the tails,
or learn it again from the doubted draws.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sweep.design.distributions import Factor
from sweep.fitting import modes, scouts
from sweep.fitting.centring import RandomEffect, centred, random_effects
from sweep.fitting.modes import Cloud
from sweep.fitting.optimiser import window
from sweep.fitting.population import Likelihood, Population, together
from sweep.fitting.posterior import Posterior
from sweep.fitting.progress import Progress
from sweep.fitting.settings import FitSettings
from sweep.fitting.straightening import flat_priors
from sweep.fitting.tempering import FromPrior, Start, Tempering
from sweep.fitting.transport import TransportMap, fit_map
from sweep_kernels import Floats

_FROM_PRIOR, _FROM_MODES, _FROM_DRAWS = range(3)  # the attempts
_LAST_ATTEMPT = 4  # those after _FROM_DRAWS are made only while scouts find more
_MOST_FROM_PRIOR = 4  # parameters
_FEWEST_PARTICLES = 512
_GROWTH = 2  # of the populations, for the later attempts
_TYPICAL_ROUNDS, _TYPICAL_STEPS, _TYPICAL_LAST_STEPS = 10, 8, 30  # for the time left


@dataclass
class SamplerState:
    """All that the sampler needs to go on. Each step draws from a stream of its own, so no generator is."""

    attempt: int = _FROM_PRIOR
    clouds: list[Cloud] = field(default_factory=list)
    populations: list[Population] = field(default_factory=list)
    scouts: list[Cloud] | None = None  # once they have looked, those that found more than the draws hold
    other_modes: Floats = field(default_factory=lambda: np.empty((0, 0)))  # too many to follow, as scores


@dataclass(frozen=True)
class Sampler:
    likelihood: Likelihood
    priors: Mapping[str, Factor]
    settings: FitSettings
    progress: Progress = field(default_factory=Progress)

    def steps(self, state: SamplerState) -> Iterator[None]:
        """Takes the state to a posterior, and pauses wherever it may be saved."""
        if len(self.priors) > _MOST_FROM_PRIOR:
            state.attempt = max(state.attempt, _FROM_MODES)
        while True:
            start: Start = FromPrior(len(self.priors))
            if state.attempt != _FROM_PRIOR:
                yield from self._explore(state)
                start = modes.approximation_of(state.clouds, self._fit_map, self.likelihood.gradient_cost)
            yield from self._temper(state, start)
            if state.scouts is None:
                state.scouts = self._scout(state)
                yield
            if state.attempt >= (_LAST_ATTEMPT if state.scouts else _FROM_DRAWS):
                return
            if not self.posterior(state).doubts:
                return
            if state.attempt != _FROM_PRIOR:
                state.clouds = state.clouds + state.scouts if state.scouts else self._clouds_of_draws(state)
            state.attempt, state.populations, state.scouts = state.attempt + 1, [], None

    def posterior(self, state: SamplerState) -> Posterior:
        lost = [tuple(cloud.fence[:2]) for cloud in state.scouts or ()]
        left_out = state.other_modes.shape[1]
        if left_out:
            maps = modes.approximation_of(state.clouds, self._fit_map, 0).maps
            left_out -= int(np.any([one.covers(state.other_modes) for one in maps], axis=0).sum())
        return Posterior(self.priors, self.settings, state.populations, left_out, lost)

    def run(self) -> Posterior:
        for _ in self.steps(state := SamplerState()):
            pass
        return self.posterior(state)

    def _random(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=key))

    def _particles(self, attempt: int) -> int:
        """The size of each run's population."""
        least = max(math.ceil(self.settings.draws / self.settings.runs), _FEWEST_PARTICLES)
        return least * (_GROWTH if attempt >= _FROM_DRAWS else 1)

    @functools.cached_property
    def _effects(self) -> list[RandomEffect]:
        scores = 0.5 * self._random(0).standard_normal((len(self.priors), 4))
        return random_effects(self.likelihood, self.priors, scores)

    def _fit_map(self, scores: Floats) -> TransportMap:
        return fit_map(scores, self._effects, flat_priors(self.priors))

    def _explore(self, state: SamplerState) -> Iterator[None]:
        size, cost = len(self.priors), self.likelihood.gradient_cost
        a_round = _TYPICAL_STEPS * modes.cloud_size(size) * (cost or 4)
        tempering = _TYPICAL_LAST_STEPS * self._particles(state.attempt) * self.settings.runs * (cost or 4)
        if not state.clouds:
            searching = 2 * window(size) * self.settings.starts
            later = _TYPICAL_ROUNDS * a_round + tempering
            self.progress.begin("finding the modes", gradients=searching, evaluations=later)
            found = modes.find_modes(
                self.likelihood, self._effects, size, self.settings.starts, self._random(1)
            )
            works = [
                modes.cloud_about(mode, self._effects, self._random(2, at)) for at, mode in enumerate(found)
            ]
            state.clouds = together(works[: modes.MOST_MODES], self.likelihood)
            others = np.array([mode.point for mode in found]).T[:, modes.MOST_MODES :]
            state.other_modes = centred(self._effects, others, -1)[0]
            yield
        while left := [(at, cloud) for at, cloud in enumerate(state.clouds) if not cloud.is_done]:
            done = min(cloud.particles.level for _, cloud in left)
            rounds = max(_TYPICAL_ROUNDS - done, done / 3)
            about = "the mode" if len(state.clouds) == 1 else f"{len(state.clouds)} modes"
            phase = f"learning the shape of {about}, round {done + 1}"
            self.progress.begin(phase, evaluations=rounds * len(left) * a_round + tempering)
            rounds_of = [
                modes.spread(
                    cloud, self._fit_map, cost, self._random(3, state.attempt, at, cloud.particles.level)
                )
                for at, cloud in left
            ]
            together(rounds_of, self.likelihood)
            state.clouds = modes.worth_keeping(state.clouds, self._fit_map)
            yield

    def _temper(self, state: SamplerState, start: Start) -> Iterator[None]:
        particles, runs = self._particles(state.attempt), self.settings.runs
        tempering = Tempering(start, particles, runs, functools.partial(self._random, 4, state.attempt))
        cost = 1 if state.attempt == _FROM_PRIOR else self.likelihood.gradient_cost or 4
        origin, power = "the priors" if state.attempt == _FROM_PRIOR else "the learnt shape", 0.0
        self.progress.begin(
            f"tempering from {origin}", evaluations=_TYPICAL_LAST_STEPS * particles * runs * cost
        )
        for populations in tempering.levels(self.likelihood, state.populations):
            state.populations = populations
            earlier, power = power, min(one.power for one in state.populations)
            if 0 < power < 1:  # the power grows about geometrically, and the last temperature takes longest
                levels = 2 + math.log(power) / math.log(earlier / power if earlier else 0.3)
                work = levels * self.progress.work_in_phase
                self.progress.begin(
                    f"tempering from {origin}, at the power {power:.2g} of 1", evaluations=work
                )
            yield

    def _scout(self, state: SamplerState) -> list[Cloud]:
        scores, log_likelihood = _pooled(state.populations)
        fit = self._fit_map if state.attempt != _FROM_PRIOR else fit_map
        if not (sent := scouts.scouts_of(scores, log_likelihood, fit)):
            return []
        cost, count = self.likelihood.gradient_cost, sum(cloud.particles.size for cloud in sent)
        self.progress.begin(
            "checking the tails", evaluations=scouts.ROUNDS * _TYPICAL_STEPS * count * (cost or 4)
        )
        works = [
            scouts.finds_more(cloud, scores, fit, cost, self._random(6, state.attempt, at))
            for at, cloud in enumerate(sent)
        ]
        return list(itertools.compress(sent, together(works, self.likelihood)))

    def _clouds_of_draws(self, state: SamplerState) -> list[Cloud]:
        """The clouds again, each with the last particles that its map covers best, if those are enough."""
        scores, log_likelihood = _pooled(state.populations)
        nearest = modes.approximation_of(state.clouds, self._fit_map, 0).log_terms(scores).argmax(axis=0)
        clouds, size = [], modes.cloud_size(len(scores))
        for at, cloud in enumerate(state.clouds):
            own = self._random(5, at).permutation(np.flatnonzero(nearest == at))[: 4 * size]
            if len(own) < size:
                clouds.append(modes.cloud_of(cloud.particles.scores, cloud.particles.log_likelihood))
            else:
                clouds.append(modes.cloud_of(scores[:, own], log_likelihood[own]))
        return clouds


def _pooled(populations: Sequence[Population]) -> tuple[Floats, Floats]:
    return np.hstack([one.scores for one in populations]), np.hstack(
        [one.log_likelihood for one in populations]
    )
