"""What a method finds for each column: its indices with their bounds, and the checks that they rest on."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sweep.design.streams import random_bits
from sweep.sensitivity.runs import FAULTS, ColumnValues
from sweep_kernels import Floats

MOST_EXAMPLES = 1000
_ROUND_OFF = 1e-12  # of an output's size: what a conserved total gathers over some 10^6 steps
_SMALL = 1e-6
_LOW_BITS = np.uint64(2**32 - 1)

FEWEST_TO_CONVERGE = 10  # with fewer samples, narrow bounds are luck


@dataclass(frozen=True)
class Screen:
    """The flagged runs and the spread of a column. Those of any ranges of runs add up to the same one."""

    faults: NDArray[np.int64]  # the runs with each of FAULTS
    examples: NDArray[np.int64]  # the numbers of flagged runs: all, or a fair sample
    dropped: int  # the sample groups that hold a flagged run; the rest is about the other groups
    low: float
    high: float
    has_digits: bool  # whether any value is more than what is left when large numbers cancel
    error: float  # the largest estimate of the integration's error; NaN if some were not checked

    @property
    def flagged(self) -> int:
        return int(self.faults[1:].sum())

    @property
    def is_constant(self) -> bool:
        size = max(abs(self.low), abs(self.high))
        return self.low <= self.high and (self.high - self.low <= _ROUND_OFF * size or not self.has_digits)

    @property
    def is_within_error(self) -> bool:
        return self.high - self.low <= 2 * self.error * max(abs(self.low), abs(self.high))

    def __add__(self, other: Screen) -> Screen:
        return Screen(
            self.faults + other.faults,
            _sampled(np.concatenate([self.examples, other.examples])),
            self.dropped + other.dropped,
            min(self.low, other.low),
            max(self.high, other.high),
            self.has_digits or other.has_digits,
            float(np.maximum(self.error, other.error)),
        )


def screened(series: ColumnValues, width: int) -> tuple[Screen, NDArray[np.bool_] | slice]:
    """The screen of a series, and its sample groups, of `width` runs each, that hold no flagged run."""
    flagged = np.flatnonzero(series.faults)
    kept = series.faults.reshape(-1, width).max(axis=1) == 0 if flagged.size else slice(None)
    dropped = 0 if isinstance(kept, slice) else int(np.count_nonzero(~kept))
    if series.selected is not None:
        kept = series.selected if isinstance(kept, slice) else kept & series.selected
    values = series.values.reshape(-1, width)[kept]
    low, high = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
    screen = Screen(
        np.bincount(series.faults[flagged], minlength=len(FAULTS)),
        _sampled(flagged + series.start),
        dropped,
        low,
        high,
        values.size > 0 and (max(-low, high) > _SMALL or _uses_low_bits(values)),
        0.0 if series.errors is None else float(series.errors.reshape(-1, width)[kept].max(initial=0)),
    )
    return screen, kept


def _uses_low_bits(values: Floats) -> bool:
    """Whether any value has many bits. The round-off in S + I + R - N has only a few."""
    return bool(np.bitwise_or.reduce(values.view(np.uint64), axis=None) & _LOW_BITS)


def _sampled(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    if len(numbers) <= MOST_EXAMPLES:
        return numbers
    return numbers[np.argpartition(random_bits(0, numbers), MOST_EXAMPLES)[:MOST_EXAMPLES]]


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
