"""Values and gradients of indexed graphs at many points, in time proportional to the size of the graph.

The gradients come from reverse-mode automatic differentiation (Griewank and Walther, Evaluating Derivatives),
with one whole array for each step of the tape.

The value of a symbol or an array is a matrix over (point, flat position). It has one row if all points share
it. Sums run in an order that does not follow the number of points, so no point affects another's bits.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sweep_kernels.array_types import Floats
from sweep_kernels.arrays.evaluation import flat_positions, positions_along
from sweep_kernels.arrays.system import Definition
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, symbol, walk, where
from sweep_kernels.symbolic.functions import equal
from sweep_kernels.symbolic.graph import Interpreter
from sweep_kernels.symbolic.indexing import (
    array,
    element,
    free_indices,
    in_order,
    length_of,
    shape_of,
    source_of,
    subscripts_of,
)

Arrays: TypeAlias = dict[Expr, Floats]  # by symbol or array
# From a node and the derivative by it, the derivative by each node that it passes that on to.
Rule: TypeAlias = Callable[[Expr, Expr], Iterable[tuple[Expr, Expr]]]

_LARGEST_REPEATED = 6  # nodes; a larger scalar expression with several uses is worked out once


class _Reads:
    def __contains__(self, node: Any) -> bool:
        return node.op in ("element", "symbol", "index")


READS = _Reads()  # the leaves of an assignment's term, other than constants


def reads_in(roots: Sequence[Expr]) -> list[Expr]:
    below = (arg for node in walk(roots, READS) for arg in node.args)
    return list(dict.fromkeys(node for node in (*roots, *below) if node in READS))


def element_count(source: Expr) -> int:
    return math.prod(shape_of(source))


def chained(node: Expr, operand: Expr, change: Expr) -> Expr:
    """`change` times the derivative of `node` by one of its operands."""
    if node.op == "add" and node.args[0] is not node.args[1]:
        return change
    return directional([node], dict.fromkeys(node.args, ZERO) | {operand: change})[0]


def partial_derivatives(root: Expr, rule: Rule) -> dict[Expr, Expr]:
    """The derivative of a term by each of its reads. A branch that is not taken adds 0, even if it is NaN."""
    slopes, guarded = {root: ONE}, set()
    for node in reversed(walk([root], READS)):
        if (slope := slopes.pop(node, ZERO)) is ZERO:
            continue
        for operand, change in rule(node, slope):
            if node in guarded and node.op not in ("add", "sub", "neg"):
                change = where(equal(slope, 0), 0, change)
            if node in guarded or node.op in ("where", "min", "max"):
                guarded.add(operand)
            slopes[operand] = slopes.get(operand, ZERO) + change
    return {read: slope for read, slope in slopes.items() if slope is not ZERO and read.op != "index"}


def _every_operand(node: Expr, slope: Expr) -> Iterable[tuple[Expr, Expr]]:
    operands = (arg for arg in dict.fromkeys(node.args) if arg.op not in ("const", "table", "index"))
    return ((operand, chained(node, operand, slope)) for operand in operands)


@dataclass(frozen=True, eq=False)
class Assignment:
    """Each element of `target`, at `indices`, is the sum over `summed` of a `term` that holds no sum."""

    target: Expr
    indices: tuple[Expr, ...]
    term: Expr
    summed: tuple[Expr, ...] = ()

    @property
    def axes(self) -> tuple[Expr, ...]:
        return self.indices + self.summed

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(length_of, self.axes))

    @functools.cached_property
    def reads(self) -> list[Expr]:
        return reads_in([self.term])

    @functools.cached_property
    def sources(self) -> list[Expr]:
        return [source_of(read) for read in self.reads if read.op != "index"]

    @functools.cached_property
    def _places(self) -> dict[Expr, tuple[Any, Any]]:
        return {read: flat_positions(read, self.axes) for read in self.reads if read.op == "element"}

    def _read(self, read: Expr, values: Arrays) -> Floats:
        if read.op == "symbol":
            return values[read].reshape((-1,) + (1,) * len(self.shape))
        if read.op == "index":
            return positions_along(read, self.axes)[None].astype(np.float64)
        flat, exists = self._places[read]
        taken = values[read.args[0]].take(flat, axis=1)
        return taken if exists.all() else np.where(exists, taken, 0.0)

    @functools.cached_property
    def _value(self) -> Interpreter:
        return Interpreter([self.term], self.reads)

    def evaluate(self, values: Arrays) -> Floats:
        (term,) = self._value([self._read(read, values) for read in self.reads])
        terms = np.empty((len(term) if np.ndim(term) else 1, *self.shape))
        terms[:] = term
        terms = terms.reshape(len(terms), element_count(self.target), -1)
        return terms.sum(axis=2) if self.summed else terms[:, :, 0]

    @functools.cached_property
    def _slopes(self) -> tuple[list[Expr], Interpreter]:
        slopes = partial_derivatives(self.term, _every_operand)
        return list(slopes), Interpreter(list(slopes.values()), self.reads)

    def pull_back(self, values: Arrays, gradients: Arrays) -> None:
        """Adds to the gradient of each source what reaches it from the target's."""
        reads, interpreter = self._slopes
        outer = gradients[self.target].reshape(-1, *shape_of(self.target), *(1,) * len(self.summed))
        count, is_idle = len(outer), outer == 0
        for read, slope in zip(reads, interpreter([self._read(x, values) for x in self.reads]), strict=True):
            if (source := source_of(read)) not in gradients:
                gradients[source] = np.zeros((count, element_count(source)))
            parts = np.where(is_idle, 0.0, outer * slope)
            if not self.shape and read is source:
                gradients[source][:, 0] += parts
                continue
            flat, exists = self._places.get(read) or flat_positions(read, self.axes)
            repeated = [axis + 1 for axis, length in enumerate(flat.shape) if length == 1]
            parts = np.broadcast_to(parts, (count, *self.shape))
            parts = np.ascontiguousarray(np.moveaxis(parts, repeated, range(-len(repeated), 0)))
            kept = np.broadcast_to(exists, flat.shape).ravel()
            gradients[source][:, flat.ravel()[kept]] += parts.reshape(count, flat.size, -1).sum(axis=2)[
                :, kept
            ]


class ArrayGraph:
    """Assignments in order of use. Each sum, and each scalar that several terms share, has its own."""

    def __init__(self) -> None:
        self.assignments: dict[Expr, Assignment] = {}
        self._parts: dict[tuple[Any, ...], Expr] = {}

    def add(self, definitions: Sequence[Definition], others: Sequence[Expr] = ()) -> list[Expr]:
        """Adds the definitions, and gives the other expressions as terms that can read the new parts."""
        roots = without_overflow([*(definition.value for definition in definitions), *others])
        free, done, sizes = free_indices(roots), dict[Expr, Expr](), dict[Expr, int]()
        uses = collections.Counter([*roots, *(arg for node in walk(roots, READS) for arg in node.args)])
        for number, root in enumerate(roots):
            for node in (node for node in walk([root], done) if node not in done):
                args = tuple(done[arg] for arg in node.args)
                term = node if args == node.args else apply(node.op, *args)
                sizes[node] = 1 if node in READS else 1 + sum(sizes[arg] for arg in node.args)
                is_shared = uses[node] > 1 and sizes[node] > _LARGEST_REPEATED and not free[node]
                if node.op == "sum" or is_shared:
                    indices = in_order(free[node])
                    summed = node.args[1:] if node.op == "sum" else ()
                    term, sizes[node] = self.part(args[0] if summed else term, indices, summed), 1
                done[node] = term
            if number < len(definitions):
                target = definitions[number].target
                source = source_of(target)
                self.assignments[source] = Assignment(source, subscripts_of(target), done[root])
        return [done[root] for root in roots[len(definitions) :]]

    def part(self, term: Expr, indices: Sequence[Expr], summed: tuple[Expr, ...] = ()) -> Expr:
        """The element, at `indices`, of an array that holds a term."""
        key = (term, tuple(indices), summed)
        if key not in self._parts:
            name = f"(part {len(self._parts)})"
            target = array(name, map(length_of, indices)) if indices else symbol(name)
            self.assignments[target] = Assignment(target, tuple(indices), term, summed)
            self._parts[key] = element(target, *indices)
        return self._parts[key]

    def needed(self, targets: Iterable[Expr], known: Collection[Expr] = ()) -> list[Assignment]:
        """The assignments that give these targets, in order."""
        wanted, found = set(targets), []
        for target, assignment in reversed(self.assignments.items()):
            if target in wanted and target not in known:
                found.append(assignment)
                wanted.update(assignment.sources)
        return found[::-1]


def evaluate_all(assignments: Iterable[Assignment], values: Arrays) -> Arrays:
    """The values, with those of the assignments' targets added."""
    values = dict(values)
    for assignment in assignments:
        values[assignment.target] = assignment.evaluate(values)
    return values


def pull_back_all(assignments: Sequence[Assignment], values: Arrays, gradients: Arrays) -> None:
    """Reverse mode: carries `gradients`, which have a row for every point, back through the assignments."""
    for assignment in reversed(assignments):
        if assignment.target in gradients:
            assignment.pull_back(values, gradients)
