"""Tempered sequential Monte Carlo: independent populations, each led from a start to the posterior.

The power of their ratio rises from 0 to 1 in steps that each keep half of the effective particles (Del Moral,
Doucet and Jasra 2006). All runs ask for their points together, so the model sees thousands at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sweep.errors import SweepError
from sweep.fitting.moves import rejuvenate
from sweep.fitting.population import MOST_SCORE, Asking, Likelihood, Population, is_inside, together
from sweep_kernels import Floats

MOST_LEVELS = 500

_KEPT_SHARE = 0.5
_GENERATIONS = 3
_MOST_PRIOR_ROUNDS = 100
_FEWEST_POSSIBLE = 32


class NoSupport(SweepError):
    """Almost no draw from the priors gives the data a chance."""


class Start(Protocol):
    """A normalised density of scores from which populations set out, with the moves that suit the way."""

    @property
    def stride(self) -> float:
        """The first scale of its moves."""

    def draw(self, random: np.random.Generator, count: int) -> Floats: ...

    def log_ratio(self, scores: Floats, log_likelihood: Floats) -> Floats:
        """The log of the prior times the likelihood, over this density."""

    def rejuvenate(self, population: Population, random: np.random.Generator, memory: float) -> Asking[None]:
        """Moves the particles. At the power 1, they may keep the correlation `memory` with their starts."""


@dataclass(frozen=True)
class FromPrior:
    dimensions: int
    stride: float = 1.0

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        return random.standard_normal((self.dimensions, count))

    def log_ratio(self, scores: Floats, log_likelihood: Floats) -> Floats:
        return log_likelihood

    def rejuvenate(self, population: Population, random: np.random.Generator, memory: float) -> Asking[None]:
        return rejuvenate(population, random, memory)


@dataclass(frozen=True)
class Tempering:
    start: Start
    particles: int  # in each run
    runs: int
    stream: Callable[[int, int], np.random.Generator]  # of a run and a level

    @property
    def final_memory(self) -> float:
        """The correlation with its start at which the last population counts as mixed."""
        return max(0.08, 3 / math.sqrt(self.particles))

    def levels(
        self, likelihood: Likelihood, populations: Sequence[Population] = ()
    ) -> Iterator[list[Population]]:
        """The populations at the start and after each temperature. It goes on from any that are given."""
        runs = list(populations)
        if not runs:
            runs = together([self._started(run) for run in range(self.runs)], likelihood)
            yield runs
        while left := [(run, one) for run, one in enumerate(runs) if one.power < 1]:
            together([self._cooled(one, self.stream(run, one.level + 1)) for run, one in left], likelihood)
            yield runs

    def _started(self, run: int) -> Asking[Population]:
        """Draws from the part of the start where the data are possible."""
        size = self.particles
        found = yield from _possible(self.start, size, self.stream(run, 0))
        found.log_evidence, found.stride = math.log(found.size / found.evaluations), self.start.stride
        chosen = np.arange(size) * min(found.size, size) // size
        found.scores, found.log_likelihood = found.scores[:, chosen], found.log_likelihood[chosen]
        found.ancestors = np.tile(chosen, (_GENERATIONS, 1))
        return found

    def _cooled(self, population: Population, random: np.random.Generator) -> Asking[None]:
        """Takes a population to its next temperature: weights it, resamples it, and moves it."""
        log_ratio = self.start.log_ratio(population.scores, population.log_likelihood)
        best, room = log_ratio.max(), 1 - population.power
        shortfall = log_ratio - best
        step = room if population.level + 1 >= MOST_LEVELS else _next_step(shortfall, room)
        weights = np.exp(step * shortfall)
        population.log_evidence += float(step * best) + math.log(weights.mean())
        population.power = 1.0 if step == room else population.power + step
        population.level += 1
        # Systematic resampling keeps a particle's copies side by side, and so in one half.
        running, size = np.cumsum(weights), population.size
        marks = (np.arange(size) + random.random()) * (running[-1] / size)
        parents = np.searchsorted(running, marks).clip(max=size - 1)
        population.scores = population.scores.take(parents, axis=1)
        population.unmoved = population.scores.copy()
        population.log_likelihood = population.log_likelihood[parents]
        population.ancestors = np.vstack([population.ancestors[1:, parents], parents])
        population.recent_evaluations = population.recent_failures = 0
        yield from self.start.rejuvenate(population, random, self.final_memory)


def _possible(start: Start, size: int, random: np.random.Generator) -> Asking[Population]:
    """At least `size` draws at which the data are possible, or fewer if those are rare."""
    found = Population(start.draw(random, 0), np.empty(0), np.empty((0, 0), np.int64))
    while found.size < size and found.evaluations < _MOST_PRIOR_ROUNDS * size:
        scores = start.draw(random, max(size - found.size, size // 4) if 2 * found.size > size else size)
        log_likelihood = yield scores.clip(-MOST_SCORE, MOST_SCORE)
        found.count(log_likelihood)
        possible = np.isfinite(log_likelihood) & is_inside(scores)
        found.scores = np.hstack([found.scores, scores[:, possible]])
        found.log_likelihood = np.concatenate([found.log_likelihood, log_likelihood[possible]])
    if found.size < _FEWEST_POSSIBLE:
        raise _no_support(found)
    return found


def possible_draws(
    likelihood: Likelihood, dimensions: int, size: int, random: np.random.Generator
) -> Population:
    """Draws from the prior at which the data are possible, from which a search can start."""
    return together([_possible(FromPrior(dimensions), max(size, 4 * _FEWEST_POSSIBLE), random)], likelihood)[
        0
    ]


def _next_step(shortfall: Floats, room: float) -> float:
    """The rise in power, up to `room`, whose weights keep `_KEPT_SHARE` of the particles effective."""

    def keeps_enough(step: float) -> bool:
        weights = np.exp(step * shortfall)
        return bool(weights.sum() ** 2 >= _KEPT_SHARE * len(weights) * np.square(weights).sum())

    if keeps_enough(room):
        return room
    low, high = math.log(0.1 / -shortfall.min()), math.log(room)  # at `low`, no weight is under 0.9
    while high - low > 0.03:
        middle = (low + high) / 2
        low, high = (middle, high) if keeps_enough(math.exp(middle)) else (low, middle)
    return math.exp(low)


def _no_support(found: Population) -> NoSupport:
    cause = f"Only {found.size} of {found.evaluations:,} draws from the priors make the data possible."
    if found.failures > found.evaluations / 2:
        fix = 'To see why, run the study with kind = "lhs" under [design], and read the summary.'
        return NoSupport(f"{cause} At {found.failures:,} the log-likelihood could not be computed.", fix)
    fix = (
        "Look for a count above 0 at a time when the mean is 0, as an incidence is at time 0, or for a count "
        "above its trials."
    )
    return NoSupport(cause, fix)
