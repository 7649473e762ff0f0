"""A mixture of Student's t distributions that is fitted to particles, to propose new ones from."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sweep_kernels import Floats

_EM_STEPS = 6


@dataclass(frozen=True)
class Mixture:
    """Points have the shape (dimensions, count)."""

    weights: Floats  # (components,)
    centres: Floats  # (components, dimensions, 1)
    roots: Floats  # Cholesky factors of the covariances
    inverse_roots: Floats

    @property
    def freedom(self) -> float:
        """The degrees of freedom: tails heavy enough to cover a poor fit, yet not to waste most draws."""
        return 6.0 + 2 * self.centres.shape[1]

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        noise = random.standard_normal((self.centres.shape[1], count))
        noise *= np.sqrt(self.freedom / random.chisquare(self.freedom, count))
        if len(self.weights) == 1:
            return self.centres[0] + self.roots[0] @ noise
        chosen = np.searchsorted(np.cumsum(self.weights[:-1]), random.random(count))
        return (self.centres + self.roots @ noise)[chosen, :, np.arange(count)].T

    def log_density(self, points: Floats) -> Floats:
        """The log density, less a constant."""
        terms = self._log_terms(points)
        if len(terms) == 1:
            return terms[0]
        largest = terms.max(axis=0)
        return largest + np.log(np.exp(terms - largest).sum(axis=0))

    def joined(self, other: Mixture, share: float) -> Mixture:
        """The components of both, of which the other's have this share."""
        weights = np.concatenate([(1 - share) * self.weights, share * other.weights])
        pairs = (
            (self.centres, other.centres),
            (self.roots, other.roots),
            (self.inverse_roots, other.inverse_roots),
        )
        return Mixture(weights, *map(np.concatenate, pairs))

    def _log_terms(self, points: Floats) -> Floats:
        scaled = self.inverse_roots @ (points - self.centres)
        distances = np.einsum("kdn,kdn->kn", scaled, scaled)
        heights = np.log(self.weights) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return heights[:, None] - (self.freedom + len(points)) / 2 * np.log1p(distances / self.freedom)


def fit_mixture(points: Floats, components: int, random: np.random.Generator) -> Mixture:
    """A mixture of at most this many components, by expectation-maximisation from k-means++ seeds."""
    mixture = _from_shares(points, np.ones((1, points.shape[1])))
    if components == 1:
        return mixture
    mixture = _from_shares(points, _seeded_shares(mixture.inverse_roots[0] @ points, components, random))
    for _ in range(_EM_STEPS):
        terms = mixture._log_terms(points)
        shares = np.exp(terms - terms.max(axis=0))
        mixture = _from_shares(points, shares / shares.sum(axis=0))
    return mixture


def _seeded_shares(points: Floats, components: int, random: np.random.Generator) -> Floats:
    """1 for the seed that is nearest to each point, where seeds are drawn far from each other."""
    distances, nearest = [], np.ones(points.shape[1])
    for _ in range(components):
        running = np.cumsum(nearest)
        seed = min(np.searchsorted(running, random.random() * running[-1]), len(running) - 1)
        distances.append(np.square(points - points[:, seed, None]).sum(axis=0))
        nearest = np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(components)[:, None]).astype(float)


def _from_shares(points: Floats, shares: Floats) -> Mixture:
    """The mixture whose components have these shares in each point. One with too few points is dropped."""
    size, counts = len(points), shares.sum(axis=1)
    kept = counts >= min(2 * size + 4, counts.max())
    shares, counts = shares[kept], counts[kept]
    centres = (shares @ points.T / counts[:, None])[:, :, None]
    offsets = points - centres
    covariances = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1) / counts[:, None, None]
    # Copies of a few particles span too few directions, so each variance gains a little.
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    covariances += np.eye(size) * (1e-10 * variances + math.ulp(1.0) ** 2)[:, :, None]
    roots = np.linalg.cholesky(covariances)
    return Mixture(counts / counts.sum(), centres, roots, np.linalg.inv(roots))
