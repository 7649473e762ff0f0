"""A density close to the posterior, and the moves that it makes possible.

It is a mixture of transport maps, one for each mode, and a little of the prior. Particles jump to fresh draws
from it, and glide in a map's latent space. A glide is Hamiltonian Monte Carlo whose Gaussian part is solved
exactly (Shahbaba and others 2014), so the gradient corrects only what the map has missed. Without a gradient
the same step is preconditioned Crank-Nicolson (Cotter and others 2013).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.fitting.population import Asking, Gradients, Memory, Population, is_inside, log_normal
from sweep.fitting.transport import TransportMap
from sweep_kernels import Floats

_QUARTER_TURN = math.pi / 2  # a glide this long forgets its start, if the map is exact
_MOST_STEPS = 24  # of a glide
_ACCEPTANCE_WITH_GRADIENT, _ACCEPTANCE_WITHOUT = 0.7, 0.3
_JITTER = 0.3  # the mean by which a step's log is cut, so that a narrow part of the posterior gets short ones
_LONGEST_SLIDE, _FURTHEST = 5.0, 30.0  # in the latent space. Within the second, no map overflows
_PASSING_MEMORY, _MOST_TAIL_MEMORY = 0.5, 0.3
_VISITS = 4  # of each particle to the posterior, of which one becomes a draw. It is a power of 2
_MOST_WORK = 600  # steps of glides and jumps at one temperature, after which the sampler goes on regardless

_Parts = Sequence[tuple[TransportMap, NDArray[np.bool_]]]  # each map, with the particles that it moves


@dataclass(frozen=True)
class Approximation:
    maps: Sequence[TransportMap]
    weights: Floats  # of the maps. The prior has what is left of 1
    gradient_cost: float  # in log-likelihoods; 0 if there is no gradient
    stride: float = 1.0  # for a population's first glide

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return self._draw(random, count)[0]

    def _draw(self, random: np.random.Generator, count: int) -> tuple[Floats, NDArray[np.bool_]]:
        """Draws, and whether each is from a map."""
        which = np.searchsorted(np.cumsum(self.weights), random.random(count))
        scores = random.standard_normal((len(self.maps[0].order), count))
        for index, one in enumerate(self.maps):
            scores[:, which == index] = one.scores(scores[:, which == index])[0]
        return scores, which < len(self.maps)

    def log_ratio(self, scores: Floats, log_likelihood: Floats) -> Floats:
        """The log of the prior times the likelihood, over this density."""
        return log_likelihood + log_normal(scores) - self._log_density(scores, self.log_terms(scores))

    def log_terms(self, scores: Floats) -> Floats:
        """The log of each map's weight times its density."""
        return np.log(self.weights)[:, None] + [one.latent(scores)[1] for one in self.maps]

    def _log_density(self, scores: Floats, terms: Floats) -> Floats:
        of_maps, rest = np.logaddexp.reduce(terms), 1 - self.weights.sum()
        return np.logaddexp(of_maps, math.log(rest) + log_normal(scores)) if rest > 1e-9 else of_maps

    def rejuvenate(self, population: Population, random: np.random.Generator, memory: float) -> Asking[None]:
        """Moves the particles until they have forgotten where they were, or gives up."""
        is_last, work, visited = population.power == 1, 0, list[Floats]()
        start = Memory(population.scores, self.log_ratio(population.scores, population.log_likelihood))
        while work < _MOST_WORK:
            work += yield from self.cycle(population, random)
            ratios = self.log_ratio(population.scores, population.log_likelihood)
            population.memory = start.correlation(population.scores, ratios)
            if is_last:
                visited = [*visited, np.vstack([population.scores, population.log_likelihood])][-_VISITS:]
                population.visited = np.array(visited)
                has_mixed = len(visited) == _VISITS and population.memory <= memory
                if has_mixed and start.tail_shares(population.scores).max() <= _MOST_TAIL_MEMORY:
                    break
            elif population.memory <= _PASSING_MEMORY:
                break

    def cycle(self, population: Population, random: np.random.Generator) -> Asking[int]:
        """A glide, a slide, and jumps while they do more for their cost. It gives the number of steps."""
        steps = min(math.ceil(_QUARTER_TURN / population.stride), _MOST_STEPS) if self.gradient_cost else 1
        cost, stride = steps * self.gradient_cost + 1, population.stride
        glided = yield from self._glide(population, random, steps)
        aim = _ACCEPTANCE_WITH_GRADIENT if self.gradient_cost else _ACCEPTANCE_WITHOUT
        population.stride = min(max(stride * math.exp(1.5 * (glided - aim)), 1e-3), _QUARTER_TURN)
        worth = glided * (1 - math.cos(min(steps * stride * (1 - _JITTER), _QUARTER_TURN))) / cost
        yield from self.slide(population, random)
        stayed, jumps = np.ones(population.size, bool), 0
        while jumps < cost:
            accepted = yield from self._jump(population, random)
            gained, stayed, jumps = np.mean(accepted & stayed), stayed & ~accepted, jumps + 1
            if gained <= worth:
                break
        return steps + math.ceil((jumps + 1) / (self.gradient_cost or 1))

    def _jump(self, population: Population, random: np.random.Generator) -> Asking[NDArray[np.bool_]]:
        proposed, is_near = self._draw(random, population.size)
        inside = is_inside(proposed)
        proposed = np.where(inside, proposed, population.scores)
        log_likelihood = yield proposed
        population.count(log_likelihood[is_near])  # a failure far away cuts nothing off
        gain = self.log_ratio(proposed, log_likelihood)
        gain -= self.log_ratio(population.scores, population.log_likelihood)
        return population.accept(
            proposed, log_likelihood, np.where(inside, population.power * gain, np.nan), random
        )

    def _glide(self, population: Population, random: np.random.Generator, steps: int) -> Asking[float]:
        """Moves each particle along a Hamiltonian path, and gives the share that moved."""
        parts, latent, before = self._lifted(population, random)
        momentum = random.standard_normal(latent.shape)
        before += log_normal(momentum)
        longest = min(population.stride, 1.25 * _QUARTER_TURN / steps)
        step = longest * np.exp(-_JITTER * random.standard_exponential(population.size))
        turns = (np.cos(step / 2), np.sin(step / 2))
        for _ in range(steps):
            latent, momentum = _turned(latent, momentum, *turns)
            if self.gradient_cost:
                momentum += step * population.power * (yield from _force(parts, latent, population.scores))
            latent, momentum = _turned(latent, momentum, *turns)
        return (yield from self._land(population, parts, latent, before - log_normal(momentum), random))

    def slide(self, population: Population, random: np.random.Generator) -> Asking[float]:
        """Moves each particle far along one latent coordinate, which reaches where a map is too narrow.

        The early coordinates are chosen most, since they are those that run along curved ridges.
        """
        parts, latent, before = self._lifted(population, random)
        size, count = latent.shape
        rows = ((size + 1) ** random.random(count) - 1).astype(np.intp).clip(max=size - 1)
        lengths = _LONGEST_SLIDE ** random.random(count) * random.standard_normal(count)
        latent[rows, np.arange(count)] += 1.5 * lengths
        return (yield from self._land(population, parts, latent, before, random))

    def _lifted(self, population: Population, random: np.random.Generator) -> tuple[_Parts, Floats, Floats]:
        """A map for each particle, by how well it covers it; the latent points; and their log densities."""
        terms = self.log_terms(population.scores)
        which = (terms + random.gumbel(size=terms.shape)).argmax(axis=0)
        parts = [(one, which == index) for index, one in enumerate(self.maps) if index in which]
        latent = np.empty(population.scores.shape)
        for one, part in parts:
            latent[:, part] = one.latent(population.scores[:, part])[0]
        target = self._log_target(population.power, population.scores, population.log_likelihood)
        return parts, latent, target + log_normal(latent)

    def _land(
        self,
        population: Population,
        parts: _Parts,
        latent: Floats,
        before: Floats,
        random: np.random.Generator,
    ) -> Asking[float]:
        """Accepts or rejects the scores of these latent points, and gives the share that it accepted."""
        proposed = np.empty(latent.shape)
        for one, part in parts:
            proposed[:, part] = one.scores(latent[:, part])[0]
        inside = is_inside(proposed) & (np.abs(latent).max(axis=0) < _FURTHEST)
        proposed = np.where(inside, proposed, population.scores)
        log_likelihood = yield proposed
        after = self._log_target(population.power, proposed, log_likelihood) + log_normal(latent)
        gain = np.where(inside, after - before, np.nan)
        return float(population.accept(proposed, log_likelihood, gain, random).mean())

    def _log_target(self, power: float, scores: Floats, log_likelihood: Floats) -> Floats:
        """The log of the tempered density over that of the maps together.

        Times the latent point's normal density, it is the joint density of that point and its chosen map.
        """
        terms = self.log_terms(scores)
        tempered = (1 - power) * self._log_density(scores, terms) + power * (
            log_likelihood + log_normal(scores)
        )
        return tempered - np.logaddexp.reduce(terms)


def _turned(latent: Floats, momentum: Floats, cosine: Floats, sine: Floats) -> tuple[Floats, Floats]:
    return cosine * latent + sine * momentum, cosine * momentum - sine * latent


def _force(parts: _Parts, latent: Floats, safe: Floats) -> Asking[Floats]:
    """The gradient of the posterior's log density in the latent space, less the normal's; 0 where unknown.

    `safe` has scores to ask about in place of those that are out of range.
    """
    scores, pull_backs, force = np.empty(latent.shape), [], np.empty(latent.shape)
    for one, part in parts:
        scores[:, part], pull_back = one.scores(latent[:, part])
        pull_backs.append(pull_back)
    inside = is_inside(scores)
    gradient = yield Gradients(np.where(inside, scores, safe))
    with np.errstate(all="ignore"):
        for (_, part), pull_back in zip(parts, pull_backs, strict=True):
            force[:, part] = pull_back((gradient - scores)[:, part]) + latent[:, part]
    return np.where(inside & (np.abs(force).max(axis=0) < 1e6), force, 0)
