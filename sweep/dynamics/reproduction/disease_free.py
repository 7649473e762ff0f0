"""The equations that hold without infection, and their equilibrium where it has a closed form.

A closed model has a whole family of such equilibria. R0 is then taken at the one in which all who start
infected or recovered are put back in the susceptible state that they came from, their *origin*.
"""

from __future__ import annotations

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from sweep.dynamics.structure.conservation import conservation_laws, scaled_balances
from sweep.dynamics.structure.equations import Equations, divides_by_zero
from sweep.dynamics.structure.flow_terms import FlowTerm, flow_terms_of
from sweep.errors import InputError
from sweep_kernels.symbolic import (
    CONSTANT,
    ZERO,
    Expr,
    Identities,
    dot,
    expand,
    jacobian,
    substitute,
    symbols_in,
    total,
)

GIVE_IT = "Add a [disease_free] table with the value of each uninfected state."


@dataclass(frozen=True)
class DiseaseFreeSubsystem:
    """A model without its infected states."""

    scaled: Equations
    plain: Equations
    is_closed: bool  # where an epidemic ends depends on where it began, even with the totals fixed
    solution: tuple[Expr, ...] | None  # for each uninfected state, unless it must be found point by point


@functools.lru_cache(maxsize=64)
def disease_free_subsystem(scaled: Equations, plain: Equations) -> DiseaseFreeSubsystem:
    """The model without infection. `plain`, in which equal parameters are one, decides its structure."""
    _require_disease_free(plain)
    laws = conservation_laws(plain)
    is_closed = len(conservation_laws(_healthy(plain, {}))) > len(laws) or _only_drains(plain)
    origins = (
        {state: nearest[0] for state, nearest in susceptible_origins(plain).items()} if is_closed else {}
    )

    def healthy(equations: Equations) -> Equations:
        if not is_closed:
            totals = {plain.states[law.dependent]: dot(law.weights, equations.start) for law in laws}
            return _healthy(equations, totals)
        start = list(zip(equations.states, equations.start, strict=True))
        pooled = {
            origin: total(x for state, x in start if origins.get(state, state) is origin)
            for origin in plain.states
        }
        return _healthy(equations, pooled)

    healthy_scaled, healthy_plain = healthy(scaled), healthy(plain)
    if scaled.disease_free:
        given = dict(zip(scaled.states, scaled.disease_free, strict=True))
        solution: tuple[Expr, ...] | None = tuple(given[state] for state in scaled.uninfected)
    else:
        solution = _linear_solution(scaled_balances(healthy_scaled, healthy_plain), plain)
    return DiseaseFreeSubsystem(healthy_scaled, healthy_plain, is_closed, solution)


def _require_disease_free(equations: Equations) -> None:
    if divides_by_zero(equations.rates, dict.fromkeys(equations.infected, ZERO)):
        fix = "Check the list 'infected', or write the rates so that they have a value without infection."
        raise InputError("The rates divide by zero when the infected states are 0.", fix)
    identities = Identities()
    at_rest = equations.without_infection(equations.rates_of(equations.infected))
    for state, rate in zip(equations.infected, at_rest, strict=True):
        if not identities.vanishes(rate):
            feeders = [item.value for item in symbols_in([rate]) if item in equations.states]
            hint = f"Its rate then depends on {', '.join(feeders[:5])}. " * bool(feeders)
            raise InputError(
                f"There is no disease-free state: {state.value} changes even when nobody is infected.",
                f"{hint}Check the list 'infected', or fix the rate of imported infection at 0.",
            )
    for law in conservation_laws(equations):
        if (state := equations.states[law.dependent]) in equations.infected:
            cause = (
                f"There is no disease-free state: a total of infected states with {state.value} is constant."
            )
            raise InputError(cause, "Check the list 'infected'.")


def _only_drains(equations: Equations) -> bool:
    """Whether nobody enters an uninfected state and only infection takes anybody out, as in SI."""
    healthy = equations.uninfected
    is_still = all(rate is ZERO for rate in equations.without_infection(equations.rates_of(healthy)))
    entries = [entry for entry in flow_terms_of(equations).entries if entry.state in healthy]
    return bool(entries) and is_still and not any(entry.is_gain for entry in entries)


def _healthy(equations: Equations, start: dict[Expr, Expr]) -> Equations:
    states = equations.uninfected
    return dataclasses.replace(
        equations,
        states=states,
        infected=(),
        observed=(),
        new_infections=(),
        disease_free=(),
        flow_ends=(),
        flow_rates=(),
        rates=tuple(equations.without_infection(equations.rates_of(states))),
        start=tuple(start.get(state, ZERO) for state in states),
    )


def _linear_solution(residuals: list[Expr], equations: Equations) -> tuple[Expr, ...] | None:
    states = equations.uninfected
    singles = [frozenset({(state, 1)}) for state in states]
    terms = expand(residuals, states)
    if any(rate.keys() - {CONSTANT, *singles} for rate in terms):
        return None
    rows = [[*(-rate.get(single, ZERO) for single in singles), rate.get(CONSTANT, ZERO)] for rate in terms]
    reduced = Identities().echelon(rows, range(len(states)))
    # A running total, of all deaths say, may grow for ever without bearing on R0.
    if any(i not in reduced and state not in equations.tallies for i, state in enumerate(states)):
        raise InputError("Without infection, the population never comes to rest.", GIVE_IT)
    return tuple(reduced.get(i, {}).get(len(states), ZERO) for i in range(len(states)))


def healthy_jacobian(subsystem: DiseaseFreeSubsystem) -> list[list[Expr]]:
    """The subsystem's Jacobian at its closed-form solution."""
    values = dict(
        zip(subsystem.plain.states, subsystem.scaled.unscaled(subsystem.solution or ()), strict=True)
    )
    return [substitute(row, values) for row in jacobian(subsystem.plain.rates, subsystem.plain.states)]


def susceptible_origins(equations: Equations) -> dict[Expr, list[Expr]]:
    """For each state that is reached through infection, the nearest susceptible states upstream of it."""
    origins = _traced(equations)
    if general := equations.general:
        # A rate of 0 may cut a state off, while people still start in it.
        upstream, infected = _flows_into(general), set(general.infected)
        susceptible = _susceptible(upstream, infected)
        for state, nearest in _traced(general).items():
            if any(infected.intersection(ring) for ring in _rings(state, upstream, susceptible)):
                origins.setdefault(state, nearest)
    return origins


def _traced(equations: Equations) -> dict[Expr, list[Expr]]:
    upstream, infected = _flows_into(equations), set(equations.infected)
    rings = {state: list(_rings(state, upstream)) for state in equations.states}
    exposed = {state for state in rings if any(map(infected.intersection, rings[state]))}
    susceptible = _susceptible(upstream, infected)
    origins: dict[Expr, list[Expr]] = {}
    for state in filter(exposed.__contains__, equations.states):
        # With waning immunity nobody is naive, and any susceptible state will do.
        for choices in (susceptible - exposed, susceptible):
            for ring in rings[state]:
                if nearest := [source for source in ring if source in choices]:
                    origins.setdefault(state, nearest)
    return origins


def _susceptible(upstream: dict[Expr, list[Expr]], infected: set[Expr]) -> set[Expr]:
    return {source for state in infected for source in upstream[state]} - infected


def _rings(
    state: Expr, upstream: dict[Expr, list[Expr]], ends: Collection[Expr] = ()
) -> Iterator[list[Expr]]:
    """The state itself, then those that feed it, and so on, but not beyond the `ends`."""
    ring, seen = [state], {state}
    while ring:
        yield ring
        sources = dict.fromkeys(source for known in ring if known not in ends for source in upstream[known])
        ring = [source for source in sources if source not in seen]
        seen.update(ring)


def _flows_into(equations: Equations) -> dict[Expr, list[Expr]]:
    flow_terms, tallies = flow_terms_of(equations), equations.tallies
    rank = {state: (state in tallies, i) for i, state in enumerate(equations.states)}

    def is_tally(gain: FlowTerm) -> bool:
        """A running count of cases repeats a gain that some real state has."""
        twins = (other for other in flow_terms.alike(gain) if other.is_gain and other.rate >= gain.rate)
        return gain.state in tallies and any(rank[twin.state] < rank[gain.state] for twin in twins)

    upstream: dict[Expr, list[Expr]] = defaultdict(list)
    for gain in flow_terms.entries:
        if gain.is_gain and not is_tally(gain):
            upstream[gain.state] += [loss.state for loss in flow_terms.origins(gain)]
    return defaultdict(
        list, {state: sorted(sources, key=rank.__getitem__) for state, sources in upstream.items()}
    )
