"""Turns a kernel's `block` function into a Numba intrinsic on explicit vectors.

Left to itself, LLVM vectorises only innermost loops, and silently gives up on a library call. With
explicit vectors the time loop is innermost, and the state stays in registers.
"""

from __future__ import annotations

import ast
import contextlib
import linecache
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sweep_kernels.codegen.instructions import DOUBLE, INDEX, INT32, Instructions, Memory, Value
from sweep_kernels.codegen.target import architecture, vector_width

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.Invert: "not",
    ast.USub: "neg",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_X86_FLUSH_BITS = 0x8040  # MXCSR: flush results to zero, and read subnormal operands as zero


def in_lanes(*, registers: int, flush_subnormals: bool, fused: bool) -> Callable[[Any], Any]:
    """Makes `block(frame, count)`, which runs the function for `count` points, a vector at a time.

    `frame` holds an address, a number of rows and a stride for each argument, and then for each input.
    """
    lanes = registers * vector_width()

    def decorate(function: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: list[Value]) -> Value:
            module = ast.parse("".join(linecache.getlines(function.__code__.co_filename)))
            definition = next(node for node in module.body if isinstance(node, ast.FunctionDef))
            frame = context.make_array(signature.args[0])(context, builder, args[0]).data
            name = f"{function.__module__}_lanes"
            body = _define(builder.module, name, definition, lanes, fused)
            with _flushing(builder) if flush_subnormals else contextlib.nullcontext():
                builder.call(body, [frame, args[1]])
            return context.get_dummy_value()

        block: Any = intrinsic(lambda typing_context, frame, count: (types.void(frame, count), generate))
        block.lanes = lanes
        return block

    return decorate


def _define(
    module: ir.Module, name: str, definition: ast.FunctionDef, lanes: int, fused: bool
) -> ir.Function:
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INDEX.as_pointer(), INDEX]), name)
    function.attributes.add("noinline")  # or each of Numba's wrappers would hold a copy
    function.attributes.alignstack = 64  # or every spilled register would straddle two cache lines
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    frame, count = function.args
    with cgutils.for_range_slice(builder, INDEX(0), count, INDEX(lanes)) as (first, _):
        _Lowering(Instructions(builder, lanes, fused), definition, frame, first).statements(definition.body)
    builder.ret_void()
    return function


@contextlib.contextmanager
def _flushing(builder: ir.IRBuilder) -> Iterator[None]:
    """Many x86 processors take a hundred cycles over each subnormal number."""
    if architecture() != "x86_64":
        yield
        return

    def transfer(intrinsic_name: str, slot: Value) -> None:
        address = builder.bitcast(slot, ir.IntType(8).as_pointer())
        Instructions(builder, 1).call(f"x86.sse.{intrinsic_name}", ir.VoidType(), address)

    saved, changed = cgutils.alloca_once(builder, INT32), cgutils.alloca_once(builder, INT32)
    transfer("stmxcsr", saved)
    builder.store(builder.or_(builder.load(saved), INT32(_X86_FLUSH_BITS)), changed)
    transfer("ldmxcsr", changed)
    yield
    transfer("ldmxcsr", saved)


class _Lowering:
    """Walks the few kinds of statement that the builder writes."""

    def __init__(self, emit: Instructions, definition: ast.FunctionDef, frame: Value, first: Value) -> None:
        self._emit = emit
        self._builder = emit.builder
        self._frame = frame
        self._first = first
        self._arrays = {argument.arg: slot for slot, argument in enumerate(definition.args.args)}
        self._values: dict[str, Value] = {"inf": math.inf, "nan": math.nan}
        self._loop_ends: list[ir.Block] = []
        names = (node for node in ast.walk(definition) if isinstance(node, ast.Name))
        assigned = Counter(name.id for name in names if isinstance(name.ctx, ast.Store))
        with self._builder.goto_entry_block():
            changing = (name for name, times in assigned.items() if times > 1)
            self._variables = {name: self._builder.alloca(emit.vector_type) for name in changing}
        for name, slot in list(self._arrays.items())[:-1]:
            self._values[name] = self._memory(name, slot)

    def _memory(self, name: str, slot: int) -> Memory:
        build = self._builder
        address, rows, stride = (build.load(build.gep(self._frame, [INDEX(3 * slot + i)])) for i in range(3))
        start = build.inttoptr(address, DOUBLE.as_pointer())
        if name.startswith("scratch"):
            return Memory(start, rows, INDEX(self._emit.lanes))
        if name.startswith("table"):
            return Memory(start, rows, INDEX(1), is_table=True)
        # An input's stride is 0 if all points share one value, and otherwise 1.
        offset = build.mul(self._first, stride) if name == "inputs" else self._first
        return Memory(build.gep(start, [offset]), rows, stride)

    def statements(self, body: list[ast.stmt]) -> None:
        for statement in body:
            match statement:
                case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Tuple(elts=values)):
                    for target, value in zip(targets, values, strict=True):
                        self._assign(target, self._value(value))
                case ast.Assign(targets=[target], value=value):
                    self._assign(target, self._value(value))
                case ast.For(target=ast.Name(id=counter), iter=ast.Call(args=[start, stop])):
                    self._loop(counter, self._value(start), self._value(stop), statement.body)
                case ast.If(test=ast.UnaryOp(operand=ast.Call(args=[mask])), body=[ast.Break()]):
                    onward = self._builder.append_basic_block("onward")
                    self._builder.cbranch(self._emit.any(self._value(mask)), onward, self._loop_ends[-1])
                    self._builder.position_at_end(onward)
                case ast.If(test=ast.Call(args=[mask])):
                    with self._builder.if_then(self._emit.any(self._value(mask))):
                        self.statements(statement.body)
                case ast.Pass():
                    pass
                case _:
                    raise SyntaxError(f"a kernel cannot hold: {ast.unparse(statement)}")

    def _loop(self, counter: str, start: Value, stop: Value, body: list[ast.stmt]) -> None:
        build = self._builder
        end = build.append_basic_block("end")
        self._loop_ends.append(end)
        with cgutils.for_range_slice(
            build, self._emit.bound(start), self._emit.bound(stop), INDEX(1)
        ) as loop:
            self._values[counter] = loop[0]
            self.statements(body)
        build.branch(self._loop_ends.pop())
        build.position_at_end(end)

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(id=name) if name in self._variables:
                self._builder.store(self._emit.vector(value), self._variables[name])
            case ast.Name(id=name):
                self._values[name] = value
            case ast.Subscript(value=array, slice=row):
                self._emit.store(self._value(array), self._value(row), value)

    def _value(self, node: ast.expr) -> Value:
        operations = self._emit.operations
        match node:
            case ast.Name(id=name):
                slot = self._variables.get(name)
                return self._values[name] if slot is None else self._builder.load(slot)
            case ast.Constant(value=number):
                return number
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return operations[_OPERATORS[type(op)]](self._value(left), self._value(right))
            case ast.UnaryOp(sign, operand):
                return operations[_OPERATORS[type(sign)]](self._value(operand))
            case ast.Call(func=ast.Name(id=name), args=args):
                return operations[name](*map(self._value, args))
            case ast.Subscript(value=ast.Name(id="inputs"), slice=ast.Constant(value=int(position))):
                return self._emit.load(self._memory("inputs", self._arrays["inputs"] + position), 0)
            case ast.Subscript(value=array, slice=row):
                return self._emit.load(self._value(array), self._value(row))
        raise SyntaxError(f"a kernel cannot hold: {ast.unparse(node)}")
