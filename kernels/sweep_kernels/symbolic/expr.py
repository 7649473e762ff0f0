"""Expressions as shared, immutable graphs.

Equal expressions are one object, so `is` compares them and a common part is worked out once. The technique is
hash consing (Filliatre and Conchon, 2006, Type-safe modular hash-consing).
"""

from __future__ import annotations

import functools
import threading
import weakref
import zlib
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from sweep_kernels.symbolic.operations import NUMPY


class Expr:
    """A `const`, `symbol`, `table`, `array` or `index` that holds a `value`, or an operation on `args`.

    A condition is the number 1 or 0. `&`, `|` and `~` are its and, or and not.
    """

    __slots__ = ("op", "args", "value", "_hash", "__weakref__")
    __array_ufunc__ = None  # makes NumPy scalars defer to the reflected operators below

    def __init__(self, op: str, args: tuple[Expr, ...], value: Any) -> None:
        self.op = op
        self.args = args
        self.value = value
        # Equal in every process: the order of a set must not change the generated code.
        self._hash = hash((zlib.crc32(f"{op}{value!r}".encode()), *args))

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"<{self.op} {self.value!r}>" if not self.args else f"<{self.op} of {len(self.args)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_one, (dump([self]),)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value; use where(), or compare with `is`")

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: Operand) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return apply("le", other, self)

    def __and__(self, other: Operand) -> Expr:
        return apply("and", self, other)

    def __or__(self, other: Operand) -> Expr:
        return apply("or", self, other)

    def __invert__(self) -> Expr:
        return apply("not", self)


Operand: TypeAlias = Expr | float

_living: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()
_living_lock = threading.RLock()


def _intern(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    key = (op, value.hex() if op == "const" else value, *map(id, args))
    with _living_lock:
        node = _living.get(key)
        if node is None:
            node = _living[key] = Expr(op, args, value)
        return node


def const(value: float) -> Expr:
    return _intern("const", value=float(value) + 0.0)  # adding 0 turns -0 into 0


def symbol(name: str) -> Expr:
    return _intern("symbol", value=name)


def table(values: Iterable[float] | str) -> Expr:
    """A list of numbers for `entry` and `rank`, or the name under which a kernel's caller passes one."""
    return _intern("table", value=values if isinstance(values, str) else tuple(map(float, values)))


def leaf(op: str, value: Any) -> Expr:
    """A node without operands. Lists in `value`, as JSON gives them, become tuples."""
    return _intern(op, value=_hashable(value))


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list | tuple) else value


def as_expr(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else const(operand)


ZERO, ONE, MINUS_ONE = const(0), const(1), const(-1)
NAN, INF = const(np.nan), const(np.inf)


def apply(op: str, *operands: Operand) -> Expr:
    """The operation `op`, with constants folded. A literal zero factor wins over anything, even NaN."""
    args = tuple(map(as_expr, operands))
    if op in NUMPY and all(arg.op == "const" or _is_listed(arg) for arg in args):
        with np.errstate(all="ignore"):
            return const(NUMPY[op](*(arg.value for arg in args)))
    simpler = _simplified(op, *args) if len(args) <= 3 else None
    return _intern(op, args) if simpler is None else simpler


def _is_listed(node: Expr) -> bool:
    return node.op == "table" and isinstance(node.value, tuple)


def _simplified(op: str, a: Expr, b: Expr | None = None, c: Expr | None = None) -> Expr | None:
    if b is None:
        return a.args[0] if op == "neg" and a.op == "neg" else None
    if op == "add":
        return b if a is ZERO else a if b is ZERO else a - b.args[0] if b.op == "neg" else None
    if op == "sub":
        return -b if a is ZERO else a if b is ZERO else a + b.args[0] if b.op == "neg" else None
    if op == "mul":
        for factor, other in ((a, b), (b, a)):
            if factor in (ZERO, ONE, MINUS_ONE):
                return ZERO if factor is ZERO else other if factor is ONE else -other
    if op == "div" and (a is ZERO or b is ONE):
        return a
    if op == "pow" and b in (ZERO, ONE):
        return ONE if b is ZERO else a
    if op in ("and", "or"):
        for known, other in ((a, b), (b, a)):
            if known.op == "const":
                decides = (known is ZERO) == (op == "and")
                return const(op == "or") if decides else _as_condition(other)
    if op == "where" and (a.op == "const" or b is c):
        return c if a is ZERO else b
    return None


def _as_condition(x: Expr) -> Expr:
    return x if x.op in ("lt", "le", "eq", "ne", "and", "or", "not") else apply("ne", x, 0)


def where(condition: Operand, yes: Operand, no: Operand) -> Expr:
    return apply("where", condition, yes, no)


def total(terms: Iterable[Operand]) -> Expr:
    return functools.reduce(Expr.__add__, terms, ZERO)


def walk(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Each node once, operands first, leaving out `known` nodes and what lies only below them."""
    order: list[Expr] = []
    seen: set[int] = set()
    stack: list[tuple[Expr, Iterator[Expr]]] = [(ZERO, iter(list(roots)))]
    while stack:
        for node in stack[-1][1]:
            if id(node) not in seen:
                seen.add(id(node))
                if node in known:
                    continue
                if node.args:
                    stack.append((node, iter(node.args)))
                    break
                order.append(node)
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def dump(roots: Sequence[Expr]) -> dict[str, Any]:
    """Flat lists for JSON or pickle, which would overflow the stack on a deep graph."""
    nodes = walk(roots)
    index = {node: position for position, node in enumerate(nodes)}
    rows = [[node.op, node.value, *(index[arg] for arg in node.args)] for node in nodes]
    return {"nodes": rows, "roots": [index[root] for root in roots]}


def load(dumped: dict[str, Any]) -> list[Expr]:
    """The roots that `dump` was given."""
    nodes: list[Expr] = []
    for op, value, *args in dumped["nodes"]:
        nodes.append(_intern(op, tuple(nodes[i] for i in args)) if args else leaf(op, value))
    return [nodes[position] for position in dumped["roots"]]


def _load_one(dumped: dict[str, Any]) -> Expr:
    return load(dumped)[0]
