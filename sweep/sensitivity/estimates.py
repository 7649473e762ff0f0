"""An index with its bounds, for every column and factor."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sweep.sensitivity.screening import Screen
from sweep_kernels import Floats

FEWEST_TO_CONVERGE = 10  # with fewer samples, narrow bounds are luck


@dataclass(frozen=True)
class BoundedIndex:
    """An index and its bounds, with shape (columns, factors), and the factors twice for the second order."""

    value: Floats
    low: Floats
    high: Floats
    converged: NDArray[np.bool_]


@dataclass(frozen=True)
class IndexEstimates:
    """What a method gives, before any of it is withheld for flagged or constant outputs."""

    factors: tuple[str, ...]
    screens: list[Screen]
    estimates: dict[str, BoundedIndex]
    others: dict[str, Floats] = field(default_factory=dict)  # without bounds
    notes: tuple[str, ...] = ()  # on every output
    blank: NDArray[np.bool_] | np.bool_ = np.False_  # the factors whose missing indices the notes explain


def student(confidence: float, freedom: Floats | float) -> Floats:
    """How many standard errors the bounds lie from the estimate."""
    from scipy.special import stdtrit

    return stdtrit(freedom, 0.5 + confidence / 2)
