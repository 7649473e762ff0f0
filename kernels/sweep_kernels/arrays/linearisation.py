"""The derivative of some rates by the states, as a linear map whose matrix is never formed.

This is forward-mode automatic differentiation, recorded as runs (see `numerics/runs.py`). Each sum and
definition stays a step of its own, so applying the map costs about one evaluation of the rates. `Dependence`
gives the rules that differentiate one operation where some chosen states, such as the infected, are near 0.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sweep_kernels.array_types import Flags, Floats, Indices
from sweep_kernels.arrays.derivatives import (
    READS,
    ArrayGraph,
    Arrays,
    Assignment,
    Rule,
    chained,
    element_count,
    partial_derivatives,
    reads_in,
)
from sweep_kernels.arrays.evaluation import flat_positions
from sweep_kernels.numerics.runs import (
    MINUS_ONE,
    PLUS_ONE,
    Runs,
    SlotMemory,
    Slots,
    cleared,
    joined,
    products,
)
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, const, total, walk, where
from sweep_kernels.symbolic.indexing import element, free_indices, in_order, source_of
from sweep_kernels.symbolic.operations import NUMPY

# Stands for a factor that is not finite. Unlike NaN it vanishes where its step is multiplied by 0, as in a
# branch that is not taken, and it is large enough to show in the result elsewhere.
UNDEFINED = 1e150

_NEARLY_LINEAR = 1e-8  # below this value, a secant would lose its digits and the tangent stands for it


class Contribution(NamedTuple):
    """Some elements of an array of rates, added to or taken from positions of the flat state."""

    rate: Expr  # a target of the graph
    elements: Indices
    positions: Indices
    sign: int


def summed(contributions: Sequence[Contribution], values: Arrays, size: int, count: int) -> Floats:
    """The sum of the contributions, over (point, position)."""
    rates = np.zeros((size, count))
    for rate, elements, positions, sign in contributions:
        np.add.at(rates, positions, sign * values[rate][:, elements].T)
    return rates.T


class LinearMap:
    """The derivative of the contributions, by the rule that `rule_for` gives each target of the graph.

    `inputs` has the first slot of each state, and `outputs` the slot for each position of the flat state.
    """

    def __init__(
        self,
        graph: ArrayGraph,
        contributions: Sequence[Contribution],
        rule_for: Callable[[Expr], Rule],
        slots: Slots,
        inputs: Mapping[Expr, int],
        outputs: Indices,
    ) -> None:
        steps = _steps(graph, [one.rate for one in contributions], rule_for, inputs)
        slopes = graph.add([], [slope for _, _, slope in steps])
        free = free_indices(slopes)
        factors = [graph.part(slope, in_order(free[slope])) for slope in slopes]
        self.factors = {x: slots.take(element_count(x)) for x in dict.fromkeys(map(source_of, factors))}
        first = slots.count
        places = dict(inputs)
        places |= {x: slots.take(element_count(x)) for x in dict.fromkeys(step[0].target for step in steps)}
        self.clearing = cleared(first, slots.count - first)
        self.reached = [one for one in contributions if one.rate in places]
        places |= self.factors
        ends = (
            products(outputs[positions], PLUS_ONE if sign > 0 else MINUS_ONE, places[rate] + elements)
            for rate, elements, positions, sign in self.reached
        )
        pairs = zip(steps, factors, strict=True)
        self.runs = joined([*(_runs(one, factor, read, places) for (one, read, _), factor in pairs), *ends])

    def load(self, memory: SlotMemory, values: Arrays, count: int) -> tuple[Flags, Flags]:
        """Writes the factors. Gives the points where one is not finite, and those where one is below 0."""
        undefined, negative = np.zeros((2, count), dtype=bool)
        for source, first in self.factors.items():
            factor = values[source]
            if not (factor.min() >= 0 and factor.max() < np.inf):
                undefined |= ~np.isfinite(factor).all(axis=1)
                factor = np.where(np.isfinite(factor), factor, UNDEFINED)
                negative |= (factor < 0).any(axis=1)
            memory.write(first, factor)
        return undefined, negative | any(one.sign < 0 for one in self.reached)


def _steps(
    graph: ArrayGraph, rates: Sequence[Expr], rule_for: Callable[[Expr], Rule], inputs: Mapping[Expr, int]
) -> list[tuple[Assignment, Expr, Expr]]:
    """Each assignment on a path from a state to a rate, with a read on that path and the slope by it."""
    wanted, slopes = set(rates), []
    for target, assignment in reversed(graph.assignments.items()):
        if target in wanted:
            slopes.append((assignment, partial_derivatives(assignment.term, rule_for(target))))
            wanted.update(map(source_of, slopes[-1][1]))
    reached, steps = set(inputs), []
    for assignment, by_read in reversed(slopes):
        own = [(assignment, read, slope) for read, slope in by_read.items() if source_of(read) in reached]
        reached.update([assignment.target] if own else [])
        steps += own
    return steps


def _runs(assignment: Assignment, factor: Expr, read: Expr, places: Mapping[Expr, int]) -> Runs:
    """The runs of one step. They go along the longest summed axis that they can, or else another."""
    axes, shape = assignment.axes, assignment.shape
    parts = (element(assignment.target, *assignment.indices), factor, read)
    if not axes and all(part.op == "symbol" for part in parts):
        return np.array([[0, 1, *(places[part] for part in parts), 0, 0, 0]])
    found = [flat_positions(part, axes) for part in parts]
    slots = [places[source_of(part)] + flat for part, (flat, _) in zip(parts, found, strict=True)]
    exists = found[-1][1]
    whole = [axis for axis, length in enumerate(shape) if length > 1 and exists.shape[axis] == 1]
    length, steps = 1, [0, 0, 0]
    if whole:
        inner = max(whole, key=lambda axis: (axis >= len(assignment.indices), shape[axis], axis))
        length, shape = shape[inner], (*shape[:inner], 1, *shape[inner + 1 :])
        steps = [int(np.diff(x, axis=inner).flat[0]) if x.shape[inner] > 1 else 0 for x in slots]
        slots = [x.take([0], axis=inner) for x in slots]
    chosen = np.broadcast_to(exists, shape)
    target, factors, source = (np.broadcast_to(x, shape)[chosen] for x in slots)
    return products(target, factors, source, length, steps)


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
