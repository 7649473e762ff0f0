"""Finds random effects that are written as a scale times standard scores, so that they can be centred.

With tight data, `sd*z` pins the product and leaves a narrow curved ridge in `sd` and `z`, while the products
themselves are close to Gaussian (Papaspiliopoulos, Roberts and Skold 2007). No formula is read: the sign of
such an effect is that the likelihood stays as it is when the scale rises and the scores fall to match.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sweep.design.distributions import Factor
from sweep.design.joint import JointDistribution
from sweep.fitting.population import MOST_SCORE
from sweep_kernels import Floats

_POWERS = (1.0, 0.5, -0.5, 0.0)  # of a value that gives a scale; 0 stands for its exponential
_SHIFT, _UNCHANGED = 0.1, 0.01  # of the scale's score; of the change that the shift alone makes
_DIFFERENCE = 1e-5


@dataclass(frozen=True)
class RandomEffect:
    """The scores in `rows` matter to the likelihood only as products with a scale that `scale_row` sets."""

    rows: tuple[int, ...]
    scale_row: int
    prior: Factor  # of the name in `scale_row`
    power: float

    @cached_property
    def _joint(self) -> JointDistribution:
        return JointDistribution({"": self.prior})

    def log_scale(self, scores: Floats, shift: float = 0.0) -> Floats:
        """The log of the scale over its median, with `shift` added to its score."""
        return self._log_scale(scores[self.scale_row].clip(-MOST_SCORE, MOST_SCORE) + shift) - self._at_median

    @cached_property
    def _at_median(self) -> Floats:
        return self._log_scale(np.zeros(1))

    def _log_scale(self, score: Floats) -> Floats:
        values = self._joint.values(score[None])[0]
        return self.power * np.log(values.clip(min=1e-100)) if self.power else values.clip(-200, 200)

    def log_scale_slope(self, scores: Floats) -> Floats:
        return (self.log_scale(scores, _DIFFERENCE) - self.log_scale(scores, -_DIFFERENCE)) / (
            2 * _DIFFERENCE
        )


def centred(effects: Sequence[RandomEffect], points: Floats, sign: int = 1) -> tuple[Floats, Floats]:
    """Scores with these effects centred, and the log Jacobian of that. With `sign` -1, the inverse."""
    log_jacobian = np.zeros(points.shape[1])
    for effect in effects:
        log_factor, points = sign * effect.log_scale(points), points.copy()
        points[list(effect.rows)] *= np.exp(log_factor)
        log_jacobian += len(effect.rows) * log_factor
    return points, log_jacobian


def by_centred(
    effects: Sequence[RandomEffect], scores: Floats, gradient: Floats, *, of_density: bool
) -> Floats:
    """A gradient by the scores, as one by the centred points. That of a log density gains the Jacobian's."""
    gradient = gradient.copy()
    for effect in effects:
        rows = list(effect.rows)
        along = (gradient[rows] * scores[rows]).sum(axis=0) + of_density * len(rows)
        gradient[effect.scale_row] -= along * effect.log_scale_slope(scores)
        gradient[rows] *= np.exp(-effect.log_scale(scores))
    return gradient


def random_effects(
    log_likelihood: Callable[[Floats], Floats], priors: Mapping[str, Factor], scores: Floats
) -> list[RandomEffect]:
    """The effects that hold at all of a few points, with the shape (names, count). None share a row."""
    if not (candidates := _candidates(priors)):
        return []
    trials = [scores]
    for effect in candidates:
        shifted, matched = scores.copy(), centred([effect], scores)[0]
        shifted[effect.scale_row] += _SHIFT
        matched[effect.scale_row] += _SHIFT
        trials += [shifted, centred([effect], matched, -1)[0]]
    values = log_likelihood(np.hstack(trials).clip(-MOST_SCORE, MOST_SCORE)).reshape(len(trials), -1)
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0).sum(axis=1)
    found: list[RandomEffect] = []
    for effect, alone, together in zip(candidates, changes[::2], changes[1::2], strict=True):
        taken = {row for one in found for row in one.rows}
        is_apart = taken.isdisjoint({*effect.rows, effect.scale_row})
        is_apart &= all(one.scale_row not in effect.rows for one in found)
        if is_apart and together < _UNCHANGED * alone and np.isfinite(values[0]).any():
            found.append(effect)
    return found


def _candidates(priors: Mapping[str, Factor]) -> list[RandomEffect]:
    """Each name as the scale of those whose priors use it, or of normal ones named alike, as z[1] and z2."""
    alike: dict[str, list[int]] = {}
    for row, (name, prior) in enumerate(priors.items()):
        if prior.family == "normal" and not prior.parents:
            alike.setdefault(re.sub(r"\[.*|\d+$", "", name), []).append(row)
    groups = [rows for rows in alike.values() if len(rows) > 1]
    candidates = []
    for scale_row, (name, prior) in enumerate(priors.items()):
        children = [row for row, other in enumerate(priors.values()) if name in other.parents]
        for rows in [] if prior.parents else filter(None, [children, *groups]):
            powers = _POWERS if prior.extent[0] >= 0 else _POWERS[-1:]
            if scale_row not in rows:
                candidates += [RandomEffect(tuple(rows), scale_row, prior, power) for power in powers]
    return candidates
