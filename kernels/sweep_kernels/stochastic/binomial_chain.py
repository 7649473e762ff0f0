"""The binomial chain: many moves at once, in steps of a fixed length.

In a step, each individual leaves its state with the chance 1 - exp(-dt * the summed rates per head), and
takes each exit in proportion to its rate. That is the Euler-multinomial scheme (He, Ionides and King 2010).
Inflows from outside are Poisson. The rates are those of the counts at the start of the step and the time at
its middle, and the moves are made at its end.

Steps end on the multiples of dt, at events and at the end of the run, but not at recorded times.
"""

from __future__ import annotations

import numpy as np

from sweep_kernels.codegen.builder import Array
from sweep_kernels.simulation.problem import TINY
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.stochastic.chain import OUTSIDE, depends
from sweep_kernels.stochastic.population import Population
from sweep_kernels.stochastic.samplers import binomial, chance_of, poisson
from sweep_kernels.symbolic.expr import INF, NAN, ONE, ZERO, Expr, apply, symbol, where
from sweep_kernels.symbolic.functions import floor, larger

DT = symbol("(step of the chain)")


class BinomialChain:
    """It also keeps the output `fastest`: the highest rate per head at which any state was left."""

    is_exact = False

    def __init__(self, population: Population) -> None:
        self._population, self._space, self._build = population, population.space, population.build
        self._since, self.fastest = population.carried("since"), population.carried("fastest")
        self._sources = np.array(population.chain.sources, np.int64)
        self._moves = self._build.scratch(max(len(self._sources), 1))

    def restart(self, horizon: Expr, has_changed: Expr) -> None:
        now = self._population.clock.get()
        step_end = (floor((now + resolution(now)) / DT) + 1) * DT
        step_end = where(step_end + resolution(step_end) < horizon, step_end, horizon)
        self._since.set(now)
        self._population.due.set(where(now < horizon, step_end, INF))

    def move(self, horizon: Expr) -> None:
        population, chain, problem = self._population, self._population.chain, self._space.problem
        start, stop = self._since.get(), population.clock.get()
        middle = population.at(0.5 * (start + stop))
        rates = population.in_rows(self._space.at(chain.rates, middle), len(self._sources))
        total, are_sound = population.summed(rates)
        for j in self._space.each(len(self._sources)):
            self._moves[j] = ZERO
        with self._build.when(are_sound):
            self._draw_exits(rates, stop - start)
            self._draw_inflows(rates, stop - start)
            population.make_moves(self._moves, middle.time)
        self.restart(horizon, ONE)
        followed = (*chain.rates, *problem.rates, *problem.conditions, *problem.observed)
        can_rest = not chain.reads_time(followed) and not depends(problem.conditions, problem.moving)
        due = where(total > 0, population.due.get(), INF) if can_rest else population.due.get()
        population.due.set(where(are_sound, due, NAN))

    def _draw_exits(self, rates: Array, length: Expr) -> None:
        """The multinomial of each state, as a binomial for each exit among those who took no earlier one."""
        population, build, size = self._population, self._build, self._population.chain.size
        exits = np.flatnonzero(self._sources != OUTSIDE)
        exits = exits[np.argsort(self._sources[exits], kind="stable")]
        if not exits.size:
            return
        left, firsts = np.unique(self._sources[exits], return_index=True)
        states, flows, starts = map(build.table, (left, exits, np.append(firsts, exits.size)))
        counts = population.in_rows(population.states, size)
        volumes = population.chain.volumes and population.in_rows(
            self._space.constants(population.chain.volumes), size
        )
        # Each loop is short and has no branch, so the processor works on several of its turns at once.
        heads, hazards, scales = (build.scratch(left.size) for _ in range(3))
        chances = build.scratch(exits.size)
        with build.unmasked():
            with build.repeat(left.size, rolled=True) as group:
                leaving, count = build.variable("leaving", ZERO), counts[states[group]]
                with build.repeat(starts[group + 1], starts[group], rolled=True) as entry:
                    leaving.set(leaving.get() + larger(0, rates[flows[entry]]))
                heads[group] = count = apply("nearest", count * volumes[states[group]]) if volumes else count
                per_head = leaving.get() / larger(count, 1)
                hazards[group], scales[group] = length * per_head, 1 / larger(leaving.get(), TINY)
                self.fastest.set(larger(per_head, self.fastest.get()))
            with build.repeat(left.size, rolled=True) as group:
                scales[group] = scales[group] * chance_of(hazards[group])
            with build.repeat(left.size, rolled=True) as group:
                share = build.variable("share", ONE)  # of the chance that no earlier exit took
                with build.repeat(starts[group + 1], starts[group], rolled=True) as entry:
                    chance = scales[group] * larger(0, rates[flows[entry]])
                    chances[entry] = chance / larger(larger(share.get(), chance), TINY)
                    share.set(share.get() - chance)
        groups = build.table(np.searchsorted(left, self._sources[exits]))
        with build.repeat(exits.size, rolled=True) as entry:
            group = groups[entry]
            trials, hazard = heads[group], where(starts[group + 1] - starts[group] > 1, NAN, hazards[group])
            moved = binomial(population.generator, trials, chances[entry], hazard)
            with build.unmasked():
                self._moves[flows[entry]], heads[group] = moved, trials - moved

    def _draw_inflows(self, rates: Array, length: Expr) -> None:
        if (inflows := np.flatnonzero(self._sources == OUTSIDE)).size:
            flows = self._build.table(inflows)
            with self._build.repeat(inflows.size, rolled=True) as entry:
                self._moves[flows[entry]] = poisson(self._population.generator, length * rates[flows[entry]])
