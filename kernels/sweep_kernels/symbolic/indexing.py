"""Arrays, indices and sums in expression graphs.

    a, b = index("a", 16), index("b", 16)
    force = sum_over(element(array("contacts", (16, 16)), a, b) * element(array("I", (16,)), b), b)

An index runs from 0, and as a number it is that position. A subscript is a whole number, an index, or an
index plus a whole number. An element that lies past either end of its array reads as 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from sweep_kernels.symbolic.expr import ZERO, Expr, Operand, apply, as_expr, leaf, walk


def index(name: str, size: int) -> Expr:
    return leaf("index", (name, size))


def array(name: str, shape: Iterable[int]) -> Expr:
    return leaf("array", (name, tuple(shape)))


def element(source: Expr, *subscripts: Operand) -> Expr:
    """One element of an array. Without subscripts, a symbol stands for itself."""
    return apply("element", source, *subscripts) if subscripts else source


def sum_over(term: Operand, *indices: Expr) -> Expr:
    term = as_expr(term)
    return apply("sum", term, *indices) if indices and term is not ZERO else term


def tabulate(value: Operand, *indices: Expr) -> Expr:
    """The array that holds `value` at each value of the indices. Without indices, the value itself."""
    return apply("tabulate", value, *indices) if indices else as_expr(value)


def is_zero(node: Expr) -> bool:
    """Whether a number, or every element of an array, is 0 by structure."""
    return node is ZERO or (node.op == "tabulate" and node.args[0] is ZERO)


def source_of(place: Expr) -> Expr:
    """The array of an element. A symbol or an array is its own source."""
    return place.args[0] if place.op == "element" else place


def subscripts_of(place: Expr) -> tuple[Expr, ...]:
    return place.args[1:] if place.op == "element" else ()


def name_of(node: Expr) -> str:
    """The name of a symbol, an index or an array."""
    return str(node.value if node.op == "symbol" else node.value[0])


def shape_of(source: Expr) -> tuple[int, ...]:
    if source.op == "tabulate":
        return tuple(map(length_of, source.args[1:]))
    return tuple(source.value[1]) if source.op == "array" else ()


def size_of(sources: Iterable[Expr]) -> int:
    """How many numbers these arrays and single values hold together."""
    return sum(math.prod(shape_of(source)) for source in sources)


def length_of(axis: Expr) -> int:
    """The number of values that an index takes."""
    return int(axis.value[1])


def split_subscript(subscript: Expr) -> tuple[Expr | None, int]:
    """The index in a subscript, if it has one, and the whole number that is added to it."""
    match subscript.op:
        case "const":
            return None, int(subscript.value)
        case "index":
            return subscript, 0
        case "add" | "sub" if subscript.args[1].op == "const":
            axis, offset = split_subscript(subscript.args[0])
            return axis, offset + int(subscript.args[1].value) * (1 if subscript.op == "add" else -1)
    raise ValueError(f"{subscript!r} is not a subscript")


def free_indices(roots: Iterable[Expr]) -> dict[Expr, frozenset[Expr]]:
    """For each node under `roots`, the indices in it that no sum or array binds."""
    free: dict[Expr, frozenset[Expr]] = {}
    for node in walk(roots):
        if node.op in ("sum", "tabulate"):
            free[node] = free[node.args[0]].difference(node.args[1:])
        else:
            free[node] = frozenset([node] if node.op == "index" else ()).union(*map(free.get, node.args))  # type: ignore[arg-type]
    return free


def in_order(indices: Iterable[Expr]) -> list[Expr]:
    """The indices in an order that is the same in every process."""
    return sorted(indices, key=lambda axis: axis.value)


def over_free_indices(*values: Expr) -> list[Expr]:
    """Each value as an array over all the indices that are free in any of them."""
    free = free_indices(values)
    indices = in_order(frozenset[Expr]().union(*(free[value] for value in values)))
    return [tabulate(value, *indices) for value in values]
