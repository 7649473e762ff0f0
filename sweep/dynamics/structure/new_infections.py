"""The rule that tells new infections from the other terms of the infected equations.

R0 depends on this split (van den Driessche and Watmough, 2002), and the equations alone do not fix it. A gain
is new if an uninfected state loses it or is one of its factors. It is a transition if another infected state
loses it, or if it is shed into a store that nobody enters. Any other gain is put to the user.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence

from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.flow_terms import FlowTerm, flow_terms_of
from sweep.records.record import ChoiceNeeded
from sweep_kernels.symbolic import ZERO, Expr, Identities, dependants, product, symbols_in, total

_GIVE_THEM = (
    "Add a [new_infections] table that gives, for each infected state, the part of its rate that is new."
)
NONE_FOUND = ("No term of the infected equations looks like a new infection.", _GIVE_THEM)


@functools.lru_cache(maxsize=64)
def new_infections(equations: Equations) -> tuple[Expr, ...]:
    """One expression for each infected state: as the model gives it, or else inferred."""
    if equations.new_infections:
        return equations.new_infections
    rule = NewInfectionRule(equations)
    if rule.doubt:
        raise rule.doubt
    return tuple(total(new.term for new in rule.new if new.state is state) for state in equations.infected)


class NewInfectionRule:
    """The terms that are `new`, and as `doubt` the error to raise if another reading would fit too."""

    def __init__(self, equations: Equations) -> None:
        self._flow_terms = flow_terms_of(equations)
        self._infected = set(equations.infected)
        self._healthy = set(equations.uninfected)
        self._entries = [entry for entry in self._flow_terms.entries if entry.state in self._infected]
        factors = list({factor for entry in self._entries for factor in entry.sources})
        at_rest = equations.without_infection(factors)
        self._vanishing = {factor for factor, value in zip(factors, at_rest, strict=True) if value is ZERO}
        self._with_infected = dependants(factors, equations.infected)
        gains = [entry for entry in self._entries if entry.is_gain]
        new = dict.fromkeys(filter(self._is_new, gains))
        self.new = [*new, *(one for one in self._entries if not one.is_gain and self._offsets(one, new))]
        self._moves = list(filter(self._infected_origins, gains))
        self.doubt = next(map(_doubt, self._unclear(gains, new)), None) if new else ChoiceNeeded(*NONE_FOUND)

    def are_new(self, flows: Sequence[tuple[Expr | None, Expr | None, Expr]]) -> list[set[bool]]:
        """For each (source, target, rate) that is part of the model, whether each of its terms is new."""
        return self._are_among(self.new, flows)

    def are_moves(self, flows: Sequence[tuple[Expr | None, Expr | None, Expr]]) -> list[set[bool]]:
        """The same, for whether each term is what another infected state loses."""
        return self._are_among(self._moves, flows)

    def _are_among(
        self, chosen: Sequence[FlowTerm], flows: Sequence[tuple[Expr | None, Expr | None, Expr]]
    ) -> list[set[bool]]:
        fingerprint = Identities().fingerprint
        known = {(one.partner, one.state, fingerprint(product(one.carriers | one.rate))) for one in chosen}
        expanded = self._flow_terms.expanded([rate for _, _, rate in flows])
        return [
            {(source, target, fingerprint(product(monomial))) in known for monomial in terms}
            for (source, target, _), terms in zip(flows, expanded, strict=True)
        ]

    def is_pool(self, factor: Expr) -> bool:
        """Whether a factor is a remainder such as N - I, which stands for the susceptibles."""
        return factor in self._flow_terms.pools

    def _unclear(self, gains: list[FlowTerm], new: Collection[FlowTerm]) -> Iterator[FlowTerm]:
        receiving = {gain.state for gain in gains if gain in new or self._infected_origins(gain)}
        unmatched = (gain for gain in gains if gain not in new and not self._infected_origins(gain))
        shed_into = {gain.state for gain in unmatched if gain.state not in gain.sources}
        for gain in (gain for gain in gains if gain.partner is None and self._is_first_order(gain)):
            if gain in new:
                grows_alone = gain.state in shed_into and gain.state in gain.sources
                is_clear = not grows_alone and not (self._infected_origins(gain) and len(new) > 1)
            elif self._infected_origins(gain):
                is_clear = not self._may_be_births(gain)
            else:  # shedding, if it feeds a store that nobody enters; imported cases are in neither F nor V
                is_shed = gain.state not in receiving and gain.state not in gain.sources
                is_clear = is_shed or gain.sources.isdisjoint(self._with_infected)
            if not is_clear:
                yield gain

    def _is_first_order(self, entry: FlowTerm) -> bool:
        """Whether it is linear in the infected states. Reinfection is not, and has no bearing on R0."""
        return sum(power for factor, power in entry.carriers if factor in self._vanishing) <= 1

    def _infected_origins(self, gain: FlowTerm) -> list[FlowTerm]:
        return [loss for loss in self._flow_terms.origins(gain) if loss.state in self._infected]

    def _is_new(self, gain: FlowTerm) -> bool:
        if any(loss.state in self._healthy for loss in self._flow_terms.counterparts(gain)):
            return True
        is_contact = any(
            factor in self._healthy or factor in self._flow_terms.pools for factor in gain.sources
        )
        return is_contact and self._is_first_order(gain) and not self._infected_origins(gain)

    def _may_be_births(self, gain: FlowTerm) -> bool:
        """A share of mu*I reads like a move out of I, but is births if mu is everybody's death rate."""
        deaths = {loss.rate for loss in self._entries if loss.state is gain.state and not loss.is_gain}
        return all(loss.rate != gain.rate and loss.rate in deaths for loss in self._infected_origins(gain))

    def _offsets(self, loss: FlowTerm, new: Collection[FlowTerm]) -> bool:
        """Whether `loss` is the second part of a difference such as (beta - reduction)*S*I."""
        beside_new = any(other.state is loss.state and other in new for other in self._flow_terms.alike(loss))
        mirrored = any(
            gain.state in self._healthy & loss.sources for gain in self._flow_terms.counterparts(loss)
        )
        return beside_new and loss.partner is None and (mirrored or loss.state not in loss.sources)


def _doubt(gain: FlowTerm) -> ChoiceNeeded:
    def plain(name: Expr) -> str:
        return str(name.value).partition("(")[0].strip()  # what is in brackets is not the user's

    names = sorted(set(map(plain, symbols_in([gain.term]))) - {""})
    return ChoiceNeeded(
        f"The term in {', '.join(names)} of the equation for {plain(gain.state)} may or may not be a new "
        "infection, and R0 depends on which.",
        _GIVE_THEM,
    )
