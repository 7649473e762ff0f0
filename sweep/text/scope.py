"""What the names in an expression mean."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from sweep.text.builtins import CONSTANTS, FUNCTIONS, Function
from sweep.text.names import spelt_out
from sweep.text.shapes import Dimension, Shape
from sweep_kernels.symbolic import Expr


@dataclass(frozen=True)
class Scope:
    """The names in reach. A declared one hides a built-in one, which `math.NAME` still reaches."""

    values: Mapping[str, Expr] = field(default_factory=dict)
    calls: Mapping[str, Callable[[Expr], Expr | None]] = field(default_factory=dict)  # None: not a call
    constants: Mapping[str, Expr] = field(default_factory=lambda: CONSTANTS)
    functions: Mapping[str, Function] = field(default_factory=lambda: FUNCTIONS)
    shapes: Mapping[str, Shape] = field(default_factory=dict)  # of the arrays among `values`
    indices: Mapping[str, Dimension] = field(default_factory=dict)
    arguments: Mapping[str, Scope] = field(default_factory=dict)  # for functions inside which names differ
    bound: Collection[Expr] = ()  # the indices on the left of the expression
    implied: str = ""  # an array whose bare name is on the left, and so means each element on the right

    def binding(self, indices: Collection[Expr], implied: str = "") -> Scope:
        return dataclasses.replace(self, bound=(*self.bound, *indices), implied=implied) if indices else self

    @property
    def every_index(self) -> list[Expr]:
        return [dimension.index(name) for name, dimension in self.indices.items()]

    def declared(self, name: str) -> str | None:
        """The declared name that is meant. An undeclared Greek letter stands for its English spelling."""
        if name in self.values:
            return name
        return spelt_out(name) if spelt_out(name) in self.values and name not in self.indices else None

    def shape(self, name: str) -> Shape:
        return self.shapes.get(name) or Shape(name)
