"""Turns expressions into statements, each in the outermost loop that can hold it.

This is loop-invariant code motion with common-subexpression elimination (Aho, Lam, Sethi and Ullman,
Compilers). Equal expressions are one node, so each is computed once, in the innermost block that any of its
operands needs. So whatever depends on parameters alone stays out of the time loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from sweep_kernels.codegen.statements import Atom, Compute, Number, Statement
from sweep_kernels.symbolic.expr import Expr, walk


@dataclass
class _Block:
    is_loop: bool
    statements: list[Statement] = field(default_factory=list)
    nodes: list[Expr] = field(default_factory=list)


class Scheduler:
    """The nested blocks of one routine, as it is being written."""

    def __init__(self, serial: Iterator[int], name_leaf: Callable[[Expr], str]) -> None:
        self.variables: dict[str, Number] = {}
        self._serial = serial
        self._name_leaf = name_leaf
        self._blocks = [_Block(is_loop=False)]
        self._known: dict[Expr, tuple[Atom, int]] = {}  # with the depth of the block that holds it

    @property
    def outermost(self) -> list[Statement]:
        return self._blocks[0].statements

    def fresh(self, stem: str) -> str:
        return f"{stem}_{next(self._serial)}"

    def add(self, statement: Statement) -> None:
        self._blocks[-1].statements.append(statement)

    def declare(self, node: Expr, name: str) -> None:
        """Makes `name` stand for `node` until the present block closes."""
        self._known[node] = name, len(self._blocks) - 1
        self._blocks[-1].nodes.append(node)

    def open(self, *, is_loop: bool) -> None:
        self._blocks.append(_Block(is_loop))

    def close(self) -> list[Statement]:
        block = self._blocks.pop()
        for node in block.nodes:
            self._known.pop(node, None)
        return block.statements

    def atoms(self, roots: Sequence[Expr], stem: str = "v") -> list[Atom]:
        """What holds each root, after adding the statements that compute it. New roots are named `stem`."""
        known, named = self._known, set(roots)
        # Work stays inside a branch: it may be there because it is rarely needed.
        branch = max(depth for depth, block in enumerate(self._blocks) if not block.is_loop)
        for node in walk(roots, known):
            if not node.args:
                known[node] = _number(node.value) if node.op == "const" else self._name_leaf(node), 0
                continue
            operands, depths = zip(*map(known.__getitem__, node.args), strict=True)
            name, depth = self.fresh(stem if node in named else "v"), max(branch, *depths)
            self._blocks[depth].statements.append(Compute(name, node.op, operands))
            self._blocks[depth].nodes.append(node)
            known[node] = name, depth
        return [known[root][0] for root in roots]


def _number(value: float) -> int | float:
    """Small whole numbers become integers, so that arithmetic on loop counters stays whole."""
    return int(value) if math.isfinite(value) and value % 1 == 0 and abs(value) < 1e9 else value
