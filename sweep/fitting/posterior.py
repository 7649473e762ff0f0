"""The draws of a fit, and the checks that say whether they can be trusted."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sweep.design.distributions import Factor
from sweep.fitting.population import TAIL, Memory, Population
from sweep.fitting.settings import FitSettings, values_at
from sweep.fitting.tempering import MOST_LEVELS
from sweep.fitting.thinning import balanced
from sweep.result.fits import INTERVAL, ParameterEstimate
from sweep_kernels import Floats

MOST_R_HAT = 1.01
_MOST_EVIDENCE_ERROR = 0.5
_FEWEST_EFFECTIVE = 400
_MOST_MEMORY = 0.8
_MOST_TAILS = 6  # that are named
_LIKE_THE_PRIOR = 0.1  # the largest gap between the two distribution functions
_FAR_OUT = 0.001  # the prior's share beyond a median. Of 100 names, one is seldom so far out by chance
_MOST_STUCK = 0.3  # of a tail's particles, that the last moves may leave there
_MOST_TAIL_GROWTH = 4.5  # standard errors

_RARE = 0.01  # a disagreement of runs that chance gives this seldom is taken as real


@dataclass(frozen=True)
class Posterior:
    """Populations that have reached the posterior."""

    priors: Mapping[str, Factor]
    settings: FitSettings
    populations: Sequence[Population]
    modes_left_out: int = 0
    lost_tails: Sequence[tuple[int, ...]] = ()  # each row and side (-1 or 1) in which scouts found more

    @functools.cached_property
    def _particles(self) -> Floats:
        """Every particle, with the shape (parameters, runs, particles)."""
        return np.stack([one.scores for one in self.populations], axis=1)

    @functools.cached_property
    def _chosen(self) -> NDArray[np.intp]:
        """The particles of each run that are draws, evenly spread among the families."""
        each = math.ceil(self.settings.draws / self.settings.runs)
        return np.arange(each) * self.populations[0].size // each

    @functools.cached_property
    def _drawn(self) -> Floats:
        """The draws' scores, and last their log-likelihoods. Runs take turns, so any stretch has them all."""
        each = [
            one.visited if one.visited.size else np.vstack([one.scores, one.log_likelihood])[None]
            for one in self.populations
        ]
        visits = np.stack([one[..., self._chosen] for one in each], axis=-1)
        visits = visits.reshape(*visits.shape[:2], -1)[..., : self.settings.draws]
        return balanced(visits, np.random.default_rng(self.settings.seed))

    @property
    def scores(self) -> Floats:
        """Those of the draws."""
        return self._drawn[:-1]

    @functools.cached_property
    def draws(self) -> dict[str, Floats]:
        return values_at(self.priors, self.scores)

    @property
    def chains(self) -> Floats:
        """The run of each draw, from 0."""
        return np.arange(float(self.settings.draws)) % self.settings.runs

    @property
    def log_likelihood(self) -> Floats:
        return self._drawn[-1]

    @property
    def log_evidence(self) -> tuple[float, float]:
        """The log of the runs' mean evidence, and its standard error from their spread."""
        each = np.array([one.log_evidence for one in self.populations])
        mean = np.logaddexp.reduce(each) - math.log(len(each))
        return float(mean), float(each.std(ddof=1) / math.sqrt(len(each)))

    @functools.cached_property
    def estimates(self) -> dict[str, ParameterEstimate]:
        families = np.stack([one.ancestors[0, self._chosen] for one in self.populations])
        best, estimates = self.log_likelihood.argmax(), {}
        for (name, values), scores in zip(self.draws.items(), self._particles, strict=True):
            low, median, high = np.quantile(values, [(1 - INTERVAL) / 2, 0.5, (1 + INTERVAL) / 2]).tolist()
            estimates[name] = ParameterEstimate(
                median=median,
                low=low,
                high=high,
                best=float(values[best]),
                effective_size=min(effective_size(scores[:, self._chosen], families), self.settings.draws),
                r_hat=r_hat(scores),
                informed=distance_from_prior(scores) > _LIKE_THE_PRIOR,
                crowded_end=crowded_end(scores, self.priors[name].extent),
            )
        return estimates

    @functools.cached_property
    def doubts(self) -> list[str]:
        """A sentence on each sign that the sampler has not found the posterior."""
        estimates, doubts = self.estimates, []
        if apart := [
            f"{name} ({one.r_hat:.2f})" for name, one in estimates.items() if one.r_hat > MOST_R_HAT
        ]:
            doubts.append(f"Independent runs disagree, by R-hat, on {', '.join(apart)}.")
        fewest = min(_FEWEST_EFFECTIVE, self.settings.draws / 4)
        if few := [name for name, one in estimates.items() if one.effective_size < fewest]:
            doubts.append(f"There are under {fewest:.0f} effective draws of {', '.join(few)}.")
        if self.log_evidence[1] > _MOST_EVIDENCE_ERROR:
            each = ", ".join(f"{one.log_evidence:.1f}" for one in self.populations)
            doubts.append(f"Independent runs disagree on the log evidence: {each}.")
        if any(one.memory > _MOST_MEMORY or one.level >= MOST_LEVELS for one in self.populations):
            doubts.append("The particles could hardly move at the end, so they may cover too little.")
        if tails := self._doubtful_tails():
            doubts.append(
                f"The draws may stop short in the {', '.join(tails[:_MOST_TAILS])}: particles there were "
                "stuck or still spreading, which runs can all share."
            )
        if self.modes_left_out:
            doubts.append(
                f"The posterior has more modes than are followed: {self.modes_left_out} are left out."
            )
        return doubts

    def _doubtful_tails(self) -> list[str]:
        """The tails that the last moves could not stir, or in which those or the scouts found more mass."""
        before = np.hstack([one.unmoved for one in self.populations])
        after = self._particles.reshape(before.shape)
        stuck = Memory(before).tail_shares(after) > _MOST_STUCK
        low, high = np.quantile(before, [TAIL, 1 - TAIL], axis=1, keepdims=True)
        growth = np.array([(after < low).mean(axis=1), (after > high).mean(axis=1)]) - TAIL
        # Resampling has made copies, so the first count has about twice the variance of the second.
        spreading = growth > _MOST_TAIL_GROWTH * math.sqrt(3 * TAIL / before.shape[1])
        for row, side in self.lost_tails:
            spreading[int(side > 0), row] = True
        names = list(self.priors)
        return [
            f"{('lower', 'upper')[end]} tail of {names[row]}" for end, row in np.argwhere(stuck | spreading)
        ]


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


def crowded_end(scores: Floats, extent: tuple[float, float] = (0, 1)) -> str:
    """The end of the prior, "lower" or "upper", against which the draws press; empty for neither.

    They do if their density just inside it is well above the prior's, and no lower than further in. A ridge
    that another name's bound cuts short stops before the end, and so does not count. Where the prior's
    `extent` has no bound, they do if they lie far out in its tail.
    """
    for end, side, bound in zip(("lower", "upper"), (1, -1), extent, strict=True):
        fractions = special.ndtr(side * scores)
        tenth, median = np.quantile(fractions, [0.1, 0.5])
        presses = median < 0.2 and tenth < 0.25 * median and fractions.min() < 0.2 * tenth
        if presses if math.isfinite(bound) else median < _FAR_OUT:
            return end
    return ""
