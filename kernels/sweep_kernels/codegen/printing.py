"""Prints expressions as lines of a kernel. No other module turns an expression into code."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sweep_kernels.symbolic.expr import Expr, walk

_ATOM, _UNARY = 9, 7
_INFIX = {
    "mul": ("*", 6),
    "div": ("/", 6),
    "add": ("+", 5),
    "sub": ("-", 5),
    "and": ("&", 4),
    "or": ("|", 3),
    "lt": ("<", 2),
    "le": ("<=", 2),
    "eq": ("==", 2),
    "ne": ("!=", 2),
}
_PREFIX = {"neg": "-", "not": "~"}
_LONGEST_INLINED = 44


@dataclass
class _Block:
    is_loop: bool
    lines: list[str] = field(default_factory=list)
    nodes: list[Expr] = field(default_factory=list)


@dataclass(frozen=True)
class _Printed:
    text: str
    binding: int
    depth: int  # of the outermost block in which everything that it reads is known


class Printer:
    """Nested blocks of lines. Each value is computed in the outermost loop that can hold it."""

    def __init__(self, name_leaf: Callable[[Expr], str]) -> None:
        self._name_leaf = name_leaf
        self._blocks = [_Block(is_loop=False)]
        self._known: dict[Expr, _Printed] = {}
        self._serial = itertools.count(1)

    @property
    def lines(self) -> list[str]:
        return self._blocks[0].lines

    def fresh(self, stem: str) -> str:
        return f"{stem}_{next(self._serial)}"

    def line(self, text: str) -> None:
        self._blocks[-1].lines.append(text)

    def declare(self, node: Expr, name: str, depth: int | None = None) -> None:
        """Makes `name` stand for `node` until its block closes."""
        depth = len(self._blocks) - 1 if depth is None else depth
        self._known[node] = _Printed(name, _ATOM, depth)
        self._blocks[depth].nodes.append(node)

    def open(self, *, is_loop: bool) -> None:
        self._blocks.append(_Block(is_loop))

    def close(self, header: str) -> None:
        block = self._blocks.pop()
        for node in block.nodes:
            self._known.pop(node, None)
        if any(not line.startswith("#") for line in block.lines):
            self._blocks[-1].lines += [header, *(f"    {line}" for line in block.lines)]

    def texts(self, roots: Sequence[Expr]) -> list[str]:
        """Code for each root, after printing the lines that it relies on."""
        nodes = walk(roots, self._known)
        uses = Counter(itertools.chain(roots, *(node.args for node in nodes)))
        # Work stays inside a branch: it may be there because it is rarely needed.
        branch = max(depth for depth, block in enumerate(self._blocks) if not block.is_loop)
        pending: dict[Expr, _Printed] = {}

        def printed(node: Expr, depth: int) -> _Printed:
            value = self._known.get(node) or pending[node]
            return self._store(node, value) if value.depth < depth and node not in self._known else value

        for node in nodes:
            if not node.args:
                text = _number(node.value) if node.op == "const" else self._name_leaf(node)
                self._known[node] = _Printed(text, _UNARY if text[0] == "-" else _ATOM, 0)
                continue
            depth = max(branch, *((self._known.get(arg) or pending[arg]).depth for arg in node.args))
            pending[node] = _Printed(*_format(node.op, [printed(arg, depth) for arg in node.args]), depth)
            if uses[node] > 1 or len(pending[node].text) > _LONGEST_INLINED:
                self._store(node, pending[node])
        return [printed(root, len(self._blocks) - 1).text for root in roots]

    def _store(self, node: Expr, value: _Printed) -> _Printed:
        name = self.fresh("v")
        self._blocks[value.depth].lines.append(f"{name} = {value.text}")
        self.declare(node, name, value.depth)
        return self._known[node]


def _number(value: float) -> str:
    return str(int(value)) if math.isfinite(value) and value % 1 == 0 and abs(value) < 1e9 else repr(value)


def _format(op: str, args: list[_Printed]) -> tuple[str, int]:
    def within(arg: _Printed, binding: int) -> str:
        return arg.text if arg.binding >= binding else f"({arg.text})"

    if op in _PREFIX:
        return _PREFIX[op] + within(args[0], _ATOM), _UNARY
    if op in _INFIX:
        sign, binding = _INFIX[op]
        chains = binding > _INFIX["lt"][1]
        return f"{within(args[0], binding + (not chains))} {sign} {within(args[1], binding + 1)}", binding
    return f"{op}({', '.join(arg.text for arg in args)})", _ATOM
