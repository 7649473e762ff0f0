"""The differential equations of an SBML network, in the quantities that its identifiers mean."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from sweep.errors import Place
from sweep.model.parsing import in_order
from sweep.model.sbml.mathml import rate_symbol
from sweep.model.sbml.network import Network
from sweep.model.system import TIME
from sweep_kernels.symbolic import (
    ONE,
    STEPWISE,
    ZERO,
    Expr,
    directional,
    substitute,
    symbol,
    symbols_in,
    walk,
)


class Odes:
    """Equations for states, and definitions for all that is worked out from them.

    Reactions move amounts. A concentration c in a compartment of size V therefore follows
    c' = (production - c V') / V. Where a rule makes V jump, V' does not exist, and the amount is the state.
    """

    def __init__(self, network: Network, set_by_events: Collection[str], set_late: Collection[str]) -> None:
        """Derives the equations. `set_late` is what an event sets to a value worked out earlier."""
        self.set_late = set_late
        self.network = network
        self.set_by_events = set_by_events
        self.start = dict(network.start)
        self.definitions = dict(network.assigned)
        self.equations = dict(network.rates)
        self.amounts: dict[str, str] = {}  # the state for each species that is held as an amount
        compartments = {species.compartment for species in network.species.values()}
        motions = {compartment: self._motion(compartment) for compartment in compartments}
        for name, species in network.species.items():
            if name not in network.assigned:
                self._add_species(name, *motions[species.compartment])

    def _motion(self, compartment: str) -> tuple[bool, bool]:
        """Whether its size may change between events, and whether its rule may make it jump."""
        network = self.network
        sources, seen = [compartment], {compartment}
        stepwise = False
        for name in sources:
            nodes = walk([network.assigned[name]]) if name in network.assigned else []
            stepwise |= any(node.op in STEPWISE or node.op == "mod" for node in nodes)
            used = [node.value for node in nodes if node.op == "symbol"]
            if name in network.species and network.species[name].is_concentration:
                used.append(network.species[name].compartment)
            sources += [source for source in dict.fromkeys(used) if source not in seen]
            seen.update(used)
        uses_rates = any(name.endswith("'") for name in seen)
        moves = uses_rates or not seen.isdisjoint([TIME.value, *network.rates, *network.production])
        evented = not seen.isdisjoint(self.set_by_events)
        jumps = compartment in network.assigned and (evented or uses_rates or (moves and stepwise))
        return moves, jumps or compartment in self.set_late

    def _add_species(self, name: str, moves: bool, jumps: bool) -> None:
        species = self.network.species[name]
        production = self.network.production.get(name, ZERO)
        size = symbol(species.compartment) if species.is_concentration else ONE
        dilution = (
            symbol(name) * rate_symbol(species.compartment) if species.is_concentration and moves else ZERO
        )
        if species.is_concentration and jumps:
            amount = self.amounts[name] = self.network.fresh_name(
                f"{name}_amount", self.network.elements[name]
            )
            rate = self.equations.pop(name, None)
            self.equations[amount] = production if rate is None else rate * size + dilution
            self.definitions[name] = symbol(amount) / size
            self.start[amount] = symbol(name) * size
        elif name not in self.equations and (name in self.network.production or dilution is not ZERO):
            self.equations[name] = (production - dilution) / size

    def define_rates(self, others: Collection[Expr]) -> None:
        """Defines each rate of change that the model, or one of the `others`, refers to."""
        pending = [*others, *self.start.values(), *self.definitions.values(), *self.equations.values()]
        while wanted := [
            s.value for s in symbols_in(pending) if s.value[-1] == "'" and s.value not in self.definitions
        ]:
            pending = [self._rate(name[:-1]) for name in wanted]
            self.definitions.update(zip(wanted, pending, strict=True))

    def _rate(self, name: str) -> Expr:
        if name not in self.definitions:
            return self.equations.get(name, ZERO)
        rule = self.definitions[name]
        rates = {used: ONE if used is TIME else rate_symbol(used.value) for used in symbols_in([rule])}
        return directional([rule], rates)[0]

    def changes(self, assignments: Mapping[str, Expr]) -> dict[str, Expr]:
        """What an event does to states and parameters.

        An assigned concentration refers to the size before the event, and a new size keeps every amount.
        """
        changes = dict(assignments)
        for name, species in self.network.species.items():
            size = symbol(species.compartment)
            if name in self.amounts and name in changes:
                changes[self.amounts[name]] = changes.pop(name) * size
            elif species.is_concentration and species.compartment in changes and name not in self.definitions:
                changes[name] = changes.get(name, symbol(name)) * size / changes[species.compartment]
        return changes

    def written_out(self, named: Mapping[str, Expr]) -> dict[Expr, Expr]:
        """Each of the `named` expressions, by its symbol, with no symbol of the others left in it."""
        uses = {
            name: [s.value for s in symbols_in([value]) if s.value in named] for name, value in named.items()
        }
        done: dict[Expr, Expr] = {}
        for name in in_order(uses, self.place_of):
            known = {used: done[used] for used in map(symbol, uses[name])}
            (done[symbol(name)],) = substitute([named[name]], known)
        return done

    def place_of(self, name: str) -> Place:
        return self.network.place_of(self.network.elements[name.rstrip("'")])
