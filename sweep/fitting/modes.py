"""Finds the posterior's modes, and learns the shape of the mass about each.

A mode says little of that shape: the Gaussian there leaves a curved ridge at once, and the mass of a random
effect lies far from its mode. So a cloud of particles spreads from each mode, and between its moves a
transport map is fitted to it again. Nothing here is kept as a draw, so this adaptation biases nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from sweep.fitting.approximation import Approximation
from sweep.fitting.centring import RandomEffect, by_centred, centred
from sweep.fitting.optimiser import Objective, curvature, maximise, promising_starts
from sweep.fitting.population import (
    MOST_SCORE,
    Asking,
    Gradients,
    Likelihood,
    Memory,
    Population,
    is_inside,
    log_normal,
)
from sweep.fitting.tempering import possible_draws
from sweep.fitting.transport import MapFitter, TransportMap
from sweep_kernels import Floats

MOST_MODES = 8
_CANDIDATES = 16  # random points for each start
_TOLERANCE = 1e-5
_MOST_RESTARTS = 6  # of a search that seems to have found another mode, each from the curvature at its end
_NEGLIGIBLE = 12.0  # the log of how much less mass than the largest a mode may have, and be left out
_OVERLAP = 0.75  # of a cloud's particles, that a heavier cloud's map must cover for it to be dropped
_ROUNDS_FITTED = 3  # whose particles a map is fitted to
_MOST_ROUNDS = 60
_STEPS_A_ROUND, _SLIDES_A_ROUND = 6, 5
_FORGOTTEN, _CHANCE = 0.5, 4.0  # a correlation; and the standard errors by which a settled cloud may move
_PRIOR_SHARE = 0.05  # of the approximation. It bounds the weights, and may find what the search missed
_LEAST_WEIGHT = 0.05  # of a mode, against the largest, as the masses are only estimates

_Result = TypeVar("_Result")


@dataclass
class Cloud:
    """The particles that explore the mass about one mode."""

    particles: Population
    trail: Floats  # (dimensions, count): their places in the latest rounds
    anchor: Floats  # their places when they were last seen to be drifting
    anchored: int = 0  # the round of `anchor`
    log_mass: float = 0.0  # an estimate from above
    is_settled: bool = False
    fence: list[Any] = field(default_factory=list)  # a row, a side (-1 or 1) and a score that it stays beyond

    @property
    def is_done(self) -> bool:
        return self.is_settled or self.particles.level >= _MOST_ROUNDS


@dataclass(frozen=True)
class Mode:
    point: Floats  # with the random effects centred
    log_density: float  # of the scores
    log_jacobian: float  # of the scores, by the centred coordinates
    curvatures: Floats  # along the columns of `axes`
    axes: Floats

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, less a constant."""
        return self.log_density + self.log_jacobian - float(np.log(self.curvatures).sum()) / 2

    def covers(self, point: Floats) -> bool:
        offset = point - self.point
        return bool(self.curvatures @ np.square(offset @ self.axes) < 4 or offset @ offset < 1e-4)


def find_modes(
    likelihood: Likelihood,
    effects: Sequence[RandomEffect],
    dimensions: int,
    starts: int,
    random: np.random.Generator,
) -> list[Mode]:
    """The distinct modes that hold any mass to speak of, from the heaviest down.

    They are modes of the density of scores, which is bounded. But the search is in the centred coordinates.
    """

    def objective(points: Floats) -> tuple[Floats, Floats]:
        scores = centred(effects, points, -1)[0]
        values, gradient = likelihood.with_gradient(scores.clip(-MOST_SCORE, MOST_SCORE))
        gradient = by_centred(effects, scores, gradient - scores, of_density=False)
        return np.where(is_inside(scores), values + log_normal(scores), np.nan), gradient

    drawn = possible_draws(likelihood, dimensions, _CANDIDATES * starts, random)
    first = promising_starts(drawn.scores, drawn.log_likelihood + log_normal(drawn.scores), starts)
    ends = maximise(
        objective, centred(effects, first)[0], _TOLERANCE, margin=_NEGLIGIBLE, effort=likelihood.effort
    )
    modes: list[Mode] = []
    for end in np.argsort(-ends.values, kind="stable"):
        point, value = ends.points[:, end], float(ends.values[end])
        # Not even the prior's width would give a lower mode any mass.
        if modes and value < max(mode.log_mass for mode in modes) - _NEGLIGIBLE:
            break
        # On a narrow ridge a search may stall short of the top, and would pass for a mode of its own.
        for left in reversed(range(_MOST_RESTARTS)):
            if any(mode.covers(point) for mode in modes):
                break
            found = _mode_at(objective, effects, point, value)
            if modes and left:
                inverse = (found.axes / found.curvatures @ found.axes.T)[None]
                higher = maximise(objective, point[:, None], _TOLERANCE, inverse_hessians=inverse)
                point, value = higher.points[:, 0], float(higher.values[0])
            if not value > found.log_density + 100 * _TOLERANCE:
                modes.append(found)
                break
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass >= modes[0].log_mass - _NEGLIGIBLE]


def _mode_at(objective: Objective, effects: Sequence[RandomEffect], point: Floats, value: float) -> Mode:
    curvatures, axes = curvature(objective, point, np.eye(len(point)))
    log_jacobian = float(centred(effects, point[:, None], -1)[1][0])
    # No mode is wider than the prior, which centring stretches by the scale.
    of_prior = np.ones(len(point))
    for effect in effects:
        of_prior[list(effect.rows)] = np.exp(-2 * effect.log_scale(point[:, None]))
    return Mode(point, value, log_jacobian, curvatures.clip(min=of_prior @ np.square(axes)), axes)


def cloud_size(dimensions: int) -> int:
    return max(512, 32 * dimensions)


def cloud_about(mode: Mode, effects: Sequence[RandomEffect], random: np.random.Generator) -> Asking[Cloud]:
    """Draws from the Gaussian at a mode, with its long axes cut short until they stay on the ridge."""
    size = len(mode.point)
    noise, widest = random.standard_normal((size, cloud_size(size))), 1.0
    while True:
        points = mode.point[:, None] + mode.axes * np.minimum(mode.curvatures**-0.5, widest) @ noise
        scores = centred(effects, points, -1)[0].clip(-MOST_SCORE + 1e-6, MOST_SCORE - 1e-6)
        log_likelihood = yield scores
        near = np.flatnonzero(log_likelihood + log_normal(scores) > mode.log_density - size - 6)
        if len(near) > noise.shape[1] / (2 if widest > 1e-3 else 20) or widest < 1e-9:
            break
        widest /= 2
    kept = np.resize(near, noise.shape[1]) if near.size else np.arange(noise.shape[1])
    return cloud_of(scores[:, kept], log_likelihood[kept])


def cloud_of(scores: Floats, log_likelihood: Floats) -> Cloud:
    particles = Population(scores, log_likelihood, np.empty((0, 0), np.int64), power=1.0, stride=0.4)
    return Cloud(particles, scores, scores)


def spread(
    cloud: Cloud, fit_map: MapFitter, gradient_cost: float, random: np.random.Generator
) -> Asking[None]:
    """One round: fits a map to the cloud, moves the cloud by it, and sees whether the cloud has settled."""
    particles, before, steps = cloud.particles, cloud.particles.scores, 0
    shape = Approximation([fit_map(cloud.trail)], np.ones(1), gradient_cost)
    while steps < _STEPS_A_ROUND * (1 if gradient_cost else 4):
        steps += yield from _fenced(shape.cycle(particles, random), cloud.fence)
    for _ in range(_SLIDES_A_ROUND):
        yield from _fenced(shape.slide(particles, random), cloud.fence)
    particles.level += 1
    cloud.log_mass = float(np.median(shape.log_ratio(particles.scores, particles.log_likelihood)))
    rounds = 1 if _drift(before, particles.scores) > _CHANCE else _ROUNDS_FITTED
    cloud.trail = np.hstack([cloud.trail, particles.scores])[:, -rounds * particles.size :]
    if (
        particles.level >= cloud.anchored + 2
        and Memory(cloud.anchor).correlation(particles.scores) < _FORGOTTEN
    ):
        cloud.is_settled = _drift(cloud.anchor, particles.scores) < _CHANCE
        cloud.anchor, cloud.anchored = particles.scores, particles.level


def _fenced(work: Asking[_Result], fence: Sequence[Any]) -> Asking[_Result]:
    """The same work, for which the data are impossible on the near side of a fence, if there is one."""
    asked = next(work)
    while True:
        answer = yield asked
        if fence and not isinstance(asked, Gradients):
            row, side, edge = fence
            answer = np.where(side * asked[row] >= side * edge, answer, -np.inf)
        try:
            asked = work.send(answer)
        except StopIteration as end:
            result: _Result = end.value
            return result


def _drift(before: Floats, after: Floats) -> float:
    """The largest change in a coordinate's mean or mean deviation, in standard errors."""
    both = np.array([before, after])
    both = np.hstack([both, np.abs(both - both.mean(axis=2, keepdims=True))])
    errors = np.sqrt(both.var(axis=2).sum(axis=0) / both.shape[2]) + 1e-100
    return float((np.abs(both[1].mean(axis=1) - both[0].mean(axis=1)) / errors).max())


def worth_keeping(clouds: Sequence[Cloud], fit_map: MapFitter) -> list[Cloud]:
    """The clouds, without any that has settled on next to no mass, or has run into a heavier one."""
    kept: list[Cloud] = []
    maps: list[TransportMap] = []
    for cloud in sorted(clouds, key=lambda cloud: -cloud.log_mass):
        if kept and cloud.is_done and cloud.log_mass < kept[0].log_mass - _NEGLIGIBLE:
            continue
        if all(one.covers(cloud.particles.scores).mean() < _OVERLAP for one in maps):
            kept.append(cloud)
            maps += [fit_map(cloud.trail)] if len(clouds) > 1 else []
    return kept


def approximation_of(clouds: Sequence[Cloud], fit_map: MapFitter, gradient_cost: float) -> Approximation:
    masses = np.array([cloud.log_mass for cloud in clouds])
    weights = np.exp(masses - masses.max()).clip(min=_LEAST_WEIGHT)
    weights *= (1 - _PRIOR_SHARE) / weights.sum()
    stride = math.exp(np.average([math.log(cloud.particles.stride) for cloud in clouds], weights=weights))
    return Approximation([fit_map(cloud.trail) for cloud in clouds], weights, gradient_cost, stride)
