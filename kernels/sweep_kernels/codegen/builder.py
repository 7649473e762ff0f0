"""Writes a kernel: straight-line expressions joined by variables, loops and branches.

Every value is a vector with one lane for each point. For example, Newton's square root::

    build = Builder("Square roots")
    x = symbol("x")  # any symbol that the builder did not make is an input
    root = build.variable("root", x)
    with build.repeat_while(lambda: abs(root.get() ** 2 - x) > 1e-12 * x, limit=50):
        root.set((root.get() + x / root.get()) / 2)
    build.output("root", [root.get()])
    build.finish()({"x": np.array([2.0, 9.0])}, 2)["root"]  # shape (1, 2)

Inside `when` and `repeat_while`, assignments reach only the lanes whose condition holds. So no lane
depends on its neighbours.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.codegen.printing import Printer
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, as_expr, symbol, where

_LOCAL = "(local) "

_MODULE = '''"""{title}

Each name holds a vector, with one lane for each point.
"""

from numba import njit

from sweep_kernels.codegen.lowering import in_lanes


@in_lanes({options})
def block({arguments}):
{body}


@njit(nogil=True, error_model="numpy")
def kernel(frame, count):
    block(frame, count)
'''


class Builder:
    """`registers` vector registers make up each value: two hide latency, one suits many live values.

    Without `fused` multiply-adds, arithmetic rounds exactly as NumPy's does.
    `title` and the stems of variables appear in the source, so they are never a user's text.
    """

    def __init__(
        self, title: str, *, registers: int = 1, flush_subnormals: bool = False, fused: bool = True
    ) -> None:
        self._title = title
        self._options = f"{registers=}, {flush_subnormals=}, {fused=}"
        self._printer = Printer(self._name_leaf)
        self._inputs: list[str] = []
        self._tables: list[str | tuple[float, ...]] = []
        self._scratch: list[int] = []
        self._outputs: dict[str, int | None] = {}
        self._active = ONE

    @property
    def active(self) -> Expr:
        """The lanes that the enclosing conditions leave running."""
        return self._active

    def variable(self, stem: str, initial: Operand) -> Variable:
        return Variable(self.variables(stem, [initial]))

    def variables(self, stem: str, initial: Sequence[Operand]) -> Variables:
        name = self._printer.fresh(stem)
        variables = Variables(self, stem, [f"{name}_{i}" for i in range(len(initial))])
        variables.set(initial, masked=False)
        return variables

    def scratch(self, size: int) -> Array:
        """Memory that loops can index. It starts with arbitrary contents."""
        self._scratch.append(size)
        return Array(self, f"scratch{len(self._scratch) - 1}")

    def output_array(self, name: str, rows: int | None = None) -> Array:
        """A result with every row to be assigned. Without `rows`, the kernel's caller gives their number."""
        self._outputs[name] = rows
        return Array(self, f"out{len(self._outputs) - 1}")

    def output(self, name: str, values: Sequence[Operand]) -> None:
        self.output_array(name, len(values)).write(0, values)

    def keep(self, stem: str, values: Sequence[Operand]) -> list[Expr]:
        """Computes `values` here and under a name, which makes the source easier to follow."""
        expressions = [as_expr(value) for value in values]
        for node, text in zip(expressions, self._printer.texts(expressions), strict=True):
            if node.args and not text.isidentifier():
                name = self._printer.fresh(stem)
                self._printer.line(f"{name} = {text}")
                self._printer.declare(node, name)
        return expressions

    def comment(self, text: str) -> None:
        self._printer.line(f"# {text}")

    @contextmanager
    def repeat(self, stop: Operand, start: Operand = 0) -> Iterator[Expr]:
        """Counts up to the largest `stop` of any lane, and gives the counter."""
        bounds = self._printer.texts([as_expr(start), as_expr(stop)])
        name = self._printer.fresh("i")
        self._printer.open(is_loop=True)
        yield self._local(name)
        self._printer.close(f"for {name} in range({bounds[0]}, {bounds[1]}):")

    @contextmanager
    def repeat_while(self, condition: Callable[[], Expr], limit: Operand) -> Iterator[Expr]:
        """Repeats for each lane while its condition holds, at most `limit` times, and gives the counter."""
        with self.repeat(limit) as counter, self.only(condition()):
            self._printer.line(f"if not any({self._printer.texts([self._active])[0]}): break")
            yield counter

    @contextmanager
    def only(self, condition: Expr) -> Iterator[None]:
        """Limits assignments to some lanes, without a branch."""
        outer = self._active
        self._active = self.keep("active", [outer & condition])[0]
        yield
        self._active = outer

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        """Limits assignments to some lanes, and skips the work when there are none."""
        with self.only(condition):
            header = f"if any({self._printer.texts([self._active])[0]}):"
            self._printer.open(is_loop=False)
            yield
            self._printer.close(header)

    def finish(self) -> Kernel:
        counts = {"table": len(self._tables), "scratch": len(self._scratch), "out": len(self._outputs)}
        arguments = [f"{kind}{i}" for kind, count in counts.items() for i in range(count)]
        loads = [f"p{i} = inputs[{i}]" for i in range(len(self._inputs))]
        source = _MODULE.format(
            arguments=", ".join([*arguments, "inputs"]),
            body="\n".join(f"    {line}" for line in [*loads, *self._printer.lines] or ["pass"]),
            title=self._title,
            options=self._options,
        )
        return Kernel(source, tuple(self._inputs), tuple(self._tables), tuple(self._scratch), self._outputs)

    def _name_leaf(self, leaf: Expr) -> str:
        if leaf.op == "table":
            self._tables.append(leaf.value)
            return f"table{len(self._tables) - 1}"
        if leaf.value.startswith(_LOCAL):
            raise ValueError(f"{leaf.value} is used outside its block; carry it out in a variable")
        self._inputs.append(leaf.value)
        return f"p{len(self._inputs) - 1}"

    def _local(self, name: str) -> Expr:
        node = symbol(_LOCAL + name)
        self._printer.declare(node, name)
        return node

    def _read(self, stem: str, places: Sequence[str]) -> list[Expr]:
        """Copies, so that an expression keeps its meaning when the original is assigned to."""
        names = [self._printer.fresh(stem) for _ in places]
        if names:
            self._printer.line(f"{', '.join(names)} = {', '.join(places)}")
        return [self._local(name) for name in names]

    def _write(self, stem: str, places: Sequence[str], values: Sequence[Operand], masked: bool) -> None:
        if masked and self._active is ZERO:
            return
        if masked and self._active is not ONE:
            pairs = zip(values, self._read(stem, places), strict=True)
            values = [where(self._active, new, old) for new, old in pairs]
        for place, text in zip(places, self._printer.texts(list(map(as_expr, values))), strict=True):
            self._printer.line(f"{place} = {text}")


class Variables:
    """Values that change as a loop runs. They stay in registers."""

    def __init__(self, builder: Builder, stem: str, names: list[str]) -> None:
        self._builder = builder
        self._stem = stem
        self._names = names

    def get(self) -> list[Expr]:
        return self._builder._read(self._stem, self._names)

    def set(self, values: Sequence[Operand], *, masked: bool = True) -> None:
        self._builder._write(self._stem, self._names, values, masked)


class Variable:
    def __init__(self, one: Variables) -> None:
        self._one = one

    def get(self) -> Expr:
        return self._one.get()[0]

    def set(self, value: Operand, *, masked: bool = True) -> None:
        self._one.set([value], masked=masked)


class Array:
    """Rows of vectors. An index made of loop counters and whole numbers is fast, and must lie within
    the array; any other is looked up lane by lane, and is held within it."""

    def __init__(self, builder: Builder, name: str) -> None:
        self._builder = builder
        self._name = name

    def _places(self, first: Operand, count: int) -> list[str]:
        rows = self._builder._printer.texts([as_expr(first) + offset for offset in range(count)])
        return [f"{self._name}[{row}]" for row in rows]

    def read(self, first: Operand, count: int) -> list[Expr]:
        return self._builder._read("a", self._places(first, count))

    def write(self, first: Operand, values: Sequence[Operand], *, masked: bool = True) -> None:
        self._builder._write("a", self._places(first, len(values)), values, masked)

    def __getitem__(self, row: Operand) -> Expr:
        return self.read(row, 1)[0]

    def __setitem__(self, row: Operand, value: Operand) -> None:
        self.write(row, [value])
