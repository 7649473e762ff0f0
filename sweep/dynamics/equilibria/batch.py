"""What a search for equilibria gives: a flat list over all the points of a batch."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Flags, Floats, Indices


class Verdict(enum.IntEnum):
    """What is known of one candidate for an equilibrium."""

    ABSENT = 0  # the candidate has a negative state
    DOUBTFUL = 1  # a state is too close to 0 for its sign to be sure
    STABLE = 2
    UNSTABLE = 3
    CRITICAL = 4  # a real part is 0, to within rounding
    UNKNOWN = 5  # its eigenvalues are yet to be found, or are undefined


class EquilibriumBatch(NamedTuple):
    """The equilibria of many points. The last axis of each array runs over the equilibria."""

    points: Indices  # the point that each belongs to
    states: Floats
    accuracy: Floats  # a bound on the relative error of the states
    verdicts: NDArray[np.int8]

    def take(self, chosen: Indices) -> EquilibriumBatch:
        points, states, accuracy, verdicts = self
        return EquilibriumBatch(
            points[chosen], states.take(chosen, axis=-1), accuracy[chosen], verdicts[chosen]
        )

    def per_point(self, chosen: Flags, points: int) -> Indices:
        """How many of the chosen ones each point has."""
        return np.bincount(self.points[chosen], minlength=points)

    def single_best(self, scores: Indices, points: int) -> EquilibriumBatch:
        """For each point the equilibrium with the highest score, or none if several tie."""
        highest = np.zeros(points, dtype=np.intp)
        np.maximum.at(highest, self.points, scores)
        is_best = scores == highest[self.points]
        return self.take(np.flatnonzero(is_best & (self.per_point(is_best, points) == 1)[self.points]))


def joined(parts: Sequence[EquilibriumBatch], size: int) -> EquilibriumBatch:
    empty = EquilibriumBatch(np.empty(0, np.intp), np.empty((size, 0)), np.empty(0), np.empty(0, np.int8))
    return EquilibriumBatch(*(np.concatenate(arrays, axis=-1) for arrays in zip(empty, *parts, strict=True)))


def distinct(found: EquilibriumBatch, may_cross_zero: Flags) -> EquilibriumBatch:
    """The most accurate of each group of equilibria that agree within their accuracy."""
    found, kept = found.take(np.lexsort((found.accuracy, found.points))), []
    while len(found.points):
        is_first = np.diff(found.points, prepend=-1) != 0
        firsts = np.flatnonzero(is_first)
        kept.append(found.take(firsts))
        gaps = np.abs(found.states - found.states[:, firsts[np.cumsum(is_first) - 1]])
        found = found.take(
            np.flatnonzero((gaps > found.accuracy * units(found.states, may_cross_zero)).any(axis=0))
        )
    return joined(kept, len(found.states))


def units(states: Floats, may_cross_zero: Flags) -> Floats:
    """What each state's error is relative to: its own size, or the largest if it can be 0 by chance."""
    sizes = np.abs(states)
    return np.where(may_cross_zero[:, None], sizes.max(axis=0, initial=0), sizes)


class SearchResult(NamedTuple):
    """The equilibria that were found, and three flags for each point."""

    equilibria: EquilibriumBatch
    complete: Flags  # there is provably no other equilibrium
    nonisolated: Flags
    unfinished: Flags  # there are signs that one was missed
