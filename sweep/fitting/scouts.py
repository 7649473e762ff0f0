"""Looks beyond the ends of a curved posterior, where every run can stop short at the same place.

Moves that suit the bulk of a ridge or a funnel fail where it bends away or narrows, and the draws then just
end. So the outermost draws are fenced into their tail, and given a map and moves of their own, as in
multilevel splitting. If the draws were right, these scouts stay as they were; if not, they drift outwards.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from sweep.fitting.modes import Cloud, cloud_of, spread
from sweep.fitting.population import Asking, log_normal
from sweep.fitting.transport import MapFitter
from sweep_kernels import Floats

ROUNDS = 5  # or up to twice as many, while the answer is unclear
_CURVED = 0.35  # the log density by which a map must beat a Gaussian, for scouts to be worth their cost
_MOST_FITTED = 8192  # draws, from which that is judged
_COORDINATES = 2  # the most influential, whose tails are scouted, with the one other that the map fits worst
_TAIL, _FAR_TAIL = 0.06, 0.006  # of the draws
_DUE, _MOST_EXCESS = (
    _FAR_TAIL / _TAIL,
    0.1,
)  # of the scouts, in the far tail. Losing 0.75% of the mass gives it


def scouts_of(scores: Floats, log_likelihood: Floats, fit_map: MapFitter) -> list[Cloud]:
    """A fenced cloud in each tail that could be cut short. A posterior that is nearly Gaussian has none."""
    size, count = scores.shape
    some = scores[:, :: math.ceil(count / _MOST_FITTED)]
    shape, covariance = fit_map(some), np.atleast_2d(np.cov(some))
    of_gaussian = -(np.linalg.slogdet(covariance)[1] + size * math.log(2 * math.pi * math.e)) / 2
    if shape.latent(some)[1].mean() < of_gaussian + _CURVED:
        return []

    def outermost_of(tail: tuple[int, int], number: int) -> NDArray[np.intp]:
        row, side = tail
        return np.argsort(-side * scores[row], kind="stable")[:number]

    # Where the map falls furthest below the posterior, moves seldom arrive.
    shortfall = log_likelihood + log_normal(scores) - shape.latent(scores)[1]
    every, far = list(itertools.product(shape.order.tolist(), (-1, 1))), math.ceil(_FAR_TAIL * count)
    tails, others = every[: 2 * _COORDINATES], every[2 * _COORDINATES :]
    tails += sorted(others, key=lambda tail: -shortfall[outermost_of(tail, far)].mean())[:1]
    scouts, wanted = [], max(256, 12 * size)
    for row, side in tails:
        outermost = outermost_of((row, side), math.ceil(_TAIL * count) + 1)
        chosen = outermost[np.arange(wanted) * (len(outermost) - 1) // wanted]
        scouts.append(cloud_of(scores[:, chosen], log_likelihood[chosen]))
        scouts[-1].fence = [row, side, float(scores[row, outermost[-1]])]
    return scouts


def finds_more(
    scouts: Cloud,
    scores: Floats,
    fit_map: MapFitter,
    gradient_cost: float,
    random: np.random.Generator,
) -> Asking[bool]:
    """Moves the scouts, and says whether more of them lie far out than the draws with these scores allow."""
    row, side, _ = scouts.fence
    far, shares = np.quantile(side * scores[row], 1 - _FAR_TAIL), []
    # The fewer the draws, the less exactly they place the far tail.
    allowed = _DUE + _MOST_EXCESS * max(1, math.sqrt(4096 / scores.shape[1]))
    for done in range(1, 2 * ROUNDS + 1):
        yield from spread(scouts, fit_map, gradient_cost, random)
        shares.append(np.mean(side * scouts.particles.scores[row] > far))
        share = np.mean(shares[-3:])
        if done >= ROUNDS and not (2 * _DUE + allowed) / 3 < share < allowed:
            break
    return bool(share >= allowed)
