"""How the terms of an indexed graph depend on some chosen states, and the rules that linearise them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sweep_kernels.array_types import Flags
from sweep_kernels.arrays.derivatives import READS, ArrayGraph, chained, reads_in
from sweep_kernels.arrays.evaluation import flat_positions
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, const, total, walk, where
from sweep_kernels.symbolic.indexing import source_of
from sweep_kernels.symbolic.operations import NUMPY

_NEARLY_LINEAR = 1e-8  # below this value, a secant would lose its digits and the tangent stands for it


class _Fact(NamedTuple):
    depends: bool
    at_zero: float | None  # the value when the chosen states are 0, if the form shows it


class Dependence:
    """Which terms depend on the `chosen` elements of the flat state, and which vanish with them."""

    def __init__(self, graph: ArrayGraph, offsets: Mapping[Expr, int], chosen: Flags) -> None:
        self._graph, self._offsets, self._chosen = graph, offsets, chosen
        self._facts: dict[Expr, _Fact] = {}
        self._targets: dict[Expr, _Fact] = {}

    def depends(self, term: Expr) -> bool:
        return self._fact(term).depends

    def vanishes(self, term: Expr) -> bool:
        return self._fact(term).at_zero == 0

    def _fact(self, term: Expr) -> _Fact:
        if term not in self._facts:
            assignments = self._graph.assignments
            if len(assignments) > len(self._targets):
                for one in itertools.islice(assignments.values(), len(self._targets), None):
                    depends, value = self._scanned(one.term)
                    self._targets[one.target] = _Fact(depends, None if one.summed and value else value)
            self._scanned(term)
        return self._facts[term]

    def _scanned(self, term: Expr) -> _Fact:
        facts = self._facts
        for node in walk([term], facts):
            if node in READS or not node.args:
                facts[node] = self._of_leaf(node)
            else:
                known = [facts[arg] for arg in node.args]
                value = _at_zero(node.op, [fact.at_zero for fact in known])
                facts[node] = _Fact(any(fact.depends for fact in known), value)
        return facts[term]

    def _of_leaf(self, node: Expr) -> _Fact:
        if node.op not in ("element", "symbol"):
            return _Fact(False, node.value if node.op == "const" else None)
        source = source_of(node)
        if source not in self._offsets and source not in self._targets:
            return _Fact(False, None)
        flat, exists = flat_positions(node, [x for x in walk([node]) if x.op == "index"])
        if source in self._targets:
            depends, value = self._targets[source]
            return _Fact(depends, value if exists.all() or value == 0 else None)
        chosen = self._chosen[self._offsets[source] + flat[np.broadcast_to(exists, flat.shape)]]
        return _Fact(bool(chosen.any()), 0.0 if chosen.all() else None)

    def tangent(self, node: Expr, slope: Expr) -> Iterator[tuple[Expr, Expr]]:
        """The chain rule where the chosen states are nearly 0. It leaves out the terms that vanish there."""
        a, b = node.args[0], node.args[-1]
        if node.op == "mul" and (self.vanishes(a) or self.vanishes(b)):
            changes = {x: slope * other for x, other in ((a, b), (b, a)) if not self.vanishes(other)}
        elif node.op == "div" and self.vanishes(a) and not self.vanishes(b):
            changes = {a: slope / b}
        elif node.op in ("pow", "sqrt") and self.vanishes(a):
            changes = {a: slope * ZERO ** (_exponent(node) - 1)}
        else:
            changes = {x: chained(node, x, slope) for x in dict.fromkeys(node.args) if self.depends(x)}
        return ((x, change) for x, change in changes.items() if self.depends(x))

    def secant(self, own: Expr | None, node: Expr, slope: Expr) -> Iterator[tuple[Expr, Expr]]:
        """A rule that writes a term as factors times the chosen states: b*S*I/N as (b*S/N) times I.

        A product of two such states counts as a multiple of the array `own`, if that is one of them.
        """
        a, b = node.args[0], node.args[-1]
        if not self.vanishes(node):
            return self.tangent(node, slope)
        if node.op == "mul" and self.vanishes(a) and self.vanishes(b):
            carrier, other = (a, b) if any(source_of(x) is own for x in reads_in([a])) else (b, a)
            return iter([(carrier, slope * other)])
        if node.op in ("pow", "sqrt"):
            return iter([(a, slope * a ** (_exponent(node) - 1))])
        if node.op in ("mul", "div", "neg", "where") or node.op in ("add", "sub") and self.vanishes(a):
            return self.tangent(node, slope)
        return self._secant_of_function(node, slope)

    def _secant_of_function(self, node: Expr, slope: Expr) -> Iterator[tuple[Expr, Expr]]:
        small = {x for x in walk(node.args) if self.vanishes(x) and self.depends(x)}
        below = (arg for inner in walk([node], small) for arg in inner.args)
        carriers = list(dict.fromkeys(x for x in below if x in small))
        if not carriers:
            yield from self.tangent(node, slope)
        for carrier in carriers:
            (tangent,) = directional([node], dict.fromkeys(carriers, ZERO) | {carrier: ONE})
            yield carrier, slope * where(abs(node) < _NEARLY_LINEAR, tangent, node / total(carriers))


def _exponent(node: Expr) -> Expr:
    return node.args[1] if node.op == "pow" else const(0.5)


def _at_zero(op: str, values: list[float | None]) -> float | None:
    """The value of an operation, from those of its operands that are known. Unknown ones are positive."""
    if op == "where":
        return values[1] if values[1] == values[2] else None
    if op == "div" and values[1] == 0:
        return None
    if None not in values and op in NUMPY:
        with np.errstate(all="ignore"):
            return float(NUMPY[op](*values))
    is_zero = op in ("mul", "min") and 0 in values or op in ("div", "pow") and values[0] == 0
    return 0.0 if is_zero else None
