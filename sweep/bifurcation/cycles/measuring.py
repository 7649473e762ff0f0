"""What is reported of one cycle: its period, multipliers and extremes, and their estimated error."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.cycles.collocation import CycleProblem, SolvedOrbit
from sweep.bifurcation.cycles.mesh import Orbit, halved, phases_of
from sweep.bifurcation.cycles.multipliers import multipliers
from sweep.bifurcation.field import Array

_SAMPLES = np.linspace(1e-9, 1 - 1e-9, 25)  # in each interval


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
