"""Brings indexed expressions into the form that loops need.

Every `tabulate` is put in where it is read, and short dimensions are written out, so that conditions on them
fold away. What remains are sums and elements of plain arrays over the long dimensions, whose indices are
numbered from the outermost loop inwards.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from sweep_kernels.arrays.system import ArrayData
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, const, total, walk, where
from sweep_kernels.symbolic.indexing import (
    array,
    element,
    in_order,
    index,
    length_of,
    name_of,
    shape_of,
    split_subscript,
    sum_over,
)

# A dimension up to this length is written out, while that makes at most so many copies of a value. Longer
# code saves the tests on subscripts, and takes longer to compile.
LONGEST_UNROLLED, _MOST_COPIES = 4, 32

Binding: TypeAlias = Mapping[Expr, Expr]  # the subscript that each index stands for
_Steps: TypeAlias = Generator[tuple[Expr, Binding], Expr, Expr]


class Slice(NamedTuple):
    """Some elements of an array: at `offset` plus each index times its stride."""

    value: Expr
    indices: tuple[Expr, ...]
    offset: int
    strides: tuple[int, ...]


def loop_index(depth: int, length: int) -> Expr:
    return index(f"({depth:03})", length)


def numbers_of(source: Expr) -> Expr:
    """The array of a data array's numbers, without what is varied."""
    return array(f"(numbers of {name_of(source)})", shape_of(source))


def strides_of(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Unrolling:
    """Rewrites expressions for loops. Dimensions of up to `longest` labels are written out."""

    def __init__(self, data: Mapping[Expr, ArrayData], longest: int = LONGEST_UNROLLED) -> None:
        self._data, self._longest = data, longest
        self._free: dict[Expr, tuple[Expr, ...]] = {}
        self._done: dict[tuple[Expr, ...], Expr] = {}

    def free(self, root: Expr) -> tuple[Expr, ...]:
        """The indices that no sum or array in `root` binds, in order."""
        free = self._free
        for node in walk([root], free) if root not in free else ():
            found = {node} if node.op == "index" else {axis for arg in node.args for axis in free[arg]}
            free[node] = tuple(
                in_order(found - {*node.args[1:]} if node.op in ("sum", "tabulate") else found)
            )
        return free[root]

    def slices(self, root: Expr, offset: int) -> Iterator[Slice]:
        """The elements of an array, or one number, as they would lie from `offset` on."""
        shape = shape_of(root)
        axes = [index(f"(axis {axis})", length) for axis, length in enumerate(shape)]
        strides, whole = dict(zip(axes, strides_of(shape), strict=True)), element(root, *axes)
        looped, bindings = _bindings(axes, 0, self._longest)
        for binding in bindings:
            first = sum(int(at.value) * strides[axis] for axis, at in binding.items() if axis not in looped)
            steps = tuple(strides[axis] for axis in looped)
            yield Slice(self.value(whole, binding), tuple(looped.values()), offset + first, steps)

    def value(self, root: Expr, binding: Binding) -> Expr:
        """`root` with its free indices bound. It keeps its own stack, since graphs can be deep."""
        stack: list[tuple[tuple[Expr, ...], _Steps]] = []
        wanted: tuple[Expr, Binding] | None = (root, binding)
        result = ZERO
        while wanted or stack:
            if wanted:
                (node, bound), wanted = wanted, None
                key = (node, *(bound[axis] for axis in self.free(node)))
                if key in self._done:
                    result = self._done[key]
                    continue
                stack.append((key, self._steps(node, bound)))
                result = None  # type: ignore[assignment]  # a generator starts on None
            try:
                wanted = stack[-1][1].send(result)
            except StopIteration as finished:
                result = self._done[stack.pop()[0]] = finished.value
        return result

    def _steps(self, node: Expr, binding: Binding) -> _Steps:
        if node.op == "index":
            return binding[node]
        if node.op == "element":
            return (yield from self._element(node, binding))
        if node.op == "sum":
            return (yield from self._sum(node, binding))
        args = []
        for arg in node.args:
            args.append((yield arg, binding))
        return apply(node.op, *args) if args else node

    def _element(self, node: Expr, binding: Binding) -> _Steps:
        source, shape = node.args[0], shape_of(node.args[0])
        subscripts, exists = [], ONE
        for subscript, length in zip(node.args[1:], shape, strict=True):
            axis, shift = split_subscript(subscript)
            axis, more = (None, 0) if axis is None else split_subscript(binding[axis])
            shift += more
            subscripts.append(const(shift) if axis is None else axis + shift)
            if axis is None or shift < 0 or shift + length_of(axis) > length:
                exists &= (subscripts[-1] >= 0) & (subscripts[-1] < length)
        if exists is ZERO:
            return ZERO
        if source.op == "tabulate":
            value = yield source.args[0], {**binding, **dict(zip(source.args[1:], subscripts, strict=True))}
            return where(exists, value, ZERO)
        if source in self._data:
            varied, is_fixed = self._data[source].varied, all(at.op == "const" for at in subscripts)
            position = (
                -1
                if not is_fixed
                else sum(int(at.value) * n for at, n in zip(subscripts, strides_of(shape), strict=True))
            )
            if position in varied:
                return (yield varied[position], {})
            source = source if varied and not is_fixed else numbers_of(source)
        return element(source, *subscripts)

    def _sum(self, node: Expr, binding: Binding) -> _Steps:
        outer = [axis for free in self.free(node) for axis in self.free(binding[free])]
        depth = max((int(name_of(axis)[1:-1]) + 1 for axis in outer), default=0)
        looped, bindings = _bindings(node.args[1:], depth, self._longest)
        terms = []
        for inner in bindings:
            terms.append((yield node.args[0], {**binding, **inner}))
        return self._summed(total(terms), list(looped.values()))

    def _summed(self, term: Expr, indices: list[Expr]) -> Expr:
        """The sum, with the factors that do not depend on its indices taken out."""
        outside, inside, waiting = ONE, ONE, [(term, "mul")]
        while waiting:
            node, op = waiting.pop()
            if set(indices).isdisjoint(self.free(node)):
                outside = apply(op, outside, node)
            elif node.op in ("mul", "div") and op == "mul" and len(waiting) < _MOST_COPIES:
                waiting += [(node.args[1], node.op), (node.args[0], "mul")]
            else:
                inside = apply(op, inside, node)
        used = [axis for axis in indices if axis in self.free(inside)]
        repeats = math.prod(length_of(axis) for axis in indices if axis not in used)
        return term if not indices else outside * repeats * sum_over(inside, *used)


def _bindings(
    indices: Sequence[Expr], depth: int, longest: int
) -> tuple[dict[Expr, Expr], list[dict[Expr, Expr]]]:
    """The indices that stay in loops, with their new names; and a binding for each value of the others."""
    unrolled, copies = [], 1
    for axis in sorted(indices, key=lambda axis: (length_of(axis), -indices.index(axis))):
        if length_of(axis) <= longest and copies * length_of(axis) <= _MOST_COPIES:
            unrolled.append(axis)
            copies *= length_of(axis)
    rest = (axis for axis in indices if axis not in unrolled)
    looped = {axis: loop_index(depth + i, length_of(axis)) for i, axis in enumerate(rest)}
    unrolled = [axis for axis in indices if axis in unrolled]
    values = itertools.product(*(map(const, range(length_of(axis))) for axis in unrolled))
    return looped, [looped | dict(zip(unrolled, at, strict=True)) for at in values]
