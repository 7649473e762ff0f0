"""Pseudo-arclength continuation of one branch of cycles, and the bifurcations that lie along it."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from sweep.bifurcation.continuation import End
from sweep.bifurcation.cycles.collocation import CycleProblem
from sweep.bifurcation.cycles.measuring import Cycle, Outline, checked, cycle_of
from sweep.bifurcation.cycles.mesh import Orbit
from sweep.bifurcation.field import Array, Range
from sweep.bifurcation.special import SpecialKind

MAX_STEPS = 1500
MAX_INTERVALS = 4000
TOLERANCE = 1e-6  # of `cycle_error`
FIRST_STEP = 0.02  # from the point where a cycle is born
_MESH_TOLERANCE, _FINEST = 2e-6, 1e-10
_SHORTEST_STEP = 1e-5
_AWAY = 8  # steps, after which a branch is clear of its start
_WIDEST_TURN = 0.35  # radians in one step

_NOISE = 1e-6  # in the modulus of a multiplier


def round_values(extent: Range) -> Array:
    """The ends of a range and the round numbers within it. Every branch has a step on each that it passes."""
    if extent.log and extent.high > 10 * extent.low:
        powers = range(math.floor(math.log10(extent.low)), math.ceil(math.log10(extent.high)))
        values = [float(f"{digit}e{power}") for power in powers for digit in (1, 2, 5)]
    else:
        power = math.floor(math.log10((extent.high - extent.low) / 4) + 1e-9)
        multiples = range(math.floor(extent.low / 10.0**power), math.ceil(extent.high / 10.0**power))
        values = [float(f"{multiple}e{power}") for multiple in multiples]
    return np.unique([extent.low, extent.high, *(x for x in values if extent.low < x < extent.high)])


def settled(problem: CycleProblem, guess: Orbit, normal: Orbit | None) -> Cycle | None:
    """The cycle near a rough `guess`, on a mesh that suits it."""
    for _ in range(4):
        if (solution := problem.solve(guess, normal and normal.on(guess.mesh), reach=3)) is None:
            return None
        guess = solution.orbit.on(problem.mesh_for(solution.orbit, _MESH_TOLERANCE))
        cycle = cycle_of(problem, solution)
    return checked(cycle, same_value=normal is None)


class Follower:
    """Walks from `start` along its tangent. `cycles` holds the steps, and `run` says why they ended."""

    def __init__(self, start: Cycle, length: float) -> None:
        self.problem = start.problem
        self.cycles = [start]
        self._length = length
        self._tolerance = _MESH_TOLERANCE
        self._stops = round_values(self.problem.model.extent)
        # A forced orbit of an odd number of turns has no parent to shrink onto.
        self._may_shrink = not self.problem.model.is_forced or self.problem.turns % 2 == 0

    def run(self, steps: int) -> End | None:
        """Takes up to so many more steps. None means that the branch goes on."""
        for _ in range(steps):
            if end := self._end():
                return end
            if len(self.cycles) >= MAX_STEPS or (there := self._step()) is None:
                break
            if self._closes(there):
                self.cycles.append(dataclasses.replace(self.cycles[0]))
                return End.LOOP
            self.cycles.append(there)
        else:
            return None
        if self._is_near_equilibrium(self.cycles[-1]) and self._has_converged(1e-7):
            return End.HOMOCLINIC
        return End.UNFINISHED

    def _closes(self, there: Cycle) -> bool:
        """Whether the step to `there` completes a loop. Any steps that were taken twice are dropped.

        The parameter turns back at a branch point, so a start beside one can be stepped over unseen.
        A later cycle is looked for too.
        """
        cycles = self.cycles
        if len(cycles) > _AWAY and is_between(cycles[0].outline, cycles[-1], there):
            return True
        if len(cycles) <= 3 * _AWAY or not is_between(cycles[_AWAY].outline, cycles[-1], there):
            return False
        opening = list(itertools.pairwise(cycles[: _AWAY + 1]))
        while len(cycles) > 2 * _AWAY and any(is_between(cycles[-1].outline, *step) for step in opening):
            cycles.pop()
        return True

    def _end(self) -> End | None:
        here, first = self.cycles[-1], self.cycles[0]
        value, heading, chart = here.orbit.value, here.tangent.value, self.problem.chart
        if (value <= self._stops[0] and heading < 0) or (value >= self._stops[-1] and heading > 0):
            return End.RANGE
        if self._distance_to_parent(here) < FIRST_STEP:
            swing = np.ptp(here.orbit.nodes, axis=(0, 1)) / self.problem.stride(here.orbit)
            is_small = swing.max() < 30 * FIRST_STEP and not self.problem.model.is_forced
            return End.HOPF if is_small else End.PERIOD_DOUBLING
        tops, first_tops = (np.abs(chart.states(x.orbit.nodes)).max(axis=(0, 1)) for x in (here, first))
        if tops.max() > 1e8 * chart.sizes.max():
            return End.UNBOUNDED
        if (tops < 1e-8 * first_tops)[chart.is_log].any() or (
            here.orbit.nodes[..., chart.is_log] < -230
        ).any():
            return End.BOUNDARY
        if self._has_converged(1e-9) and self._is_near_equilibrium(here):
            return End.HOMOCLINIC
        return None

    def _distance_to_parent(self, cycle: Cycle) -> float:
        """The steps that are left, at this pace, until the two halves of the cycle are the same."""
        if not self._may_shrink:
            return np.inf
        now, pace = (x.asymmetry() / self.problem.stride(cycle.orbit) for x in (cycle.orbit, cycle.tangent))
        shrinking = -np.vdot(now, pace)
        return float(np.vdot(now, now) / shrinking) if shrinking > 0 else np.inf

    def _has_converged(self, tolerance: float) -> bool:
        """Whether the parameter has stood still while the period grew by a third."""
        here, extent = self.cycles[-1].orbit, self.problem.model.extent
        size = max(abs(here.value), extent.step(here.value))
        for cycle in reversed(self.cycles):
            if abs(cycle.orbit.value - here.value) > tolerance * size:
                break
            if cycle.orbit.log_period < here.log_period - 0.29:
                return True
        return False

    def _is_near_equilibrium(self, cycle: Cycle) -> bool:
        """Unlike a canard, whose period also soars at one value of the parameter."""
        chart, states = self.problem.chart, self.problem.chart.states(cycle.orbit.nodes[:, -1])
        rates = self.problem.model.values[0](states, np.zeros(len(states)), cycle.orbit.value)
        speeds = np.abs(rates[:, chart.present] / np.abs(states).max(axis=0)[chart.present]).max(axis=1)
        return bool(speeds.min() * cycle.period < 1e-2)

    def _step(self) -> Cycle | None:
        here = self.cycles[-1]
        length = min(self._length, 0.7 * self._distance_to_parent(here))
        while length >= _SHORTEST_STEP:
            mesh = self.problem.mesh_for(here.orbit, self._tolerance)
            if len(mesh) > MAX_INTERVALS:
                return None
            tangent = here.tangent.on(mesh)
            there = self._advance(here.orbit.on(mesh), tangent, length)
            if there is None or (strain := self._strain(here, tangent, there, length)) > 1:
                length /= 2
                continue
            checked(there, same_value=False)
            is_coarse = there.error > TOLERANCE and self._tolerance > _FINEST
            self._tolerance *= 0.1 if is_coarse else 1.5 if there.error < 0.1 * TOLERANCE else 1
            self._tolerance = min(self._tolerance, _MESH_TOLERANCE)
            if is_coarse:
                length *= 0.6
                continue
            self._length = min(1.0, length * min(2.0, 0.7 / max(strain, 1e-9)))
            return there
        return None

    def _strain(self, here: Cycle, tangent: Orbit, there: Cycle, length: float) -> float:
        """Above 1 if the branch turns too far, or a multiplier near the unit circle moves too far."""
        cosine = self.problem.inner(there.orbit, tangent, there.tangent) / self.problem.length(
            there.orbit, tangent
        )
        moduli = np.log(np.clip(np.abs([here.multipliers, there.multipliers]), 0.3, 3))
        moved = np.abs(np.diff(moduli, axis=0)).max(initial=0) * (length > 0.03)
        return max(math.acos(min(max(cosine, -1), 1)) / _WIDEST_TURN, moved / 0.8)

    def _advance(self, orbit: Orbit, tangent: Orbit, length: float) -> Cycle | None:
        """One step, cut short at the next round value of the parameter."""
        guess, reach = orbit.moved(tangent, length), _WIDEST_TURN * length + 1e-4
        if (stop := self._stop_between(orbit.value, guess.value)) is None:
            if (solution := self.problem.solve(guess, tangent, reach)) is None:
                return None
            guess = solution.orbit
            if (stop := self._stop_between(orbit.value, guess.value)) is None:
                return cycle_of(self.problem, solution)
        guess = orbit.moved(guess.moved(orbit, -1), (stop - orbit.value) / (guess.value - orbit.value))
        if (solution := self.problem.solve(dataclasses.replace(guess, value=stop), None, reach)) is None:
            return None
        sign = np.sign(self.problem.inner(orbit, tangent, solution.tangent))
        return cycle_of(self.problem, dataclasses.replace(solution, tangent=solution.tangent.times(sign)))

    def _stop_between(self, start: float, end: float) -> float | None:
        passed = self._stops[(self._stops != start) & ((self._stops - start) * (self._stops - end) <= 0)]
        return float(passed[np.argmin(np.abs(passed - start))]) if passed.size else None


def between(a: Cycle, b: Cycle, share: float) -> tuple[Orbit, Orbit]:
    """A guess at the cycle this far from `a` to `b`, and the chord between them."""
    mesh = max(a.orbit.mesh, b.orbit.mesh, key=len)
    chord = b.orbit.on(mesh).moved(a.orbit.on(mesh), -1)
    return a.orbit.on(mesh).moved(chord, share), chord


def is_between(cycle: Outline, a: Cycle, b: Cycle) -> bool:
    """Whether `cycle` lies on the branch from `a` to `b`, in any phase."""
    value, problem = cycle.value, a.problem
    if (a.orbit.value - value) * (b.orbit.value - value) > 0 or a.orbit.value == b.orbit.value:
        return False
    if not min(a.period, b.period) / 1.1 < cycle.period < 1.1 * max(a.period, b.period):
        return False
    other = next((end for end in (a, b) if end.orbit.value == value), None)
    if other is None:
        guess = between(a, b, (value - a.orbit.value) / (b.orbit.value - a.orbit.value))[0]
        if (solution := problem.solve(dataclasses.replace(guess, value=value), None, reach=1)) is None:
            return False
        other = cycle_of(problem, solution)
    return cycle.resembles(other.outline, 1e-4)


@dataclass(frozen=True)
class SpecialCycle:
    """A bifurcation on a branch of cycles."""

    kind: SpecialKind
    cycle: Cycle
    heading: Orbit  # of its branch. At a branch point, the cycle's own tangent may be that of either


def with_special_cycles(cycles: list[Cycle]) -> tuple[list[Cycle], list[SpecialCycle]]:
    """The steps with the special ones put in their places, and the special ones."""
    merged, found = cycles[:1], []
    for a, b in itertools.pairwise(cycles):
        located = sorted(_crossings(a, b), key=lambda pair: pair[0])
        found += [special for _, special in located]
        merged += [*(special.cycle for _, special in located), b]
    return merged, found


def _crossings(a: Cycle, b: Cycle) -> Iterator[tuple[float, SpecialCycle]]:
    """Each crossing within one step, after its share of the step."""
    index, stop = sorted((a.unstable_modes, b.unstable_modes))
    while index < stop:
        if max(abs(_growth(a, index)), abs(_growth(b, index))) < _NOISE:
            return
        share, cycle = _locate(a, b, index)
        multiplier = cycle.multipliers[index]
        # Away from the circle it jumped across, as by rounding beside a homoclinic orbit.
        if abs(_growth(cycle, index)) < 0.1:
            cycle.is_critical = True
            yield share, SpecialCycle(_kind(a, b, multiplier), cycle, between(a, b, 0)[1])
        index += 2 if multiplier.imag else 1


def _growth(cycle: Cycle, index: int) -> float:
    return float(np.log(max(abs(cycle.multipliers[index]), 1e-300)))


def _locate(a: Cycle, b: Cycle, index: int) -> tuple[float, Cycle]:
    """The cycle whose multiplier of this rank is nearest to the circle, and its share of the step."""
    tried = {0.0: a, 1.0: b}

    def growth(share: float) -> float:
        if share not in tried:
            if (solution := a.problem.solve(*between(a, b, share), reach=1)) is None:
                return 0.0  # the equations are singular at a branch point, so this is as near as can be
            tried[share] = cycle_of(a.problem, solution)
        return _growth(tried[share], index)

    brentq(growth, 0, 1, xtol=1e-9, disp=False)
    share = min(tried, key=lambda share: abs(growth(share)))
    cycle = tried[share]
    cycle = checked(Cycle(cycle.problem, cycle.orbit, cycle.tangent, cycle.multipliers))
    return share, cycle


def _kind(a: Cycle, b: Cycle, multiplier: complex) -> SpecialKind:
    if multiplier.imag:
        return SpecialKind.TORUS
    if multiplier.real < 0:
        return SpecialKind.PERIOD_DOUBLING
    # Along a canard the parameter moves so little that its direction is rounding error.
    slopes = np.array([a.tangent.value, b.tangent.value]) / a.problem.model.extent.step(a.orbit.value)
    turns = slopes.prod() < 0 or np.abs(slopes).max() < 1e-5
    return SpecialKind.FOLD_OF_CYCLES if turns else SpecialKind.BRANCH_POINT_OF_CYCLES
