"""Events in a stochastic run, after which every count is again a whole number.

Counts change only at moves, so a condition is read after each move and needs no search. A change by a
fraction of an individual is rounded up or down at random, without bias. All changes at one time share a
uniform number, so what one state loses and another gains stay equal.
"""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.simulation.state_space.base import (
    Moment,
    MutableVector,
    Position,
    filled,
    positions_read,
)
from sweep_kernels.simulation.triggers import Triggers
from sweep_kernels.stochastic.population import Fault, Population
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, apply, where
from sweep_kernels.symbolic.functions import differ, floor, is_finite
from sweep_kernels.symbolic.indexing import size_of

LARGEST_COUNT = 2.0**53  # beyond it, a float cannot tell one more from none


def is_whole(count: Expr) -> Expr:
    """Whether a count is whole but for rounding, as 500*(1 - 0.94) is."""
    return abs(count - apply("nearest", count)) <= 1e-9 + 1e-14 * abs(count)


class _ExactCrossings:
    """Stands for the watch on switching surfaces. There is no second solution to lag, and no step to cut."""

    has_cut = ZERO

    def __init__(self, population: Population) -> None:
        self.lag = population.carried("lag")

    def resume(self) -> None:
        """Nothing was cut short."""

    def compare_sides(self, fine: Moment, coarse: Moment) -> None:
        """Nothing can graze."""

    def flag_grazing(self, is_unsure: Expr) -> None:
        """Nothing can graze."""


class Events:
    """The `TriggerState` of a stochastic run. It acts only in the lanes that `begin` has named."""

    def __init__(self, population: Population) -> None:
        self._population, space = population, population.space
        self._space, self._build, problem = space, space.build, space.problem
        self._triggers = None
        if problem.conditions:
            self._triggers = Triggers(
                space, _ExactCrossings(population), [population.states], jump_at_random=True
            )
        self._truths = space.carried("truth", size_of(problem.conditions), filled(ZERO))
        self._changes_states = bool(problem.triggers) or not all(jump.is_reading for jump in problem.jumps)
        self._before = self._build.scratch(space.size)
        self._is_acting, self.has_changed = population.carried("acting"), population.carried("changed", ONE)
        with self._build.when(self._build.fresh):
            self._check_start()

    @property
    def is_stuck(self) -> Expr:
        return self._triggers.is_stuck if self._triggers else ZERO

    def next_time(self, latest: Expr) -> Expr:
        return self._triggers.next_time(latest) if self._triggers else latest

    def compare_solutions(self, time: Expr, solutions: Sequence[MutableVector]) -> None:
        """There is only one."""

    def begin(self, is_acting: Expr) -> None:
        """Says where something may happen now. Elsewhere the run has stopped only to be read."""
        self._is_acting.set(is_acting)
        if self._changes_states:
            with self._build.when(is_acting):
                self._space.assign(self._before, self._population.states)

    def settle(self, time: Expr, *, late: bool) -> None:
        with self._build.when(self._is_acting.get()):
            self._round_changes()
            if self._triggers:
                self._triggers.settle(time, late=late)
                truths = self._space.at(self._space.problem.conditions, self._population.at(time))
                for k in self._space.each(size_of(self._space.problem.conditions)):
                    self._truths[k] = differ(truths[k], 0)
            if self._space.problem.triggers:
                self._round_changes()

    def has_turned(self) -> Expr:
        """Whether some condition is no longer as the triggers last saw it."""
        space, conditions = self._space, self._space.problem.conditions
        truths = space.at(conditions, self._population.at(self._population.clock.get()))
        return space.reduce(
            Expr.__or__, ZERO, size_of(conditions), lambda k: differ(differ(truths[k], 0), self._truths[k])
        )

    def _count(self, position: Position) -> Expr:
        return self._population.states[position] * self._population.volume(position)

    def _check_start(self) -> None:
        first = self._build.variables("fractional", [-1, NAN])
        for i in self._space.each(self._population.chain.size):
            count = self._count(i)
            with self._build.only(is_finite(count) & ~is_whole(count) & (first[0] < 0)):
                self._population.fail(ONE, Fault.FRACTIONAL)
                first.set([i, count])
            self._set_count(i, apply("nearest", count))
        self._build.output("fractional", first.get())

    def _set_count(self, position: Position, count: Expr) -> None:
        population = self._population
        population.fail(count < 0, Fault.NEGATIVE_COUNT)
        population.fail(~(count < LARGEST_COUNT), Fault.NOT_FINITE)
        population.states[position] = count / population.volume(position)

    def _round_changes(self) -> None:
        if not self._changes_states:
            return
        population, space, build, before = self._population, self._space, self._build, self._before
        size, shift = population.chain.size, build.variable("shift", 0.5)
        with build.when(space.reduce(Expr.__or__, ZERO, size, lambda i: ~is_whole(self._count(i)))):
            shift.set(population.generator.uniforms(1)[0])
        for i in space.each(size):
            old, new = apply("nearest", before[i] * population.volume(i)), self._count(i)
            rounded = old + where(new < old, -1, 1) * floor(abs(new - old) + shift.get())
            self._set_count(i, where(is_whole(new), apply("nearest", new), where(new < 0, -1, rounded)))
        read = sorted({*range(size), *positions_read(space.problem.states, population.chain.rates)})
        differs = space.reduce(Expr.__or__, ZERO, read, lambda i: differ(population.states[i], before[i]))
        self.has_changed.set(self.has_changed.get() | differs)
        space.assign(before, population.states)
