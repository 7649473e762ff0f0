"""Tells new infections from the other terms of the infected equations, where only one reading fits."""

from __future__ import annotations

import dataclasses
import functools

from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.flow_terms import FlowTerm, FlowTerms, flow_terms_of
from sweep.model.system import System
from sweep.records.record import ChoiceNeeded
from sweep_kernels.symbolic import ZERO, Expr, symbol, symbols_in, total

GIVE_NEW_INFECTIONS = (
    "Add a [new_infections] table that gives, for each infected state, the part of its rate that is new."
)


@functools.lru_cache(maxsize=64)
def new_infections(equations: Equations) -> tuple[Expr, ...]:
    """One expression for each infected state: as the model gives it, or else inferred."""
    if equations.new_infections:
        return equations.new_infections
    new = _Reading(equations, flow_terms_of(equations)).new_entries()
    if not new:
        raise ChoiceNeeded(
            "No term of the infected equations looks like a new infection.", GIVE_NEW_INFECTIONS
        )
    return tuple(total(entry.term for entry in new if entry.state is state) for state in equations.infected)


def with_inferred_infections(system: System) -> System:
    """A model without indices, with the new infections that are read from its terms written into it."""
    if system.is_indexed or system.indexed.new_infections is not None:
        return system
    states, flows = tuple(map(symbol, system.states)), [x for x in system.flows if x.source and x.target]
    equations = Equations(
        states,
        tuple(system.equations[name] for name in system.states),
        start=states,
        infected=tuple(map(symbol, system.infected)),
        flow_ends=tuple((symbol(str(flow.source)), symbol(str(flow.target))) for flow in flows),
        flow_rates=tuple(flow.rate for flow in flows),
    )
    table = dict(zip(system.infected, new_infections(equations), strict=True))
    return system.holding(dataclasses.replace(system.indexed, new_infections=table))


class _Reading:
    """The terms of the infected states. A flow from an uninfected state is new; other terms are guessed."""

    def __init__(self, equations: Equations, flow_terms: FlowTerms) -> None:
        self._flow_terms = flow_terms
        self._infected = set(equations.infected)
        self._healthy = set(equations.uninfected)
        self._entries = [entry for entry in flow_terms.entries if entry.state in self._infected]
        factors = list({factor for entry in self._entries for factor in entry.sources})
        at_rest = equations.without_infection(factors)
        self._vanishing = {factor for factor, value in zip(factors, at_rest, strict=True) if value is ZERO}

    def new_entries(self) -> list[FlowTerm]:
        gains = [entry for entry in self._entries if entry.is_gain]
        new = [gain for gain in gains if self._is_new(gain)]
        is_new = set(new)
        receiving = {gain.state for gain in gains if gain in is_new or self._infected_origins(gain)}
        unmatched = (gain for gain in gains if gain not in is_new and not self._infected_origins(gain))
        shed_into = {gain.state for gain in unmatched if gain.state not in gain.sources}
        for gain in (gain for gain in gains if gain.partner is None and self._is_first_order(gain)):
            if gain in is_new:
                grows_alone = gain.state in shed_into and gain.state in gain.sources
                is_clear = not grows_alone and not (self._infected_origins(gain) and len(new) > 1)
            elif self._infected_origins(gain):
                is_clear = not self._may_be_births(gain)
            else:  # shedding, if it feeds a store that nobody enters
                is_clear = gain.state not in receiving and gain.state not in gain.sources
            if not is_clear:
                raise self._doubt(gain)
        return new + [entry for entry in self._entries if not entry.is_gain and self._offsets(entry, new)]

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

    def _offsets(self, loss: FlowTerm, new: list[FlowTerm]) -> bool:
        """Whether `loss` is the second part of a difference such as (beta - reduction)*S*I."""
        beside_new = any(other.state is loss.state and other in new for other in self._flow_terms.alike(loss))
        mirrored = any(
            gain.state in self._healthy & loss.sources for gain in self._flow_terms.counterparts(loss)
        )
        return beside_new and loss.partner is None and (mirrored or loss.state not in loss.sources)

    def _doubt(self, gain: FlowTerm) -> ChoiceNeeded:
        names = sorted(item.value for item in symbols_in([gain.term]) if not item.value.startswith("("))
        return ChoiceNeeded(
            f"The term in {', '.join(names)} of the equation for {gain.state.value} may or may not be a new "
            "infection, and R0 depends on which.",
            GIVE_NEW_INFECTIONS,
        )
