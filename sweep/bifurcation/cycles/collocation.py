"""The boundary value problem for a periodic orbit, and Newton's method on it."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from sweep.bifurcation.cycles.equations import Chart
from sweep.bifurcation.cycles.mesh import DEGREE, INTEGRALS, NODES, SLOPES, Orbit, adapted, phases_of
from sweep.bifurcation.field import Array

STATE_STEP = 0.12  # the longest step, as a root mean square of relative changes
PERIOD_STEP = 0.15
RANGE_STEPS = 2.5  # times that of a branch of equilibria
_FEWEST_INTERVALS = 10  # in each turn


@dataclass(frozen=True, eq=False)
class SolvedOrbit:
    """A periodic orbit, with the linearisation that found it."""

    orbit: Orbit
    tangent: Orbit  # one longest step along the branch
    stages: Array  # (interval, point, state, state): how a change at an interval's start moves its points
    transfers: Array  # (interval, state, state): and how it moves the next interval's start


class CycleProblem:
    """Orbits that close after `turns` periods of the forcing, or in an autonomous model after any time."""

    def __init__(self, chart: Chart, turns: int, value: float) -> None:
        self.chart, self.model, self.turns = chart, chart.model, turns
        self._events = self.model.calendar.at(value).events * turns if self.model.is_forced else ((),)
        self.segments = len(self._events)

    def times(self, orbit: Orbit, phases: Array) -> Array:
        """Each segment of the forcing takes an equal share of the phases, however long it lasts."""
        if not self.model.is_forced:
            return phases * np.exp(orbit.log_period)
        borders = self.model.calendar.at(orbit.value).borders
        if (len(borders) - 1) * self.turns != self.segments:
            return phases * np.nan
        borders = np.append(
            borders[:-1] + borders[-1] * np.arange(self.turns)[:, None], borders[-1] * self.turns
        )
        return np.interp(phases, np.linspace(0, 1, self.segments + 1), borders)

    def period(self, orbit: Orbit) -> float:
        return float(self.times(orbit, np.ones(1))[0])

    def inner_times(self, orbit: Orbit, shares: Array) -> Array:
        """The times at these shares of each interval, a hair inside so that no switch is passed."""
        hair = 1e-13 * self.period(orbit)
        return self.times(orbit, phases_of(orbit.mesh, shares)) + hair * np.sign(0.5 - shares)

    def stride(self, orbit: Orbit) -> Array:
        """The longest step in each coordinate. A deep trough may deepen in proportion to its depth."""
        depths = np.ptp(orbit.nodes, axis=(0, 1))
        return STATE_STEP * np.where(
            self.chart.is_log, np.maximum(1, depths / 3), self.chart.scale(orbit.nodes)
        )

    def dual(self, orbit: Orbit, change: Orbit) -> Orbit:
        """The weights that give any other change's inner product with `change`, in longest steps."""
        nodes = np.zeros(change.nodes.shape)
        nodes[:, 1:] = change.nodes[:, 1:] * orbit.weights / self.stride(orbit) ** 2 / len(self.chart.present)
        step = RANGE_STEPS * self.model.extent.step(orbit.value)
        return Orbit(orbit.mesh, nodes, change.log_period / PERIOD_STEP**2, change.value / step**2)

    def inner(self, orbit: Orbit, a: Orbit, b: Orbit) -> float:
        dual = self.dual(orbit, a)
        return float(np.vdot(dual.nodes, b.nodes) + dual.log_period * b.log_period + dual.value * b.value)

    def length(self, orbit: Orbit, change: Orbit) -> float:
        return float(np.sqrt(self.inner(orbit, change, change)))

    def relative_size(self, orbit: Orbit, change: Orbit) -> float:
        """The largest relative change of a state, the period or the parameter."""
        size = max(abs(orbit.value), self.model.extent.step(orbit.value))
        states = np.abs(change.nodes / self.chart.scale(orbit.nodes)).max()
        return float(np.max([states, abs(change.log_period), abs(change.value) / size]))

    def mesh_for(self, orbit: Orbit, tolerance: float) -> Array:
        """A mesh that resolves the orbit, and every mode beside it that does not die at once."""
        widths, times = np.diff(orbit.mesh), self.inner_times(orbit, NODES[3:4])[:, 0]
        middles = orbit.nodes[:, 3]
        matrices = self.chart.jacobians(
            middles, times, orbit.value, self.chart.rates(middles, times, orbit.value)
        )
        rates = np.linalg.eigvals(np.nan_to_num(matrices))
        lasting = np.where(rates.real * self.period(orbit) > -20, np.abs(rates), 0).max(axis=1)
        least = np.maximum(
            lasting * np.diff(self.times(orbit, orbit.mesh)) / 1.5, _FEWEST_INTERVALS * self.turns * widths
        )
        return adapted(orbit, self.chart.scale(orbit.nodes), tolerance, least, self.segments)

    def solve(self, guess: Orbit, normal: Orbit | None, reach: float = np.inf) -> SolvedOrbit | None:
        """The orbit on the plane through `guess` across `normal`, or else at its value of the parameter.

        It lies within `reach` longest steps of `guess`, and its tangent points the way of `normal`.
        """
        plane = Orbit(guess.mesh, 0 * guess.nodes, 0, 1) if normal is None else self.dual(guess, normal)
        orbit, before = guess, np.inf
        for _ in range(10):
            try:
                change, solution = self._newton(orbit, self._phase_condition(guess), plane)
            except (np.linalg.LinAlgError, RuntimeError):  # a singular matrix
                return None
            size, orbit = self.relative_size(orbit, change), orbit.moved(change, 1)
            if not self.length(guess, orbit.moved(guess, -1)) <= reach or size > 4 * before:
                return None
            # A small change that has stopped shrinking is rounding error.
            if size < 1e-9 or 0.5 * before < size < 1e-6:
                orbit = dataclasses.replace(orbit, value=guess.value) if normal is None else orbit
                tangent = solution.tangent.times(1 / self.length(orbit, solution.tangent))
                return dataclasses.replace(solution, orbit=orbit, tangent=tangent)
            before = size
        return None

    def linearised(self, orbit: Orbit) -> SolvedOrbit:
        """The linearisation at an orbit that is known already. Its tangent is not to be used."""
        stages, onward = self._condensed(orbit)
        n = orbit.nodes.shape[-1]
        return SolvedOrbit(orbit, orbit.times(0), stages[..., :n], onward[..., :n])

    def _phase_condition(self, guess: Orbit) -> Orbit:
        """Weights under which a change must vanish: no shift along the orbit, or if forced no new period."""
        nodes = np.zeros(guess.nodes.shape)
        if self.model.is_forced:
            return Orbit(guess.mesh, nodes, 1, 0)
        nodes[:, 1:] = INTEGRALS[-1][:, None] * (SLOPES @ guess.nodes) / self.stride(guess) ** 2
        return Orbit(guess.mesh, nodes / np.abs(nodes).max(), 0, 0)

    def _increments(self, orbit: Orbit) -> tuple[Array, Array, Array, Array]:
        """The rates, the change to each collocation point, and the next starts with their Jacobians."""
        rates = self.chart.rates(orbit.nodes[:, 1:], self.inner_times(orbit, NODES[1:]), orbit.value)
        times = self.times(orbit, orbit.mesh)
        starts = orbit.nodes[:, -1].copy()
        jumps = np.tile(np.eye(starts.shape[1]), (len(starts), 1, 1))
        for segment, events in enumerate(self._events, 1):
            if events:
                j = np.searchsorted(orbit.mesh, segment / self.segments - 1e-14) - 1
                starts[j], jumps[j] = self.chart.after(events, starts[j], times[j + 1], orbit.value)
        return rates, np.diff(times)[:, None, None] * (INTEGRALS @ rates), starts, jumps

    def _newton(self, orbit: Orbit, phase: Orbit, plane: Orbit) -> tuple[Orbit, SolvedOrbit]:
        """Newton's change. Each interval's own points are eliminated first, which leaves a cyclic system."""
        n, (stages, onward) = orbit.nodes.shape[-1], self._condensed(orbit)
        change, tangent = self._close(orbit, stages, onward, (phase, plane))
        return change, SolvedOrbit(orbit, tangent, stages[..., :n], onward[..., :n])

    def _condensed(self, orbit: Orbit) -> tuple[Array, Array]:
        """The changes of each interval's points and of the next start, as linear in its own start."""
        count, _, n = orbit.nodes.shape
        rates, increments, starts, jumps = self._increments(orbit)
        extent = self.model.extent
        nudge = np.copysign(1e-6 * extent.step(orbit.value), extent.low + extent.high - 2 * orbit.value)
        _, nudged, nudged_starts, _ = self._increments(dataclasses.replace(orbit, value=orbit.value + nudge))
        slopes = self.chart.jacobians(
            orbit.nodes[:, 1:], self.inner_times(orbit, NODES[1:]), orbit.value, rates
        )
        slopes *= np.diff(self.times(orbit, orbit.mesh))[:, None, None, None]
        blocks = INTEGRALS[:, None, :, None] * slopes.transpose(0, 2, 1, 3)[:, None]
        # The columns: by each state at the start, by the period, by the parameter, and the residual.
        right = np.empty((count, DEGREE, n, n + 3))
        right[..., :n], right[..., n] = np.eye(n), increments
        right[..., n + 1] = (nudged - increments) / nudge
        right[..., n + 2] = orbit.nodes[:, :1] + increments - orbit.nodes[:, 1:]
        matrices = np.eye(DEGREE * n) - blocks.reshape(count, DEGREE * n, -1)
        stages = np.linalg.solve(matrices, right.reshape(count, -1, n + 3)).reshape(right.shape)
        onward = jumps @ stages[:, -1]
        onward[..., n + 1] += (nudged_starts - starts) / nudge
        onward[..., n + 2] += starts - np.roll(orbit.nodes[:, 0], -1, axis=0)
        return stages, onward

    def _close(
        self, orbit: Orbit, stages: Array, onward: Array, conditions: tuple[Orbit, Orbit]
    ) -> list[Orbit]:
        """Solves for the starts, the period and the parameter: once for the change, once for the tangent."""
        count, _, n = orbit.nodes.shape
        present, scale = self.chart.present, self.chart.scale(orbit.nodes)
        size, columns = count * len(present), [*present, n, n + 1]
        places = np.arange(size).reshape(count, -1)
        sums = np.array([np.einsum("jis,jisc->jc", each.nodes[:, 1:], stages) for each in conditions])
        own = [[each.log_period, each.value] for each in conditions]
        borders = np.hstack([sums[..., present].reshape(2, -1), sums[..., n : n + 2].sum(axis=1) + own])
        # Small borders are the last choice of pivot, which keeps the factors sparse.
        shrink = 1e-3 / np.abs(borders[:, :size] * np.tile(scale[present], count)).max(axis=1, initial=1e-3)
        links = onward[:, present] / scale[present, None]
        across = np.hstack([places, np.tile([size, size + 1], (count, 1))])
        entries = [
            np.broadcast_arrays(links[..., columns], places[..., None], across[:, None]),
            np.broadcast_arrays(-1 / scale[present], places, np.roll(places, -1, axis=0)),
            np.broadcast_arrays(borders * shrink[:, None], [[size], [size + 1]], np.arange(size + 2)),
        ]
        data, rows, cells = (np.concatenate([part[i].ravel() for part in entries]) for i in range(3))
        if not np.isfinite(data).all():
            raise np.linalg.LinAlgError
        right = np.zeros((size + 2, 2))
        right[:, 0], right[-1, 1] = -np.append(links[..., -1], sums[..., -1].sum(axis=1) * shrink), 1
        solved = splu(csc_array((data, (rows, cells))), permc_spec="NATURAL", diag_pivot_thresh=0.1).solve(
            right
        )
        changes = []
        for column, residual in zip(solved.T, (1, 0), strict=True):
            unknowns = np.zeros((count, n + 3))
            unknowns[:, present], unknowns[:, n:] = (
                column[:size].reshape(count, -1),
                [*column[size:], residual],
            )
            nodes = np.zeros(orbit.nodes.shape)
            nodes[:, 0] = unknowns[:, :n]
            nodes[:, 1:, present] = np.einsum("jisc,jc->jis", stages[:, :, present], unknowns)
            changes.append(Orbit(orbit.mesh, nodes, *column[size:]))
        return changes
