"""A model of any size shrunk to two groups, so that the rule for new infections can read its terms.

The rule looks at the form of each term, and all elements of an array share one form. So each array becomes
one name in each of two groups: a term's own element lies in one group, and every other element that it reads
(a neighbour, or the terms of a sum) in the other. Ageing and migration then still pair a gain with a loss.
The infected elements of an array are named apart from the rest. A model without indices stays as it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.new_infections import NewInfectionRule
from sweep_kernels.arrays import Transfer, reads_in
from sweep_kernels.symbolic import ZERO, Expr, apply, name_of, source_of, subscripts_of, symbol, walk


class Flow(NamedTuple):
    """A transfer whose sources are all infected or all not, and likewise its targets."""

    transfer: Transfer
    indices: tuple[Expr, ...]
    infected: Mapping[Expr, bool]  # by end


def is_piecewise(node: Expr) -> bool:
    """Whether a node picks between two terms by indices alone, as `x if k == 1 else y` does."""
    return node.op == "where" and all(read.op == "index" for read in reads_in(node.args[:1]))


class TwoGroups:
    """The shrunk model of these flows, and `rule`, the reading of its terms."""

    def __init__(self, model: ModelGraph, flows: Sequence[Flow]) -> None:
        self._model = model
        self._groups = range(1 + any(source.op == "array" for source in model.offsets))
        self._states: dict[Expr, bool] = {}  # whether each is infected
        self._defined: dict[tuple[Expr, int], Expr] = {}
        for one in model.graph.needed(map(source_of, reads_in([flow.transfer.rate for flow in flows]))):
            for group in self._groups:
                self._defined[one.target, group] = self._term(one.term, one.indices, {}, group)
        rates: dict[Expr | None, Expr] = defaultdict(lambda: ZERO)
        ends, flow_rates = [], []
        for source, target, rate in (self.shrunk(flow, group) for flow in flows for group in self._groups):
            if source is not target:
                rates[source] -= rate
                rates[target] += rate
                if source is not None and target is not None:
                    ends.append((source, target))
                    flow_rates.append(rate)
        states = tuple(self._states)
        equations = Equations(
            states,
            tuple(rates[state] for state in states),
            start=states,
            infected=tuple(state for state in states if self._states[state]),
            flow_ends=tuple(ends),
            flow_rates=tuple(flow_rates),
        )
        self.rule = NewInfectionRule(equations)

    def shrunk(self, flow: Flow, group: int = 0) -> tuple[Expr | None, Expr | None, Expr]:
        """The source, the target and the rate of a flow, in the names of one group."""
        source, target, rate = (
            None if part is None else self._term(part, flow.indices, flow.infected, group)
            for part in (flow.transfer.source, flow.transfer.target, flow.transfer.rate)
        )
        assert rate is not None
        return source, target, rate

    def _term(self, term: Expr, indices: Sequence[Expr], infected: Mapping[Expr, bool], group: int) -> Expr:
        done = {read: self._read(read, indices, infected, group) for read in reads_in([term])}
        for node in walk([term], done):
            args = [done[arg] for arg in node.args]
            if is_piecewise(node) and (ZERO in args or self._model.on_states.depends(node)):
                done[node] = args[1] if args[1] is args[2] else args[1] + args[2]
            else:
                done[node] = apply(node.op, *args) if args else node
            if args and done[node].op == "const":  # x[a] - x[b] is not 0, though both have one name here
                done[node] = symbol(f"(number {hash(node)})")
        return done[term]

    def _read(self, read: Expr, indices: Sequence[Expr], infected: Mapping[Expr, bool], group: int) -> Expr:
        model, source = self._model, source_of(read)
        if not set(subscripts_of(read)) <= set(indices):
            group = (group + 1) % len(self._groups)
        if (source, group) in self._defined:
            return self._defined[source, group]
        if source not in model.offsets or not model.on_states.depends(read):
            return symbol(f"({name_of(read)})" if read.op == "index" else name_of(source))
        if read in infected or model.on_infected.vanishes(read) or not model.on_infected.depends(read):
            return self._state(source, infected.get(read, model.on_infected.vanishes(read)), group)
        return self._state(source, False, group) + self._state(source, True, group)

    def _state(self, source: Expr, is_infected: bool, group: int) -> Expr:
        state = symbol(f"{name_of(source)} ({'infected' if is_infected else 'uninfected'}, {group})")
        self._states[state] = is_infected
        return state
