"""What is reported of one cycle: its period, multipliers and extremes, and their estimated error."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.cycles.collocation import CycleProblem, SolvedOrbit
from sweep.bifurcation.cycles.mesh import NODES, SLOPES, Orbit, halved, phases_of
from sweep.bifurcation.field import Array

_SAMPLES = np.linspace(1e-9, 1 - 1e-9, 25)  # in each interval

_DOMINANT = 1e5  # a larger multiplier would round away the digits of those near 1


@dataclass(frozen=True, eq=False)
class Outline:
    """What tells one cycle from another, whatever their phases."""

    value: float
    period: float
    extremes: Array

    def resembles(self, other: Outline, tolerance: float) -> bool:
        sizes = np.maximum(np.abs(self.extremes).max(axis=0), 1e-9 * np.nanmax(np.abs(self.extremes)))
        is_apart = (np.abs(self.extremes - other.extremes) > tolerance * sizes).any()
        return not is_apart and abs(other.period / self.period - 1) <= tolerance


@dataclass(eq=False)
class Cycle:
    """One step of a branch of cycles."""

    problem: CycleProblem
    orbit: Orbit
    tangent: Orbit
    multipliers: Array
    error: float = np.nan
    is_critical: bool = False  # a multiplier lies on the unit circle

    @property
    def unstable_modes(self) -> int:
        return int(np.sum(np.abs(self.multipliers) > 1))

    @property
    def period(self) -> float:
        return self.problem.period(self.orbit)

    @property
    def outline(self) -> Outline:
        return Outline(self.orbit.value, self.period, self.extremes)

    def reversed(self) -> Cycle:
        return dataclasses.replace(self, tangent=self.tangent.times(-1))

    def quantities(self, phases: Array) -> Array:
        """Every state and observed expression, along a last axis."""
        problem, orbit = self.problem, self.orbit
        states = problem.chart.states(orbit.at(phases))
        return problem.model.quantities(states, problem.times(orbit, phases % 1), orbit.value)

    @functools.cached_property
    def extremes(self) -> Array:
        """The minima and the maxima of the quantities, in two rows."""
        phases = phases_of(self.orbit.mesh, _SAMPLES).ravel()
        values = self.quantities(phases)
        count = values.shape[1]
        signs, columns, each = np.repeat([-1, 1], count), np.tile(np.arange(count), 2), np.arange(2 * count)
        best = np.argmax(values[:, columns] * signs, axis=0)
        centres, widths = phases[best], np.diff(self.orbit.mesh)[best // len(_SAMPLES)] / (len(_SAMPLES) - 1)
        for zoom in range(3):
            nearby = centres + widths / 8**zoom * np.linspace(-1, 1, 17)[:, None]
            signed = self.quantities(nearby)[:, each, columns] * signs
            centres = nearby[np.argmax(signed, axis=0), each]
        return (signed.max(axis=0) * signs).reshape(2, -1)


def cycle_of(problem: CycleProblem, solution: SolvedOrbit) -> Cycle:
    return Cycle(problem, solution.orbit, solution.tangent, multipliers(problem, solution))


def checked(cycle: Cycle, *, same_value: bool = False) -> Cycle:
    """The cycle with its error: the largest difference from the same cycle on a mesh twice as fine.

    Without `same_value` the parameter may move too, as it must at a fold.
    """
    problem, mesh = cycle.problem, halved(cycle.orbit.mesh)
    guess = cycle.orbit.on(mesh)
    finer = problem.solve(guess, None if same_value else cycle.tangent.on(mesh), reach=1)
    if finer is None:
        cycle.error = np.inf
        return cycle
    # Twice the difference covers the error even where a kink leaves only the first order.
    cycle.error = 2 * problem.relative_size(guess, finer.orbit.moved(guess, -1))
    return cycle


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
