"""The state of one run of the sampler, and the way in which runs ask for log-likelihoods."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats

MOST_SCORE = 8.0  # beyond it a normal's fractions round to 1
TAIL = 0.025  # of the particles, at each end of a coordinate


class Likelihood(Protocol):
    """The log-likelihood at normal scores, with the shape (dimensions, count). NaN stands for a failure."""

    def __call__(self, scores: Floats, /) -> Floats: ...

    def with_gradient(self, scores: Floats, /) -> tuple[Floats, Floats]:
        """The values and their gradients: exact ones, or else differences."""

    def effort(self) -> Floats | float:
        """What each point of the latest `with_gradient` cost."""

    def gradient(self, scores: Floats, /) -> Floats:
        """The exact gradients alone; NaN where there is none."""

    @property
    def gradient_cost(self) -> float:
        """The cost of an exact gradient, in log-likelihoods; 0 if there is none."""


class Gradients(NamedTuple):
    """Asks for the log-likelihood's gradients in place of its values."""

    scores: Floats


_Result = TypeVar("_Result")
# Work that yields scores and is sent their log-likelihoods.
Asking: TypeAlias = Generator[Floats | Gradients, Floats, _Result]


def together(works: Sequence[Asking[_Result]], likelihood: Likelihood) -> list[_Result]:
    """Carries out these works in step, with one call for all the points that they ask about."""
    results: dict[int, _Result] = {}
    asked = {index: next(work) for index, work in enumerate(works)}
    while asked:
        sloped = {index: one.scores for index, one in asked.items() if isinstance(one, Gradients)}
        batch = sloped or {index: one for index, one in asked.items() if not isinstance(one, Gradients)}
        scores = np.hstack(list(batch.values()))
        answers = likelihood.gradient(scores) if sloped else likelihood(scores)
        edges = [0, *itertools.accumulate(points.shape[1] for points in batch.values())]
        for index, (start, stop) in zip(batch, itertools.pairwise(edges), strict=True):
            try:
                asked[index] = works[index].send(answers[..., start:stop])
            except StopIteration as end:
                results[index] = end.value
                del asked[index]
    return [results[index] for index in range(len(works))]


def is_inside(scores: Floats) -> NDArray[np.bool_]:
    return np.abs(scores).max(axis=0) < MOST_SCORE


def log_normal(points: Floats) -> Floats:
    """The log density of a standard normal, which is the prior's at scores."""
    return -(np.einsum("dn,dn->n", points, points) + len(points) * math.log(2 * math.pi)) / 2


@dataclass
class Population:
    """Equally weighted particles on the way from a start (at `power` 0) to the posterior (at 1).

    They are normal scores: in these coordinates the prior is a standard normal.
    """

    scores: Floats  # (dimensions, particles)
    log_likelihood: Floats
    ancestors: NDArray[np.int64]  # (generations, particles): the latest few, oldest first
    unmoved: Floats = field(default_factory=lambda: np.empty((0, 0)))  # the scores before the latest moves
    # (cycles, dimensions + 1, particles): the scores and log-likelihoods after each of the last few cycles
    visited: Floats = field(default_factory=lambda: np.empty((0, 0, 0)))
    log_evidence: float = 0.0
    power: float = 0.0
    level: int = 0  # the temperatures passed
    components: int = 1  # of the mixture that proposes
    stride: float = 1.0  # scales the steps of a random walk or a glide
    memory: float = 0.0  # the correlation with their starts that the latest moves left
    evaluations: int = 0
    failures: int = 0
    recent_evaluations: int = 0  # at the latest temperature
    recent_failures: int = 0

    @property
    def size(self) -> int:
        return len(self.log_likelihood)

    def count(self, log_likelihood: Floats) -> None:
        """Adds these evaluations, and those of them that failed, to the totals."""
        failures = int(np.count_nonzero(np.isnan(log_likelihood)))
        self.evaluations += len(log_likelihood)
        self.recent_evaluations += len(log_likelihood)
        self.failures += failures
        self.recent_failures += failures

    def accept(
        self, proposed: Floats, log_likelihood: Floats, gain: Floats, random: np.random.Generator
    ) -> NDArray[np.bool_]:
        """Takes each proposal with the chance `exp(gain)`, as Metropolis does, and says which it took."""
        accepted = gain > -random.standard_exponential(self.size)  # never a NaN
        self.scores = np.where(accepted, proposed, self.scores)
        self.log_likelihood = np.where(accepted, log_likelihood, self.log_likelihood)
        return accepted


class Memory:
    """Where particles were, to tell later how far they have forgotten it. `more` are rows of other values."""

    def __init__(self, scores: Floats, *more: Floats) -> None:
        self._scores, self._standardised = scores, _standardised(scores, *more)

    def correlation(self, scores: Floats, *more: Floats) -> float:
        """The largest correlation of a row with what it was."""
        products = np.einsum("dn,dn->d", self._standardised, _standardised(scores, *more))
        return float(products.max()) / scores.shape[1]

    def tail_shares(self, scores: Floats) -> Floats:
        """The share of each tail's particles that are still near it, with the shape (2 ends, dimensions).

        Mixed particles give twice `TAIL`. So few hardly show in a correlation, even if they are stuck.
        """
        count = math.ceil(TAIL * scores.shape[1])
        shares = []
        for sign in (1, -1):
            members = np.argpartition(sign * self._scores, count, axis=1)[:, :count]
            edges = np.partition(sign * scores, 2 * count, axis=1)[:, 2 * count, None]
            shares.append((np.take_along_axis(sign * scores, members, axis=1) <= edges).mean(axis=1))
        return np.array(shares)


def _standardised(scores: Floats, *more: Floats) -> Floats:
    """The rows, each with mean 0 and variance 1; 0 for one that is constant."""
    values = np.vstack([scores, *more])
    values -= values.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.einsum("dn,dn->d", values, values) / values.shape[1])
    return values / np.where(spread > 1e-12, spread, np.inf)[:, None]
