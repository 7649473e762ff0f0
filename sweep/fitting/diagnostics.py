"""How far the draws of several runs can be trusted, for one parameter at a time."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sweep_kernels import Floats

_RARE = 0.01  # a disagreement of runs that chance gives this seldom is taken as real


def normal_ranks(values: Floats) -> Floats:
    """Each value's rank among them all as a normal score, so that no tail or scale has undue weight."""
    _, which, copies = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(copies) - (copies - 1) / 2
    return special.ndtri((ranks - 0.375) / (values.size + 0.25))[which].reshape(values.shape)


def r_hat(draws: Floats) -> float:
    """The disagreement in place or in spread of runs, with the shape (runs, draws); 1 for none.

    It is the rank-normalised R-hat of Vehtari and others (2021). Runs are not split, as they have no drift.
    """
    worst = 1.0
    for values in (draws, np.abs(draws - np.median(draws))):
        ranks = normal_ranks(values)
        within, between = ranks.var(axis=1, ddof=1).mean(), ranks.mean(axis=1).var(ddof=1)
        worst = max(worst, float(np.sqrt(1 - 1 / draws.shape[1] + between / max(within, 1e-12))))
    return worst


def effective_size(draws: Floats, families: NDArray[np.int64]) -> float:
    """The number of independent draws that would give as exact a mean rank.

    Particles with one ancestor a few generations back count as one clump (Olsson and Douc 2019). If the runs
    differ by more than that explains, their difference decides.
    """
    ranks = normal_ranks(draws)
    ranks -= ranks.mean()
    if not ranks.any():
        return 1.0
    clumps = sum(np.square(np.bincount(kin, run)).sum() for kin, run in zip(families, ranks, strict=True))
    variance, runs = clumps / ranks.size**2, len(ranks)
    between = ranks.mean(axis=1).var(ddof=1) / runs
    if between * (runs - 1) > variance * special.chdtri(runs - 1, _RARE):
        variance = between
    return float(min(ranks.var() / variance, ranks.size))


def distance_from_prior(scores: Floats) -> float:
    """The largest gap between the distribution functions of the draws and the prior."""
    fractions = special.ndtr(np.sort(scores, axis=None))
    return float(np.abs(fractions - (np.arange(scores.size) + 0.5) / scores.size).max())


def crowded_end(scores: Floats) -> str:
    """The end of the prior, "lower" or "upper", against which the draws press; empty for neither.

    They do if their density just inside it is well above the prior's, and no lower than further in.
    """
    for end, fractions in (("lower", special.ndtr(scores)), ("upper", special.ndtr(-scores))):
        tenth, median = np.quantile(fractions, [0.1, 0.5])
        if median < 0.2 and tenth < 0.25 * median:
            return end
    return ""
