"""A system of equations over arrays, as plain data. A symbol counts as an array with no dimensions."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.indexing import shape_of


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
