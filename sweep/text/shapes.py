"""Dimensions, and the shapes of the arrays that are laid out along them."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sweep_kernels.symbolic import ONE, Expr, array, element, index, symbol


@dataclass(frozen=True, eq=False)
class Dimension:
    name: str
    labels: tuple[str, ...]
    index_names: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.labels)

    @functools.cached_property
    def positions(self) -> dict[str, int]:
        """The position of each label, from 0."""
        return {label: position for position, label in enumerate(self.labels)}

    def index(self, name: str) -> Expr:
        return index(name, self.size)


@dataclass(frozen=True, eq=False)
class Shape:
    """The layout of one declared name. A scalar has no dimensions, and is its own one element."""

    name: str
    dimensions: tuple[Dimension, ...] = ()
    indices: tuple[Expr, ...] = ()  # its own, all distinct: formulas for its elements are written in these

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(dimension.size for dimension in self.dimensions)

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    def source(self, suffix: str = "") -> Expr:
        """The array or symbol of that name. A suffix such as "(0)" gives another of the same shape."""
        return array(self.name + suffix, self.sizes) if self.dimensions else symbol(self.name + suffix)

    def general(self, suffix: str = "") -> Expr:
        """The element at its own indices, or the symbol."""
        return element(self.source(suffix), *self.indices)

    @property
    def key(self) -> str:
        """The key that stands for every element, such as `E[a, k]`."""
        subscripts = ", ".join(axis.value[0] for axis in self.indices)
        return f"{self.name}[{subscripts}]" if subscripts else self.name

    def names(self) -> Iterator[str]:
        """The names of the elements, such as `E[child,1]`, in C order."""
        return map(self._named, itertools.product(*(dimension.labels for dimension in self.dimensions)))

    def name_at(self, positions: Sequence[int]) -> str:
        return self._named([d.labels[at] for d, at in zip(self.dimensions, positions, strict=True)])

    def _named(self, labels: Sequence[str]) -> str:
        return f"{self.name}[{','.join(labels)}]" if labels else self.name

    def unravel(self, flat: int | np.integer) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(flat, self.sizes))) if self.dimensions else ()

    def ravel(self, positions: Sequence[int]) -> int:
        flat = 0
        for dimension, at in zip(self.dimensions, positions, strict=True):
            flat = flat * dimension.size + at
        return flat

    def find(self, labels: str, first: int = 0) -> tuple[int, ...] | None:
        """The positions of labels that are joined by commas, though a label may hold commas itself."""
        known = self.dimensions[first].positions
        if first == len(self.dimensions) - 1:
            return (known[labels],) if labels in known else None
        end = labels.find(",")
        while end >= 0:
            if labels[:end] in known and (rest := self.find(labels[end + 1 :], first + 1)):
                return (known[labels[:end]], *rest)
            end = labels.find(",", end + 1)
        return None


def is_position(node: Expr) -> bool:
    """Whether it is an index as a number, which counts from 1."""
    return node.op == "add" and node.args[0].op == "index" and node.args[1] is ONE


def indices_of(dimensions: Iterable[Dimension]) -> dict[str, Dimension]:
    """The dimension of each index."""
    return {name: dimension for dimension in dimensions for name in dimension.index_names}
