"""Metropolis moves for a population on its way from the prior, which spread its copies apart again.

Each half of the population is moved by what the other half looks like. A proposal that was fitted to the
very particles that it moves would favour them, and so bias the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep.fitting.population import MOST_SCORE, Asking, Memory, Population, is_inside
from sweep_kernels import Floats

_MOST_COMPONENTS = 16
_GOOD_ACCEPTANCE, _POOR_ACCEPTANCE = 0.4, 0.03  # of draws from the mixture
_WALK_ACCEPTANCE = 0.25
_LEAP_SHARE = 0.1  # of the walk's steps: a whole difference, which can reach another mode
_REFIT_EVERY = 24
_PASSING_MEMORY = 0.3  # the correlation with its start that a population may keep on its way
_PROBES, _MOST_PROBED = (0.25, 0.5, 0.75), 128  # shares of the way from a stray to its neighbour; strays
_EXCHANGES, _STRAY_SHARE, _MOST_PLACES = 4, 0.3, 512
_VALLEY = 0.5  # in the log of the density
_STRAY_NEGLECT = 3.0  # the log of how much less than a typical particle a stray is proposed

_EM_STEPS = 6


def rejuvenate(population: Population, random: np.random.Generator, memory: float) -> Asking[None]:
    """Moves the particles until they have forgotten where they were, or gives up."""
    start = Memory(population.scores, population.power * population.log_likelihood)
    accepted, halves = 1.0, None
    for move in range(most_moves(len(population.scores))):
        if halves is None or move % _REFIT_EVERY == 0:
            halves = _Halves(population, random)
        period = 4 if accepted < _POOR_ACCEPTANCE else 2 if accepted < _GOOD_ACCEPTANCE else 0
        if (move % period if period else move % 4 == 3) != 0:
            proposed = population.scores + population.stride * halves.steps()
            walked = yield from _metropolis(population, proposed, 0.0, random)
            population.stride = min(population.stride * math.exp(walked - _WALK_ACCEPTANCE), 2.0)
        else:
            accepted = yield from _metropolis(population, *halves.redraw(), random)
            if move % _REFIT_EVERY == 0 and accepted < _GOOD_ACCEPTANCE:
                _add_components(population)
        population.memory = start.correlation(population.scores, population.power * population.log_likelihood)
        if population.memory <= (memory if population.power == 1 else _PASSING_MEMORY) and move:
            break
    assert halves is not None
    yield from _walk_strays(population, halves, random)


def _walk_strays(population: Population, halves: _Halves, random: np.random.Generator) -> Asking[None]:
    """Gives moves of their own to particles that the mixture hardly covers.

    They are too few to show in any correlation, and left unmoved they would die out, though they may be all
    that there is of a narrow mode. They stay among the uncovered points, which keeps their distribution.
    """
    everyone = np.arange(population.size)
    neglect = halves.neglect(everyone, population.scores, population.log_likelihood)
    lower, median, upper = np.sort(neglect)[population.size * np.arange(1, 4) // 4]
    limit = median + _STRAY_NEGLECT + (upper - lower)
    strays, stride = np.flatnonzero(neglect > limit), population.stride
    if not strays.size or not (yield from _any_cut_off(population, strays)):
        return
    _add_components(population)
    visited = []
    for _ in range(10 + 10 * len(population.scores)):
        scores = population.scores[:, strays]
        proposed = (scores + stride * halves.steps(strays)).clip(-MOST_SCORE, MOST_SCORE)
        log_likelihood = yield proposed
        population.count(log_likelihood)
        gain = _gain(
            population.power, (scores, population.log_likelihood[strays]), (proposed, log_likelihood)
        )
        accepted = (gain > -random.standard_exponential(strays.size)) & is_inside(proposed)
        accepted &= halves.neglect(strays, proposed, log_likelihood) > limit
        population.scores[:, strays[accepted]] = proposed[:, accepted]
        population.log_likelihood[strays[accepted]] = log_likelihood[accepted]
        stride *= math.exp((accepted.mean() - _WALK_ACCEPTANCE) / 2)
        visited.append(population.scores[:, strays])
    # Moves to and from where they went keep their number near its due, which by chance would drift to 0.
    places = np.hstack(visited[len(visited) // 4 :])
    halves.cover(fit_mixture(places[:, :: 1 + places.shape[1] // _MOST_PLACES], min(strays.size, 3), random))
    for _ in range(_EXCHANGES):
        yield from _metropolis(population, *halves.redraw(), random)


def _any_cut_off(population: Population, strays: NDArray[np.intp]) -> Asking[bool]:
    """Whether a valley lies between some stray and the nearest other particle. A mere tail has none."""
    others = np.delete(np.arange(population.size), strays)
    strays = strays[:: math.ceil(len(strays) / _MOST_PROBED)]
    scaled = population.scores / (population.scores[:, others].std(axis=1, keepdims=True) + 1e-100)
    distances = np.square(scaled[:, others]).sum(axis=0) - 2 * scaled[:, strays].T @ scaled[:, others]
    ends = [strays, others[distances.argmin(axis=1)]]
    first, last = (population.scores[:, end] for end in ends)
    between = np.hstack([first + share * (last - first) for share in _PROBES])
    log_likelihood = yield between
    population.count(log_likelihood)
    heights = [
        _log_target(population.power, population.scores[:, end], population.log_likelihood[end])
        for end in ends
    ]
    lowest = _log_target(population.power, between, log_likelihood).reshape(len(_PROBES), -1).min(axis=0)
    return not (lowest > np.minimum(*heights) - _VALLEY).all()


def _log_target(power: float, scores: Floats, log_likelihood: Floats) -> Floats:
    """The log of the prior times the tempered likelihood, less a constant."""
    return power * log_likelihood - np.einsum("dn,dn->n", scores, scores) / 2


def most_moves(dimensions: int) -> int:
    """The moves at one temperature after which the sampler goes on regardless."""
    return 100 + 25 * dimensions


def _add_components(population: Population) -> None:
    most = max(1, min(_MOST_COMPONENTS, population.size // (8 * len(population.scores) + 32)))
    population.components = min(2 * population.components, most)


class _Halves:
    """The proposals for each half of a population, from the other half as it was when this was made."""

    def __init__(self, population: Population, random: np.random.Generator) -> None:
        self._population, self._random = population, random
        middle = population.size // 2
        self._parts = (slice(0, middle), slice(middle, population.size))
        self._guides = [population.scores[:, part].copy() for part in reversed(self._parts)]
        # Fewer components are taken where they describe the other half better.
        options = {
            components: [fit_mixture(guide, components, random) for guide in self._guides]
            for components in sorted({(population.components + 1) // 2, population.components})
        }
        if len(options) > 1:
            population.components = max(options, key=lambda components: self._merit(options[components]))
        self._mixtures = options[population.components]

    def _merit(self, mixtures: Sequence[Mixture]) -> float:
        pairs = zip(mixtures, reversed(self._guides), strict=True)
        return float(sum(mixture.log_density(unseen).sum() for mixture, unseen in pairs))

    def cover(self, neglected: Mixture) -> None:
        """Makes the mixtures propose from this one too."""
        self._mixtures = [mixture.joined(neglected, _STRAY_SHARE) for mixture in self._mixtures]

    def redraw(self) -> tuple[Floats, Floats]:
        """Draws from the mixtures, and the log of the ratio that corrects for their density."""
        proposed, corrections = [], []
        for part, mixture in zip(self._parts, self._mixtures, strict=True):
            count = part.stop - part.start
            proposed.append(mixture.draw(self._random, count))
            densities = mixture.log_density(np.hstack([self._population.scores[:, part], proposed[-1]]))
            corrections.append(densities[:count] - densities[count:])
        return np.hstack(proposed), np.concatenate(corrections)

    def steps(self, particles: NDArray[np.intp] | None = None) -> Floats:
        """Steps along the difference of two other particles (differential evolution; ter Braak 2006)."""
        random, differences = self._random, []
        size, count = self._population.scores.shape
        particles = np.arange(count) if particles is None else particles
        for part, guide in zip(self._among(particles), self._guides, strict=True):
            first, second = random.integers(guide.shape[1], size=(2, part.stop - part.start))
            differences.append(guide.take(first, axis=1) - guide.take(second, axis=1))
        lengths = 2.38 / math.sqrt(2 * size) * np.exp(random.uniform(-1, 0.5, len(particles)))
        lengths[random.random(len(particles)) < _LEAP_SHARE] = 1 / self._population.stride
        return lengths * np.hstack(differences)

    def neglect(self, particles: NDArray[np.intp], scores: Floats, log_likelihood: Floats) -> Floats:
        """The log of the target's density over the mixture's, at these places of some particles."""
        parts = zip(self._among(particles), self._mixtures, strict=True)
        proposal = np.concatenate([mixture.log_density(scores[:, part]) for part, mixture in parts])
        return _log_target(self._population.power, scores, log_likelihood) - proposal

    def _among(self, particles: NDArray[np.intp]) -> tuple[slice, slice]:
        """Which of these rising numbers are in each half."""
        middle = int(np.searchsorted(particles, self._parts[1].start))
        return slice(0, middle), slice(middle, len(particles))


def _metropolis(
    population: Population, proposed: Floats, correction: Floats | float, random: np.random.Generator
) -> Asking[float]:
    """Accepts or rejects a proposal for each particle, and gives the share that it accepted."""
    inside = is_inside(proposed)
    proposed = np.where(inside, proposed, population.scores)
    log_likelihood = yield proposed
    population.count(log_likelihood)
    gain = _gain(population.power, (population.scores, population.log_likelihood), (proposed, log_likelihood))
    accepted = population.accept(
        proposed, log_likelihood, np.where(inside, gain + correction, np.nan), random
    )
    return np.count_nonzero(accepted) / population.size


def _gain(power: float, old: tuple[Floats, Floats], new: tuple[Floats, Floats]) -> Floats:
    """The rise in the target's log density, from the scores and log-likelihoods before and after."""
    return power * (new[1] - old[1]) + np.einsum("dn,dn->n", old[0] - new[0], old[0] + new[0]) / 2


@dataclass(frozen=True)
class Mixture:
    """Points have the shape (dimensions, count)."""

    weights: Floats  # (components,)
    centres: Floats  # (components, dimensions, 1)
    roots: Floats  # Cholesky factors of the covariances
    inverse_roots: Floats

    @property
    def freedom(self) -> float:
        """The degrees of freedom: tails heavy enough to cover a poor fit, yet not to waste most draws."""
        return 6.0 + 2 * self.centres.shape[1]

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        noise = random.standard_normal((self.centres.shape[1], count))
        noise *= np.sqrt(self.freedom / random.chisquare(self.freedom, count))
        if len(self.weights) == 1:
            return self.centres[0] + self.roots[0] @ noise
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), random.random(count))
        return (self.centres + self.roots @ noise)[chosen, :, np.arange(count)].T

    def log_density(self, points: Floats) -> Floats:
        """The log density, less a constant."""
        terms = self._log_terms(points)
        if len(terms) == 1:
            return terms[0]
        largest = terms.max(axis=0)
        return largest + np.log(np.exp(terms - largest).sum(axis=0))

    def joined(self, other: Mixture, share: float) -> Mixture:
        """The components of both, of which the other's have this share."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        pairs = (
            (self.centres, other.centres),
            (self.roots, other.roots),
            (self.inverse_roots, other.inverse_roots),
        )
        return Mixture(weights, *map(np.concatenate, pairs))

    def _log_terms(self, points: Floats) -> Floats:
        scaled = self.inverse_roots @ (points - self.centres)
        distances = np.einsum("kdn,kdn->kn", scaled, scaled)
        heights = np.log(self.weights) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return heights[:, None] - (self.freedom + len(points)) / 2 * np.log1p(distances / self.freedom)


def fit_mixture(points: Floats, components: int, random: np.random.Generator) -> Mixture:
    """A mixture of at most this many components, by expectation-maximisation from k-means++ seeds."""
    mixture = _from_shares(points, np.ones((1, points.shape[1])))
    if components == 1:
        return mixture
    mixture = _from_shares(points, _seeded_shares(mixture.inverse_roots[0] @ points, components, random))
    for _ in range(_EM_STEPS):
        terms = mixture._log_terms(points)
        shares = np.exp(terms - terms.max(axis=0))
        mixture = _from_shares(points, shares / shares.sum(axis=0))
    return mixture


def _seeded_shares(points: Floats, components: int, random: np.random.Generator) -> Floats:
    """1 for the seed that is nearest to each point, where seeds are drawn far from each other."""
    distances, nearest = [], np.ones(points.shape[1])
    for _ in range(components):
        running = np.cumsum(nearest)
        seed = min(np.searchsorted(running, random.random() * running[-1]), len(running) - 1)
        distances.append(np.square(points - points[:, seed, None]).sum(axis=0))
        nearest = np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(components)[:, None]).astype(float)


def _from_shares(points: Floats, shares: Floats) -> Mixture:
    """The mixture whose components have these shares in each point. One with too few points is dropped."""
    size, counts = len(points), shares.sum(axis=1)
    kept = counts >= min(2 * size + 4, counts.max())
    shares, counts = shares[kept], counts[kept]
    centres = (shares @ points.T / counts[:, None])[:, :, None]
    offsets = points - centres
    covariances = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1) / counts[:, None, None]
    # Copies of a few particles span too few directions, so each variance gains a little.
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    covariances += np.eye(size) * (1e-10 * variances + math.ulp(1.0) ** 2)[:, :, None]
    roots = np.linalg.cholesky(covariances)
    return Mixture(counts / counts.sum(), centres, roots, np.linalg.inv(roots))
