"""Floquet multipliers, from the matrices that carry a small change across each interval of an orbit."""

from __future__ import annotations

import numpy as np

from sweep.bifurcation.cycles.collocation import CycleProblem, SolvedOrbit
from sweep.bifurcation.cycles.mesh import NODES, SLOPES, Orbit, phases_of
from sweep.bifurcation.field import Array

_DOMINANT = 1e5  # a larger multiplier would round away the digits of those near 1


def multipliers(problem: CycleProblem, solution: SolvedOrbit) -> Array:
    """Largest modulus first, without the 1 that belongs to a shift along an autonomous cycle."""
    scale = problem.chart.scale(solution.orbit.nodes)
    transfers = solution.transfers * scale / scale[:, None]
    if not problem.model.is_forced:
        velocities = np.roll(SLOPES[-1] @ solution.orbit.nodes, 1, axis=0) / scale
        transfers = _across(transfers, velocities)
    values = _eigenvalues(transfers)
    return values[np.lexsort((-values.imag, -np.abs(values)))]


def _product(transfers: Array) -> tuple[Array, float]:
    """The product of all, as a matrix and the logarithm of a factor on it."""
    log_factor = 0.0
    while len(transfers) > 1:
        pairs = transfers[1::2] @ transfers[:-1:2]
        sizes = np.abs(pairs).max(axis=(1, 2), keepdims=True, initial=1e-300)
        log_factor += np.log(sizes).sum()
        transfers = np.concatenate([pairs / sizes, transfers[2 * len(pairs) :]])
    return transfers[0], log_factor


def _eigenvalues(transfers: Array) -> Array:
    matrix, log_factor = _product(transfers)
    values, vectors = np.linalg.eig(matrix)
    values, first = values * np.exp(min(log_factor, 700)) + 0j, np.argmax(np.abs(values))
    if len(values) == 1 or abs(values[first]) < _DOMINANT or values[first].imag:
        return values
    return np.append(
        values[first], _eigenvalues(_across(transfers, _carried(transfers, vectors[:, first].real)))
    )


def _carried(transfers: Array, vector: Array) -> Array:
    """The direction of `vector` at the start of each interval."""
    directions = [vector]
    for matrix in transfers[:-1]:
        vector = matrix @ vector
        directions.append(vector := vector / np.linalg.norm(vector))
    return np.array(directions)


def _across(transfers: Array, directions: Array) -> Array:
    """The transfers between the planes across some directions that they carry into each other."""
    planes = np.linalg.qr(directions[..., None], mode="complete")[0][..., 1:]
    return np.roll(planes, -1, axis=0).swapaxes(1, 2) @ transfers @ planes


def neutral_mode(problem: CycleProblem, solution: SolvedOrbit, multiplier: int) -> Orbit:
    """The change of an orbit that one turn keeps (1) or reverses (-1), other than a shift along it."""
    orbit, scale = solution.orbit, problem.chart.scale(solution.orbit.nodes)
    matrix, log_factor = _product(solution.transfers * scale / scale[:, None])
    matrix = matrix * np.exp(log_factor) - multiplier * np.eye(len(scale))
    drifts = 0 * orbit.nodes  # what a longer period adds
    if multiplier == 1 and not problem.model.is_forced:
        phases = phases_of(orbit.mesh, NODES)
        velocities = problem.chart.rates(orbit.nodes, phases, orbit.value) * problem.period(orbit)
        along, drifts = velocities[0, 0] / scale, phases[..., None] * velocities
        along_unit = along / np.linalg.norm(along)
        matrix = np.block([[matrix, along[:, None]], [along_unit, 0]])
    start, lengthening = np.split(np.linalg.svd(matrix)[2][-1], [len(scale)])
    starts = [start * scale]
    for transfer in solution.transfers[:-1]:
        starts.append(transfer @ starts[-1])
    first = np.array(starts)[:, None]
    nodes = np.concatenate([first, (solution.stages @ first[..., None])[..., 0]], axis=1)
    return Orbit(orbit.mesh, nodes + lengthening.sum() * drifts, lengthening.sum(), 0)
