"""Picks one of several visits of each particle, so that the picks have the quantiles of all the visits.

A 2.5% point of 4,096 independent draws is out by a twentieth of a deviation, and more in a long tail. But the
sampler has seen several times as many points. Halving those by a self-balancing walk keeps most of their
precision, as in kernel thinning (Dwivedi and Mackey). Every visit has the same chance, so nothing is biased.
"""

from __future__ import annotations

import numpy as np

from sweep_kernels import Floats

_LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])  # with more, each would be kept less exactly


def balanced(visits: Floats, random: np.random.Generator) -> Floats:
    """From the shape (a power of 2, coordinates, particles) to (coordinates, particles)."""
    edges = np.quantile(visits, _LEVELS, axis=(0, 2)).T
    while len(visits) > 1:
        first, second = np.split(visits, 2)
        visits = np.array([_halved(*pair, edges, random) for pair in zip(first, second, strict=True)])
    return np.asarray(visits[0])


def _halved(first: Floats, second: Floats, edges: Floats, random: np.random.Generator) -> Floats:
    """Of each pair of points, the one that better evens out the counts so far below each edge."""
    weights = 1 / (_LEVELS * (1 - _LEVELS))
    surplus, takes_first = np.zeros(edges.shape), np.less(random.random(first.shape[1]), 0.5)
    for at in range(len(takes_first)):
        gain = np.subtract(first[:, at, None] < edges, second[:, at, None] < edges, dtype=float)
        if lean := np.vdot(surplus, gain * weights):
            takes_first[at] = lean < 0
        surplus += gain if takes_first[at] else -gain
    return np.where(takes_first, first, second)
