"""What a search for equilibria gives: a flat list over all the points of a batch."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.formula import Flags, Indices
from sweep_kernels.kernel import Floats


class Verdict(enum.IntEnum):
    ABSENT = 0  # the candidate has a negative state
    DOUBTFUL = 1  # rounding decides whether it has
    STABLE = 2
    UNSTABLE = 3
    CRITICAL = 4
    UNKNOWN = 5


class Equilibria(NamedTuple):
    """The last axis of each array runs over the equilibria."""

    points: Indices
    states: Floats
    accuracy: Floats  # a bound on the relative error of the states
    verdicts: NDArray[np.int8]

    def take(self, chosen: Indices) -> Equilibria:
        return Equilibria(*(array.take(chosen, axis=-1) for array in self))

    def count(self, chosen: Flags, points: int) -> Indices:
        """How many of the chosen ones each point has."""
        return np.bincount(self.points[chosen], minlength=points)


def joined(parts: Sequence[Equilibria], size: int) -> Equilibria:
    empty = Equilibria(np.empty(0, np.intp), np.empty((size, 0)), np.empty(0), np.empty(0, np.int8))
    return Equilibria(*(np.concatenate(arrays, axis=-1) for arrays in zip(empty, *parts, strict=True)))


class Findings(NamedTuple):
    """The flags run over the points."""

    equilibria: Equilibria
    complete: Flags  # there is provably no other equilibrium
    nonisolated: Flags
    unfinished: Flags  # there are signs that one was missed
