"""A search for wrong posteriors that raise no doubt: ridges, funnels, heavy tails, bounds and modes.

Each case is a random likelihood of normal scores, in which all but the first can be integrated out by hand.
So the first one's quantiles and the evidence are known by quadrature.
"""

from __future__ import annotations

import argparse
import collections
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

from benchmarks.harness import report
from sweep.design.distributions import Distribution
from sweep.fitting.optimiser import by_differences
from sweep.fitting.posterior import Posterior
from sweep.fitting.sampler import Sampler
from sweep.fitting.settings import FitSettings
from sweep_kernels import Floats

_GRID = np.linspace(-8, 8, 400_001)
_LEVELS, _MOST_ERRORS = np.array([0.025, 0.5, 0.975]), np.array([0.0125, 0.04, 0.0125])
_MOST_EVIDENCE_ERROR = 0.3
_NORMAL = Distribution("normal", (0.0, 1.0))


@dataclass(frozen=True)
class Formula:
    """A log-likelihood as the sampler takes it. Differences stand in for an exact gradient."""

    function: Callable[[Floats], Floats]
    gradient_cost: float = 0.0

    def __call__(self, scores: Floats) -> Floats:
        return self.function(scores)

    def with_gradient(self, scores: Floats) -> tuple[Floats, Floats]:
        return by_differences(self.function)(scores)

    def effort(self) -> float:
        return 1.0

    def gradient(self, scores: Floats) -> Floats:
        return self.with_gradient(scores)[1]


@dataclass(frozen=True)
class Case:
    log_likelihood: Callable[[Floats], Floats]
    log_marginal: Callable[[Floats], Floats]  # the likelihood of the first score alone
    priors: dict[str, Distribution] = field(default_factory=dict)  # by default, normal ones with unlike names


def _normal(x: Floats, deviation: Floats | float) -> Floats:
    return -((x / deviation) ** 2) / 2 - np.log(deviation) - math.log(2 * math.pi) / 2


def _between(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _following(
    first: Callable[[Floats], Floats], means: Callable[[Floats], Floats], widths: Callable[[Floats], Floats]
) -> Case:
    """The case in which the other scores are each observed about a function of the first."""
    return Case(
        lambda x: first(x[0]) + _normal(x[1:] - means(x[0]), widths(x[0])).sum(axis=0),
        lambda x: first(x) + _normal(means(x), np.hypot(1, widths(x))).sum(axis=0),
    )


def ridge(random: np.random.Generator, size: int) -> Case:
    pace, phase = random.uniform(0.3, 2.5, (size - 1, 1)), random.uniform(0, 6, (size - 1, 1))
    width = _between(random, 1e-3, 0.1)
    return _following(np.zeros_like, lambda x: 0.8 * np.sin(pace * x + phase), lambda x: width + 0 * x)


def funnel(random: np.random.Generator, size: int) -> Case:
    slope, width, centre = (
        random.uniform(0.5, 2),
        _between(random, 0.01, 0.3),
        random.normal(0, 0.7, (size - 1, 1)),
    )
    return _following(np.zeros_like, lambda x: centre + 0 * x, lambda x: width * np.exp(slope * x))


def heavy_tails(random: np.random.Generator, size: int) -> Case:
    first = stats.t(random.uniform(0.7, 3), random.normal(), _between(random, 1e-3, 0.05))
    slopes, width = random.normal(0, 0.5, (size - 1, 1)), _between(random, 1e-3, 0.1)
    return _following(first.logpdf, lambda x: slopes * np.tanh(x), lambda x: width + 0 * x)


def two_modes(random: np.random.Generator, size: int) -> Case:
    widths, share = [_between(random, 0.01, 0.3) for _ in range(2)], random.uniform(0.1, 0.4)
    slopes = random.normal(0, 0.5, (size - 1, 1))

    def first(x: Floats) -> Floats:
        return np.logaddexp(_normal(x - 1, widths[0]) + math.log(share), _normal(x + 1, widths[1]))

    return _following(first, lambda x: slopes * x, lambda x: np.where(x > 0, *widths))


def wall(random: np.random.Generator, size: int) -> Case:
    """The data are impossible on one side of a wall that cuts a ridge."""
    edge, slopes, width = (
        random.uniform(-1, 1),
        random.normal(0, 0.4, (size - 1, 1)),
        _between(random, 3e-3, 0.1),
    )
    return _following(
        lambda x: np.where(x > edge, 0, -np.inf), lambda x: slopes * x**2, lambda x: width + 0 * x
    )


def _effects(random: np.random.Generator, size: int, are_alike: bool) -> Case:
    scale, noise = Distribution("loguniform", (0.01, 100)), _between(random, 0.01, 1)
    observed = random.normal(0, math.hypot(_between(random, 0.1, 3), noise), (size - 1, 1))

    def tau(x: Floats) -> Floats:
        return scale.quantile(special.ndtr(x))

    names = [f"z[{row}]" if are_alike else "z" * row for row in range(1, size)]
    return Case(
        lambda x: _normal(observed - tau(x[0]) * x[1:], noise).sum(axis=0),
        lambda x: _normal(observed, np.hypot(tau(x), noise)).sum(axis=0),
        {"tau": scale} | dict.fromkeys(names, _NORMAL),
    )


def random_effects(random: np.random.Generator, size: int) -> Case:
    return _effects(random, size, True)


def hidden_effects(random: np.random.Generator, size: int) -> Case:
    """Random effects whose names do not show that they belong together."""
    return _effects(random, size, False)


def bounds(random: np.random.Generator, size: int) -> Case:
    """Products of uniform values are observed, so that bounds cut each ridge."""
    noise = _between(random, 1e-3, 0.03)
    observed = random.uniform(0.1, 0.9) * random.uniform(0.05, 1, (size - 1, 1))

    def log_marginal(x: Floats) -> Floats:
        value = special.ndtr(x)
        shares = special.ndtr((value - observed) / noise) - special.ndtr(-observed / noise)
        return np.log(shares.clip(min=1e-300) / value).sum(axis=0)

    return Case(
        lambda x: _normal(observed - special.ndtr(x[0]) * special.ndtr(x[1:]), noise).sum(axis=0),
        log_marginal,
    )


def ranges(random: np.random.Generator, size: int) -> Case:
    """The same, where the priors say that the values are uniform."""
    names = ("x" * (row + 1) for row in range(size))
    return replace(bounds(random, size), priors=dict.fromkeys(names, Distribution("uniform", (0.0, 1.0))))


def shell(random: np.random.Generator, size: int) -> Case:
    """Only the distance from the origin is observed, which no triangular map can describe."""
    radius, noise = random.uniform(0.7, 1.3) * math.sqrt(size), _between(random, 0.01, 0.2)

    def log_marginal(x: Floats) -> Floats:
        rest = np.linspace(0, radius + 8 * noise, 4001)[1:, None]
        coarse = np.linspace(-8, 8, 1601)
        terms = stats.chi(size - 1).logpdf(rest) + _normal(np.hypot(rest, coarse) - radius, noise)
        return np.interp(x, coarse, special.logsumexp(terms, axis=0) + math.log(rest[0, 0]))

    return Case(lambda x: _normal(np.linalg.norm(x, axis=0) - radius, noise), log_marginal)


FAMILIES = (
    ridge,
    funnel,
    heavy_tails,
    two_modes,
    wall,
    random_effects,
    hidden_effects,
    bounds,
    shell,
    ranges,
)


def errors(case: Case, posterior: Posterior) -> tuple[Floats, float]:
    """By how much the true shares below the first score's quantiles are out, and the log evidence."""
    density = np.exp((logs := case.log_marginal(_GRID) + _normal(_GRID, 1)) - logs.max())
    log_evidence = logs.max() + math.log(density.sum() * (_GRID[1] - _GRID[0]))
    quantiles = np.quantile(posterior.scores[0], _LEVELS)
    shares = np.interp(quantiles, _GRID, np.cumsum(density) / density.sum())
    return shares - _LEVELS, posterior.log_evidence[0] - log_evidence


def is_right(share_errors: Floats, evidence_error: float) -> bool:
    return bool((np.abs(share_errors) < _MOST_ERRORS).all() and abs(evidence_error) < _MOST_EVIDENCE_ERROR)


def fitted(case: Case, size: int, seed: int, *, gradient: bool) -> Posterior:
    priors = case.priors or {"x" * (row + 1): _NORMAL for row in range(size)}
    return Sampler(Formula(case.log_likelihood, 3.0 * gradient), priors, FitSettings(seed=seed)).run()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--cases", type=int, default=180)
    arguments, tally = parser.parse_args(), collections.Counter[tuple[bool, bool]]()
    for number in range(arguments.first, arguments.first + arguments.cases):
        random, family = np.random.default_rng(number), FAMILIES[number % len(FAMILIES)]
        size, gradient = int(random.choice([2, 3, 4, 6, 9, 12])), bool(random.random() < 0.75)
        case, began = family(random, size), time.process_time()
        posterior = fitted(case, size, number, gradient=gradient)
        shares, evidence = errors(case, posterior)
        right, doubted = is_right(shares, evidence), bool(posterior.doubts)
        tally[right, doubted] += 1
        if doubted or not right or time.process_time() - began > 5:
            print(
                f"case {number}, {family.__name__} of {size}{'' if gradient else ' with no gradient'}, "
                f"{time.process_time() - began:.0f} s: {'right' if right else 'WRONG'}; shares out by "
                f"{shares.round(3)}, log evidence by {evidence:.2f}. {' '.join(posterior.doubts)[:150]}",
                flush=True,
            )
    report("right, with no doubt", tally[True, False])
    report("right, but doubted", tally[True, True])
    report("wrong, and doubted", tally[False, True])
    report("wrong, with no doubt", tally[False, False], at_most=0)


if __name__ == "__main__":
    main()
