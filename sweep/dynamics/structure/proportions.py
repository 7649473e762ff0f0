"""A population that grows or shrinks exponentially has no equilibrium in numbers, but its proportions do."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

from sweep.dynamics.structure.conservation import conservation_laws
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.flow_terms import flow_terms_of
from sweep_kernels.symbolic import (
    NAN,
    ZERO,
    Expr,
    Identities,
    apply,
    expand,
    product,
    substitute,
    symbol,
    total,
    walk,
)

_SIZE = symbol("(size)")


def population(equations: Equations) -> list[Expr]:
    """The states that make up the population: all but those that only count."""
    tallies = equations.tallies
    return [state for state in equations.states if state not in tallies or state in equations.infected]


def is_scale_free(plain: Equations) -> bool:
    """Whether this is one population, with births, whose rates all grow in proportion to its size."""
    if not plain.infected or plain.signed or not _are_homogeneous(plain.rates, plain.states, 1):
        return False
    members = population(plain)
    healthy = [state for state in members if state not in plain.infected]
    alone = Equations(tuple(healthy), tuple(plain.without_infection(plain.rates_of(healthy))), tuple(healthy))
    if not healthy or conservation_laws(alone):
        return False
    terms = flow_terms_of(plain)
    gains = [term for term in terms.entries if term.is_gain and term.state in members]
    links = [{gain.state, loss.state} for gain in gains for loss in terms.origins(gain)]
    joined = {members[0]}
    while more := {state for link in links if link & joined for state in link} - joined:
        joined |= more
    births = (gain for gain in gains if gain.state in healthy and not terms.origins(gain))
    return joined.issuperset(members) and any(gain.sources.intersection(healthy) for gain in births)


def _are_homogeneous(expressions: Sequence[Expr], states: Sequence[Expr], degree: int) -> bool:
    identities, larger = Identities(), substitute(expressions, {state: _SIZE * state for state in states})
    return all(identities.vanishes(a - _SIZE**degree * b) for a, b in zip(larger, expressions, strict=True))


def growth_per_head(equations: Equations, members: Sequence[Expr]) -> Expr:
    """The rate of change of a population of size 1, with the part that is constant split off."""
    size, change = total(members), total(equations.rates_of(members))
    first = _first_healthy(equations, members)
    constant = expand([change], equations.states)[0].get(frozenset({(first, 1)}), ZERO)
    rest = expand([change - constant * size], equations.states)[0]
    return constant + total(product(*term) for term in rest.items())


def _first_healthy(equations: Equations, members: Sequence[Expr]) -> Expr:
    return next((state for state in members if state not in equations.infected), members[0])


def in_proportions(equations: Equations, members: Sequence[Expr]) -> Equations:
    """The equations of each state over the sum of the `members`.

    An observed expression is then per head, or NaN if it depends on the size of the population otherwise.
    """
    states = equations.states

    def fractions(values: tuple[Expr, ...]) -> tuple[Expr, ...]:
        size = total(value for state, value in zip(states, values, strict=False) if state in members)
        return tuple(value / size for value in values)

    rates = dict(zip(states, equations.rates, strict=True))
    first, healthy = _first_healthy(equations, members), set(members).difference(equations.infected)
    # Both forms conserve the sum of the proportions term by term.
    if equations.at_zero([rates[first]], healthy)[0] is ZERO:
        # The infected bear no healthy young, so all may end up infected. The replicator form keeps that
        # equilibrium on a face of its own, where the search looks for it.
        size, change = total(members), total(equations.rates_of(members))
        rates |= {state: rates[state] * size - change * state for state in members}
    else:
        growth = growth_per_head(equations, members)
        rates |= {state: rates[state] - growth * state for state in members}
        rates[first] = -total(rates[state] for state in members if state is not first)
    return dataclasses.replace(
        equations,
        rates=tuple(rates.values()),
        start=fractions(equations.start),
        disease_free=fractions(equations.disease_free),
        observed=tuple(
            x if any(_are_homogeneous([x], states, n) for n in (0, 1)) else NAN for x in equations.observed
        ),
        are_proportions=True,
    )


def near_extinction(equations: Equations) -> Equations | None:
    """The rates of a population that is nearly gone, to first order in its size; None if it has none."""
    lowest: dict[Expr, tuple[float, Expr]] = {state: (1, state) for state in equations.states}
    identities = Identities()
    for node in walk(equations.rates, lowest):
        degree, leading = _lowest_term(node, [lowest[arg] for arg in node.args])
        # What is left after a cancellation, as in 1 - exp(-I), is of an unknown degree.
        lowest[node] = (math.nan if node.args and identities.vanishes(leading) else degree), leading
    terms = [lowest[rate] for rate in equations.rates]
    if not all(degree >= 1 for degree, _ in terms):
        return None
    rates = tuple(leading if degree == 1 else ZERO for degree, leading in terms)
    return Equations(equations.states, rates, equations.start, equations.infected)


def _lowest_term(node: Expr, args: list[tuple[float, Expr]]) -> tuple[float, Expr]:
    """The degree and the form of the term of lowest degree in the states, given those of the operands."""
    if not args:
        return (math.inf if node is ZERO else 0), node
    degrees, forms = zip(*args, strict=True)
    if any(map(math.isnan, degrees)):
        return math.nan, node
    if node.op in ("mul", "div", "neg"):
        return degrees[0] - degrees[1] if node.op == "div" else sum(degrees), apply(node.op, *forms)
    if node.op == "pow" and node.args[1].op == "const":
        return degrees[0] * node.args[1].value, apply(node.op, *forms)
    least = min(degrees) if node.op in ("add", "sub") else 0
    kept = (form if degree == least else ZERO for degree, form in args)
    is_known = node.op in ("add", "sub") or node.op == "exp" and degrees[0] > 0 or not any(degrees)
    return least if is_known else math.nan, apply(node.op, *kept)
