"""Exact algebra on quotients of polynomials, which are kept as products of their factors.

Equal factors cancel on sight, so no greatest common divisor is ever sought: its time is unpredictable. The
work is bounded by counts of terms and never by a clock, so a model always gets the same formulas.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from sweep.report.tidying import factors, is_simple_number, is_whole_power
from sweep_kernels.symbolic import ZERO, Expr, TooHard, const, dependants, walk

# Higher limits give a few more formulas, all too long to read, and delay the refusal of the rest.
_MOST_TERMS = 300  # of one polynomial
_MOST_ATOMS = 80
_BUDGET = 150_000  # operations on terms
_FACTORING = 12  # what it costs, in operations for each term


class NotRational(TooHard):
    """An unknown stands in a function such as exp or min."""


@dataclass(frozen=True)
class Quotient:
    """A number times powers of polynomials."""

    number: Any
    powers: Mapping[Any, int]

    def __mul__(self, other: Quotient) -> Quotient:
        powers = Counter(self.powers)
        powers.update(other.powers)
        number = self.number * other.number
        return Quotient(number, {factor: n for factor, n in powers.items() if n and number})

    def __pow__(self, power: int) -> Quotient:
        if power < 0 and not self.number:
            raise TooHard
        return Quotient(self.number**power, {factor: n * power for factor, n in self.powers.items()})

    def __truediv__(self, other: Quotient) -> Quotient:
        return self * other**-1

    def __neg__(self) -> Quotient:
        return Quotient(-self.number, self.powers)

    @property
    def size(self) -> int:
        """About how many symbols it is written with."""
        return sum(1 + sum(map(bool, powers)) for factor in self.powers for powers in factor.itermonoms())


class Algebra:
    """Quotients in the symbols of `expressions`. Any other function of the parameters counts as a symbol.

    Every method raises TooHard once a polynomial, or all the work so far, is too large.
    """

    def __init__(self, expressions: Sequence[Expr], unknowns: Sequence[Expr]) -> None:
        opaque = {node for node in walk(expressions) if not _is_arithmetic(node)}
        if any(node.args for node in opaque & dependants(expressions, unknowns)):
            raise NotRational
        used = [arg for node in walk(expressions, opaque) for arg in node.args]
        self._atoms = list(dict.fromkeys([*unknowns, *(x for x in (*used, *expressions) if x in opaque)]))
        if len(self._atoms) > _MOST_ATOMS:
            raise TooHard
        # Stand-ins, so that no name of a user's reaches SymPy.
        self._ring = sympy.ring([f"x{at}" for at in range(len(self._atoms))], sympy.QQ)[0]
        self._generators = dict(zip(self._atoms, self._ring.gens, strict=True))
        self._budget = _BUDGET

    def of(self, expr: Expr, values: Mapping[Expr, Quotient] | None = None) -> Quotient:
        """An expression as a quotient, with `values` in place of some symbols."""
        done = {atom: Quotient(sympy.QQ(1), {x: 1}) for atom, x in self._generators.items()} | {
            **(values or {})
        }
        for node in walk([expr], done):
            args = [done[arg] for arg in node.args]
            match node.op:
                case "const":
                    done[node] = Quotient(sympy.QQ(*node.value.as_integer_ratio()), {})
                case "add" | "sub":
                    done[node] = self._sum(args[0], args[1] if node.op == "add" else -args[1])
                case "mul" | "div":
                    done[node] = args[0] * args[1] if node.op == "mul" else args[0] / args[1]
                case _:
                    done[node] = -args[0] if node.op == "neg" else args[0] ** int(node.args[1].value)
        return done[expr]

    def expression(self, quotient: Quotient, names: Mapping[Any, Expr] | None = None) -> Expr:
        """A quotient as an expression, with `names` in place of some factors."""
        sides = [const(float(quotient.number.numerator)), const(float(quotient.number.denominator))]
        for factor, power in quotient.powers.items():
            sides[power < 0] *= (names[factor] if names and factor in names else self.written(factor)) ** abs(
                power
            )
        return sides[0] / sides[1]

    def written(self, factor: Any) -> Expr:
        result = ZERO
        for powers, number in sorted(factor.terms(), key=lambda term: term[1] < 0):
            term = self._term(powers, abs(number))
            result = result - term if number < 0 else result + term
        return result

    def _term(self, powers: Sequence[int], number: Any) -> Expr:
        parts = (atom**power for atom, power in zip(self._atoms, powers, strict=True) if power)
        return math.prod(parts, start=const(float(number)))

    def at(self, quotient: Quotient, unknown: Expr, value: Quotient) -> Quotient:
        """The quotient with a value in place of one symbol."""
        x, result = self._generators[unknown], Quotient(quotient.number, {})
        if all(factor.degree(x) < 1 for factor in quotient.powers):
            return quotient
        below = Quotient(sympy.QQ(1), {factor: -n for factor, n in value.powers.items() if n < 0})
        top, bottom = self._expanded(value * below), self._expanded(below)
        for factor, power in quotient.powers.items():
            if (degree := factor.degree(x)) < 1:
                result *= Quotient(sympy.QQ(1), {factor: power})
            elif factor == x:
                result *= value**power
            else:
                whole, scale = factor.coeff_wrt(x, degree), self._ring.one
                for lower in reversed(range(degree)):
                    scale = self._times(scale, bottom)
                    whole = self._times(whole, top) + self._times(factor.coeff_wrt(x, lower), scale)
                result *= (self._factored(whole) / below**degree) ** power
        return result

    def solve(
        self, equations: Sequence[Quotient], unknowns: Sequence[Expr]
    ) -> tuple[dict[Expr, Quotient], list[Quotient]]:
        """The unknowns, each from an equation that is linear in it, and the equations that are left over.

        The last equation is used only where no other will do. An unknown is 0 only if it must be.
        """
        waiting, left = list(equations), {self._generators[x]: x for x in unknowns}
        values: dict[Expr, Quotient] = {}
        while left:
            cores = [self._core(equation, left) for equation in waiting]
            pivots = [
                (
                    at == len(cores) - 1,
                    _count_in(core.coeff_wrt(x, 1), left),
                    _count_in(core, left),
                    len(core),
                    at,
                    k,
                )
                for at, core in enumerate(cores)
                for k, x in enumerate(left)
                if core.degree(x) == 1
            ]
            if not pivots:
                raise TooHard
            *_, at, k = min(pivots)
            x = list(left)[k]
            value = -self._factored(cores[at].coeff_wrt(x, 0)) / self._factored(cores[at].coeff_wrt(x, 1))
            unknown = left.pop(x)
            waiting = [self.at(other, unknown, value) for i, other in enumerate(waiting) if i != at]
            values = {name: self.at(known, unknown, value) for name, known in values.items()} | {
                unknown: value
            }
        return values, waiting

    def _core(self, equation: Quotient, unknowns: Collection[Any]) -> Any:
        """The product of the factors that may make an equation vanish."""
        held = [factor for factor, n in equation.powers.items() if n > 0 and _count_in(factor, unknowns)]
        return self._expanded(
            Quotient(sympy.QQ(1), dict.fromkeys([x for x in held if len(x) > 1] or held, 1))
        )

    def coefficients(self, equation: Quotient, unknown: Expr) -> list[Quotient]:
        """Those of the polynomial whose roots solve an equation, from the constant term up.

        Factors with no positive root are left out. Every symbol is taken to be positive.
        """
        x = self._generators[unknown]
        held = [f for f, n in equation.powers.items() if n > 0 and f.degree(x) > 0 and min(f.coeffs()) < 0]
        whole = self._expanded(Quotient(sympy.QQ(1), dict.fromkeys(held, 1)))
        return [self._factored(whole.coeff_wrt(x, power)) for power in range(whole.degree(x) + 1)]

    def _sum(self, a: Quotient, b: Quotient) -> Quotient:
        if not (a.number and b.number):
            return a if a.number else b
        least = {f: min(a.powers.get(f, 0), b.powers.get(f, 0)) for f in {**a.powers, **b.powers}}
        common = Quotient(sympy.QQ(1), least)
        return common * self._factored(self._expanded(a / common) + self._expanded(b / common))

    def _expanded(self, quotient: Quotient) -> Any:
        result = self._ring(quotient.number)
        for factor, power in quotient.powers.items():
            for _ in range(power):
                result = self._times(result, factor)
        return result

    def _times(self, a: Any, b: Any) -> Any:
        self._spend(len(a) * len(b))
        return a * b

    def _factored(self, polynomial: Any) -> Quotient:
        self._spend(_FACTORING * len(polynomial) if len(polynomial) <= _MOST_TERMS else math.inf)
        number, powers = sympy.QQ(1), Counter[Any]()
        for factor in factors(polynomial):
            scale = factor.content() * (-1 if factor.LC < 0 else 1)
            number *= scale
            if not factor.is_ground:
                # A copy, since SymPy's division leaves a stale hash on its quotient.
                powers[factor.quo_ground(scale).copy()] += 1
        return Quotient(number, powers)

    def _spend(self, work: float) -> None:
        if work > self._budget:
            raise TooHard
        self._budget -= int(work)


def _is_arithmetic(node: Expr) -> bool:
    return node.op in ("add", "sub", "mul", "div", "neg") or is_whole_power(node) or is_simple_number(node)


def _count_in(polynomial: Any, unknowns: Collection[Any]) -> int:
    return sum(polynomial.degree(x) > 0 for x in unknowns)
