"""Every branch of cycles from some Hopf points and attractors, and from the bifurcations on those."""

from __future__ import annotations

import dataclasses
import enum
import itertools
import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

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
from sweep_kernels import announced

MAX_BRANCHES = 24
MAX_TURNS = 16  # of the forcing, or of the cycle from which doublings began
_STEPS_IN_A_LINE = 40  # of progress
ORIGINS = {
    End.HOPF: "the Hopf point",
    End.PERIOD_DOUBLING: "the period doubling",
    End.BRANCH_POINT: "the branch point",
}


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


class Omission(enum.StrEnum):
    """Why a branch was not followed."""

    TURNS = f"its cycles have over {MAX_TURNS} turns"
    BRANCHES = f"the limit is {MAX_BRANCHES} branches"
    NO_START = "no cycle was found beside it"
    INVASION = "an absent state invades there"
    INTERRUPTED = "the continuation was interrupted"


class Unfollowed(NamedTuple):
    """A branch that is known to exist."""

    origin: End | None  # where it is born; None for an attractor that a run reached
    value: float
    period: float
    why: Omission


class CycleDiagram:
    """The branches of cycles along one parameter."""

    def __init__(self, model: CycleModel) -> None:
        self.model = model
        self.branches: list[CycleBranch] = []
        self._omitted: list[Unfollowed] = []
        self._waiting: list[Birth] = []
        self._under_way: list[Birth] = []

    @property
    def unfollowed(self) -> list[Unfollowed]:
        """The branches that were left out, by rising value. Any that still wait were cut off by Ctrl-C."""
        waiting = (
            Unfollowed(birth.end, birth.cycle.orbit.value, birth.cycle.period, Omission.INTERRUPTED)
            for birth in (*self._under_way, *self._waiting)
        )
        return sorted(dict.fromkeys([*self._omitted, *waiting]), key=lambda one: one.value)

    def _omit(self, origin: End | None, cycle: Cycle | Outline, why: Omission) -> None:
        value = cycle.orbit.value if isinstance(cycle, Cycle) else cycle.value
        self._omitted.append(Unfollowed(origin, float(value), float(cycle.period), why))

    def _place(self, cycle: Cycle) -> str:
        return f"{self.model.extent.name} = {cycle.orbit.value:.6g}, period {cycle.period:.4g}"

    def _announced(self, origin: str, cycle: Cycle) -> AbstractContextManager[None]:
        where = f"{origin} at {self._place(cycle)}"
        waiting = f" ({len(self._waiting)} more to start)" * bool(self._waiting)
        return announced(f"Following cycle branch {len(self.branches)} from {where}{waiting}")

    def add_hopf_points(self, points: list[tuple[Array, float, float]]) -> None:
        """Each is the free states, the value of the parameter and the angular frequency."""
        self._waiting += [self._hopf(*point) for point in points]
        self._drain()

    def add_attractor(self, seed: Seed) -> None:
        """Follows the branch through an attractor both ways, if it is new."""
        if seed.turns > MAX_TURNS:
            self._omit(None, seed.outline, Omission.TURNS)
        elif not self._holds(seed.outline):
            if rough := rough_orbit(self.model, seed):
                self._add_orbit(*rough)
            else:
                self._omit(None, seed.outline, Omission.NO_START)
            self._drain()

    def _holds(self, cycle: Outline) -> bool:
        return any(branch.holds(cycle) for branch in self.branches)

    def _add_orbit(self, problem: CycleProblem, guess: Orbit) -> None:
        if (start := settled(problem, guess, None)) is None:
            self._omitted.append(Unfollowed(None, guess.value, problem.period(guess), Omission.NO_START))
        elif not self._holds(start.outline) and self._has_room(None, start):
            with self._announced("a cycle", start):
                ahead, last = self._follow(Follower(start, 0.25))
                behind, first = (
                    ([], last) if last is End.LOOP else self._follow(Follower(start.reversed(), 0.25))
                )
                self._keep([cycle.reversed() for cycle in behind[:0:-1]] + ahead, [first, last])

    def _add_parent(self, doubled: Cycle) -> None:
        """Follows the cycle that a doubled one has shrunk onto, if it is new."""
        problem = CycleProblem(doubled.problem.chart, max(doubled.problem.turns // 2, 1), doubled.orbit.value)
        self._add_orbit(problem, doubled.orbit.first_half())

    def _has_room(self, origin: End | None, cycle: Cycle) -> bool:
        if len(self.branches) < MAX_BRANCHES and cycle.problem.turns <= MAX_TURNS:
            return True
        self._omit(origin, cycle, Omission.TURNS if cycle.problem.turns > MAX_TURNS else Omission.BRANCHES)
        return False

    def _drain(self) -> None:
        while self._waiting:
            self._under_way = [birth := self._waiting.pop(0)]
            if self._has_room(birth.end, birth.cycle):
                with self._announced(ORIGINS[birth.end], birth.cycle):
                    self._follow_from(birth)
            self._under_way = []

    def _follow_from(self, birth: Birth) -> None:
        origin, extent = birth.cycle, self.model.extent
        guesses = (origin.orbit.moved(origin.tangent, FIRST_STEP * share) for share in (1, 0.1, 5))
        start = next(filter(None, (settled(origin.problem, x, origin.tangent) for x in guesses)), None)
        if start is None:
            self._omit(birth.end, origin, Omission.NO_START)
        elif extent.low <= start.orbit.value <= extent.high:
            follower = Follower(start, 2 * FIRST_STEP)
            end = follower.run(_STEPS_IN_A_LINE)
            # Several births may lie on one branch, so a known one is left before it is followed far.
            if not self._is_known(follower.cycles):
                cycles, end = self._follow(follower) if end is None else (follower.cycles, end)
                if not self._is_known(cycles):
                    self._keep(cycles, [birth.end, end], origin)

    def _is_known(self, cycles: list[Cycle]) -> bool:
        return self._holds(cycles[len(cycles) // 2].outline)

    def _follow(self, follower: Follower) -> tuple[list[Cycle], End]:
        end = follower.run(_STEPS_IN_A_LINE)
        while end is None:
            here, steps = follower.cycles[-1], len(follower.cycles) - 1
            with announced(f"Cycle branch {len(self.branches)}, after {steps} steps: {self._place(here)}"):
                end = follower.run(_STEPS_IN_A_LINE)
        return follower.cycles, end

    def _keep(self, cycles: list[Cycle], ends: list[End], origin: Cycle | None = None) -> None:
        cycles, specials = with_special_cycles(cycles)
        for side in (0, -1):
            if ends[side] is End.HOMOCLINIC:
                specials.append(SpecialCycle(SpecialKind.HOMOCLINIC, cycles[side], cycles[side].tangent))
        births = [birth for special in specials for birth in self._births(special)]
        self.branches.append(branch := CycleBranch([origin, *cycles] if origin else cycles, ends, specials))
        # This branch is done, and its births are known even if Ctrl-C comes while a parent is followed.
        self._under_way = [birth for birth in self._under_way if birth.cycle is not origin] + births
        for side, cycle in ((0, cycles[0]), (-1, cycles[-1]))[origin is not None :]:
            if ends[side] is End.PERIOD_DOUBLING:
                self._add_parent(cycle)
            birth = self._arrival(cycle, ends[side])
            branch.cycles = branch.cycles + birth if side else birth + branch.cycles
        self._waiting += births
        self._under_way = [birth for birth in self._under_way if birth not in births]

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
            # An absent state invades. In logarithms, that branch is infinitely far away.
            if doubles:
                self._omitted.append(
                    Unfollowed(End.PERIOD_DOUBLING, orbit.value, 2 * parent.period, Omission.INVASION)
                )
            return []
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
