"""Tempered sequential Monte Carlo: independent populations, each led from the prior to the posterior.

The likelihood's power rises from 0 to 1 in steps that each keep half of the effective particles (Del Moral,
Doucet and Jasra 2006). All runs ask for their points together, so the model sees thousands at once.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sweep.errors import SweepError
from sweep.fitting.moves import MOST_SCORE, rejuvenate
from sweep.fitting.population import Asking, Population
from sweep_kernels import Floats

LogLikelihood = Callable[[Floats], Floats]  # of normal scores with the shape (dimensions, count)
MOST_LEVELS = 500

_Result = TypeVar("_Result")
_KEPT_SHARE = 0.5
_PASSING_MEMORY = 0.3  # the correlation with its start that a population may keep on its way
_GENERATIONS = 3
_MOST_PRIOR_ROUNDS = 100
_FEWEST_POSSIBLE = 32


class NoSupport(SweepError):
    """Almost no draw from the priors gives the data a chance."""


@dataclass(frozen=True)
class Sampler:
    dimensions: int
    particles: int  # in each run
    runs: int
    seed: int

    @property
    def final_memory(self) -> float:
        """The correlation with its start at which the last population counts as mixed."""
        return max(0.08, 3 / math.sqrt(self.particles))

    def levels(
        self, log_likelihood: LogLikelihood, populations: Sequence[Population] = ()
    ) -> Iterator[list[Population]]:
        """The populations at the prior and after each temperature. It goes on from any that are given."""
        runs = list(populations)
        if not runs:
            runs = _together([self._from_prior(run) for run in range(self.runs)], log_likelihood)
            yield runs
        while left := [(run, one) for run, one in enumerate(runs) if one.power < 1]:
            _together(
                [self._cooled(one, self._random(run, one.level + 1)) for run, one in left], log_likelihood
            )
            yield runs

    def _random(self, run: int, level: int) -> np.random.Generator:
        """A stream for each run and level, so that a resumed fit needs no generator's state."""
        return np.random.default_rng([run, level, self.seed])

    def _from_prior(self, run: int) -> Asking[Population]:
        """Draws from the part of the prior where the data are possible."""
        size = self.particles
        found = yield from _possible(self.dimensions, size, self._random(run, 0))
        found.ancestors = np.tile(np.arange(size), (_GENERATIONS, 1))
        found.log_evidence = math.log(found.size / found.evaluations)
        chosen = np.arange(size) * min(found.size, size) // size
        found.scores, found.log_likelihood = found.scores[:, chosen], found.log_likelihood[chosen]
        found.ancestors = found.ancestors[:, chosen]
        return found

    def _cooled(self, population: Population, random: np.random.Generator) -> Asking[None]:
        """Takes a population to its next temperature: weights it, resamples it, and moves it."""
        best, room = population.log_likelihood.max(), 1 - population.power
        shortfall = population.log_likelihood - best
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
        population.log_likelihood = population.log_likelihood[parents]
        population.ancestors = np.vstack([population.ancestors[1:, parents], parents])
        population.recent_evaluations = population.recent_failures = 0
        yield from rejuvenate(
            population, random, _PASSING_MEMORY if population.power < 1 else self.final_memory
        )


def _possible(dimensions: int, size: int, random: np.random.Generator) -> Asking[Population]:
    """About `size` draws from the prior at which the data are possible, or fewer if those are rare."""
    found = Population(np.empty((dimensions, 0)), np.empty(0), np.empty((0, 0), np.int64))
    while found.size < size and found.evaluations < _MOST_PRIOR_ROUNDS * size:
        scores = random.standard_normal((dimensions, size)).clip(-MOST_SCORE, MOST_SCORE)
        log_likelihood = yield scores
        found.count(log_likelihood)
        possible = np.isfinite(log_likelihood)
        found.scores = np.hstack([found.scores, scores[:, possible]])
        found.log_likelihood = np.concatenate([found.log_likelihood, log_likelihood[possible]])
    if found.size < _FEWEST_POSSIBLE:
        raise _no_support(found)
    return found


def possible_draws(
    log_likelihood: LogLikelihood, dimensions: int, size: int, random: np.random.Generator
) -> Population:
    """Draws from the prior at which the data are possible, from which a search can start."""
    return _together([_possible(dimensions, size, random)], log_likelihood)[0]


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


def _together(works: Sequence[Asking[_Result]], log_likelihood: LogLikelihood) -> list[_Result]:
    """Carries out these works in step, with one call for all the points that they ask about."""
    results: dict[int, _Result] = {}
    asked = {index: next(work) for index, work in enumerate(works)}
    while asked:
        answers = log_likelihood(np.hstack(list(asked.values())))
        edges = [0, *itertools.accumulate(points.shape[1] for points in asked.values())]
        for index, (start, stop) in zip(list(asked), itertools.pairwise(edges), strict=True):
            try:
                asked[index] = works[index].send(answers[start:stop])
            except StopIteration as end:
                results[index] = end.value
                del asked[index]
    return [results[index] for index in range(len(works))]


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
