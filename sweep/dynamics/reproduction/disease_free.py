"""The equations that hold without infection, and their equilibrium where it has a closed form."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

from sweep.dynamics.reproduction.susceptible_origins import susceptible_origins
from sweep.dynamics.structure.conservation import conservation_laws, scaled_balances
from sweep.dynamics.structure.equations import Equations, divides_by_zero
from sweep.dynamics.structure.flow_terms import flow_terms_of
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
