"""Rearranges expressions so that less of their work falls inside a loop.

Each sum is read as terms: a coefficient that the loop never changes, times a product of atoms that it does.
An atom is any changing value that is not itself such a product. Terms then share products, or are nested as
in the greedy multivariate Horner scheme (Ceberio and Kreinovich, 2004). Brackets are never multiplied out, so
a difference that is exactly zero stays so.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

from sweep_kernels.symbolic.expr import MINUS_ONE, ONE, ZERO, Expr, apply, total, walk
from sweep_kernels.symbolic.graph import dependants, operation_count

Atoms: TypeAlias = tuple[Expr, ...]
Terms: TypeAlias = dict[Atoms, Expr]

_MOST_ATOMS = 8  # in one product, which keeps the search for shared pairs small


def regroup(roots: Sequence[Expr], varying: Sequence[Expr]) -> list[Expr]:
    """The form of the roots that has the least work inside a loop that changes `varying`."""
    return min(equal_forms(roots, varying), key=lambda form: fused_count(form, varying))


def equal_forms(roots: Sequence[Expr], varying: Sequence[Expr]) -> list[list[Expr]]:
    """The roots as given, with shared products, and nested. They differ only in rounding."""
    return [list(roots), *(_Regrouping(roots, varying, nested).result() for nested in (False, True))]


def add_scaled(
    bases: Sequence[Expr], weight: Expr, roots: Sequence[Expr], varying: Sequence[Expr]
) -> list[Expr]:
    """Each base plus `weight` times its root, with the weight moved into the terms' coefficients."""
    changing = dependants(roots, varying)
    uses = Counter(itertools.chain(roots, *(node.args for node in walk(roots))))

    def is_sum(node: Expr) -> bool:
        return node.op in ("add", "sub", "neg") and node in changing and uses[node] == 1

    def scaled_terms(node: Expr, scale: Expr) -> list[Expr]:
        terms, pending = [], [(node, scale)]
        while pending:
            node, scale = pending.pop()
            if is_sum(node):
                last = (node.args[-1], scale if node.op == "add" else -scale)
                pending += [last, *((arg, scale) for arg in node.args[:-1])]
            else:
                terms.append(scaled(node, scale))
        return terms

    def scaled(node: Expr, scale: Expr) -> Expr:
        if node.op == "mul" and node in changing and uses[node] == 1:
            for factor, other in (node.args, node.args[::-1]):
                if factor not in changing:
                    return scale * factor * other
            for factor, other in (node.args, node.args[::-1]):
                if is_sum(factor) and any(arg not in changing for arg in factor.args):
                    return other * total(scaled_terms(factor, scale))
        return scale * node

    return [total([base, *scaled_terms(root, weight)]) for base, root in zip(bases, roots, strict=True)]


def fused_count(roots: Sequence[Expr], varying: Sequence[Expr]) -> int:
    """The work inside the loop, where a product that only feeds a sum is free."""
    inside = [node for node in walk(roots) if node.args]
    changing = dependants(roots, varying)
    uses = Counter(itertools.chain(roots, *(node.args for node in inside)))
    sums = (node for node in inside if node.op in ("add", "sub"))
    fused = sum(any(a.op == "mul" and a in changing and uses[a] == 1 for a in node.args) for node in sums)
    return operation_count(roots, varying) - fused


class _Regrouping:
    """`nested` takes common atoms out of a sum, as in Horner's rule; otherwise products are shared."""

    def __init__(self, roots: Sequence[Expr], varying: Sequence[Expr], nested: bool) -> None:
        self._roots = roots
        self._varying = varying
        self._nested = nested
        self._changing = dependants(roots, varying)
        nodes = walk(roots)
        self._position = {node: i for i, node in enumerate(nodes)}
        self._uses = Counter(itertools.chain(roots, *(node.args for node in nodes)))
        self._terms: dict[Expr, Terms] = {}
        self._built = {ONE: ONE}
        for node in nodes:
            self._terms[node] = self._read(node)
        products = {atoms for terms in self._terms.values() if len(terms) > 1 for atoms in terms}
        products |= {atoms for root in roots for atoms in self._terms[root]}
        self._pairs = Counter(pair for atoms in products for pair in itertools.combinations(atoms, 2))

    def result(self) -> list[Expr]:
        needed = set(self._roots)
        for node, terms in reversed(self._terms.items()):
            if node in needed:
                needed.update(node.args if list(terms) == [(node,)] else itertools.chain(*terms))
        for node, terms in self._terms.items():
            if node in needed:
                self._built[node] = self._build(node, terms)
        return _with_divisions([self._built[root] for root in self._roots], self._varying)

    def _read(self, node: Expr) -> Terms:
        if node not in self._changing:
            return {(): node}
        if node.op in ("add", "sub"):
            terms = dict(self._summands(node.args[0]))
            for atoms, coefficient in self._summands(node.args[1]).items():
                terms[atoms] = apply(node.op, terms.get(atoms, ZERO), coefficient)
            return terms
        if node.op == "neg":
            return {atoms: -coefficient for atoms, coefficient in self._summands(node.args[0]).items()}
        if node.op == "mul" or (node.op == "div" and node.args[0] is not ONE):
            atoms, coefficient = self._factor(node.args[0])
            more, scale = self._factor(node.args[1] if node.op == "mul" else self._inverse(node.args[1]))
            if len(atoms) + len(more) <= _MOST_ATOMS:
                return {tuple(sorted(atoms + more, key=self._position.__getitem__)): coefficient * scale}
        return {(node,): ONE}

    def _inverse(self, divisor: Expr) -> Expr:
        inverse = 1 / divisor
        self._position.setdefault(inverse, len(self._position))
        self._terms.setdefault(inverse, {(inverse,): ONE} if divisor in self._changing else {(): inverse})
        return inverse

    def _summands(self, node: Expr) -> Terms:
        """A sum that others use too is worked out once."""
        terms = self._terms[node]
        return terms if len(terms) == 1 or self._uses[node] == 1 else {(node,): ONE}

    def _factor(self, node: Expr) -> tuple[Atoms, Expr]:
        terms = self._terms[node]
        return next(iter(terms.items())) if len(terms) == 1 else ((node,), ONE)

    def _build(self, node: Expr, terms: Terms) -> Expr:
        if not node.args or () in terms and len(terms) == 1:
            return terms.get((), node)
        if list(terms) == [(node,)]:
            return apply(node.op, *map(self._built.__getitem__, node.args))
        return _nest(terms, self._product) if self._nested else _sum(terms, self._product)

    def _product(self, atoms: Atoms) -> Expr:
        pair = max(itertools.combinations(atoms, 2), key=self._pairs.__getitem__, default=())
        rest = list(atoms)
        for atom in pair:
            rest.remove(atom)
        return functools.reduce(Expr.__mul__, (self._built[atom] for atom in (*pair, *rest)), ONE)


def _sum(terms: Terms, product: Callable[[Atoms], Expr]) -> Expr:
    """A term that needs no multiplication comes first, and the slowest last."""
    order = sorted(
        terms, key=lambda atoms: (bool(atoms) and terms[atoms] not in (ONE, MINUS_ONE), len(atoms))
    )
    return total(terms[atoms] * product(atoms) for atoms in order)


def _nest(terms: Terms, product: Callable[[Atoms], Expr]) -> Expr:
    remaining, brackets = dict(terms), []
    while common := Counter(atom for atoms in remaining for atom in dict.fromkeys(atoms)).most_common(1):
        atom, times = common[0]
        if times < 2:
            break
        sharing = [atoms for atoms in remaining if atom in atoms]
        inner = {a[: a.index(atom)] + a[a.index(atom) + 1 :]: remaining.pop(a) for a in sharing}
        brackets.append(product((atom,)) * _nest(inner, product))
    return total([_sum(remaining, product), *brackets])


def _with_divisions(roots: list[Expr], varying: Sequence[Expr]) -> list[Expr]:
    """Turns a reciprocal that is used once back into a division."""
    nodes, changing = walk(roots), dependants(roots, varying)
    uses = Counter(itertools.chain(roots, *(node.args for node in nodes)))
    done: dict[Expr, Expr] = {}
    for node in nodes:
        args = [done[arg] for arg in node.args]
        done[node] = apply(node.op, *args) if args else node
        for side in (0, 1) if node.op == "mul" else ():
            factor = node.args[side]
            if factor.op == "div" and factor.args[0] is ONE and uses[factor] == 1 and factor in changing:
                done[node] = args[1 - side] / args[side].args[1]
    return [done[root] for root in roots]
