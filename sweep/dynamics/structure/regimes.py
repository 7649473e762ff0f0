"""Sorts points by the facts about their parameters that change the algebra.

A death rate of 0 makes a model closed, and a birth rate that equals the death rate conserves its total.
Each such regime gets formulas of its own, and a point's regime follows from that point alone.
"""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sweep.dynamics.structure.conservation import Law, conservation_laws, running_totals
from sweep.dynamics.structure.equations import Equations, equations_of
from sweep.dynamics.structure.flow_terms import flow_terms_of
from sweep.dynamics.structure.new_infections import new_infections
from sweep.dynamics.structure.proportions import in_proportions, is_scale_free, population
from sweep.dynamics.structure.size import require_small
from sweep.errors import InputError
from sweep.model.system import TIME, System
from sweep_kernels import Indices, Values
from sweep_kernels.codegen import select
from sweep_kernels.symbolic import NAN, ONE, ZERO, Expr, substitute, symbols_in, walk

_INSTEAD = "Record 'Rt', 'final', 'peak' or 'trajectory' instead"


class Relation(enum.Enum):
    BELOW = np.less
    EQUAL = np.equal
    ABOVE = np.greater


class Fact(NamedTuple):
    """A relation between a parameter and a value, such as mu == 0."""

    parameter: Expr
    relation: Relation
    other: Expr  # 0, 1 or a parameter

    def holds(self, values: Values) -> Any:
        other = self.other.value if self.other.op == "const" else values[self.other.value]
        return self.relation.value(values[self.parameter.value], other)


# The facts that hold. The empty regime has positive parameters, and fractions below 1.
Regime: TypeAlias = tuple[Fact, ...]


def fractions_in(equations: Equations) -> list[Expr]:
    """The parameters p that appear as 1 - p."""
    complements = (node for node in walk(equations.rates) if node.op == "sub" and node.args[0] is ONE)
    parts = (node.args[1] for node in complements)
    return [part for part in parts if part.op == "symbol" and part not in equations.states]


@functools.lru_cache(maxsize=64)
def possible_facts(equations: Equations) -> Regime:
    """Every fact that would change the algebra of these equations if it held."""
    plain = equations.plain
    used = symbols_in([*plain.rates, *plain.new_infections])
    parameters = [item for item in used if item not in plain.states and item is not TIME]
    fractions = [p for p in fractions_in(plain) if p in parameters]
    return (
        *(Fact(p, relation, ZERO) for p in parameters for relation in (Relation.EQUAL, Relation.BELOW)),
        *(Fact(p, relation, ONE) for p in fractions for relation in (Relation.EQUAL, Relation.ABOVE)),
        *(Fact(a, Relation.EQUAL, b) for a, b in _balancing_pairs(plain) if {a, b} <= set(parameters)),
    )


def _balancing_pairs(equations: Equations) -> list[tuple[Expr, Expr]]:
    """Birth and death rates that conserve a total without infection if they are equal."""
    flow_terms = flow_terms_of(equations)
    pairs = dict.fromkeys(
        (birth, death)
        for gain in flow_terms.entries
        if gain.is_gain and len(gain.carriers) == len(gain.rate) == 1 and not flow_terms.origins(gain)
        for loss in flow_terms.alike(gain)
        if not loss.is_gain and len(loss.rate) == 1 and gain.state not in equations.infected
        for (birth, _), (death, _) in [(*gain.rate, *loss.rate)]
    )
    healthy = equations.replaced(dict.fromkeys(equations.infected, ZERO))
    count = len(conservation_laws(healthy)) if pairs else 0
    return [(a, b) for a, b in pairs if len(conservation_laws(healthy.replaced({a: b}))) > count]


def typical_regime(system: System, varied: Collection[str]) -> Regime:
    """The regime of most points, if the varied names take ordinary values."""
    values, unfixed = system.inputs(), set(map(system.input_name, varied))
    facts = (fact for fact in possible_facts(equations_of(system)) if fact.holds(values))
    return tuple(fact for fact in facts if unfixed.isdisjoint([fact.parameter.value, fact.other.value]))


def split_by_regime(
    equations: Equations, values: Values, count: int
) -> Iterator[tuple[Regime, Indices | slice, Values, int]]:
    """Each regime with its points, their values and their number."""
    truths = {fact: truth for fact in possible_facts(equations) if (truth := fact.holds(values)).any()}
    dividing = [truth for truth in truths.values() if not truth.all()]
    if not dividing:
        yield tuple(truths), slice(None), values, count
        return
    groups = np.zeros(count, dtype=np.intp)
    for truth in dividing:
        groups = 2 * groups + truth
        groups = (np.cumsum(np.bincount(groups) > 0) - 1)[groups]  # renumbered, so as not to overflow
    for group in range(groups.max() + 1):
        points = np.flatnonzero(groups == group)
        regime = tuple(fact for fact, truth in truths.items() if not truth.ndim or truth[points[0]])
        yield regime, points, select(values, points), len(points)


def equalities(regime: Regime) -> dict[Expr, Expr]:
    """The number or other parameter that each parameter equals in a regime. A number is preferred."""
    facts = sorted(regime, key=lambda fact: fact.other.op == "const")
    return {fact.parameter: fact.other for fact in facts if fact.relation is Relation.EQUAL}


@functools.lru_cache(maxsize=256)
def specialised(equations: Equations, regime: Regime) -> tuple[Equations, Equations]:
    """The scaled and the plain equations of one regime.

    Both lose the parameters that are 0. Only the plain ones write two equal parameters as one, since an
    elasticity must still tell the two apart.
    """
    if equations.infected:
        # Read from the whole model, since a parameter of 0 may hide the very term that is sought.
        with contextlib.suppress(InputError):
            equations = dataclasses.replace(equations, new_infections=new_infections(equations))
    negative = frozenset(fact.parameter for fact in regime if fact.relation is Relation.BELOW)
    known = equalities(regime)
    zeros = {parameter: value for parameter, value in known.items() if value is ZERO}
    scaled = dataclasses.replace(equations, negative=negative, general=equations.plain).replaced(zeros)
    equal = {p: value for p, value in known.items() if value.op != "const"}
    if is_scale_free(plain := scaled.plain.replaced(equal)):
        scaled = in_proportions(scaled, population(plain))
        plain = scaled.plain.replaced(equal)
    return scaled, plain


class RatesChange(InputError):
    """The refusal of an analysis that needs constant rates, for a model with events or with `t` in a rate."""


def require_no_events(system: System, *, but_triggered: bool = False) -> None:
    """Raises if the model has events. R0 allows triggered ones, which answer an outbreak that has begun."""
    if any(event.when is None or not but_triggered for event in system.indexed.events):
        raise RatesChange(
            "R0 and equilibria describe rates that never change, and this model has events.",
            f"{_INSTEAD}, or analyse a copy of the model without its [[events]].",
            system.place,
        )


def require_constant_rates(system: System, varied: Collection[str], *, before_triggers: bool = False) -> None:
    """Raises unless the model can be written out with rates that never change."""
    require_small(system)
    require_no_events(system, but_triggered=before_triggers)
    equations = equations_of(system)
    _, plain = specialised(equations, typical_regime(system, varied))
    if plain.has_time:
        switches = [p for p in equations.sensitivity_parameters if _is_amplitude(p, plain)]
        # The last is the likeliest amplitude: the rate that it modulates is declared before it.
        hint = f" With {switches[-1].value} fixed at 0, the time drops out." if switches else ""
        raise RatesChange(
            "R0 and equilibria describe rates that never change, and this model's depend on the time t.",
            f"{_INSTEAD}, or 'R0_periodic' if the rates are periodic.{hint}",
            system.place,
        )


def _is_amplitude(parameter: Expr, plain: Equations) -> bool:
    """Whether the rates are constant with it at 0, and not merely because nobody is then infected."""

    def infects(equations: Equations) -> bool:
        return not set(plain.uninfected).isdisjoint(symbols_in(equations.rates_of(plain.infected)))

    without = plain.replaced({parameter: ZERO})
    return not without.has_time and infects(without) == infects(plain)


def autonomous(system: System, varied: Collection[str], *, before_triggers: bool = False) -> Equations:
    """The plain equations, with only those fixed values put in that change their structure."""
    require_constant_rates(system, varied, before_triggers=before_triggers)
    equations = equations_of(system)
    regime = typical_regime(system, varied)
    whole = _structure(specialised(equations, regime)[1]) if regime else None
    for fact in regime:
        fewer = tuple(other for other in regime if other is not fact)
        if fact.relation is not Relation.BELOW and _structure(specialised(equations, fewer)[1]) == whole:
            regime = fewer
    return specialised(equations, regime)[1]


def _structure(plain: Equations) -> tuple[object, ...]:
    """The traits of the equations that a fixed value must change in order to be worth putting in."""
    healthy = dataclasses.replace(plain, rates=tuple(plain.without_infection(plain.rates)))
    imported = [rate is not ZERO for rate in healthy.rates_of(plain.infected)]
    laws = len(conservation_laws(plain)), len(conservation_laws(healthy))
    return plain.has_time, imported, laws, plain.are_proportions, running_totals(plain)


@dataclass(frozen=True)
class Steady:
    """The equations whose zeros are a model's equilibria."""

    free: tuple[Expr, ...]
    rates: tuple[Expr, ...]  # of the free states
    states: tuple[Expr, ...]  # every state, in terms of the free ones; NaN for a running total
    laws: tuple[Law, ...]
    signed: frozenset[Expr]
    totals: tuple[Expr, ...]  # the running totals, which are left out
    are_proportions: bool


def steady_system(system: System, *, varied: Collection[str] = ()) -> Steady:
    """The steady equations, in terms of the free states and the inputs."""
    for name in system.indexed.from_R0:
        cause = f"'{name}' is solved for from R0, which has no formula that a branch could follow."
        raise InputError(cause, f"Vary {name} itself, or give it a value under [set].", system.place)
    whole = autonomous(system, varied)
    equations = whole.without(totals := running_totals(whole))
    states, laws = equations.states, conservation_laws(equations)
    fixed = dict(law.solved(states) for law in laws)
    free = tuple(state for state in states if state not in fixed)
    rates = tuple(substitute(equations.rates_of(free), fixed))
    every = tuple(NAN if state in totals else fixed.get(state, state) for state in whole.states)
    return Steady(free, rates, every, laws, equations.signed, totals, whole.are_proportions)
