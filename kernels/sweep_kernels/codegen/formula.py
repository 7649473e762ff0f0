"""Straight-line expressions over many points: run by NumPy at first, and compiled once they are hot.

Both ways give the same bits, so a result never shows which one ran. That holds because only correctly
rounded operations are compiled, unfused. NumPy does the others, such as `exp`, between kernels.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sweep_kernels.array_types import Floats, Indices, Values
from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.symbolic.calculus import without_overflow
from sweep_kernels.symbolic.expr import ZERO, Expr, Operand, apply, as_expr, symbol, walk
from sweep_kernels.symbolic.graph import Interpreter, substitute, symbols_in
from sweep_kernels.symbolic.operations import CONDITIONS, NUMPY

_CORRECTLY_ROUNDED = CONDITIONS | {"add", "sub", "mul", "div", "neg", "sqrt", "abs", "floor", "where"}
# NumPy's overhead for one call, as the points that it could have run instead.
_CALL_COST = 250
# A formula is compiled once NumPy has run this many points, which take about as long as compiling does. Less
# would slow down small studies, and more would slow down large ones.
_HOT = 100_000
# Operations. Past the first, compiling waits for more points in proportion; past the second, for ever.
_QUICKLY_COMPILED, _LARGEST_COMPILED = 5000, 40_000

_eager = contextvars.ContextVar("eager", default=False)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """A block in which each call counts as enough work to compile a formula of ordinary size."""
    token = _eager.set(True)
    try:
        yield
    finally:
        _eager.reset(token)


def unknowns(stem: str, count: int) -> list[Expr]:
    """Symbols for values that one formula passes to another. No name in a model holds a bracket."""
    return [symbol(f"({stem} {i})") for i in range(count)]


def named(symbols: Sequence[Expr], rows: Any) -> dict[str, Any]:
    """The inputs of a formula: each of the `rows`, under the name of its symbol."""
    return {item.value: row for item, row in zip(symbols, rows, strict=True)}


def select(values: Values, points: Indices | slice) -> dict[str, Any]:
    """The values of some of the points."""
    return {name: value[points] if getattr(value, "ndim", 0) else value for name, value in values.items()}


class Formula:
    """Named lists of expressions. Calling it gives each as an array of shape (rows, count)."""

    def __init__(self, **outputs: Sequence[Operand]) -> None:
        roots = [as_expr(value) for values in outputs.values() for value in values]
        roots = _without_whole_powers(without_overflow(roots))
        self._layers: list[tuple[_Program, dict[Expr, Expr]]] = []
        while innermost := _innermost_inexact(roots):
            results = dict(
                zip(innermost, unknowns(f"layer {len(self._layers)}", len(innermost)), strict=True)
            )
            operands = [arg for node in innermost for arg in node.args if arg.op not in ("const", "table")]
            self._layers.append((_Program({"operands": operands}), results))
            roots = substitute(roots, results)
        rest = iter(roots)
        self._last = _Program({name: [next(rest) for _ in values] for name, values in outputs.items()})

    def __call__(self, values: Values, count: int) -> dict[str, Floats]:
        with np.errstate(all="ignore"):
            for program, results in self._layers:
                operands = iter(program(values, count)["operands"])
                values = dict(values)
                for node, result in results.items():
                    args = (
                        arg.value if arg.op in ("const", "table") else next(operands) for arg in node.args
                    )
                    values[result.value] = NUMPY[node.op](*args)
            return self._last(values, count)


def _without_whole_powers(roots: list[Expr]) -> list[Expr]:
    done: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = tuple(done[arg] for arg in node.args)
        if node.op == "pow" and args[1].op == "const" and args[1].value in range(-8, 9):
            product = functools.reduce(Expr.__mul__, [args[0]] * abs(int(args[1].value)))
            done[node] = product if args[1].value > 0 else 1 / product
        else:
            done[node] = node if args == node.args else apply(node.op, *args)
    return [done[root] for root in roots]


def _innermost_inexact(roots: Sequence[Expr]) -> list[Expr]:
    """The operations that NumPy must do, and whose operands hold no other such operation."""
    innermost, above = [], set()
    for node in walk(roots):
        if any(arg in above for arg in node.args):
            above.add(node)
        elif node.args and node.op not in _CORRECTLY_ROUNDED:
            above.add(node)
            innermost.append(node)
    return innermost


class _Program:
    """Correctly rounded operations, interpreted until they have done enough work to be compiled."""

    def __init__(self, outputs: dict[str, list[Expr]]) -> None:
        self._outputs = outputs
        self._roots = [root for roots in outputs.values() for root in roots]
        operations = sum(bool(node.args) for node in walk(self._roots))
        is_worth_compiling = 4 < operations <= _LARGEST_COMPILED and symbols_in(self._roots)
        # Compiling slows down faster than the operations grow.
        self._points_to_go = _HOT * max(1, operations / _QUICKLY_COMPILED) if is_worth_compiling else math.inf

    def __call__(self, values: Values, count: int) -> dict[str, Floats]:
        self._points_to_go -= _HOT if _eager.get() else count + _CALL_COST
        return self._kernel(values, count) if self._points_to_go <= 0 else self._interpret(values, count)

    @functools.cached_property
    def _kernel(self) -> Kernel:
        build = Builder("Evaluates formulas.", fused=False)
        for name, roots in self._outputs.items():
            build.output(name, roots)
        return build.finish()

    @functools.cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self._roots)

    def _interpret(self, values: Values, count: int) -> dict[str, Floats]:
        rows = np.empty((len(self._roots), count))
        for row, value in zip(rows, self._interpreter.by_name(values), strict=True):
            row[:] = value
        ends = np.cumsum([len(roots) for roots in self._outputs.values()])
        return dict(zip(self._outputs, np.split(rows, ends[:-1]), strict=True))


class MatrixFormula:
    """Named matrices of expressions. Calling it gives each as an array of shape (count, rows, columns)."""

    def __init__(self, **matrices: Sequence[Sequence[Expr]]) -> None:
        self._shapes = {name: (len(rows), len(rows[0]) if rows else 0) for name, rows in matrices.items()}
        flat = {name: [entry for row in rows for entry in row] for name, rows in matrices.items()}
        self._filled = {
            name: np.flatnonzero([x is not ZERO for x in entries]) for name, entries in flat.items()
        }
        self._formula = Formula(
            **{name: [x for x in entries if x is not ZERO] for name, entries in flat.items()}
        )

    def __call__(self, values: Values, count: int) -> dict[str, Floats]:
        stacks = {}
        for name, entries in self._formula(values, count).items():
            rows, columns = self._shapes[name]
            stack = np.zeros((count, rows * columns))
            stack[:, self._filled[name]] = entries.T
            stacks[name] = stack.reshape(count, rows, columns)
        return stacks
