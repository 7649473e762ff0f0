"""A system of equations over arrays, as plain data. A symbol counts as an array with no dimensions."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, symbol, walk, where
from sweep_kernels.symbolic.functions import equal
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import (
    array,
    element,
    index,
    length_of,
    shape_of,
    source_of,
    split_subscript,
    subscripts_of,
    sum_over,
    tabulate,
)


@dataclass(frozen=True)
class Definition:
    """The value of every element of one array.

    `target` is a symbol, or an element whose subscripts are distinct indices. Those are the only free
    indices of `value`.
    """

    target: Expr
    value: Expr


@dataclass(frozen=True)
class Transfer:
    """A rate that leaves `source` and enters `target`; an equation is a transfer with no source.

    Each end is a state's symbol or element. It stands for every value of the indices in its ends at
    which both ends exist, and those are the only free indices of `rate`.
    """

    source: Expr | None
    target: Expr | None
    rate: Expr

    @property
    def ends(self) -> list[Expr]:
        return [end for end in (self.source, self.target) if end is not None]

    @property
    def indices(self) -> list[Expr]:
        return [node for node in walk(self.ends) if node.op == "index"]

    @property
    def exists(self) -> Expr:
        """The condition on its indices that both ends lie within their arrays."""
        exists = ONE
        for end in self.ends:
            for subscript, length in zip(subscripts_of(end), shape_of(source_of(end)), strict=True):
                if split_subscript(subscript)[1]:
                    exists &= (subscript >= 0) & (subscript < length)
        return exists


@dataclass(frozen=True, eq=False)
class ArrayData:
    """The numbers of an array. At the flat positions in `varied`, an expression of the inputs wins."""

    values: NDArray[np.float64]
    varied: Mapping[int, Expr] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ArraySystem:
    """An array is a state, or has `data`, or has a definition. Any other symbol but `time` is an input."""

    time: Expr
    states: tuple[Expr, ...]  # arrays and symbols; in a flat vector they follow one another, each in C order
    initial: tuple[Expr, ...]  # for each state, the array or symbol that holds its value at time 0
    transfers: tuple[Transfer, ...]
    definitions: tuple[Definition, ...] = ()  # each after those that it uses; they may read time and states
    data: Mapping[Expr, ArrayData] = field(default_factory=dict)  # by array

    @functools.cached_property
    def offsets(self) -> dict[Expr, int]:
        """Where each state begins in the flat vector."""
        sizes = (math.prod(shape_of(state)) for state in self.states)
        return dict(zip(self.states, itertools.accumulate(sizes, initial=0), strict=False))

    @property
    def size(self) -> int:
        return sum(math.prod(shape_of(state)) for state in self.states)


class ClosedSystem:
    """An `ArraySystem` as closed expressions: each rate is one array-valued node, with the definitions put
    in.

    The inputs in `fixed` become data, so that what follows from them is worked out once for all points.
    """

    def __init__(self, system: ArraySystem, fixed: Mapping[str, float] | None = None) -> None:
        self._system, fixed = system, fixed or {}
        numbers = array("(fixed inputs)", [len(fixed)])
        self.data = (*system.data.items(), (numbers, ArrayData(np.array(list(fixed.values()), float))))
        self._defined = {symbol(name): element(numbers, position) for position, name in enumerate(fixed)}
        for one in system.definitions:
            self._defined[source_of(one.target)] = self.array(one.target, one.value)

    def array(self, target: Expr, value: Expr) -> Expr:
        """The array of `value` over the indices of `target`, with the definitions put in."""
        return tabulate(substitute([value], self._defined)[0], *subscripts_of(target))

    def values(self, expressions: Iterable[Expr]) -> tuple[Expr, ...]:
        """Numbers, or whole arrays, with the definitions put in."""
        closed = substitute(expressions, self._defined)
        return tuple(
            tabulate(element(one, *axes_of(one)), *axes_of(one)) if one.op == "array" else one
            for one in closed
        )

    def rates(self) -> tuple[Expr, ...]:
        """For each state, what the transfers bring less what they take."""
        sums = dict.fromkeys(self._system.states, ZERO)
        rates = substitute((one.rate for one in self._system.transfers), self._defined)
        for transfer, rate in zip(self._system.transfers, rates, strict=True):
            indices = transfer.indices
            flow = tabulate(where(transfer.exists, rate, ZERO), *indices)
            for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                if end is not None:
                    sums[source_of(end)] += sign * reaching(end, flow, indices)
        return tuple(tabulate(rate, *axes_of(state)) for state, rate in sums.items())


def axes_of(source: Expr) -> list[Expr]:
    """An index for each dimension of an array."""
    return [index(f"(axis {axis})", length) for axis, length in enumerate(shape_of(source))]


def flat_position(source: Expr) -> Expr:
    """The position, in C order, of the element at `axes_of` an array."""
    return functools.reduce(lambda flat, axis: flat * length_of(axis) + axis, axes_of(source), ZERO)


def reaching(end: Expr, flow: Expr, indices: Sequence[Expr]) -> Expr:
    """The sum of the flows that have one element of a state as this end, in terms of that element's axes."""
    subscripts: dict[Expr, Expr] = {}
    applies = ONE
    for axis, subscript in zip(axes_of(source_of(end)), subscripts_of(end), strict=True):
        own, shift = split_subscript(subscript)
        if own is None or own in subscripts:
            applies &= equal(axis, shift if own is None else subscripts[own] + shift)
        else:
            subscripts[own] = axis - shift
    others = {
        own: index(f"(other {i})", length_of(own)) for i, own in enumerate(indices) if own not in subscripts
    }
    one = element(flow, *map((subscripts | others).__getitem__, indices))
    return where(applies, sum_over(one, *others.values()), ZERO)
