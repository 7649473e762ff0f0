"""Decides which parts of indexed expressions are kept in arrays, and when each is computed.

What follows from data alone is worked out here, into a table that all points share. What follows from the
inputs is computed once for each point. A sum, or a value with fewer indices than the loop that reads it, is
computed once in each evaluation.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_kernels.array_types import Floats
from sweep_kernels.arrays.evaluation import evaluate_indexed
from sweep_kernels.arrays.sparsity import Support, masked_coefficients, support_of
from sweep_kernels.arrays.system import ArrayData
from sweep_kernels.arrays.unrolling import (
    LONGEST_UNROLLED,
    Slice,
    Unrolling,
    loop_index,
    numbers_of,
    strides_of,
)
from sweep_kernels.symbolic.expr import Expr, apply, symbol, walk
from sweep_kernels.symbolic.graph import operation_count, substitute
from sweep_kernels.symbolic.indexing import array, element, length_of, name_of, size_of, source_of
from sweep_kernels.symbolic.regrouping import regroup

# A graph with more nodes is compiled in pieces, so its long and its shared parts are kept in memory.
_LARGE_GRAPH = 2000
_LONGEST_PIECE, _SMALLEST_SHARED = 150, 8


class Region(enum.IntEnum):
    """Where an array lies. The first three also say how often a value changes."""

    TABLE = 0
    POINT = 1
    EVALUATION = 2
    RESULT = 3
    VECTORS = 4  # the first of the caller's vectors; the others follow


class Address(NamedTuple):
    region: int
    offset: int


class ArrayWrite(NamedTuple):
    """For each value of `indices`, the sum of `value` over `summed` is put at a place plus its strides."""

    value: Expr
    indices: tuple[Expr, ...]
    summed: tuple[Expr, ...]
    place: Address
    strides: tuple[int, ...]
    level: int  # it reads only what assignments of lower levels put in its own region
    support: Support | None = None  # the terms of the sum that can differ from 0, if they are few

    @property
    def repeats(self) -> int:
        return math.prod(map(length_of, (*self.indices, *self.summed)))

    @property
    def terms(self) -> int:
        """The repeats that are not skipped."""
        return round(self.repeats * self.support.density) if self.support else self.repeats


@dataclass(frozen=True, eq=False)
class LoopPlan:
    """The assignments that evaluate some expressions, and where each array that they use lies."""

    arguments: tuple[Expr, ...]  # the symbols whose values each evaluation is given
    vectors: int
    places: dict[Expr, Address]  # of each array and symbol that lies in memory
    table: Floats
    sizes: dict[int, int]
    assignments: tuple[ArrayWrite, ...]

    def reads(self, value: Expr) -> list[Expr]:
        """The elements and symbols in `value` that are read from memory."""
        return [x for x in walk([value]) if x.op != "array" and source_of(x) in self.places]

    @functools.cached_property
    def work(self) -> int:
        """The operations in one evaluation."""
        return sum(
            one.terms * max(operation_count([one.value]) - len(self.reads(one.value)), 1)
            for one in self.assignments
            if one.place.region != Region.POINT
        )


@functools.lru_cache(maxsize=64)
def plan_of(
    expressions: tuple[Expr, ...],
    arguments: tuple[Expr, ...],
    vectors: tuple[tuple[Expr, ...], ...],
    data: tuple[tuple[Expr, ArrayData], ...],
    regroups: bool = False,
) -> LoopPlan:
    """The plan that puts every element of the expressions in one result.

    Each of `vectors` lists the arrays and symbols that lie in it. With `regroups`, sums and products may be
    rearranged, which changes their rounding.
    """
    return Planner(arguments, vectors, dict(data)).plan(expressions, regroups)


class Planner:
    """Makes one plan. `longest_unrolled` is the length up to which a dimension is written out."""

    def __init__(
        self,
        arguments: tuple[Expr, ...],
        vectors: Sequence[Sequence[Expr]],
        data: dict[Expr, ArrayData],
        longest_unrolled: int = LONGEST_UNROLLED,
    ) -> None:
        self._arguments, self._vectors, self._data = arguments, len(vectors), data
        self._unrolling = Unrolling(data, longest_unrolled)
        self._numbers = {name_of(numbers_of(source)): one.values for source, one in data.items()}
        self._places = {
            source: Address(Region.VECTORS + number, offset)
            for number, sources in enumerate(vectors)
            for source, offset in zip(sources, _offsets(sources), strict=False)
        }
        self._changing = [*arguments, *self._places]
        self._regions = dict.fromkeys(self._changing, Region.EVALUATION)
        self._levels: dict[Expr, int] = {}
        self._kept: dict[tuple[Expr, ...], Expr] = {}
        self._sizes: dict[int, int] = dict.fromkeys(Region, 0)
        self._table: list[Floats] = []
        self._assignments: list[ArrayWrite] = []

    def plan(self, expressions: Sequence[Expr], regroups: bool) -> LoopPlan:
        pairs = zip(expressions, _offsets(expressions), strict=False)
        slices = [part for root, offset in pairs for part in self._unrolling.slices(root, offset)]
        values = [part.value for part in slices]
        if regroups and len(walk(values)) <= _LARGE_GRAPH:
            values = self._regrouped(values)
        for part, value in zip(slices, self._in_loops(values, Region.EVALUATION), strict=True):
            place = Address(Region.RESULT, part.offset)
            self._assignments.append(ArrayWrite(value, part.indices, (), place, part.strides, 0))
        self._sizes[Region.RESULT] = size_of(expressions)
        return self._finished()

    def _regrouped(self, values: list[Expr]) -> list[Expr]:
        return regroup(masked_coefficients(values, self._changing), self._changing)

    def _operation(self, op: str, args: list[Expr]) -> Expr:
        """The value of one operation, on operands that are already fit for a loop."""
        return apply(op, *args)

    def _finished(self) -> LoopPlan:
        table = np.concatenate([*self._table, np.zeros(1)])
        return LoopPlan(
            self._arguments, self._vectors, self._places, table, self._sizes, tuple(self._assignments)
        )

    def _in_loops(self, roots: list[Expr], region: Region) -> list[Expr]:
        """The roots as values for assignments in `region`, with their parts kept where that saves work."""
        nodes, free = walk(roots), self._unrolling.free
        uses = Counter(itertools.chain(roots, *(node.args for node in nodes)))
        done: dict[Expr, Expr] = {}
        lengths: dict[Expr, int] = {}

        def operand(arg: Expr, reader: Region, indices: int) -> Expr:
            is_long = lengths[arg] > (_SMALLEST_SHARED if uses[arg] > 1 else _LONGEST_PIECE)
            is_apart = self._regions[arg] < reader or 0 < len(free(arg)) < indices
            return self._keep(done[arg]) if is_apart or (is_long and len(nodes) > _LARGE_GRAPH) else done[arg]

        for node in nodes:
            own, done[node], lengths[node] = self._region_of(node), node, 0
            if own is Region.TABLE or node.op == "element" or not node.args:
                continue
            if node.op == "sum":
                done[node] = self._keep(done[node.args[0]], node.args[1:], self._support(node))
                continue
            args = [operand(arg, own, len(free(node))) for arg in node.args]
            done[node] = self._operation(node.op, args)
            lengths[node] = 1 + sum(
                lengths[old] for old, new in zip(node.args, args, strict=True) if done[old] is new
            )
        return [operand(root, region, 0) for root in roots]

    def _region_of(self, root: Expr) -> Region:
        for node in walk([root], self._regions) if root not in self._regions else ():
            is_input = isinstance(node.value, str) or node in self._data
            self._regions[node] = max(
                map(self._regions.__getitem__, node.args), default=Region(int(is_input))
            )
            if node in self._data:
                self._fill(node)
        return self._regions[root]

    def _support(self, total: Expr) -> Support | None:
        term, *summed = total.args
        if len(summed) > 1:
            return None
        return support_of(term, summed[0], lambda x: self._region_of(x) is Region.TABLE, self._numbers)

    def _keep(self, value: Expr, summed: tuple[Expr, ...] = (), support: Support | None = None) -> Expr:
        """An element that holds the sum of `value` over `summed`."""
        region = self._region_of(value)
        if not summed and (not value.args or source_of(value) in self._places):
            return value
        indices = [axis for axis in self._unrolling.free(value) if axis not in summed]
        key = (value, *indices)
        if region is not Region.TABLE:
            names = {axis: loop_index(i, length_of(axis)) for i, axis in enumerate([*indices, *summed])}
            key = (substitute([value], names)[0], *map(names.__getitem__, indices))
        if key not in self._kept:
            shape, name = [length_of(axis) for axis in indices], f"(kept {len(self._kept)})"
            self._kept[key] = source = array(name, shape) if shape else symbol(name)
            place = self._allocate(source, region)
            if region is Region.TABLE:
                self._numbers[name] = evaluate_indexed(value, self._numbers, indices)
                self._table.append(self._numbers[name].ravel())
            else:
                if support:
                    support = dataclasses.replace(support, rows=tuple(names[axis] for axis in support.rows))
                part = Slice(key[0], key[1:], place.offset, strides_of(shape))
                self._assign(source, part, tuple(names[axis] for axis in summed), support)
        return element(self._kept[key], *indices)

    def _allocate(self, source: Expr, region: Region) -> Address:
        self._places[source], self._regions[source] = Address(region, self._sizes[region]), region
        self._sizes[region] += size_of([source])
        return self._places[source]

    def _assign(
        self,
        source: Expr,
        part: Slice,
        summed: tuple[Expr, ...] = (),
        support: Support | None = None,
        after: int = 0,
    ) -> None:
        region = self._regions[source]
        read = (node for node in walk([part.value]) if node in self._levels and self._regions[node] is region)
        level = 1 + max([after, *map(self._levels.__getitem__, read)])
        self._levels[source] = max(level, self._levels.get(source, 0))
        place = Address(region, part.offset)
        write = ArrayWrite(part.value, part.indices, summed, place, part.strides, level, support)
        self._assignments.append(write)

    def _fill(self, source: Expr) -> None:
        """Gives each point its own copy of a data array that has varied elements."""
        first, data = self._allocate(source, Region.POINT).offset, self._data[source]
        flat, axis = array(f"(flat {name_of(source)})", [data.values.size]), loop_index(0, data.values.size)
        self._numbers[name_of(flat)] = data.values.ravel()
        self._assign(source, Slice(self._keep(element(flat, axis)), (axis,), first, (1,)))
        values = self._in_loops(
            [self._unrolling.value(one, {}) for one in data.varied.values()], Region.POINT
        )
        for position, value in zip(data.varied, values, strict=True):
            self._assign(source, Slice(value, (), first + position, ()), after=1)


def _offsets(sources: Sequence[Expr]) -> list[int]:
    return list(itertools.accumulate((size_of([source]) for source in sources), initial=0))
