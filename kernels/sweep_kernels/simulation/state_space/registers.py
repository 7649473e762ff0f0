"""A small state in registers: vectors are lists of expressions, and the model is substituted into them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

from sweep_kernels.simulation.state_space.base import (
    Lookup,
    Moment,
    MutableVector,
    Position,
    Positions,
    StateSpace,
    Vector,
    as_sequence,
)
from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.graph import substitute


class RegisterSpace(StateSpace):
    def numbered(self, positions: Positions) -> Iterator[tuple[Position, Position]]:
        return enumerate(as_sequence(positions))

    def reduce(
        self,
        combine: Callable[[Expr, Expr], Expr],
        empty: Expr,
        positions: Positions,
        term: Callable[[Position], Expr],
    ) -> Expr:
        def in_pairs(terms: list[Expr]) -> Expr:  # a chain would be as slow as its length
            if len(terms) < 2:
                return terms[0] if terms else empty
            return combine(in_pairs(terms[: len(terms) // 2]), in_pairs(terms[len(terms) // 2 :]))

        return in_pairs([term(position) for position in as_sequence(positions)])

    def lookup(self, numbers: Sequence[int]) -> Lookup:
        return numbers

    def carried(self, stem: str, size: int, initial: Vector) -> MutableVector:
        return self.build.carried(stem, [initial[i] for i in range(size)])

    def current(self, vector: MutableVector) -> list[Expr]:
        return listed(vector, self.size)

    def snapshot(self, vector: Vector) -> list[Expr]:
        return listed(vector, self.size)

    def at(self, expressions: Sequence[Expr], moment: Moment) -> list[Expr]:
        return self.problem.at(expressions, moment.time, listed(moment.states, self.size))

    def constants(self, expressions: Sequence[Expr]) -> list[Expr]:
        return list(expressions)

    def evaluate(
        self, expressions: Sequence[Expr], numbers: Mapping[Expr, Expr], vectors: Sequence[Vector]
    ) -> list[Expr]:
        pairs = zip(self.layouts, vectors, strict=False)
        return substitute(
            expressions,
            {**numbers, **{x: vector[i] for layout, vector in pairs for i, x in enumerate(layout)}},
        )


def listed(vector: Vector, size: int) -> list[Expr]:
    """The vector's first `size` entries."""
    return [vector[i] for i in range(size)]
