"""Expressions multiplied out into sums of terms."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from sweep_kernels.symbolic.expr import MINUS_ONE, ONE, ZERO, Expr, walk
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.identities import Identities

# Factors with their whole powers. A factor is a variable, or what cannot be multiplied out: a function of
# variables, or a sum in a denominator.
Monomial: TypeAlias = frozenset[tuple[Expr, int]]
Terms: TypeAlias = dict[Monomial, Expr]  # with coefficients that are free of the variables

CONSTANT: Monomial = frozenset()
_MOST_TERMS, _HIGHEST_POWER = 5000, 30  # a product that would give more stays a factor


def expand(roots: Sequence[Expr], variables: Iterable[Expr], whole: Collection[Expr] = ()) -> list[Terms]:
    """Each root as terms in `variables`. The nodes in `whole` stay factors."""
    varying = dependants(roots, variables)
    identities = Identities()
    by_fingerprint: dict[int, Expr] = {}
    done: dict[Expr, Terms] = {}

    def factor(node: Expr, power: int) -> Terms:
        same = by_fingerprint.setdefault(identities.fingerprint(node), node)
        return {frozenset({(same, power)}): ONE}

    for node in walk(roots):
        if node not in varying:
            done[node] = {} if node is ZERO else {CONSTANT: node}
            continue
        args = [done[arg] for arg in node.args]
        if node.op == "div":
            args[1] = _reciprocal(args[1]) if len(args[1]) == 1 else factor(node.args[1], -1)
        terms = None if node in whole else _combined(node, args)
        done[node] = factor(node, 1) if terms is None else terms
    tidied = [{monomial: identities.tidy(value) for monomial, value in done[root].items()} for root in roots]
    return [{monomial: value for monomial, value in terms.items() if value is not ZERO} for terms in tidied]


def _combined(node: Expr, args: list[Terms]) -> Terms | None:
    match node.op:
        case "add":
            return _sum(args[0].items(), args[1].items())
        case "sub":
            return _sum(args[0].items(), ((monomial, -value) for monomial, value in args[1].items()))
        case "neg":
            return _product(args[0], {CONSTANT: MINUS_ONE})
        case "mul" | "div":
            return _product(args[0], args[1])
        case "pow" if node.args[1].op == "const" and node.args[1].value in range(2, 9):
            result: Terms | None = args[0]
            for _ in range(int(node.args[1].value) - 1):
                result = None if result is None else _product(result, args[0])
            return result
    return None


def _sum(*parts: Iterable[tuple[Monomial, Expr]]) -> Terms:
    terms: Terms = {}
    for part in parts:
        for monomial, value in part:
            terms[monomial] = _added(terms[monomial], value) if monomial in terms else value
    return {monomial: value for monomial, value in terms.items() if value is not ZERO}


def _added(a: Expr, b: Expr) -> Expr:
    """The sum, in which 0.1 + 0.2 - 0.3 leaves no term."""
    cancel = a.op == b.op == "const" and abs(a.value + b.value) <= 4 * math.ulp(a.value) < math.inf
    return ZERO if cancel else a + b


def _product(left: Terms, right: Terms) -> Terms | None:
    if len(left) * len(right) > _MOST_TERMS:
        return None
    terms = _sum((_times(a, b), x * y) for a, x in left.items() for b, y in right.items())
    return None if any(abs(power) > _HIGHEST_POWER for m in terms for _, power in m) else terms


def _times(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for factor, power in right:
        powers[factor] = powers.get(factor, 0) + power
    return frozenset(item for item in powers.items() if item[1])


def _reciprocal(single: Terms) -> Terms:
    return {frozenset((x, -power) for x, power in monomial): 1 / value for monomial, value in single.items()}


def ordered(monomial: Monomial) -> list[tuple[Expr, int]]:
    """The factors in an order that every process agrees on."""
    return sorted(monomial, key=lambda item: (item[1] < 0, hash(item[0])))


def product(monomial: Monomial, coefficient: Expr = ONE) -> Expr:
    """One term as an expression."""
    factors = ((factor, power) for factor, power in ordered(monomial) for _ in range(abs(power)))
    return functools.reduce(lambda x, item: x * item[0] if item[1] > 0 else x / item[0], factors, coefficient)
