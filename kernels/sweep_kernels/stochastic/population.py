"""The state of a stochastic run in each lane: its counts, its clock, its integrals and its peaks."""

from __future__ import annotations

import enum
from collections.abc import Iterator, Sequence

import numpy as np

from sweep_kernels.codegen.builder import Array, Variable
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector, filled
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.stochastic.chain import OUTSIDE, Chain
from sweep_kernels.stochastic.generator import Generator
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, apply, where
from sweep_kernels.symbolic.functions import equal, larger, smaller

# A rate may be this fraction of their sum below 0, as (1 - p - q)*I can be through rounding.
_ROUNDING = 1e-12
_FEWEST_SEARCHED = 128  # moves. Among fewer, going through all is quicker than a search in each lane
# Boole's rule, and its difference from Simpson's, which bounds its error.
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_BOOLE_LESS_SIMPSON = _BOOLE - np.array([1, 0, 4, 0, 1]) / 6
_QUADRATURE_TOLERANCE = 1e-8


class Fault(enum.IntEnum):
    """Why a run stopped before its end."""

    NONE = 0
    NOT_FINITE = 1
    NEGATIVE_RATE = 2
    NEGATIVE_COUNT = 3
    FRACTIONAL = 4
    MOVE_LIMIT = 5
    ENDLESS = 6


class Population:
    """What the methods share. `due` is the time of the next move, or NaN if the rates allow none."""

    def __init__(self, space: StateSpace, chain: Chain) -> None:
        self.space, self.build, self.chain = space, space.build, chain
        self.states = space.carried("y", space.size, space.constants(space.problem.initial))
        self.generator = Generator(self.build)
        self.clock, self.fault, self.lowest_rate = (self.carried(stem) for stem in ("t", "fault", "lowest"))
        self.due = self.carried("due", INF)
        # For a binary search: the sum of the rates up to each move, as `summed` last found it.
        is_long = space.problem.in_memory and len(chain.sources) >= _FEWEST_SEARCHED
        self._running = self.build.scratch(len(chain.sources)) if is_long else None

    def carried(self, stem: str, initial: Expr = ZERO) -> Variable:
        return Variable(self.build.carried(stem, [initial]))

    def at(self, time: Expr) -> Moment:
        return Moment(time, self.space.current(self.states))

    def fail(self, condition: Expr, fault: Fault | Expr) -> None:
        """Stops the lanes in which the condition holds. The first fault is the one that is kept."""
        self.fault.set(where(condition & equal(self.fault.get(), 0), fault, self.fault.get()))

    def volume(self, position: Position) -> Expr:
        return self.space.constants(self.chain.volumes)[position] if self.chain.volumes else ONE

    def in_rows(self, vector: Vector, size: int) -> Array:
        """A vector in memory, where a loop can index it."""
        if isinstance(vector, Array):
            return vector
        rows = self.build.scratch(max(size, 1))
        with self.build.unmasked():
            for i in self.space.each(size):
                rows[i] = vector[i]
        return rows

    def summed(self, rates: Vector) -> tuple[Expr, Expr]:
        """The sum of the rates, and whether they are all finite and none is negative."""
        sums = self.build.variables("rates", [ZERO, ZERO])
        for j in self.space.each(len(self.chain.sources)):
            (total, lowest), rate = sums.get(), rates[j]
            sums.set([total + larger(0, rate), smaller(rate, lowest)], masked=False)
            if self._running:
                self._running.write(j, [sums[0]], masked=False)
        total, lowest = sums.get()
        self.lowest_rate.set(lowest)
        return total, (lowest >= -_ROUNDING * total) & (total < INF)

    def chosen(self, rates: Vector, level: Expr, among: int) -> Expr:
        """The number of the move at which the running sum of the rates passes `level`, or else `among`.

        The rates must be those that were last `summed`.
        """
        if self._running is None:
            search = self.build.variables("choosing", [ZERO, ZERO])
            for j in self.space.each(among):
                running = search[0] + larger(0, rates[j])
                search.set([running, search[1] + (running <= level)], masked=False)
            return search[1]
        passed = ZERO
        for stride in (2**power for power in reversed(range(among.bit_length()))):
            trial = smaller(passed + stride, among)
            passed = where(self._running[trial - 1] <= level, trial, passed)
        return passed

    def make_move(self, chosen: Expr) -> None:
        """Makes the move with this number, if there is one. In memory, only its two ends are touched."""
        chain, moves = self.chain, Computed(lambda j: equal(chosen, j))
        if not (chain.problem.in_memory and chain.targets):
            self.make_moves(moves, self.clock.get())
            return
        integrals = [state for state in chain.stepped if chain.problem.positions_of(state)[0] >= chain.size]
        self._add_increments(integrals, moves, self.clock.get())
        for ends, change in ((chain.sources, -1), (chain.targets, 1)):
            position = self.build.table(np.array([*ends, OUTSIDE], np.float64))[chosen]
            with self.build.only(position >= 0):
                self.states[position] = self.states[position] + change

    def make_moves(self, moves: Vector, time: Expr) -> None:
        """Changes the counts, and the integrals that count moves, which are weighed as at `time`."""
        space = self.space
        self._add_increments(self.chain.stepped, moves, time)
        for i in space.each(len(self.chain.volumes)):
            self.states[i] = apply("nearest", self.states[i] * self.volume(i)) / self.volume(i)

    def _add_increments(self, states: Sequence[Expr], moves: Vector, time: Expr) -> None:
        if not states:
            return
        space, problem = self.space, self.space.problem
        moves = self.in_rows(moves, len(self.chain.sources)) if problem.in_memory else moves
        increments = dict(zip(problem.states, self.chain.increments, strict=True))
        vectors = [self.at(time).states, moves]
        steps = space.evaluate([increments[state] for state in states], {problem.time: time}, vectors)
        for k, i in space.numbered([i for state in states for i in problem.positions_of(state)]):
            self.states[i] = self.states[i] + steps[k]

    def wait_until(self, time: Expr, *, exactly: bool) -> None:
        """Moves the clock on while the counts stay as they are, and adds what accrues to the integrals.

        An integrand that reads the time is taken at the middle of the wait, unless `exactly`.
        """
        space, problem, start = self.space, self.space.problem, self.clock.get()
        if exactly and self.chain.reads_time(problem.rates):
            self._integrate(start, time)
        elif problem.moving_positions:
            rates = space.at(problem.rates, self.at(0.5 * (start + time)))
            for i in space.each(problem.moving_positions):
                self.states[i] = self.states[i] + (time - start) * rates[i]
        self.clock.set(time)

    def _integrate(self, start: Expr, stop: Expr) -> None:
        """Adaptive quadrature, over a stretch in which the integrands have no switch in time."""
        space, build, positions = self.space, self.build, self.space.problem.moving_positions
        reached, wanted = build.variable("reached", start), build.variable("piece", stop - start)
        means, gaps, inset = build.scratch(space.size), build.scratch(space.size), 2 * resolution(stop)
        weights, differences = build.table(_BOOLE), build.table(_BOOLE_LESS_SIMPSON)
        with build.repeat_while(lambda: reached.get() < stop, INF):
            here = reached.get()
            there = smaller(here + wanted.get(), stop)
            for i in space.each(positions):
                means[i] = gaps[i] = ZERO
            with build.repeat(len(_BOOLE), rolled=True) as node:
                time = larger(smaller(here + (there - here) * node / 4, stop - inset), start + inset)
                rates = space.at(space.problem.rates, self.at(time))
                for i in space.each(positions):
                    means[i] = means[i] + weights[node] * rates[i]
                    gaps[i] = gaps[i] + differences[node] * rates[i]

            def is_rough(i: Position) -> Expr:
                size = abs(means[i]) + abs(self.states[i]) / stop
                return abs(gaps[i]) > _QUADRATURE_TOLERANCE * size

            is_refused = space.reduce(Expr.__or__, ZERO, positions, is_rough) & (there - here > 32 * inset)
            wanted.set((there - here) * where(is_refused, 0.5, 1.5))
            with build.only(~is_refused):
                for i in space.each(positions):
                    self.states[i] = self.states[i] + (there - here) * means[i]
                reached.set(there)


class Peaks:
    """The highest value of some quantities, and the time at which each was first reached."""

    def __init__(self, population: Population, positions: Sequence[int]) -> None:
        self._population, space, self.positions = population, population.space, positions
        self.heights = space.carried("peak", len(positions), filled(-INF))
        self.times = space.carried("peak_time", len(positions), filled(ZERO))

    def note(self, probe: Expr) -> None:
        """Takes in the present values. The time `probe` decides which side of a switch they lie on."""
        population = self._population
        now = population.clock.get()
        for row, value in quantities(population.space, self.positions, population.at(probe)):
            height = self.heights[row]
            self.heights[row] = larger(value, height)
            self.times[row] = where(value > height, now, self.times[row])


def quantities(
    space: StateSpace, positions: Sequence[int], moment: Moment
) -> Iterator[tuple[Position, Expr]]:
    """The number and the value of each quantity at these rising positions, among states and then observed."""
    states = [i for i in positions if i < space.size]
    for row, i in space.numbered(states):
        yield row, moment.states[i]
    if observed := [i - space.size for i in positions[len(states) :]]:
        values = space.at(space.problem.observed, moment)
        for row, i in space.numbered(observed):
            yield row + len(states), values[i]
