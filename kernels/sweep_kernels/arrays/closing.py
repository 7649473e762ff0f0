"""An `ArraySystem` as closed expressions, in which each definition and each rate is an array-valued node."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sweep_kernels.arrays.system import ArrayData, ArraySystem, Transfer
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


class ClosedSystem:
    """The inputs in `fixed` become data, so that what follows from them is worked out once for all points."""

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
            tabulate(element(one, *_axes(one)), *_axes(one)) if one.op == "array" else one for one in closed
        )

    def rates(self) -> tuple[Expr, ...]:
        """For each state, what the transfers bring less what they take."""
        sums = dict.fromkeys(self._system.states, ZERO)
        rates = substitute((one.rate for one in self._system.transfers), self._defined)
        for transfer, rate in zip(self._system.transfers, rates, strict=True):
            flow, indices = _flow(transfer, rate)
            for end, sign in ((transfer.source, -1), (transfer.target, 1)):
                if end is not None:
                    sums[source_of(end)] += sign * _reaching(end, flow, indices)
        return tuple(tabulate(rate, *_axes(state)) for state, rate in sums.items())


def _axes(source: Expr) -> list[Expr]:
    return [index(f"(axis {axis})", length) for axis, length in enumerate(shape_of(source))]


def _flow(transfer: Transfer, rate: Expr) -> tuple[Expr, list[Expr]]:
    """The array of a transfer's rates, which is 0 where an end does not exist; and its indices."""
    ends, exists = [end for end in (transfer.source, transfer.target) if end is not None], ONE
    for end in ends:
        for subscript, length in zip(subscripts_of(end), shape_of(source_of(end)), strict=True):
            if split_subscript(subscript)[1]:
                exists &= (subscript >= 0) & (subscript < length)
    indices = [node for node in walk(ends) if node.op == "index"]
    return tabulate(where(exists, rate, ZERO), *indices), indices


def _reaching(end: Expr, flow: Expr, indices: Sequence[Expr]) -> Expr:
    """The sum of the flows that have one element of a state as this end, in terms of that element's axes."""
    subscripts: dict[Expr, Expr] = {}
    applies = ONE
    for axis, subscript in zip(_axes(source_of(end)), subscripts_of(end), strict=True):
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
