"""The conditions for an equilibrium as polynomials, for a model whose rates are rational in its states.

Each denominator that holds a state gets an unknown of its own, with an equation that defines it. Every other
factor becomes a parameter that is taken to be positive.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from sweep.dynamics.structure.conservation import Law, balances, conservation_laws
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.regimes import Regime, Relation, fractions_in
from sweep_kernels.codegen import unknowns
from sweep_kernels.symbolic import (
    ONE,
    ZERO,
    Expr,
    Identities,
    Monomial,
    Polynomial,
    Ring,
    Terms,
    TooHard,
    as_fraction,
    by_powers,
    const,
    dependants,
    expand,
    gradient,
    negated,
    ordered,
    plus,
    product,
    substitute,
    symbols_in,
    total,
    variable,
    walk,
)

# Higher limits prove the equilibria of more models, but waste longer on those that are beyond elimination.
_MOST_STATES = 24
_BUDGET = 1_500_000  # operations on terms: about a second


@dataclass(frozen=True)
class RationalForm:
    """The unknowns are the states, and then one quotient for each denominator that holds a state."""

    ring: Ring
    equations: list[Polynomial]
    denominators: list[Polynomial]
    signed: list[int]
    atoms: list[Expr]  # the ring's parameters, all taken to be positive
    fractions: list[Expr]  # the atoms that are taken to be below 1


def rational_form(equations: Equations, regime: Regime, *, coarse: bool) -> RationalForm:
    """The polynomials of `equations`, which have the regime's equalities put in. Raises TooHard.

    A coarse form makes one parameter of each sum such as gamma + mu. Its algebra is far smaller, but it
    cannot see what cancels between the equations.
    """
    states = equations.states
    if len(states) > _MOST_STATES:
        raise TooHard
    residuals, meanings = _residuals(equations, regime)
    above_one = {fact.parameter for fact in regime if fact.relation is Relation.ABOVE}
    below_one = set(fractions_in(equations)) - above_one - meanings.keys()
    varying = dependants(residuals, states)
    divisors = [node.args[1] for node in walk(residuals) if node.op == "div" and node.args[1] in varying]
    expanded = expand(
        [*residuals, *divisors, *states],
        symbols_in([*residuals, *states]),
        _lumps(residuals, varying, below_one),
    )
    if coarse:
        expanded = [_merged(terms, varying) for terms in expanded]
    writer = _PolynomialWriter(expanded, states, varying, below_one, above_one)
    terms_of = dict(zip([*divisors, *states], expanded[len(residuals) :], strict=True))
    if not terms_of.keys() >= set(writer.inverted):
        raise TooHard
    form = RationalForm(
        writer.ring,
        equations=[writer.fraction(terms)[0] for terms in expanded[: len(residuals)]],
        denominators=[],
        signed=[i for i, state in enumerate(states) if state in equations.signed],
        atoms=substitute(writer.atoms, meanings),
        fractions=[atom for atom in writer.atoms if atom in below_one],
    )
    fractions = [writer.fraction(terms_of[node]) for node in writer.inverted]
    _add_quotients(form, fractions, [states.index(state) for state in equations.infected])
    return form


def _residuals(equations: Equations, regime: Regime) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The balances in positive symbols, and what those symbols stand for."""
    laws, states = conservation_laws(equations), equations.states
    totals = unknowns("total", len(laws))
    residuals = balances(
        equations, [Law(law.weights, x, law.dependent) for law, x in zip(laws, totals, strict=True)]
    )
    sums = {law.dependent: residuals[law.dependent] for law in laws}
    # A denominator such as S + I + R may be a conserved total in disguise.
    divisors = [node.args[1] for node in walk(residuals) if node.op == "div"]
    on_laws = substitute(divisors, {states[i]: states[i] + gap for i, gap in sums.items()})
    constant = {
        divisor: substitute([fixed], dict.fromkeys(states, ZERO))[0]
        for divisor, fixed in zip(divisors, on_laws, strict=True)
        if fixed is not divisor and all(map(Identities().vanishes, gradient(fixed, states)))
    }
    residuals = [sums.get(i, rate) for i, rate in enumerate(substitute(residuals, constant))]
    flipped = {fact.parameter: -fact.parameter for fact in regime if fact.relation is Relation.BELOW}
    return substitute(residuals, flipped), flipped | {
        x: law.total for law, x in zip(laws, totals, strict=True)
    }


def _lumps(residuals: list[Expr], varying: set[Expr], below_one: set[Expr]) -> set[Expr]:
    """Positive expressions whose two or more parameters appear nowhere else. Each can become one symbol."""
    positive: dict[Expr, None] = {}
    for node in walk(residuals):
        is_plain = node.op == "symbol" or (node.op == "const" and node.value > 0)
        is_complement = node.op == "sub" and node.args[0] is ONE and node.args[1] in below_one
        keeps_sign = node.op in ("add", "mul", "div") and all(arg in positive for arg in node.args)
        if node not in varying and (is_plain or is_complement or keeps_sign):
            positive[node] = None
    lumps: set[Expr] = set()
    for node in reversed(positive):
        if node.args and node in walk(residuals, lumps):
            elsewhere = set(walk(residuals, lumps | {node}))
            if sum(item not in elsewhere for item in symbols_in([node])) >= 2:
                lumps.add(node)
    return lumps


def _merged(terms: Terms, varying: set[Expr]) -> Terms:
    """The terms, with one for all gains that have the same factors in the states, and one for losses."""
    groups: dict[tuple[Monomial, float], Terms] = defaultdict(dict)
    for monomial, coefficient in terms.items():
        carriers = frozenset(item for item in monomial if item[0] in varying)
        groups[carriers, math.copysign(1, coefficient.value)][monomial] = coefficient
    merged: Terms = {}
    for (carriers, sign), group in groups.items():
        rate = total(product(monomial - carriers, abs(value)) for monomial, value in group.items())
        merged |= group if len(group) == 1 else {carriers | {(rate, 1)}: const(sign)}
    return merged


class _PolynomialWriter:
    """Numbers the factors: the states, the inverse of each denominator, and the parameters."""

    def __init__(
        self, expanded: list[Terms], states: tuple[Expr, ...], varying: set[Expr], *ranges: set[Expr]
    ) -> None:
        powers = dict.fromkeys(item for terms in expanded for monomial in terms for item in ordered(monomial))
        if any(factor in varying and factor not in states and power > 0 for factor, power in powers):
            raise TooHard
        self.inverted = list(
            dict.fromkeys(factor for factor, power in powers if factor in varying and power < 0)
        )
        self.atoms = list(dict.fromkeys(factor for factor, _ in powers if factor not in varying))
        count = len(states) + len(self.inverted)
        self._index = {x: i for i, x in enumerate(states)} | {x: count + i for i, x in enumerate(self.atoms)}
        self._inverse = {node: len(states) + i for i, node in enumerate(self.inverted)}
        below, above = ([self._index[atom] for atom in self.atoms if atom in part] for part in ranges)
        self.ring = Ring(count, count + len(self.atoms), _BUDGET, below, above)

    def fraction(self, terms: Terms) -> tuple[Polynomial, Polynomial]:
        """The terms as a polynomial over a product of parameters."""
        exact: dict[tuple[int, ...], Fraction] = {}
        for monomial, coefficient in terms.items():
            powers = [0] * self.ring.size
            for factor, power in monomial:
                if power < 0 and factor in self._inverse:
                    powers[self._inverse[factor]] = -power
                else:
                    powers[self._index[factor]] = power
            if not math.isfinite(coefficient.value):
                raise TooHard
            exact[tuple(powers)] = as_fraction(coefficient.value)
        multiple = math.lcm(*(value.denominator for value in exact.values()))
        lift = sum(variable(i, -min(0, *column)) for i, column in enumerate(zip(*exact, strict=True)))
        packed = {
            sum(map(variable, range(len(powers)), powers)) + lift: value for powers, value in exact.items()
        }
        return {monomial: int(value * multiple) for monomial, value in packed.items()}, {lift: multiple}


def _add_quotients(
    form: RationalForm, fractions: list[tuple[Polynomial, Polynomial]], infected: list[int]
) -> None:
    """Adds the equation that defines the unknown of each denominator."""
    ring = form.ring
    for index, (bottom, scale) in enumerate(fractions, start=ring.unknowns - len(fractions)):
        top = {0: 1}
        if not any(index in ring.unknowns_in(other) for other, _ in fractions):
            form.equations[:], top = _with_force(ring, form.equations, index, infected)
        form.equations.append(plus(ring.times(bottom, {variable(index): 1}), negated(ring.times(top, scale))))
        form.denominators.append(bottom)
        # A denominator that holds a later quotient inherits a sign that is not yet known.
        unsure = {*form.signed, *range(index, ring.unknowns)}
        if ring.sign(top) * ring.sign(bottom) != 1 or unsure.intersection(ring.unknowns_in(top | bottom)):
            form.signed.append(index)


def _with_force(
    ring: Ring, polynomials: list[Polynomial], index: int, infected: list[int]
) -> tuple[list[Polynomial], Polynomial]:
    """Makes the unknown 1/N into the force of infection I/N, in which the other equations are linear."""
    parts = [by_powers(p, index) for p in polynomials]
    if any(len(part) > 2 for part in parts):
        return polynomials, {0: 1}
    others = sum(variable(i, 255) for i in range(ring.unknowns) if i not in infected)
    groups: dict[tuple[int, int], Polynomial] = defaultdict(dict)
    for position, part in enumerate(parts):
        for monomial, value in part[1].items() if len(part) == 2 else ():
            groups[position, monomial & others][monomial & ~others] = value
    candidates = [
        *(ring.primitive(p, ring.unknowns) for p in groups.values()),
        *({variable(i): 1} for i in infected),
    ]
    for top in filter(ring.unknowns_in, candidates):
        quotients = [ring.quotient(part[1], top) if len(part) == 2 else {} for part in parts]
        if None not in quotients:
            scaled = (ring.times(quotient or {}, {variable(index): 1}) for quotient in quotients)
            return [plus(part[0], p) for part, p in zip(parts, scaled, strict=True)], top
    return polynomials, {0: 1}
