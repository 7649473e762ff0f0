"""Statistics of a stochastic result that keep chance apart from the uncertainty of the parameters.

The replicates of one point differ by chance alone, and points differ in their parameters too. A one-way
analysis of variance with random effects separates the two (Searle, Casella and McCulloch, Variance
Components). The runs of one point are not independent draws, so the error of the mean is that of a sample of
clusters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.policy.draws import DrawBlock
from sweep.sensitivity.estimates import student
from sweep_kernels import Floats

CONFIDENCE = 0.95
ABOUT = {
    "mean_low": "lower 95% bound of the mean",
    "mean_high": "upper 95% bound of the mean",
    "chance_error": "standard error of the mean that is due to chance, for these very points",
    "chance_sd": "standard deviation between the replicates of a point",
    "parameter_sd": "standard deviation of the expected value between points",
    "chance_share": "share of the variance that is due to chance",
    "mean_quantiles": "quantiles over the points of the mean over replicates",
}


class PointMoments:
    """The count, mean and squared deviations of each point's runs, for some series. Pieces come in order."""

    def __init__(self, series: int, points: int, replicates: int) -> None:
        self.counts, self.means, self._squares = np.zeros((3, series, points))
        self._replicates, self._seen = replicates, 0
        self._is_binary = np.ones(series, bool)

    def add(self, piece: DrawBlock) -> None:
        series, size = piece.values.shape
        values = piece.values.reshape(series, -1, min(size, self._replicates))
        own = np.s_[:, (first := self._seen // self._replicates) : first + values.shape[1]]
        usable = values == values
        counts = usable.sum(axis=2)
        means = np.where(usable, values, 0).sum(axis=2) / np.maximum(counts, 1)
        gaps, shares = means - self.means[own], counts / np.maximum(self.counts[own] + counts, 1)
        self._squares[own] += np.square(np.where(usable, values - means[..., None], 0)).sum(axis=2)
        self._squares[own] += self.counts[own] * shares * gaps * gaps
        self.means[own] += gaps * shares
        self.counts[own] += counts
        self._is_binary &= (~usable | (values == 0) | (values == 1)).all(axis=(1, 2))
        self._seen += size

    def results(self, groups: int | None) -> dict[str, NDArray[Any]]:
        """The statistics of each series. The points of a Saltelli or Morris design form so many `groups`."""
        counts, runs, points = self.counts, self.counts.sum(axis=1), np.count_nonzero(self.counts, axis=1)
        with np.errstate(all="ignore"):
            mean = (counts * self.means).sum(axis=1) / runs
            gaps = np.where(counts > 0, self.means - mean[:, None], 0)
            within = self._squares.sum(axis=1) / np.where(runs > points, runs - points, np.nan)
            usual_count = (runs - (counts**2).sum(axis=1) / runs) / (points - 1)
            among = ((counts * gaps**2).sum(axis=1) / (points - 1) - within) / usual_count
            among = np.where(points > 1, np.maximum(among, 0), 0)
            chance_error = np.sqrt(within / runs)
            clustered = np.sqrt(((counts * gaps) ** 2).sum(axis=1) * points / (points - 1)) / runs
            independent = np.minimum(points, groups or points)
            error = np.where(
                points > 1, np.fmax(clustered * np.sqrt(points / independent), chance_error), chance_error
            )
            reach = student(CONFIDENCE, np.where(points > 1, independent, runs) - 1)
            low, high = np.where(
                self._is_binary,
                _wilson(mean, error, runs, reach),
                [mean - reach * error, mean + reach * error],
            )
            share = within / (within + among)
        found = low, high, chance_error, np.sqrt(within), np.sqrt(among), share
        return {"standard_error": error, **dict(zip(ABOUT, found, strict=False))}


def _wilson(chance: Floats, error: Floats, runs: Floats, reach: Floats) -> list[Floats]:
    """Wilson's (1927) bounds on a probability, for as many independent runs as would give this error.

    Unlike the error, they do not shrink to nothing when no run, or every run, has the outcome.
    """
    pull = reach**2 / np.where(error > 0, chance * (1 - chance) / error**2, runs)
    centre, margin = chance + pull / 2, np.sqrt(pull * chance * (1 - chance) + pull**2 / 4)
    return [np.clip((centre + sign * margin) / (1 + pull), 0, 1) for sign in (-1, 1)]
