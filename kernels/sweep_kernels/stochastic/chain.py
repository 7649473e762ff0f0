"""A problem's flows as a Markov chain: the moves that can happen, their rates, and what each changes."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sweep_kernels.arrays.evaluation import transfer_ends
from sweep_kernels.arrays.system import ArraySystem, ClosedSystem, Transfer, axes_of
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.stochastic.counting import CountedFlow, Counting, mass_action
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, symbol, total, where
from sweep_kernels.symbolic.functions import all_of, equal
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import (
    array,
    element,
    is_zero,
    length_of,
    shape_of,
    size_of,
    source_of,
    subscripts_of,
    tabulate,
)

OUTSIDE, SEVERAL = -1, -2  # in place of the state that a move takes one individual from, or adds one to


@dataclass(frozen=True)
class Reaction:
    """A move that changes any states by any whole numbers, where a flow takes one from one to another."""

    rate: Expr
    changes: tuple[tuple[Expr, int], ...]  # a state's symbol, and the individuals that it gains


@dataclass(frozen=True)
class Chain:
    """The first `size` states count individuals. The others are parameters that events set, and measures.

    Attributes:
        problem: The events and measures. Its rates are what accrues to the integrals between moves.
        rates: Those of each flow or reaction, which are 0 while it has nobody to move.
        moves: For each of those, the symbol or array that holds how many have just moved.
        increments: What those moves add to each state.
        sources: For each element of the rates, the position of the state that it takes from.
        targets: Likewise, of the state that it adds to. Empty for reactions, which may add to several.
        volumes: For each count, how many individuals make one unit of it. Empty if that is always 1.
    """

    problem: Problem
    size: int
    rates: tuple[Expr, ...]
    moves: tuple[Expr, ...]
    increments: tuple[Expr, ...]
    sources: tuple[int, ...]
    targets: tuple[int, ...] = ()
    volumes: tuple[Expr, ...] = ()

    @functools.cached_property
    def stepped(self) -> list[Expr]:
        """The states that moves change."""
        return [x for x, step in zip(self.problem.states, self.increments, strict=True) if not is_zero(step)]

    @property
    def accruing_observed(self) -> list[int]:
        """The positions, among the observed values, of those that read an integral over time."""
        problem = self.problem
        accruing = dependants(problem.observed, problem.moving)
        each = (one in accruing for one in problem.observed for _ in range(size_of([one])))
        return [position for position, does in enumerate(each) if does]

    def earlier(self, length: Expr) -> Chain:
        """The chain whose clock at 0 shows the time `-length` to the rates."""
        time = self.problem.time
        return dataclasses.replace(self, rates=tuple(substitute(self.rates, {time: time - length})))

    def reads_time(self, roots: Iterable[Expr]) -> bool:
        return depends(roots, [self.problem.time])


def depends(roots: Iterable[Expr], sources: Iterable[Expr]) -> bool:
    roots = list(roots)
    return not dependants(roots, sources).isdisjoint(roots)


def chain_of_flows(problem: Problem, size: int) -> Chain:
    """The chain in which each of the problem's flows moves one individual at a time."""
    flows, rates = [], []
    sources: list[int] = []
    targets: list[int] = []
    system = ArraySystem(problem.time, problem.states, problem.initial, ())
    for number, flow in enumerate(problem.flows):
        name, indices, exists = f"(moves {number})", flow.indices, flow.exists & ~_returns(flow)
        moves = array(name, map(length_of, indices)) if indices else symbol(name)
        flows.append(CountedFlow(flow.rate, indices, exists, moves))
        rates.append(tabulate(where(exists, _while_occupied(flow, problem), ZERO), *indices))
        ends = transfer_ends(flow, system.offsets)
        for listed, end in ((sources, ends.sources), (targets, ends.targets)):
            positions = np.full(ends.exists.shape, OUTSIDE)
            positions[ends.exists] = OUTSIDE if end is None else end
            listed += positions.ravel().tolist()
    pairs = list(zip(problem.flows, flows, strict=True))
    moved = tuple(Transfer(x.source, x.target, element(one.moves, *one.indices)) for x, one in pairs)
    increments = ClosedSystem(dataclasses.replace(system, transfers=moved)).rates()
    # Of two flows with one rate, an integral means that which takes somebody from somewhere.
    counted = [one for _, one in sorted(pairs, key=lambda pair: pair[0].source is None)]
    accruing, increments = _with_integrals(problem, size, counted, increments)
    movers = tuple(one.moves for one in flows)
    return Chain(accruing, size, tuple(rates), movers, increments, tuple(sources), tuple(targets))


def chain_of_reactions(
    problem: Problem, size: int, reactions: Sequence[Reaction], volumes: Mapping[Expr, Expr]
) -> Chain:
    """The chain of these reactions among single states. A state in `volumes` is a concentration."""
    moves = tuple(symbol(f"(moves {number})") for number in range(len(reactions)))
    gains: dict[Expr, list[Expr]] = {state: [] for state in problem.states}
    rates, sources = [], []
    for reaction, moved in zip(reactions, moves, strict=True):
        for state, gain in reaction.changes:
            gains[state].append(gain * moved / volumes.get(state, ONE))
        losses = [(state, -gain) for state, gain in reaction.changes if gain < 0]
        can_move = all_of(state * volumes.get(state, ONE) > loss - 0.5 for state, loss in losses)
        rates.append(where(can_move, reaction.rate, ZERO))
        is_single = sum(loss for _, loss in losses) == 1
        sources.append(problem.states.index(losses[0][0]) if is_single else SEVERAL if losses else OUTSIDE)
    flows = [CountedFlow(one.rate, (), ONE, moved) for one, moved in zip(reactions, moves, strict=True)]
    accruing, increments = _with_integrals(problem, size, flows, tuple(map(total, gains.values())))
    each = tuple(volumes.get(state, ONE) for state in problem.states[:size]) if volumes else ()
    return Chain(accruing, size, tuple(rates), moves, increments, tuple(sources), volumes=each)


def _while_occupied(flow: Transfer, problem: Problem) -> Expr:
    """A flow's rate, made 0 while its source is empty.

    Mass action is 0 then anyway. Its constants are taken together, so that no move repeats their arithmetic.
    """
    if flow.source is None:
        return flow.rate
    parts = mass_action(flow.rate, problem.states, (problem.time, *problem.states))
    if parts and flow.source in parts[1]:
        return functools.reduce(Expr.__mul__, parts[1], parts[0])
    return where(flow.source > 0, flow.rate, ZERO)


def _returns(flow: Transfer) -> Expr:
    """The condition on its indices that a flow ends where it began, as migration from p to p does."""
    if flow.source is None or flow.target is None or source_of(flow.source) is not source_of(flow.target):
        return ZERO
    pairs = zip(subscripts_of(flow.source), subscripts_of(flow.target), strict=True)
    return all_of(equal(one + 1, other + 1) for one, other in pairs if one is not other)


def _with_integrals(
    problem: Problem, size: int, flows: Sequence[CountedFlow], increments: Sequence[Expr]
) -> tuple[Problem, tuple[Expr, ...]]:
    """The problem with only the rates that accrue with time, and the increments with those of integrals."""
    ends = itertools.accumulate(math.prod(shape_of(state)) for state in problem.states)
    counts = [state for state, end in zip(problem.states, ends, strict=True) if end <= size]
    counting = Counting(flows, counts)
    parts = [(step, ZERO) for step in increments[: len(counts)]]
    parts += map(counting.split, problem.rates[len(counts) :])
    steps, rates = (tuple(map(_shaped, side, problem.states)) for side in zip(*parts, strict=True))
    return problem.replace(rates, problem.observed), steps


def _shaped(value: Expr, state: Expr) -> Expr:
    """The value, with a plain 0 made an array like the state."""
    if size_of([value]) == size_of([state]) and value is not ZERO:
        return value
    return tabulate(value, *axes_of(state))
