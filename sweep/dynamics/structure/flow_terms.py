"""The equations as gains and losses, and the flows between states that pair them up."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from sweep.dynamics.structure.equations import Equations
from sweep_kernels.symbolic.expr import ONE, Expr, walk
from sweep_kernels.symbolic.graph import dependants, symbols_in
from sweep_kernels.symbolic.terms import Monomial, expand, product


@dataclass(frozen=True)
class FlowTerm:
    """One term of a state's rate, such as the loss beta*S*I of S."""

    state: Expr
    is_gain: bool
    carriers: Monomial  # the factors that depend on states
    rate: Monomial  # the factors that do not
    term: Expr  # with its sign

    @property
    def sources(self) -> set[Expr]:
        return {factor for factor, power in self.carriers if power > 0}


class FlowTerms:
    def __init__(self, equations: Equations) -> None:
        nodes = walk(equations.rates)
        varying = dependants(equations.rates, equations.states)
        complements = [node for node in nodes if node not in varying and _is_complement(node)]
        self.pools = _pools(nodes, varying)
        self._shares = {*complements, *symbols_in(complements), *(node.args[1] for node in complements)}
        expanded = expand(equations.rates, symbols_in(equations.rates), {*complements, *self.pools})
        self.entries = [
            FlowTerm(
                state,
                is_gain=coefficient.value > 0,
                carriers=frozenset(item for item in monomial if item[0] in varying),
                rate=frozenset(item for item in monomial if item[0] not in varying)
                - {item for item in monomial if item[0] in equations.scales},
                term=product(monomial, coefficient),
            )
            for state, terms in zip(equations.states, expanded, strict=True)
            for monomial, coefficient in terms.items()
        ]
        self._by_carriers: dict[Monomial, list[FlowTerm]] = defaultdict(list)
        for entry in self.entries:
            self._by_carriers[entry.carriers].append(entry)

    def alike(self, entry: FlowTerm) -> list[FlowTerm]:
        """The other entries with the same carriers."""
        return [other for other in self._by_carriers[entry.carriers] if other is not entry]

    def counterparts(self, entry: FlowTerm) -> list[FlowTerm]:
        """The entries of other states, with the other sign, that `entry` is the whole or a share of."""
        return [
            other
            for other in self.alike(entry)
            if other.is_gain != entry.is_gain
            and other.state is not entry.state
            and other.rate <= entry.rate
            and all(factor in self._shares for factor, _ in entry.rate - other.rate)
        ]

    def origins(self, gain: FlowTerm) -> list[FlowTerm]:
        """The losses that `gain` comes from, as members of one state move to another."""
        return [loss for loss in self.counterparts(gain) if loss.state in loss.sources]


@functools.lru_cache(maxsize=64)
def flow_terms_of(equations: Equations) -> FlowTerms:
    return FlowTerms(equations)


def _is_complement(node: Expr) -> bool:
    """Whether it reads 1 - p, or 1 - p - q."""
    while node.op == "sub":
        node = node.args[0]
        if node is ONE:
            return True
    return False


def _pools(nodes: Iterable[Expr], varying: set[Expr]) -> set[Expr]:
    """Factors such as 1 - x or N - I - V, which stand for susceptibles that have no state of their own."""
    products = [node for node in nodes if node.op == "mul" and varying.issuperset(node.args)]
    return {factor for node in products for factor in _factors(node) if _is_remainder(factor, varying)}


def _factors(node: Expr) -> set[Expr]:
    found, waiting = set(), [node]
    while waiting:
        node = waiting.pop()
        if node not in found:
            found.add(node)
            waiting += node.args if node.op in ("mul", "neg") else node.args[:1] if node.op == "div" else ()
    return found


def _is_remainder(node: Expr, varying: set[Expr]) -> bool:
    taken = []
    while node.op == "sub" and node in varying:
        node, part = node.args
        taken.append(part)
    return bool(taken) and varying.issuperset(taken) and (node not in varying or node.op == "symbol")
