"""Drops the parts of a problem that nothing recorded can depend on. A compiler calls that slicing.

The search starts from the kept quantities and the outcomes. A state that is needed brings in whatever its
rate reads, and whatever the events, latches and measures that set it read. An array is needed whole or not at
all.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from sweep_kernels.arrays.system import Transfer
from sweep_kernels.simulation.problem import Jump, Problem, Trigger
from sweep_kernels.symbolic.expr import Expr, walk
from sweep_kernels.symbolic.indexing import size_of, source_of

_Event = TypeVar("_Event", Jump, Trigger)


def pruned(problem: Problem, kept: Collection[int]) -> tuple[Problem, list[int]]:
    """The part of a problem that gives its outcomes and the quantities at the `kept` positions.

    Also gives the position that each of its quantities had in the whole problem.
    """
    ends = itertools.accumulate((size_of([one]) for one in problem.quantities), initial=0)
    spans, wanted = [range(*pair) for pair in itertools.pairwise(ends)], set(kept)
    is_kept, count = [not wanted.isdisjoint(span) for span in spans], len(problem.states)
    roots = [*itertools.compress(problem.quantities, is_kept), *(one.value for one in problem.outcomes)]
    needed = _states_needed(problem, roots)
    measures = [one for one in problem.measures if one.state in needed]
    measured = {one.observed for one in measures}
    observed = [k for k in range(len(problem.observed)) if is_kept[count + k] or k in measured]
    stays = [state in needed for state in problem.states]
    if needed.isdisjoint(problem.moving) or (all(stays) and len(observed) == len(problem.observed)):
        return problem, list(range(size_of(problem.quantities)))
    positions = [i for span in itertools.compress(spans, stays) for i in span]
    part = dataclasses.replace(
        problem,
        states=tuple(itertools.compress(problem.states, stays)),
        rates=tuple(itertools.compress(problem.rates, stays)),
        initial=tuple(itertools.compress(problem.initial, stays)),
        observed=tuple(problem.observed[k] for k in observed),
        signed=frozenset(new for new, old in enumerate(positions) if old in problem.signed),
        jumps=_with_changes_to(needed, problem.jumps),
        triggers=_with_changes_to(needed, [_setting_only(needed, one) for one in problem.triggers]),
        latches=tuple(one for one in problem.latches if one.state in needed),
        measures=tuple(dataclasses.replace(one, observed=observed.index(one.observed)) for one in measures),
        flows=_flows_among(needed, problem.flows),
    )
    return part, positions + [i for k in observed for i in spans[count + k]]


def _states_needed(problem: Problem, roots: list[Expr]) -> set[Expr]:
    reads: dict[Expr, list[Expr]] = defaultdict(list)
    for state, rate in zip(problem.states, problem.rates, strict=True):
        reads[state].append(rate)
    for jump in problem.jumps:
        for state, value in jump.changes:
            reads[state].append(value)
    for trigger in problem.triggers:
        timing = [one for one in (trigger.condition, trigger.delay, trigger.priority) if one is not None]
        for state, value in trigger.changes:
            reads[state] += [value, *timing]
    for latch in problem.latches:
        reads[latch.state].append(latch.condition)
    for measure in problem.measures:
        reads[measure.state].append(problem.observed[measure.observed])
    return states_read(roots, reads)


def states_read(roots: list[Expr], reads: Mapping[Expr, Iterable[Expr]]) -> set[Expr]:
    """The states that the roots read, directly or not. `reads` has the expressions that set each state."""
    seen: set[Expr] = set()
    while roots:
        found = walk(roots, seen)
        seen.update(found)
        roots = [one for node in found for one in reads.get(node, ())]
    return seen.intersection(reads)


def _with_changes_to(needed: set[Expr], events: Collection[_Event]) -> tuple[_Event, ...]:
    """The events with only their changes to these states. One that has none is dropped."""
    changes = (tuple(change for change in one.changes if change[0] in needed) for one in events)
    pairs = zip(events, changes, strict=True)
    return tuple(dataclasses.replace(one, changes=own) for one, own in pairs if own)


def _setting_only(needed: set[Expr], trigger: Trigger) -> Trigger:
    """The trigger with its `sets` counted through its changes to these states alone."""
    if trigger.sets is None:
        return trigger
    stays = [state in needed for state, _ in trigger.changes for _ in range(size_of([state]))]
    places = {old: new for new, old in enumerate(itertools.compress(itertools.count(), stays))}
    sets = tuple(tuple(places[old] for old in own if old in places) for own in trigger.sets)
    return dataclasses.replace(trigger, sets=sets)


def _flows_among(needed: set[Expr], flows: Collection[Transfer]) -> tuple[Transfer, ...]:
    """The flows with an end among these states. Any other end then lies outside the problem."""

    def inside(end: Expr | None) -> Expr | None:
        return end if end is not None and source_of(end) in needed else None

    cut = (Transfer(inside(one.source), inside(one.target), one.rate) for one in flows)
    return tuple(one for one in cut if one.source is not None or one.target is not None)
