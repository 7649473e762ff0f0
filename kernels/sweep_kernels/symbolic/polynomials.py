"""Exact arithmetic on sparse polynomials in positive variables, within a budget of work.

The budget counts operations on terms, not seconds, so every machine gives up at the same place.
"""

from __future__ import annotations

import heapq
import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import TypeAlias

from sweep_kernels.symbolic.expr import ZERO, Expr, const

# Whole coefficients by monomial. A monomial packs one power into each byte, so that products are sums.
Polynomial: TypeAlias = dict[int, int]

_HIGHEST_POWER = 63  # the sum of two stays clear of the byte's top bit, which detects borrows


class TooHard(Exception):
    """The budget is spent, or the problem has a shape that the method does not cover."""


def variable(index: int, power: int = 1) -> int:
    """The monomial that is one variable to a power."""
    return power << 8 * index


def power_in(monomial: int, index: int) -> int:
    return monomial >> 8 * index & 255


def degree(p: Polynomial, index: int) -> int:
    return max((power_in(monomial, index) for monomial in p), default=0)


def by_powers(p: Polynomial, index: int) -> list[Polynomial]:
    """The coefficients of one variable, constant term first."""
    parts: list[Polynomial] = [{} for _ in range(degree(p, index) + 1)]
    for monomial, value in p.items():
        power = power_in(monomial, index)
        parts[power][monomial - variable(index, power)] = value
    return parts


def negated(p: Polynomial) -> Polynomial:
    return {monomial: -value for monomial, value in p.items()}


def plus(p: Polynomial, q: Polynomial) -> Polynomial:
    return {monomial: value for monomial in p | q if (value := p.get(monomial, 0) + q.get(monomial, 0))}


class Ring:
    """Polynomials in `size` variables, with a `budget` of operations on terms for all work on them.

    The first `unknowns` variables are the unknowns, and the rest are parameters. `below_one` and `above_one`
    number the parameters that are known to lie on that side of 1.
    """

    def __init__(
        self,
        unknowns: int,
        size: int,
        budget: int,
        below_one: Collection[int] = (),
        above_one: Collection[int] = (),
    ) -> None:
        self.unknowns = unknowns
        self.size = size
        self.budget = budget
        self._below_one, self._above_one = below_one, above_one
        self._top_bits = sum(variable(index, 128) for index in range(size))
        self._too_high = sum(variable(index, 255 - _HIGHEST_POWER) for index in range(size))

    def spend(self, work: int) -> None:
        self.budget -= work
        if self.budget < 0:
            raise TooHard

    def unknowns_in(self, p: Polynomial) -> list[int]:
        present = 0
        for monomial in p:
            present |= monomial
        return [index for index in range(self.unknowns) if power_in(present, index)]

    def times(self, p: Polynomial, q: Polynomial) -> Polynomial:
        self.spend(len(p) * len(q))
        result: Polynomial = {}
        for a, x in p.items():
            for b, y in q.items():
                result[a + b] = result.get(a + b, 0) + x * y
        if any(monomial & self._too_high for monomial in result):
            raise TooHard
        return {monomial: value for monomial, value in result.items() if value}

    def quotient(self, p: Polynomial, q: Polynomial) -> Polynomial | None:
        """p / q if nothing remains. The coefficients of q have no common divisor."""
        lead, last = max(q), min(q)
        if not (self._divides(lead, max(p)) and self._divides(last, min(p)) and p[min(p)] % q[last] == 0):
            return None
        self.spend(len(p))
        rest, waiting, result, lowest = dict(p), sorted(-monomial for monomial in p), {}, min(p) - last
        while waiting:
            top = -heapq.heappop(waiting)
            if not rest[top]:
                continue
            if not self._divides(lead, top) or rest[top] % q[lead] or top - lead < lowest:
                return None
            self.spend(len(q))
            multiple = result[top - lead] = rest[top] // q[lead]
            for monomial, value in q.items():
                if (target := monomial + top - lead) not in rest:
                    heapq.heappush(waiting, -target)
                rest[target] = rest.get(target, 0) - multiple * value
        return result

    def _divides(self, small: int, large: int) -> bool:
        return (large + self._top_bits - small) & self._top_bits == self._top_bits

    def primitive(self, p: Polynomial, first: int = 0) -> Polynomial:
        """p without its common number, its sign, and the common powers of the variables from `first` on."""
        self.spend(len(p))
        least = map(min, zip(*(monomial.to_bytes(self.size, "little") for monomial in p), strict=True))
        common = int.from_bytes(bytes(least), "little") >> 8 * first << 8 * first
        divisor = math.gcd(*p.values()) * (1 if p[max(p)] > 0 else -1)
        return {monomial - common: value // divisor for monomial, value in p.items()}

    def at_fraction(self, p: Polynomial, index: int, top: Polynomial, bottom: Polynomial) -> Polynomial:
        """The numerator of p once a variable is replaced by top / bottom."""
        result, *lower = by_powers(p, index)[::-1]
        scale = {0: 1}
        for part in lower:
            scale = self.times(scale, bottom)
            result = plus(self.times(result, top), self.times(part, scale))
        return result

    def sign(self, p: Polynomial) -> int:
        """1 or -1 if the coefficients prove that p has that sign everywhere, and else 0."""
        for index in (None, *self._below_one, *self._above_one):
            if index is not None:
                # s / (1 + s) and 1 + s cover the two ranges as s covers the positive numbers.
                s, one_plus_s = {variable(index): 1}, {0: 1, variable(index): 1}
                p = self.at_fraction(
                    p, index, *((s, one_plus_s) if index in self._below_one else (one_plus_s, {0: 1}))
                )
            signs = {value > 0 for value in p.values()}
            if len(signs) == 1:
                return 1 if signs.pop() else -1
        return 0


def as_expression(p: Polynomial, variables: Sequence[Expr]) -> Expr:
    """Horner's rule, taking out the most frequent variable first."""
    result, rest = ZERO, dict(p)
    while rest.keys() - {0}:
        counts = Counter(
            i for m in rest for i, power in enumerate(m.to_bytes(len(variables), "little")) if power
        )
        index = max(sorted(counts), key=counts.__getitem__)
        inner = {
            monomial - variable(index): rest.pop(monomial)
            for monomial in list(rest)
            if power_in(monomial, index)
        }
        result = result + variables[index] * as_expression(inner, variables)
    return result + const(rest.get(0, 0))
