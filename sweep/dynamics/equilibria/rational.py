"""Writes the conditions for an equilibrium as polynomials, if the rates are rational in the states."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from sweep.dynamics.conservation import Law, balances, conservation_laws
from sweep.dynamics.equations import Equations
from sweep.dynamics.regimes import Regime, Relation, shares_in
from sweep_kernels.calculus import gradient
from sweep_kernels.expr import ONE, ZERO, Expr, walk
from sweep_kernels.formula import unknowns
from sweep_kernels.graph import dependants, substitute, symbols_in
from sweep_kernels.identities import Identities, as_fraction, dot
from sweep_kernels.polynomials import Polynomial, Ring, TooHard, by_powers, negated, plus, variable
from sweep_kernels.terms import Terms, expand, ordered

_MOST_UNKNOWNS = 24
_BUDGET = 2_500_000  # a second or two


@dataclass(frozen=True)
class RationalForm:
    """The unknowns are the states, and then one quotient for each denominator that holds a state."""

    ring: Ring
    equations: list[Polynomial]
    denominators: list[Polynomial]
    signed: list[int]
    atoms: list[Expr]  # the ring's parameters, all taken to be positive


def rational_form(equations: Equations, regime: Regime) -> RationalForm:
    """`equations` already has the regime's equalities substituted. Raises TooHard."""
    states = equations.states
    if len(states) > _MOST_UNKNOWNS:
        raise TooHard
    residuals, meanings = _residuals(equations, regime)
    above_one = [fact.parameter for fact in regime if fact.relation is Relation.ABOVE]
    shares = [share for share in shares_in(equations) if share not in meanings]
    varying = dependants(residuals, states)
    divisors = [node.args[1] for node in walk(residuals) if node.op == "div" and node.args[1] in varying]
    lumps = _lumps(residuals, varying, set(shares) - set(above_one))
    expanded = expand([*residuals, *divisors], symbols_in(residuals), lumps)
    powers = dict.fromkeys(item for terms in expanded for monomial in terms for item in ordered(monomial))
    if any(factor in varying and factor not in states and power > 0 for factor, power in powers):
        raise TooHard
    inverted = list(dict.fromkeys(factor for factor, power in powers if factor in varying and power < 0))
    atoms = list(dict.fromkeys(factor for factor, _ in powers if factor not in varying))
    if not set(inverted) <= {*divisors, *states}:
        raise TooHard

    count = len(states) + len(inverted)
    place = {atom: count + i for i, atom in enumerate(atoms)}
    ranges = [
        [place[p] for p in atoms if p in shares and (p in above_one) == above] for above in (False, True)
    ]
    ring = Ring(count, count + len(atoms), _BUDGET, *ranges)
    writer = _Writer(ring, {state: i for i, state in enumerate(states)} | place, inverted)
    polynomials = [writer.polynomial(terms)[0] for terms in expanded[: len(residuals)]]
    terms_of = {x: {frozenset({(x, 1)}): ONE} for x in states} | dict(
        zip(divisors, expanded[len(residuals) :], strict=True)
    )
    fractions = [writer.polynomial(terms_of[node]) for node in inverted]
    signed = [i for i, state in enumerate(states) if state in equations.signed]
    infected = [states.index(state) for state in equations.infected]
    for index, (bottom, scale) in enumerate(fractions, start=len(states)):
        top = {0: 1}
        if not any(index in ring.unknowns_in(other) for other, _ in fractions):
            polynomials, top = _with_force(ring, polynomials, index, infected)
        polynomials.append(plus(ring.times(bottom, {variable(index): 1}), negated(ring.times(top, scale))))
        if ring.sign(top) * ring.sign(bottom) != 1 or set(signed) & set(ring.unknowns_in(top | bottom)):
            signed.append(index)
    return RationalForm(
        ring, polynomials, [bottom for bottom, _ in fractions], signed, substitute(atoms, meanings)
    )


def _residuals(equations: Equations, regime: Regime) -> tuple[list[Expr], dict[Expr, Expr]]:
    """The balances in positive symbols, and what those symbols stand for."""
    laws, states = conservation_laws(equations), equations.states
    totals = unknowns("total", len(laws))
    residuals = balances(
        equations, [Law(law.weights, x, law.dependent) for law, x in zip(laws, totals, strict=True)]
    )
    # A denominator such as S + I + R may be a conserved total in disguise.
    on_laws = {states[law.dependent]: states[law.dependent] + residuals[law.dependent] for law in laws}
    divisors = [node.args[1] for node in walk(residuals) if node.op == "div" and laws]
    identities, constant = Identities(), {}
    for divisor, fixed in zip(divisors, substitute(divisors, on_laws), strict=True):
        if fixed is not divisor and all(map(identities.vanishes, gradient(fixed, states))):
            constant[divisor] = substitute([fixed], dict.fromkeys(states, ZERO))[0]
    flipped = {fact.parameter: -fact.parameter for fact in regime if fact.relation is Relation.BELOW}
    meanings = flipped | {x: dot(law.weights, equations.start) for law, x in zip(laws, totals, strict=True)}
    return substitute(substitute(residuals, constant), flipped), meanings


def _lumps(residuals: list[Expr], varying: set[Expr], shares: set[Expr]) -> set[Expr]:
    """Positive expressions that can stand for two or more parameters, as these appear nowhere else."""
    positive: dict[Expr, None] = {}
    for node in walk(residuals):
        is_plain = node.op == "symbol" or (node.op == "const" and node.value > 0)
        is_complement = node.op == "sub" and node.args[0] is ONE and node.args[1] in shares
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


class _Writer:
    def __init__(self, ring: Ring, index: dict[Expr, int], inverted: list[Expr]) -> None:
        self._ring = ring
        self._index = index
        self._inverse = {node: ring.unknowns - len(inverted) + i for i, node in enumerate(inverted)}

    def polynomial(self, terms: Terms) -> tuple[Polynomial, Polynomial]:
        """The terms as a polynomial over a product of parameters."""
        exact: dict[tuple[int, ...], Fraction] = defaultdict(Fraction)
        for monomial, coefficient in terms.items():
            powers = [0] * self._ring.size
            for factor, power in monomial:
                is_inverse = power < 0 and factor in self._inverse
                powers[(self._inverse if is_inverse else self._index)[factor]] += (
                    -power if is_inverse else power
                )
            if not math.isfinite(coefficient.value) or any(abs(power) > 30 for power in powers):
                raise TooHard
            exact[tuple(powers)] += as_fraction(coefficient.value)
        multiple = math.lcm(*(value.denominator for value in exact.values()))
        lift = sum(variable(i, -min(0, *column)) for i, column in enumerate(zip(*exact, strict=True)))
        packed = {
            sum(map(variable, range(len(powers)), powers)) + lift: value for powers, value in exact.items()
        }
        return {monomial: int(value * multiple) for monomial, value in packed.items() if value}, {
            lift: multiple
        }


def _with_force(
    ring: Ring, polynomials: list[Polynomial], index: int, infected: list[int]
) -> tuple[list[Polynomial], Polynomial]:
    """Makes the unknown 1/N into the force of infection I/N, in which the other equations are linear."""
    parts = [by_powers(p, index) for p in polynomials]
    multipliers = [part[1] for part in parts if len(part) == 2]
    if any(len(part) > 2 for part in parts):
        return polynomials, {0: 1}
    others = sum(variable(i, 255) for i in range(ring.unknowns) if i not in infected)
    groups: dict[tuple[int, int], Polynomial] = defaultdict(dict)
    for position, p in enumerate(multipliers):
        for monomial, value in p.items():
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
