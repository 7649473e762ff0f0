"""Undoes the bends that a flat prior's bounds put into a ridge.

Data mostly pin sums and products of values, so a ridge is nearly straight in the values or their logs. But a
normal score runs to infinity at each bound, and in scores the same ridge curls away there. So a transport map
regresses on a flat prior's `level`, which is its value or log to scale. And what it predicts is the score
plus a multiple of the level, which follows the level within the range, and still has no bounds.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from sweep.design.densities import LOG_ROOT_TWO_PI
from sweep.design.distributions import Factor
from sweep_kernels import Floats

_LEAST_BEND, _MOST_BEND = 1e-6, 30.0  # the first stands for no log; the second keeps a log finite at 0
# A level's weight is about this over its deviation. More is straighter, and makes harder walls of the bounds.
_SHARPNESS, _MOST_WEIGHT = 3.0, 1e9
_LOOSE = 0.7  # of the prior's deviation. A wider coordinate is closer to Gaussian as a plain score
# The loss of log density at which a plain score wins. A narrow cloud cannot tell, and levels reach further.
_CLEARLY_WORSE = 0.05
_GRID = np.r_[-1e9, np.linspace(-8, 8, 321), 1e9]  # of scores, from which two Newton steps reach rounding


@dataclass(frozen=True)
class Straightening:
    """A flat prior's level is `log(1 + bend*fraction)/bend`, and its response `score + weight*level`."""

    bend: float
    weight: float = 0.0

    def level(self, score: Floats) -> tuple[Floats, Floats]:
        """The levels, and their derivatives by the score."""
        growth = self.bend * special.ndtr(score)
        return np.log1p(growth) / self.bend, np.exp(-score * score / 2 - LOG_ROOT_TWO_PI) / (1 + growth)

    def fitted(self, score: Floats, earlier: Floats) -> Straightening:
        """The same with the weight that suits these scores, given the whitened levels of `earlier` rows.

        Draws that press against a bound are closer to Gaussian as scores, and get no weight.
        """

        def deviation(values: Floats) -> float:
            values = values - values.mean()
            return float((values - (earlier @ values / len(values)) @ earlier).std()) + 1e-100

        level, slope = self.level(score)
        loosest = _LOOSE * math.log1p(self.bend) / self.bend / math.sqrt(12)
        weight = min(_SHARPNESS * max(1 / deviation(level) - 1 / loosest, 0), _MOST_WEIGHT)
        widening = deviation(score + weight * level) / deviation(score)
        loss = math.log(widening) - np.log1p(weight * slope).mean()
        return Straightening(self.bend, weight if loss < _CLEARLY_WORSE else 0.0)

    def score(self, response: Floats) -> Floats:
        """The scores that have these responses."""
        if not self.weight:
            return response
        score = np.interp(response, self._responses, _GRID)
        for _ in range(2):
            level, slope = self.level(score)
            score -= (score + self.weight * level - response) / (1 + self.weight * slope)
        return score

    def log_stretch_slope(self, score: Floats, slope: Floats) -> Floats:
        """The derivative of `log(1 + weight*slope)` by the score."""
        return -self.weight * slope * (score + self.bend * slope) / (1 + self.weight * slope)

    @functools.cached_property
    def _responses(self) -> Floats:
        return _GRID + self.weight * self.level(_GRID)[0]


def flat_priors(priors: Mapping[str, Factor]) -> dict[int, Straightening]:
    """The straightening of each row whose prior is flat. A level is a log, unless values can be negative."""
    found = {}
    for row, prior in enumerate(priors.values()):
        if prior.is_flat and not prior.parents:
            low, high = prior.extent
            bend = 0 if prior.is_log or low < 0 else (high - low) / max(low, high / _MOST_BEND)
            found[row] = Straightening(max(bend, _LEAST_BEND))
    return found
