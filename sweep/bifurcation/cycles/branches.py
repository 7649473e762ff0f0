"""Every branch of cycles from some Hopf points and attractors, and from the bifurcations on those."""

from __future__ import annotations

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from sweep.bifurcation.continuation import End
from sweep.bifurcation.cycles.collocation import CycleProblem
from sweep.bifurcation.cycles.equations import Chart, CycleModel
from sweep.bifurcation.cycles.following import (
    FIRST_STEP,
    Follower,
    SpecialCycle,
    is_between,
    settled,
    with_special_cycles,
)
from sweep.bifurcation.cycles.measuring import Cycle, Outline, neutral_mode
from sweep.bifurcation.cycles.mesh import NODES, Orbit, phases_of
from sweep.bifurcation.cycles.seeds import Seed, rough_orbit
from sweep.bifurcation.field import Array
from sweep.bifurcation.special import SpecialKind

MAX_BRANCHES = 24
MAX_TURNS = 16  # of the forcing, or of the cycle from which doublings began


@dataclass
class CycleBranch:
    """The steps of one branch of cycles, why it ends on either side, and its bifurcations."""

    cycles: list[Cycle]
    ends: list[End]
    specials: list[SpecialCycle]

    def holds(self, cycle: Outline) -> bool:
        return any(is_between(cycle, a, b) for a, b in itertools.pairwise(self.cycles))


@dataclass(frozen=True, eq=False)
class Birth:
    """Where a branch begins: a cycle that still equals its parent, with the way it opens as tangent."""

    end: End
    cycle: Cycle


class CycleDiagram:
    """The branches of cycles along one parameter."""

    def __init__(self, model: CycleModel) -> None:
        self.model = model
        self.branches: list[CycleBranch] = []
        self.lost: list[float] = []  # values at which no branch could be started
        self.unfollowed: list[float] = []  # and at which a limit stopped one from being started
        self._waiting: list[Birth] = []

    def add_hopf_points(self, points: list[tuple[Array, float, float]]) -> None:
        """Each is the free states, the value of the parameter and the angular frequency."""
        self._waiting += [self._hopf(*point) for point in points]
        self._drain()

    def add_attractor(self, seed: Seed) -> None:
        """Follows the branch through an attractor both ways, if it is new."""
        if seed.turns > MAX_TURNS:
            self.unfollowed.append(seed.outline.value)
        elif not self._holds(seed.outline):
            if rough := rough_orbit(self.model, seed):
                self._add_orbit(*rough)
            else:
                self.lost.append(seed.outline.value)
            self._drain()

    def _holds(self, cycle: Outline) -> bool:
        return any(branch.holds(cycle) for branch in self.branches)

    def _add_orbit(self, problem: CycleProblem, guess: Orbit) -> None:
        if (start := settled(problem, guess, None)) is None:
            self.lost.append(guess.value)
        elif not self._holds(start.outline) and self._has_room(start):
            ahead, last = self._follow(start, 0.25)
            behind, first = ([], last) if last is End.LOOP else self._follow(start.reversed(), 0.25)
            self._keep([cycle.reversed() for cycle in behind[:0:-1]] + ahead, [first, last])

    def _add_parent(self, doubled: Cycle) -> None:
        """Follows the cycle that a doubled one has shrunk onto, if it is new."""
        problem = CycleProblem(doubled.problem.chart, max(doubled.problem.turns // 2, 1), doubled.orbit.value)
        self._add_orbit(problem, doubled.orbit.first_half())

    def _has_room(self, cycle: Cycle) -> bool:
        if len(self.branches) < MAX_BRANCHES and cycle.problem.turns <= MAX_TURNS:
            return True
        self.unfollowed.append(cycle.orbit.value)
        return False

    def _drain(self) -> None:
        while self._waiting:
            birth = self._waiting.pop(0)
            origin, extent = birth.cycle, self.model.extent
            if not self._has_room(origin):
                continue
            guesses = (origin.orbit.moved(origin.tangent, FIRST_STEP * share) for share in (1, 0.1, 5))
            start = next(filter(None, (settled(origin.problem, x, origin.tangent) for x in guesses)), None)
            if start is None:
                self.lost.append(origin.orbit.value)
            elif extent.low <= start.orbit.value <= extent.high:
                cycles, end = self._follow(start, 2 * FIRST_STEP)
                if not self._holds(cycles[len(cycles) // 2].outline):
                    self._keep(cycles, [birth.end, end], origin)

    @staticmethod
    def _follow(start: Cycle, length: float) -> tuple[list[Cycle], End]:
        follower = Follower(start, length)
        end = follower.run()
        return follower.cycles, end

    def _keep(self, cycles: list[Cycle], ends: list[End], origin: Cycle | None = None) -> None:
        cycles, specials = with_special_cycles(cycles)
        for side in (0, -1):
            if ends[side] is End.HOMOCLINIC:
                specials.append(SpecialCycle(SpecialKind.HOMOCLINIC, cycles[side], cycles[side].tangent))
        self.branches.append(branch := CycleBranch(cycles, ends, specials))
        for side, cycle in ((0, cycles[0]), (-1, cycles[-1])):
            if ends[side] is End.PERIOD_DOUBLING and (side or origin is None):
                self._add_parent(cycle)
            birth = [origin] if origin and not side else self._arrival(cycle, ends[side])
            branch.cycles = branch.cycles + birth if side else birth + branch.cycles
        self._waiting += [birth for special in specials for birth in self._births(special)]

    def _arrival(self, cycle: Cycle, end: End) -> list[Cycle]:
        """The birth, if any, that a branch has run into. No other branch need start there."""
        for birth in self._waiting:
            near = abs(birth.cycle.orbit.value - cycle.orbit.value) < self.model.extent.step(
                cycle.orbit.value
            )
            if birth.end is end and near and _is_beside(cycle, birth.cycle):
                self._waiting.remove(birth)
                return [birth.cycle]
        return []

    def _hopf(self, state: Array, value: float, frequency: float) -> Birth:
        chart = Chart(self.model, state[None])
        problem, centre, period = (
            CycleProblem(chart, 1, value),
            chart.coordinates(state),
            2 * math.pi / frequency,
        )
        rates, vectors = np.linalg.eig(chart.jacobians(centre, np.zeros(()), value, 0 * centre))
        pair = [np.argmin(np.abs(rates - sign * 1j * frequency)) for sign in (1, -1)]
        mesh = np.linspace(0, 1, 13)
        wave = (np.exp(2j * math.pi * phases_of(mesh, NODES))[..., None] * vectors[:, pair[0]]).real
        wave[..., np.setdiff1d(np.arange(len(state)), chart.present)] = 0
        orbit, opening = Orbit(mesh, centre + 0 * wave, math.log(period), value), Orbit(mesh, wave, 0, 0)
        others = np.append(np.exp(np.delete(rates, pair) * period), 1)
        multipliers = others[np.argsort(-np.abs(others), kind="stable")]
        opening = opening.times(1 / problem.length(orbit, opening))
        return Birth(End.HOPF, Cycle(problem, orbit, opening, multipliers, 0.0, is_critical=True))

    def _births(self, special: SpecialCycle) -> list[Birth]:
        """The branches that leave a period doubling or a branch point."""
        parent, problem = special.cycle, special.cycle.problem
        doubles = special.kind is SpecialKind.PERIOD_DOUBLING
        if not doubles and special.kind is not SpecialKind.BRANCH_POINT_OF_CYCLES:
            return []
        orbit, mode = (
            parent.orbit,
            neutral_mode(problem, problem.linearised(parent.orbit), -1 if doubles else 1),
        )
        sizes = np.abs(mode.nodes).max(axis=(0, 1)) / problem.chart.scale(orbit.nodes)
        if np.delete(sizes, problem.chart.present).max(initial=0) > 1e-8 * sizes.max():
            return []  # an absent state invades. In logarithms, that branch is infinitely far away
        if doubles:
            problem = CycleProblem(problem.chart, 2 * problem.turns, orbit.value)
            orbit = dataclasses.replace(orbit.twice(), log_period=orbit.log_period + math.log(2))
            end, multipliers, modes = End.PERIOD_DOUBLING, parent.multipliers**2, [mode.twice(-1)]
        else:
            along = special.heading.on(orbit.mesh)
            mode = mode.moved(along, -problem.inner(orbit, mode, along) / problem.inner(orbit, along, along))
            end, multipliers, modes = End.BRANCH_POINT, parent.multipliers, [mode, mode.times(-1)]
        openings = (
            dataclasses.replace(x.times(1 / problem.length(orbit, x)), mesh=orbit.mesh) for x in modes
        )
        return [Birth(end, Cycle(problem, orbit, x, multipliers, parent.error, True)) for x in openings]


def _is_beside(cycle: Cycle, origin: Cycle) -> bool:
    """Whether a cycle is within a few short steps of the one that it was born from."""
    slack = 0.05 * np.abs(origin.extremes) + np.ptp(cycle.extremes, axis=0)
    is_apart = (np.abs(cycle.extremes - origin.extremes) > slack + 1e-9 * np.nanmax(slack)).any()
    return not is_apart and abs(cycle.period / origin.period - 1) < 0.05
