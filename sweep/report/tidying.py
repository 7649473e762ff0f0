"""Shorter forms of expressions: SymPy rewrites each in several ways, and the least cluttered is kept.

The work is bounded by sizes and never by a clock, so a model always gets the same formulas.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy

from sweep_kernels.symbolic import ONE, Expr, apply, const, evaluate, total, walk

# Each bound trades the time of a report against the chance of a shorter formula.
_LARGEST, _SIZE_IN_ALL = 4000, 20_000  # operands and operations in one expression, and in a whole report
_MOST_PRODUCTS = 5000  # terms of a sum as it is multiplied out, before any cancel
_MOST_TERMS = 300  # terms of a polynomial that is factored
_MOST_DENSE = 500  # coefficients, with zeros, for SymPy's factoring, whose time is exponential in the symbols
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "pow": lambda a, b: a**b,
}


def written_size(expr: Expr, *, expanding: bool = False) -> float:
    """Operands and operations once written out; `expanding` counts a whole power as that many factors."""
    sizes: dict[Expr, float] = {}
    for node in walk([expr]):
        copies = max(abs(node.args[1].value), 1) if expanding and is_whole_power(node) else 1
        sizes[node] = 1.0 + copies * sum(sizes[arg] for arg in node.args)
    return sizes[expr]


def _clutter(expr: Expr) -> float:
    """The written size, with extra for each fraction and each minus sign in front."""
    sizes: dict[Expr, float] = {}
    for node in walk([expr]):
        sizes[node] = {"div": 5.0, "neg": 2.0}.get(node.op, 1.0) + sum(sizes[arg] for arg in node.args)
    return sizes[expr]


def _factored(form: Any) -> Any:
    """The form as one fraction, whose sums are factored and nested."""
    found = []
    for part in sympy.Mul.make_args(sympy.together(form)):
        base, power = part.as_base_exp()
        pieces = [base]
        if base.is_Add and _terms_when_expanded(base) <= _MOST_PRODUCTS:
            polynomial = sympy.ring(sorted(base.free_symbols, key=str), sympy.QQ)[0](base)
            if len(polynomial) <= _MOST_TERMS:
                pieces = _nested(polynomial)
        found += [piece**power for piece in pieces]
    return sympy.Mul(*found)


def _terms_when_expanded(form: Any) -> float:
    """The most terms that a form can have once multiplied out; infinite if it is no polynomial."""
    if form.is_Add or form.is_Mul:
        return (sum if form.is_Add else math.prod)(map(_terms_when_expanded, form.args))
    if form.is_Pow and form.exp > 0 and (terms := _terms_when_expanded(form.base)) <= _MOST_PRODUCTS:
        return min(math.comb(int(terms + form.exp) - 1, int(form.exp)), _MOST_PRODUCTS + 1.0)
    return 1.0 if form.is_Symbol or form.is_Rational else math.inf


def _nested(polynomial: Any) -> list[Any]:
    """The factors as SymPy's expressions, with the commonest symbol taken out of each, as Horner would."""
    forms = []
    for factor in factors(polynomial):
        counts = [sum(map(bool, powers)) for powers in zip(*factor.monoms(), strict=True)]
        if max(counts, default=0) > 1:
            others = factor.coeff_wrt(counts.index(max(counts)), 0)
            forms.append(sympy.Mul(*_nested(factor - others)) + sympy.Mul(*_nested(others)))
        else:
            forms.append(factor.as_expr())
    return forms


def factors(polynomial: Any) -> list[Any]:
    """Factors whose product is the polynomial, found by trial division.

    A factor without x divides every coefficient of the powers of x, so it is a factor of the shortest one.
    What remains is irreducible if it is linear in x, as it nearly always is in an epidemic model.
    """
    ring, found, rest = polynomial.ring, [], polynomial
    for x in sorted((x for x in ring.gens if rest.degree(x) > 0), key=rest.degree):
        coefficients = filter(None, (rest.coeff_wrt(x, power) for power in range(rest.degree(x) + 1)))
        for divisor in (x, *factors(min(coefficients, key=len))):
            while not divisor.is_ground and not (division := divmod(rest, divisor))[1]:
                found.append(divisor)
                rest = division[0]
        if rest.is_ground or rest.degree(x) == 1:
            break
    if rest.is_ground:
        return [*found, rest]
    degrees = {x: degree for x, degree in zip(ring.symbols, rest.degrees(), strict=True) if degree}
    if min(degrees.values()) > 1 and math.prod(degree + 1 for degree in degrees.values()) <= _MOST_DENSE:
        number, powers = rest.set_ring(ring.clone(symbols=tuple(degrees))).factor_list()
        return [*found, ring(number), *(base.set_ring(ring) for base, n in powers for _ in range(n))]
    number = rest.content() * (-1 if rest.LC < 0 else 1)  # so that equal factors are written alike and cancel
    return [*found, ring(number), rest.quo_ground(number)]


def is_whole_power(node: Expr) -> bool:
    return node.op == "pow" and node.args[1].op == "const" and node.args[1].value.is_integer()


def is_simple_number(node: Expr) -> bool:
    """Whether a node is a number to calculate with. Others, such as 0.3, are kept as they were written."""
    return node.op == "const" and (4 * node.value).is_integer() and abs(node.value) < 1e6


class Tidier:
    """Finds the shortest form of an expression, with each bracket positive at the typical `values`."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self.values = values
        self._size_left: float = _SIZE_IN_ALL
        self._atoms: dict[Expr, sympy.Symbol] = {}
        self._meanings: dict[sympy.Symbol, Expr] = {}

    def __call__(self, expr: Expr) -> Expr:
        forms = [expr]
        size = written_size(expr, expanding=True)
        if expr.args and size <= min(_LARGEST, self._size_left):
            self._size_left -= size
            with contextlib.suppress(RecursionError):
                forms.extend(self._forms(expr))
        return min(forms, key=_clutter)

    def _forms(self, expr: Expr) -> Iterator[Expr]:
        """Other forms, cheapest first. Functions are left alone, but for their arguments."""
        done: dict[Expr, Any] = {}
        for node in walk([expr]):
            if node.op in _ARITHMETIC and (node.op != "pow" or is_whole_power(node)):
                done[node] = _ARITHMETIC[node.op](*(done[arg] for arg in node.args))
            elif is_simple_number(node):
                done[node] = sympy.Rational(int(4 * node.value), 4)
            elif node.args:
                args = (min(arg, *self._rewritten(done[arg]), key=_clutter) for arg in node.args)
                done[node] = self._atom(apply(node.op, *args))
            else:
                done[node] = self._atom(node)
        yield from self._rewritten(done[expr])

    def _rewritten(self, form: Any) -> Iterator[Expr]:
        for rewrite in (lambda same: same, sympy.factor_terms, sympy.together, _factored):
            yield self._read(rewrite(form))

    def _atom(self, node: Expr) -> sympy.Symbol:
        """A stand-in, so that no name of a user's reaches SymPy. It sorts as the names do."""
        if node not in self._atoms:
            order = {name: index for index, name in enumerate(self.values)}.get(node.value, len(self.values))
            atom = sympy.Symbol(f"x{0 if node.op == 'const' else order + 1:06}_{len(self._atoms)}")
            self._meanings[atom], self._atoms[node] = node, atom
        return self._atoms[node]

    def _read(self, form: Any) -> Expr:
        negative, size = self._signed(form)
        return -size if negative else size

    def _signed(self, form: Any, *, bracketed: bool = False) -> tuple[bool, Expr]:
        """Whether `form` is minus the expression given."""
        if form.is_Symbol:
            return False, self._meanings[form]
        if form.is_Rational:
            return form.p < 0, const(abs(form.p) / form.q)
        if form.is_Add:
            return self._sum([self._signed(term) for term in form.as_ordered_terms()], bracketed)
        if form.is_Mul or form.is_Pow:
            return self._product(form)
        return False, const(float("nan"))  # a division by an exact zero

    def _sum(self, terms: list[tuple[bool, Expr]], bracketed: bool) -> tuple[bool, Expr]:
        gains = [term for negative, term in terms if not negative]
        losses = [term for negative, term in terms if negative]
        flipped = not gains or bracketed and evaluate([total(gains) - total(losses)], self.values)[0] < 0
        gains, losses = (losses, gains) if flipped else (gains, losses)
        return bool(flipped), functools.reduce(Expr.__sub__, losses, total(gains))

    def _product(self, form: Any) -> tuple[bool, Expr]:
        number, rest = form.as_coeff_Mul()
        if not number.is_Rational:
            return False, const(float("nan"))
        negative, sides = number.p < 0, [const(abs(number.p)), const(number.q)]
        for factor in sorted(rest.as_ordered_factors(), key=lambda each: each.as_base_exp()[0].is_Add):
            base, power = factor.as_base_exp()
            flipped, size = self._signed(base, bracketed=True)
            negative ^= flipped and power % 2 == 1
            sides[bool(power < 0)] *= size ** abs(int(power))
        return bool(negative), sides[0] if sides[1] is ONE else sides[0] / sides[1]
