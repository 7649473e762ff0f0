"""Reduces a polynomial system with parameters to polynomials in one unknown, losing no solution.

The method is triangular decomposition by pseudo-division (Wang, Elimination Methods), cut down by what is
known of signs. Each unknown is zero, positive or, where allowed, negative. For each such choice, unknowns are
eliminated one at a time. A coefficient is divided by only if it cannot vanish; otherwise the case that it
does vanish is followed too. Whatever is assumed of the parameters is returned, to be checked at each point.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sweep_kernels.symbolic.polynomials import (
    Polynomial,
    Ring,
    TooHard,
    by_powers,
    degree,
    negated,
    plus,
    power_in,
    variable,
)

# Operations on terms, for one order of elimination. More would solve a few more systems exactly, and delay
# the numerical search for all those that it does not.
_WORK_PER_ATTEMPT = 400_000
_MOST_MOVES = 150  # in an attempt; remainders in different unknowns can undo one another for ever
_MOST_TERMS = 4000  # in the result; longer formulas are slow to compile and to evaluate
_HIGHEST_DEGREE = 12  # of a final polynomial; rounding would leave the roots of higher ones uncertain
_LARGEST_NUMBER = 10**120  # its square is still a float
_LARGEST_FACTOR = 80  # terms; a longer factor of known sign is seldom met again


class Substitution(NamedTuple):
    """An unknown as the quotient of two polynomials."""

    unknown: int
    top: Polynomial
    bottom: Polynomial


@dataclass(frozen=True)
class SolutionFamily:
    """Solutions whose unknowns have these signs. All else is in terms of the unknowns' magnitudes."""

    signs: tuple[int, ...]
    last: int | None  # the unknown that is a positive root of the polynomial, if there is one
    coefficients: list[Polynomial]
    steps: list[Substitution]  # each gives an unknown from those before
    most: int  # solutions, by Descartes' rule of signs


@dataclass(frozen=True)
class Reduction:
    """All solutions, at any parameters for which none of `nonzero` vanishes."""

    families: list[SolutionFamily] = field(default_factory=list)
    nonzero: list[Polynomial] = field(default_factory=list)  # of the parameters

    def extend(self, other: Reduction) -> None:
        self.families.extend(other.families)
        self.nonzero.extend(p for p in other.nonzero if p not in self.nonzero)

    @property
    def polynomials(self) -> list[Polynomial]:
        steps = (p for family in self.families for step in family.steps for p in (step.top, step.bottom))
        return [*steps, *self.nonzero, *(p for family in self.families for p in family.coefficients)]

    @property
    def size(self) -> tuple[int, int]:
        """The degrees of the final polynomials, and then the number of terms."""
        return sum(len(family.coefficients) for family in self.families), sum(map(len, self.polynomials))


class _Pivot(NamedTuple):
    """A choice of an equation and an unknown to eliminate with it, and what that would cost."""

    degree: int
    open_signs: int  # how many of the leading coefficient and the rest may change sign
    coupling: int  # the degree in other unknowns that it brings into the other equations
    growth: int  # a bound on the terms in the other equations afterwards
    equation: int
    unknown: int


# The order of elimination decides the degree and the size of the result, and no one rule is always best.
_PREFERENCES: tuple[Callable[[_Pivot], Any], ...] = (
    lambda p: (p.degree, p.open_signs, p.growth),
    lambda p: (p.degree, p.open_signs > 1, p.coupling, p.open_signs, p.growth),
    lambda p: (p.degree, p.growth),
)


def reduce_system(
    ring: Ring, equations: Sequence[Polynomial], nonzero: Sequence[Polynomial], signed: Collection[int]
) -> Reduction:
    """The families of solutions of `equations`, which are polynomials of `ring`.

    `nonzero` lists polynomials that vanish at no solution, such as cleared denominators. `signed` numbers the
    unknowns that may be negative. Raises TooHard past the ring's budget, or if the solutions may not be
    isolated.
    """
    result = Reduction()
    for signs, on_face, known in _faces(ring, list(equations), list(nonzero), signed, ()):
        result.extend(_best_reduction(ring, signs, on_face, known))
    numbers = [value for p in result.polynomials for value in p.values()]
    if len(numbers) > _MOST_TERMS or any(abs(value) > _LARGEST_NUMBER for value in numbers):
        raise TooHard
    return result


def _faces(
    ring: Ring,
    equations: list[Polynomial],
    nonzero: list[Polynomial],
    signed: Collection[int],
    signs: tuple[int, ...],
) -> Iterator[tuple[tuple[int, ...], list[Polynomial], list[Polynomial]]]:
    """The choices of sign that no single equation rules out."""
    index = len(signs)
    ring.spend(20 * sum(map(len, equations)))
    if not all(nonzero) or any(_cannot_vanish(ring, p, index, signed) for p in equations):
        return
    if index == ring.unknowns:
        yield signs, equations, nonzero
        return
    for sign in (0, 1, -1) if index in signed else (0, 1):
        both = [
            [
                {m: value * factor for m, value in p.items() if (factor := sign ** power_in(m, index))}
                for p in group
            ]
            for group in (equations, nonzero)
        ]
        yield from _faces(ring, both[0], both[1], signed, (*signs, sign))


def _cannot_vanish(ring: Ring, p: Polynomial, decided: int, signed: Collection[int]) -> bool:
    undecided = variable(ring.unknowns) - variable(decided)
    if any(index >= decided and index in signed for index in ring.unknowns_in(p)):
        return False
    return any(not monomial & undecided for monomial in p) and bool(ring.sign(p))


def _best_reduction(
    ring: Ring, signs: tuple[int, ...], equations: list[Polynomial], nonzero: list[Polynomial]
) -> Reduction:
    attempts = []
    for preference in _PREFERENCES:
        reserve = max(ring.budget - _WORK_PER_ATTEMPT, 0)
        ring.budget -= reserve
        try:
            attempts.append(_Elimination(ring, signs, preference).run(equations, nonzero))
        except TooHard:
            continue
        finally:
            ring.budget += reserve
        if all(len(family.coefficients) <= 3 for family in attempts[-1].families):
            break
    if not attempts:
        raise TooHard
    return min(attempts, key=lambda reduction: reduction.size)


class _Elimination:
    """Eliminates unknowns one by one. `known` lists factors that are not zero at any solution left."""

    def __init__(self, ring: Ring, signs: tuple[int, ...], preference: Callable[[_Pivot], Any]) -> None:
        self._ring = ring
        self._signs = signs
        self._preference = preference
        self._result = Reduction()
        self._moves_left = _MOST_MOVES

    def run(self, equations: list[Polynomial], nonzero: list[Polynomial]) -> Reduction:
        self._solve(equations, self._learn([], nonzero), [])
        return self._result

    def _solve(self, equations: list[Polynomial], known: list[Polynomial], steps: list[Substitution]) -> None:
        ring = self._ring
        stripped = [self._strip(p, known) for p in equations if p]
        equations = [p for i, p in enumerate(stripped) if p not in stripped[:i]]
        if any(map(ring.sign, equations)):
            return
        if conditions := [p for p in equations if not ring.unknowns_in(p)]:
            self._result.extend(Reduction(nonzero=[min(conditions, key=len)]))
            return
        solved = {step.unknown for step in steps}
        left = [index for index, sign in enumerate(self._signs) if sign and index not in solved]
        if not left:
            self._result.families.append(SolutionFamily(self._signs, None, [], steps, 1))
        elif len(left) == len(equations) == 1 and degree(equations[0], left[0]) > 1:
            self._finish(equations[0], left[0], steps)
        else:
            self._eliminate(equations, known, steps)

    def _finish(self, equation: Polynomial, unknown: int, steps: list[Substitution]) -> None:
        coefficients = by_powers(equation, unknown)
        if len(coefficients) > _HIGHEST_DEGREE + 1:
            raise TooHard
        most = _most_sign_changes([self._ring.sign(p) for p in coefficients if p])
        self._result.families.append(SolutionFamily(self._signs, unknown, coefficients, steps, most))

    def _eliminate(
        self, equations: list[Polynomial], known: list[Polynomial], steps: list[Substitution]
    ) -> None:
        ring = self._ring
        self._moves_left -= 1
        pivot = min(self._pivots(equations, known), key=self._preference, default=None)
        if pivot is None or self._moves_left < 0:
            raise TooHard
        index, chosen = pivot.unknown, equations[pivot.equation]
        others = [p for p in equations if p is not chosen]
        lead = by_powers(chosen, index)[-1]
        rest = {
            monomial: value for monomial, value in chosen.items() if power_in(monomial, index) < pivot.degree
        }
        if not self._is_nonzero(lead, known):
            self._solve([*others, lead, rest], known, steps)
        known = self._learn(known, [lead, rest])
        if pivot.degree > 1:
            self._solve(
                [chosen, *(self._remainder(p, index, lead, rest, pivot.degree) for p in others)], known, steps
            )
            return
        step = Substitution(index, negated(rest), lead)
        if ring.sign(step.top) * ring.sign(step.bottom) < 0:
            return
        kept = [p for p in known if not degree(p, index)]
        moved = [ring.at_fraction(p, *step) for p in known if degree(p, index)]
        if all(moved):
            self._solve(
                [ring.at_fraction(p, *step) for p in others], self._learn(kept, moved), [step, *steps]
            )

    def _pivots(self, equations: list[Polynomial], known: list[Polynomial]) -> Iterator[_Pivot]:
        ring = self._ring
        degrees = [{index: degree(p, index) for index in ring.unknowns_in(p)} for p in equations]
        for position, p in enumerate(equations):
            for index, power in degrees[position].items():
                uses = [(d.get(index, 0), q) for d, q in zip(degrees, equations, strict=True) if q is not p]
                if power > 1 and all(other < power for other, _ in uses):
                    continue
                parts = by_powers(p, index)
                open_signs = sum(not self._is_nonzero(part, known) for part in (parts[0], parts[-1]))
                coupling = (sum(degrees[position].values()) - power) * sum(other for other, _ in uses)
                growth = sum(len(q) * len(p) ** other for other, q in uses if other)
                yield _Pivot(power, open_signs, coupling, growth, position, index)

    def _remainder(
        self, p: Polynomial, index: int, lead: Polynomial, rest: Polynomial, power: int
    ) -> Polynomial:
        """The remainder of a multiple of p, on division by lead * unknown^power + rest."""
        while (highest := degree(p, index)) >= power:
            top = {
                m + variable(index, highest - power): -value for m, value in by_powers(p, index)[-1].items()
            }
            lower = {monomial: value for monomial, value in p.items() if power_in(monomial, index) < highest}
            p = plus(self._ring.times(lower, lead), self._ring.times(top, rest))
        return p

    def _is_nonzero(self, p: Polynomial, known: list[Polynomial]) -> bool:
        return bool(self._ring.sign(p) or self._ring.sign(self._strip(p, known)))

    def _strip(self, p: Polynomial, known: list[Polynomial]) -> Polynomial:
        """The polynomial without the factors that are known not to vanish."""
        p = self._ring.primitive(p)
        for factor in known:
            while (smaller := self._ring.quotient(p, factor)) is not None:
                p = smaller
        return p

    def _learn(self, known: list[Polynomial], nonzero: list[Polynomial]) -> list[Polynomial]:
        """`known`, with the new factors of polynomials that have been found not to vanish."""
        known = list(known)
        for p in nonzero:
            factor = self._strip(p, known)
            if len(factor) > 1 and (len(factor) <= _LARGEST_FACTOR or not self._ring.sign(factor)):
                known.append(factor)
        return known


def _most_sign_changes(signs: list[int]) -> int:
    """The most changes of sign that the coefficients can have. A sign of 0 may be either."""
    best = {sign: 0 for sign in (1, -1) if signs[0] != -sign}
    for given in signs[1:]:
        choices = (sign for sign in (1, -1) if given != -sign)
        best = {sign: max(changes + (last != sign) for last, changes in best.items()) for sign in choices}
    return max(best.values())
