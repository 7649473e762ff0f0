"""Turns a kernel's statements into LLVM functions on explicit vectors, for Numba to compile.

Left to itself, LLVM vectorises only innermost loops, and silently gives up on a library call. With
explicit vectors the time loop is innermost, and the state stays in registers.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from llvmlite import ir

from sweep_kernels.codegen import statements as kinds
from sweep_kernels.codegen.dealing import FixedLanes, LonePoints, RefilledLanes, dealer_of, frame_entry
from sweep_kernels.codegen.instructions import DOUBLE, INDEX, INT32, Instructions, Memory, Value
from sweep_kernels.codegen.lone_point import LoneInstructions
from sweep_kernels.codegen.statements import (
    LANE,
    Atom,
    Number,
    Program,
    Routine,
    Statement,
    Storage,
)

_X86_FLUSH_BITS = 0x8040  # MXCSR: flush results to zero, and read subnormal operands as zero


def lower(program: Program, module: ir.Module, lanes: int, processor: str) -> ir.Function:
    """The function of a frame and a count that runs the program, on a `processor` such as x86_64."""
    functions: dict[str, ir.Function] = {}
    for routine in program.subroutines:
        functions[routine.name] = _subroutine(program, routine, module, lanes, functions)
    emit = _begin(module, f"sweep_{program.key}_lanes", [INDEX], lanes, program)
    frame, count = emit.builder.function.args
    flushes = program.flush_subnormals and processor == "x86_64"
    with _flushing(emit) if flushes else contextlib.nullcontext():
        points = dealer_of(program)(emit, program, frame)
        with points.rounds(count) as masks:
            _Lowering(emit, program, program.main, points, functions, masks).statements(program.main.body)
    emit.builder.ret_void()
    return emit.builder.function


def _begin(
    module: ir.Module, name: str, parameters: list[ir.Type], lanes: int, program: Program
) -> Instructions:
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INDEX.as_pointer(), *parameters]), name)
    function.attributes.add("noinline")  # or each caller would hold a copy
    function.attributes.alignstack = 64  # or every spilled register would straddle two cache lines
    builder = ir.IRBuilder(function.append_basic_block("entry"))
    body = builder.append_basic_block("body")
    builder.branch(body)
    builder.position_at_end(body)
    return (LoneInstructions if program.is_lone else Instructions)(builder, lanes, program.fused)


def _subroutine(
    program: Program, routine: Routine, module: ir.Module, lanes: int, functions: dict[str, ir.Function]
) -> ir.Function:
    lane_types = [Instructions.type_of(kind, lanes) for _, kind in routine.numbers]
    parameters = [dealer_of(program).place_type, *lane_types, *[DOUBLE.as_pointer()] * len(routine.arrays)]
    emit = _begin(module, f"sweep_{program.key}_{routine.name}", parameters, lanes, program)
    function = emit.builder.function
    function.linkage = "internal"
    frame, place, *arguments = function.args
    values = {name: value for (name, _), value in zip(routine.numbers, arguments, strict=False)}
    for name, start in zip(routine.arrays, arguments[len(values) :], strict=True):
        values[name] = emit.scratch(start, INDEX(2**40))
    points = dealer_of(program)(emit, program, frame, place)
    _Lowering(emit, program, routine, points, functions, values).statements(routine.body)
    emit.builder.ret_void()
    return function


@contextlib.contextmanager
def _flushing(emit: Instructions) -> Iterator[None]:
    """Treats subnormal numbers as zero: many x86 processors take a hundred cycles over each."""
    builder = emit.builder

    def transfer(intrinsic_name: str, slot: Value) -> None:
        address = builder.bitcast(slot, ir.IntType(8).as_pointer())
        emit.call(f"x86.sse.{intrinsic_name}", ir.VoidType(), address)

    saved, changed = emit.slot(INT32), emit.slot(INT32)
    transfer("stmxcsr", saved)
    builder.store(builder.or_(builder.load(saved), INT32(_X86_FLUSH_BITS)), changed)
    transfer("ldmxcsr", changed)
    yield
    transfer("ldmxcsr", saved)


class _Lowering:
    """Emits the statements of one routine."""

    def __init__(
        self,
        emit: Instructions,
        program: Program,
        routine: Routine,
        points: FixedLanes | RefilledLanes,
        functions: dict[str, ir.Function],
        values: dict[str, Value],
    ) -> None:
        self._emit, self._builder, self._points, self._functions = emit, emit.builder, points, functions
        self._values = values
        if isinstance(emit, LoneInstructions):
            values[LANE] = emit.lane_numbers
        self._loop_ends: list[ir.Block] = []
        self._kinds = routine.variables
        self._signatures = {one.name: [kind for _, kind in one.numbers] for one in program.subroutines}
        self._variables = {
            name: emit.slot(emit.type_of(kind, emit.lanes), zeroed=program.refills)
            for name, kind in routine.variables.items()
        }
        used = {atom for one in kinds.flattened(routine.body) for atom in _names_in(one)}
        for slot, (name, storage) in enumerate(program.memories.items()):
            if name in used:
                values[name] = self._memory(storage, slot)

    def _memory(self, storage: Storage, slot: int) -> Memory:
        element = INDEX if storage is Storage.WHOLE_TABLE else DOUBLE
        start, rows, stride = frame_entry(self._builder, self._points.frame, INDEX(slot), element)
        if storage is Storage.OUTPUT:
            return self._points.output(start, rows, stride)
        if storage is Storage.SCRATCH:
            return self._emit.scratch(start, rows)
        return Memory(start, rows, INDEX(1), is_table=True)

    def statements(self, body: list[Statement]) -> None:
        emit, builder, values, value = self._emit, self._builder, self._values, self._value
        for statement in body:
            match statement:
                case kinds.Compute(name, op, operands):
                    values[name] = emit.operations[op](*map(value, operands))
                case kinds.Read(name, variable):
                    values[name] = builder.load(self._variables[variable])
                case kinds.Load(name, memory, row):
                    values[name] = emit.load(values[memory], value(row))
                case kinds.Assign(variable, atom):
                    builder.store(emit.as_kind(self._kinds[variable], value(atom)), self._variables[variable])
                case kinds.Store(memory, row, atom, mask):
                    emit.store(values[memory], value(row), value(atom), value(mask))
                case kinds.Input(name, position):
                    values[name] = self._points.input(position)
                case kinds.Loop():
                    self._loop(statement)
                case kinds.IfAny(mask, inner):
                    with builder.if_then(emit.any(value(mask))):
                        self.statements(inner)
                case kinds.BreakUnless(mask):
                    onward = builder.append_basic_block("onward")
                    builder.cbranch(emit.any(value(mask)), onward, self._loop_ends[-1])
                    builder.position_at_end(onward)
                case kinds.Call():
                    self._call(statement)
                case kinds.Release(mask):
                    assert isinstance(self._points, RefilledLanes | LonePoints)
                    self._points.release(emit.mask(value(mask)))

    def _value(self, atom: Atom) -> Value:
        return self._values[atom] if isinstance(atom, str) else atom

    def _loop(self, loop: kinds.Loop) -> None:
        start, stop = (self._emit.bound(self._value(atom)) for atom in (loop.start, loop.stop))
        with self._emit.counting(start, stop, rolled=loop.rolled) as (counter, end):
            self._values[loop.counter] = counter
            self._loop_ends.append(end)
            self.statements(loop.body)
            self._loop_ends.pop()

    def _call(self, call: kinds.Call) -> None:
        emit, signature = self._emit, self._signatures[call.subroutine]
        numbers = map(emit.as_kind, signature, map(self._value, call.numbers))
        arrays = [
            emit.address(self._values[memory], emit.as_kind(Number.SHARED, self._value(row)))
            for memory, row in call.arrays
        ]
        arguments = [self._points.frame, self._points.place, *numbers, *arrays]
        self._builder.call(self._functions[call.subroutine], arguments)


def _names_in(statement: Statement) -> list[Atom]:
    if isinstance(statement, kinds.Load | kinds.Store):
        return [statement.memory]
    if isinstance(statement, kinds.Call):
        return [memory for memory, _ in statement.arrays]
    return list(kinds.atoms_read(statement))
