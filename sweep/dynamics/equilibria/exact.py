"""All equilibria of a rational model, from the positive roots of polynomials.

The conditions for an equilibrium are written as polynomials, with one more unknown for each denominator.
Elimination reduces them, for each set of states that may be nonzero, to one polynomial in one unknown, with
the other states as rational functions of its root. The Routh-Hurwitz criterion then gives each root's
stability without eigenvalues. Every sign is tested against a bound on its rounding error, and a point where
one is unsure is left to the numerical search.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from sweep.dynamics.equilibria.batch import EquilibriumBatch, Verdict, joined
from sweep.dynamics.structure.conservation import Law, balances, conservation_laws, reduced_jacobian
from sweep.dynamics.structure.equations import Equations
from sweep.dynamics.structure.regimes import Regime, Relation, fractions_in
from sweep_kernels import Flags, Indices, Values, remembered
from sweep_kernels.codegen import Formula, select, unknowns
from sweep_kernels.numerics import positive_roots, stability_tests
from sweep_kernels.symbolic import (
    ONE,
    SAFETY,
    UNIT_ROUNDOFF,
    ZERO,
    Expr,
    Identities,
    Monomial,
    Polynomial,
    Reduction,
    Ring,
    Rounding,
    SolutionFamily,
    Substitution,
    Terms,
    TooHard,
    all_of,
    any_of,
    as_expression,
    as_fraction,
    by_powers,
    const,
    dependants,
    expand,
    gradient,
    larger,
    negated,
    ordered,
    plus,
    product,
    reduce_system,
    substitute,
    symbol,
    symbols_in,
    total,
    variable,
    walk,
    where,
)

_ROOT, _ROOT_ERROR = symbol("(root)"), symbol("(error of root)")
# Higher limits prove the equilibria of more models, but waste longer on those that are beyond elimination.
_MOST_STATES = 24
_BUDGET = 1_500_000  # operations on terms: about a second


def exact_solver(equations: Equations, regime: Regime) -> ExactSolver | None:
    """The solver, or None if the model is not rational, or its algebra is too large."""
    for coarse in (False, True):
        try:
            form = rational_form(equations, regime, coarse=coarse)
        except TooHard:
            return None
        key = repr((vars(form.ring), form.equations, form.denominators, form.signed))
        stored = remembered(key, functools.partial(_reduced, form))
        if stored is not None and _is_generic(form, reduction := _restored(stored)):
            return ExactSolver(equations, form, reduction)
    return None


def _is_generic(form: RationalForm, reduction: Reduction) -> bool:
    """Whether no divisor or end coefficient of the reduction is identically 0.

    The elimination takes its symbols to be independent. They may stand for related expressions, such as
    gamma + mu and gamma, and then a polynomial that it took for nonzero can vanish at every point.
    """
    ends = [family.coefficients[i] for family in reduction.families if family.coefficients for i in (0, -1)]
    bottoms = [step.bottom for family in reduction.families for step in family.steps]
    algebra, sizes = _Algebra(form), unknowns("size", form.ring.unknowns)
    return not any(
        map(Identities().vanishes, (algebra.at(p, sizes) for p in [*reduction.nonzero, *ends, *bottoms]))
    )


def _reduced(form: RationalForm) -> dict[str, Any] | None:
    try:
        return dataclasses.asdict(reduce_system(form.ring, form.equations, form.denominators, form.signed))
    except TooHard:
        return None


def _restored(stored: dict[str, Any]) -> Reduction:
    def polynomials(items: list[dict[str, int]]) -> list[Polynomial]:
        return [{int(monomial): value for monomial, value in item.items()} for item in items]

    families = [
        SolutionFamily(
            tuple(family["signs"]),
            family["last"],
            polynomials(family["coefficients"]),
            [Substitution(unknown, *polynomials(fraction)) for unknown, *fraction in family["steps"]],
            family["most"],
        )
        for family in stored["families"]
    ]
    return Reduction(families, polynomials(stored["nonzero"]))


class ExactSolver:
    """Evaluates a reduction at many points. No point has more than `most` equilibria."""

    def __init__(self, equations: Equations, form: RationalForm, reduction: Reduction) -> None:
        self._equations = equations
        self._form = form
        self._reduction = reduction
        self.most = sum(family.most for family in reduction.families)

    @functools.cached_property
    def _assumptions(self) -> Formula:
        algebra = _Algebra(self._form)
        conditions = [algebra.of_parameters(p) for p in self._reduction.nonzero]
        rounding = algebra.rounding()
        atoms = [rounding.is_positive(atom) for atom in self._form.atoms]
        atoms += [fraction < 1 for fraction in self._form.fractions]
        return Formula(hold=[all_of([*atoms, *map(rounding.is_nonzero, conditions)])])

    @functools.cached_property
    def _families(self) -> list[tuple[Formula | None, Formula]]:
        return [(self._polynomial(family), self._judgement(family)) for family in self._reduction.families]

    def _polynomial(self, family: SolutionFamily) -> Formula | None:
        if family.last is None:
            return None
        algebra = _Algebra(self._form)
        coefficients = [algebra.of_parameters(p) for p in family.coefficients]
        return Formula(coefficients=coefficients, errors=list(map(algebra.rounding().error, coefficients)))

    def _judgement(self, family: SolutionFamily) -> Formula:
        """From one root of a family's polynomial: the states, their verdict and their accuracy."""
        algebra, sizes = _Algebra(self._form), [ZERO] * len(family.signs)
        if family.last is not None:
            sizes[family.last] = _ROOT
        for unknown, top, bottom in family.steps:
            sizes[unknown] = algebra.at(top, sizes) / algebra.at(bottom, sizes)
        rounding = algebra.rounding({_ROOT: _ROOT_ERROR})
        present = [size for sign, size in zip(family.signs, sizes, strict=True) if sign]
        states = [sign * size for sign, size in zip(family.signs, sizes, strict=True)][
            : len(self._equations.states)
        ]
        otherwise = where(any_of(map(rounding.is_negative, present)), Verdict.ABSENT, Verdict.DOUBTFUL)
        verdict = where(
            all_of(map(rounding.is_positive, present)), self._verdict(states, rounding), otherwise
        )
        accuracy = functools.reduce(larger, (rounding.error(size) / size for size in present), ZERO)
        return Formula(states=states, judged=[verdict, accuracy])

    def _verdict(self, states: list[Expr], of_states: Rounding) -> Expr:
        """The stability of a candidate, or DOUBTFUL if the rates do not vanish there.

        The states are put in last, since one that is a plain number would lose its error in constant folding.
        """
        values = dict(zip(self._equations.states, states, strict=True))
        zeros = {x: value for x, value in values.items() if value is ZERO}
        rounding = Rounding(
            {x: of_states.error(value) + UNIT_ROUNDOFF * abs(x) for x, value in values.items()}
        )
        matrix = [substitute(row, zeros) for row in reduced_jacobian(self._equations)]
        stable, unstable = stability_tests(matrix, rounding)
        verdict = where(stable, Verdict.STABLE, where(unstable, Verdict.UNSTABLE, Verdict.UNKNOWN))
        # Elimination loses no solution, but it can gain one.
        rests = (
            abs(rate) <= SAFETY * rounding.error(rate) for rate in substitute(self._equations.rates, zeros)
        )
        return substitute([where(all_of(rests), verdict, Verdict.DOUBTFUL)], values)[0]

    def solve(self, values: Values, count: int) -> tuple[EquilibriumBatch, Flags]:
        """The equilibria, and for each point whether they are certain to be all."""
        certain = self._assumptions(values, count)["hold"][0] != 0
        parts = []
        for polynomial, judgement in self._families:
            for points, candidates in _candidates(polynomial, values, certain):
                result = judgement(candidates, len(points))
                verdicts = result["judged"][0].astype(np.int8)
                part = EquilibriumBatch(points, result["states"], result["judged"][1], verdicts)
                if len(points) and verdicts.min() <= Verdict.DOUBTFUL:
                    certain[points[verdicts == Verdict.DOUBTFUL]] = False
                    part = part.take(np.flatnonzero(verdicts > Verdict.DOUBTFUL))
                parts.append(part)
        return joined(parts, len(self._equations.states)), certain


def _candidates(
    polynomial: Formula | None, values: Values, certain: Flags
) -> Iterator[tuple[Indices, Values]]:
    """Points, with their values and one root each. Clears `certain` where a root may be missing."""
    count = len(certain)
    if polynomial is None:
        yield np.arange(count), values
        return
    roots = positive_roots(**polynomial(values, count))
    certain &= roots.certain
    for root, error in zip(roots.values, roots.errors, strict=True):
        points = np.flatnonzero(root > 0)
        with_root = {**values, _ROOT.value: root, _ROOT_ERROR.value: error}
        if len(points):
            yield points, with_root if len(points) == count else select(with_root, points)


class _Algebra:
    """Turns polynomials into expressions, and keeps track of their rounding errors."""

    def __init__(self, form: RationalForm) -> None:
        self._form = form
        self._errors: dict[Expr, Expr] = {}
        relative = (Rounding().error(atom) / atom for atom in form.atoms)
        self._worst_atom = functools.reduce(larger, (error for error in relative if error is not ZERO), ZERO)

    def of_parameters(self, p: Polynomial) -> Expr:
        """A polynomial of parameters, as two sums of like sign, whose errors follow from their size."""
        count, atoms = self._form.ring.unknowns, self._form.atoms
        sums = []
        for sign in (1, -1):
            part = {monomial >> 8 * count: sign * value for monomial, value in p.items() if sign * value > 0}
            sums.append(as_expression(part, atoms))
            if sums[-1].args:
                depth = max(sum(monomial.to_bytes(len(atoms), "little")) for monomial in part)
                own = (depth + len(part).bit_length()) * UNIT_ROUNDOFF
                self._errors[sums[-1]] = sums[-1] * (own + depth * self._worst_atom)
        return sums[0] - sums[1]

    def at(self, p: Polynomial, sizes: list[Expr]) -> Expr:
        """The polynomial at these values of the unknowns."""
        mask = variable(len(sizes)) - 1
        groups: dict[int, Polynomial] = defaultdict(dict)
        for monomial, value in p.items():
            groups[monomial & mask][monomial & ~mask] = value
        return total(
            self.of_parameters(part) * as_expression({key: 1}, sizes) for key, part in groups.items()
        )

    def rounding(self, more: dict[Expr, Expr] | None = None) -> Rounding:
        plain = {node: error for node, error in self._errors.items() if node not in self._form.atoms}
        return Rounding(plain | (more or {}))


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
