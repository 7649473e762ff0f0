"""Statistics of the runs that are still moving after the transient, and what they say of the attractor.

A run is chaotic if its largest Lyapunov exponent is positive beyond its uncertainty, which comes from the
scatter between rounds: the method of batch means. It is quasiperiodic if weighted Birkhoff averages over the
two halves of its window agree. Such averages converge very fast on a torus (Das, Saiki, Sander and Yorke,
"Quantitative quasiperiodicity", 2017), and slowly in chaos or in a transient.
"""

from __future__ import annotations

import collections

import numpy as np

from sweep.dynamics.long_run.runs import DIVERGING, RunBatch
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.ode import Leg

# Stricter values of these make a wrong class rarer, and leave more points undetermined.
FEWEST_ROUNDS = 12  # from which to estimate the scatter
_STANDARD_ERRORS = 3.2  # in the exponent's uncertainty: over 99% for Student's t, from the fewest rounds on
_LEAST_GROWTH = 10  # of the tangent's logarithm, for chaos. A regular orbit's tangent grows at most linearly
_FEWEST_SAMPLES = 128  # crossings, to judge that a run is neutral
_MOST_LOOPS = 4  # separate closed curves that the crossings of a torus may form


class Window:
    """Sums over each point's rounds. Points are named by their `RunBatch.numbers`, which never change."""

    def __init__(self, count: int, quantities: int) -> None:
        self.rounds, self.crossings = np.zeros((2, count), int)
        self._sums = np.zeros((5, count))  # of growth and time, and of their three products
        self._recent = np.zeros(count)  # growth, with each round counting half as much as the next
        # The extremes over the even rounds, and over the odd ones. Their difference estimates their error.
        self._lowest, self._highest = np.full((2, 2, quantities, count), np.nan)
        # One number for each crossing, since nearby runs last diverged.
        self._samples: dict[int, list[Floats]] = collections.defaultdict(list)

    @property
    def time(self) -> Floats:
        return self._sums[1]

    def add(self, runs: RunBatch, leg: Leg, points: Indices) -> None:
        """Takes in the last round of some points."""
        if not points.size:
            return
        numbers, growth, time = runs.numbers[points], runs.growth[points], leg.time[points]
        self._sums[:, numbers] += [growth, time, growth * growth, growth * time, time * time]
        self._recent[numbers] = self._recent[numbers] / 2 + growth
        half = self.rounds[numbers] % 2
        self._lowest[half, :, numbers] = np.fmin(self._lowest[half, :, numbers], leg.lowest[:, points].T)
        self._highest[half, :, numbers] = np.fmax(self._highest[half, :, numbers], leg.highest[:, points].T)
        for number in self._samples.keys() & numbers[growth > 2 * DIVERGING].tolist():
            del self._samples[number]
        self._sample(runs, leg, points[~(growth > 2 * DIVERGING)])
        self.rounds[numbers] += 1
        self.crossings[numbers] += leg.count[points].astype(int)

    def _sample(self, runs: RunBatch, leg: Leg, points: Indices) -> None:
        """Keeps one number for each crossing of a leg: a weighted sum of the states."""
        # The weights are unequal, so that no symmetry makes the sum constant. They are rounded to powers of
        # ten, so that they stay the same while the peaks creep up.
        sizes = 10.0 ** np.round(np.log10(runs.peaks[:, points] + 1e-290))
        mixed = sum(leg.crossings[:, 1 + i, points] / (np.sqrt(2 + i) * size) for i, size in enumerate(sizes))
        for number, row, count in zip(
            runs.numbers[points].tolist(), np.transpose(mixed), leg.count[points], strict=True
        ):
            self._samples[number].append(row[: int(count)])

    def exponent(self, numbers: Indices) -> tuple[Floats, Floats]:
        """The mean rate of growth of the tangent, and its uncertainty."""
        growth, time, squares, products, time_squares = self._sums[:, numbers]
        rate, rounds = growth / time, self.rounds[numbers]
        scatter = (
            np.maximum(squares - 2 * rate * products + rate**2 * time_squares, 0) * rounds / (rounds - 1)
        )
        return rate, (_STANDARD_ERRORS * np.sqrt(scatter) + 1) / time

    def extremes(self, numbers: Indices) -> tuple[Floats, Floats, Floats]:
        """The minima, the maxima, and the largest relative gap between those of alternate rounds."""
        lowest, highest = self._lowest[..., numbers], self._highest[..., numbers]
        gaps = [np.ptp(x, axis=0) / np.abs(x).max(axis=0) for x in (lowest, highest)]
        return lowest.min(axis=0), highest.max(axis=0), np.nan_to_num(gaps).max(axis=(0, 1))

    def is_chaotic(self, numbers: Indices) -> Flags:
        """Whether nearby runs have diverged beyond the uncertainty, and were still diverging at the end."""
        rate, error = self.exponent(numbers)
        is_long = (self.rounds[numbers] >= FEWEST_ROUNDS) & (self.crossings[numbers] >= 2 * FEWEST_ROUNDS)
        return (
            is_long & (rate > error) & (self._sums[0, numbers] > _LEAST_GROWTH) & (self._recent[numbers] > 0)
        )

    def drifts(self, numbers: Indices, lags: Indices) -> Floats:
        """How far runs that repeat after `lags` have moved in the window; infinite unless neutral."""
        drifts = np.full(len(numbers), np.inf)
        for i in np.flatnonzero(self._is_neutral(numbers)):
            samples = self._samples_of(numbers[i])[:: lags[i]]
            drifts[i] = np.ptp(samples) / np.abs(samples).max()
        return drifts

    def _is_neutral(self, numbers: Indices) -> Flags:
        """Whether nearby runs have neither diverged nor converged, over enough crossings to tell."""
        counts = np.array([sum(map(len, self._samples.get(number, ()))) for number in numbers.tolist()])
        return (np.abs(self._sums[0, numbers]) < _LEAST_GROWTH) & (counts >= _FEWEST_SAMPLES)

    def _samples_of(self, number: int) -> Floats:
        return np.concatenate(self._samples[number])

    def is_quasiperiodic(self, numbers: Indices) -> Flags:
        """Whether the crossings fill a curve, with averages that converge as they do only on a torus."""
        result = self._is_neutral(numbers) & (self._sums[0, numbers] > -_LEAST_GROWTH / 2)
        for i in np.flatnonzero(result):
            result[i] = _fills_a_torus(self._samples_of(numbers[i]))
        return result


def _fills_a_torus(samples: Floats) -> bool:
    """Whether the two halves' weighted Birkhoff averages agree, unlike those of a transient or of chaos."""
    size, spread = len(samples) // 2, np.std(samples)
    if not spread > 1e-6 * np.abs(samples).max():
        return False
    halves = ((samples[-2 * size :] - samples.mean()) / spread).reshape(2, size)
    fractions = (np.arange(size) + 0.5) / size
    weights = np.exp(-1 / (fractions * (1 - fractions)))
    gaps = np.diff(np.array([halves, halves**2]) @ weights / weights.sum())
    # A long period, or the end of a cascade of doublings, leaves gaps of every size. A few loops leave a few.
    spacings = np.sort(np.diff(np.sort(halves[1])))[:-_MOST_LOOPS]
    fills = np.median(spacings) > 0.25 * spacings.mean() and spacings.sum() > 0.05
    return bool(np.abs(gaps).max() < 1e-4 and fills)
