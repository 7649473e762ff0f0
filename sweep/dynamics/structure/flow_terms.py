"""The equations as gains and losses, and the flows between states that pair them up.

Each rate is multiplied out into terms. A gain of one state and a loss of another are taken for one flow if
they have the same factors, but for a fraction p or 1 - p that splits the flow between several targets.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sweep.dynamics.structure.equations import Equations
from sweep_kernels.symbolic import ONE, Expr, Monomial, Terms, dependants, expand, product, symbols_in, walk


@dataclass(frozen=True)
class FlowTerm:
    """One term of a state's rate, such as the loss beta*S*I of S."""

    state: Expr
    is_gain: bool
    carriers: Monomial  # the factors that depend on states
    rate: Monomial  # the factors that do not
    term: Expr  # with its sign
    partner: Expr | None = None  # the state at the other end, if the model gives the term in a flow

    @property
    def sources(self) -> set[Expr]:
        """The factors in the numerator that depend on states."""
        return {factor for factor, power in self.carriers if power > 0}


class FlowTerms:
    """Every term of the rates. Those that the model does not give in flows are paired by their form."""

    def __init__(self, equations: Equations) -> None:
        unpaired = dict(zip(equations.states, equations.rates, strict=True))
        for (source, target), rate in zip(equations.flow_ends, equations.flow_rates, strict=True):
            unpaired[source], unpaired[target] = unpaired[source] + rate, unpaired[target] - rate
        roots = [*unpaired.values(), *equations.flow_rates]
        nodes, varying = walk(roots), dependants(roots, equations.states)
        complements = [node for node in nodes if node not in varying and _is_complement(node)]
        self.pools = _pools(nodes, varying)
        self._fractions = {*complements, *symbols_in(complements), *(node.args[1] for node in complements)}
        self._whole = {*complements, *self.pools}
        owners = [*((None, state) for state in equations.states), *equations.flow_ends]
        self.entries: list[FlowTerm] = []
        for (partner, state), terms in zip(owners, self.expanded(roots), strict=True):
            for monomial, coefficient in terms.items():
                carriers = frozenset(item for item in monomial if item[0] in varying)
                constants = frozenset(item for item in monomial - carriers if item[0] not in equations.scales)
                term = product(monomial, coefficient)
                entry = FlowTerm(state, coefficient.value > 0, carriers, constants, term)
                self.entries += [entry] if partner is None else _both_ends(entry, partner)
        self._by_carriers: dict[Monomial, list[FlowTerm]] = defaultdict(list)
        for entry in self.entries:
            self._by_carriers[entry.carriers].append(entry)

    def expanded(self, rates: Sequence[Expr]) -> list[Terms]:
        """Each rate multiplied out, but for factors such as 1 - p and N - I."""
        return expand(rates, symbols_in(rates), self._whole)

    def alike(self, entry: FlowTerm) -> list[FlowTerm]:
        """The other entries with the same carriers."""
        return [other for other in self._by_carriers[entry.carriers] if other is not entry]

    def counterparts(self, entry: FlowTerm) -> list[FlowTerm]:
        """The entries of other states, with the other sign, that `entry` is the whole or a fraction of."""
        if entry.partner is not None:
            return [_other_end(entry, entry.partner)]
        return [
            other
            for other in self.alike(entry)
            if other.is_gain != entry.is_gain
            and other.state is not entry.state
            and other.rate <= entry.rate
            and all(factor in self._fractions for factor, _ in entry.rate - other.rate)
        ]

    def origins(self, gain: FlowTerm) -> list[FlowTerm]:
        """The losses that `gain` comes from, as members of one state move to another."""
        return [
            loss
            for loss in self.counterparts(gain)
            if loss.partner is gain.state or loss.state in loss.sources
        ]


def _both_ends(entry: FlowTerm, source: Expr) -> list[FlowTerm]:
    """A term of a flow, at its target and at its source. The last term of a*A - b*B runs backwards."""
    is_backward = not entry.is_gain and entry.state in entry.sources and source not in entry.sources
    entry = dataclasses.replace(entry, is_gain=not is_backward, partner=source)
    return [entry, _other_end(entry, source)]


def _other_end(entry: FlowTerm, state: Expr) -> FlowTerm:
    return FlowTerm(state, not entry.is_gain, entry.carriers, entry.rate, -entry.term, entry.state)


@functools.lru_cache(maxsize=64)
def flow_terms_of(equations: Equations) -> FlowTerms:
    return FlowTerms(equations)


def _is_complement(node: Expr) -> bool:
    """Whether a node reads 1 - p, or 1 - p - q."""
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
