"""Each operation of a kernel as LLVM instructions on whole vectors, and the loops and calls around them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

from sweep_kernels.codegen import vector_math
from sweep_kernels.codegen.statements import Number
from sweep_kernels.codegen.target import vector_width
from sweep_kernels.symbolic.expr import const, symbol
from sweep_kernels.symbolic.graph import evaluate

INDEX = ir.IntType(64)

# A Python number, or an LLVM value: a whole number that all lanes share, a vector of real or whole
# numbers, or a mask.
Value: TypeAlias = Any

DOUBLE, INT32 = ir.DoubleType(), ir.IntType(32)

_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_BITWISE = {"xor": "xor", "shift_left": "shl", "shift_right": "lshr"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "nearest": "rint", "fma": "fma"}


class ControlFlow:
    """Emits stack slots, loops and calls of LLVM's intrinsics."""

    def __init__(self, builder: ir.IRBuilder, lanes: int) -> None:
        self.builder = builder
        self.lanes = lanes

    def slot(self, held: ir.Type, *, zeroed: bool = False) -> Value:
        """A place on the stack."""
        with self.builder.goto_entry_block():
            place = self.builder.alloca(held)
            if zeroed:
                self.builder.store(held(None), place)
        return place

    @contextlib.contextmanager
    def counting(self, start: Value, stop: Value, *, rolled: bool) -> Iterator[tuple[Value, ir.Block]]:
        """A loop. Gives its counter, and the block that follows it."""
        build, before = self.builder, self.builder.block
        head, body, end = map(build.append_basic_block, ("head", "loop", "end"))
        build.branch(head)
        build.position_at_end(head)
        counter = build.phi(INDEX)
        counter.add_incoming(start, before)
        build.cbranch(build.icmp_signed("<", counter, stop), body, end)
        build.position_at_end(body)
        yield counter, end
        counter.add_incoming(build.add(counter, INDEX(1), flags=["nsw"]), build.block)
        back = build.branch(head)
        if rolled:
            back.set_metadata("llvm.loop", _without_unrolling(build.module))
        build.position_at_end(end)

    @contextlib.contextmanager
    def each_lane(self, mask: Value) -> Iterator[Value]:
        """A loop over the numbers of the lanes in which the mask holds."""
        build = self.builder
        bits = build.zext(build.bitcast(mask, ir.IntType(self.lanes)), INDEX)
        left = self.slot(INDEX)
        build.store(bits, left)
        with self.counting(INDEX(0), self.call("ctpop.i64", INDEX, bits), rolled=True):
            bits = build.load(left)
            build.store(build.and_(bits, build.sub(bits, INDEX(1))), left)
            yield self.call("cttz.i64", INDEX, bits, ir.IntType(1)(1))

    def call(self, intrinsic: str, result: ir.Type, *args: Value) -> Value:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{intrinsic}")
        return self.builder.call(function, args)


def _without_unrolling(module: ir.Module) -> ir.MDValue:
    """A loop's metadata, which LLVM wants to begin with itself."""
    option = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    identity = ir.MDValue(module, [], name=str(len(module.metadata)))
    identity.operands = (identity, option)
    return identity


@dataclass(frozen=True)
class Memory:
    """`rows` rows that lie `stride` values apart. A table has one value in a row, not one for each lane."""

    start: Value
    rows: Value
    stride: Value
    is_table: bool = False
    columns: Value = None  # of each lane, where they do not lie side by side
    writable: Value = None  # the lanes that have a column


class Instructions(ControlFlow):
    """Emits arithmetic and memory access. `operations` has a function for each operation of an expression."""

    def __init__(self, builder: ir.IRBuilder, lanes: int, fused: bool = False) -> None:
        # Fused multiply-adds are the only licence: NaN and infinity must survive to be flagged.
        self._flags = ("contract",) if fused else ()
        super().__init__(builder, lanes)
        self.vector_type = ir.VectorType(DOUBLE, lanes)
        self.mask_type = ir.VectorType(ir.IntType(1), lanes)
        self._bits_type = ir.VectorType(INDEX, lanes)
        self.operations = self._operations()

    def _operations(self) -> dict[str, Callable[..., Value]]:
        build, bind = self.builder, functools.partial
        return {
            **{op: bind(self._arithmetic, op) for op in ("add", "sub", "mul", "div")},
            **{op: bind(self._compare, sign) for op, sign in _COMPARISONS.items()},
            **{op: bind(self._elementwise, name) for op, name in _INTRINSICS.items()},
            **{op: bind(self._composite, function) for op, function in vector_math.FUNCTIONS.items()},
            **{op: bind(self._bitwise, name) for op, name in _BITWISE.items()},
            "whole": bind(self.as_kind, Number.WHOLE),
            "fraction": self._fraction,
            "neg": lambda x: (
                -x if isinstance(x, int | float) else build.fneg(self.vector(x), flags=self._flags)
            ),
            "ne": lambda a, b: build.fcmp_unordered("!=", self.vector(a), self.vector(b)),
            "and": lambda a, b: build.and_(self.mask(a), self.mask(b)),
            "or": lambda a, b: build.or_(self.mask(a), self.mask(b)),
            "not": lambda a: build.xor(self.mask(a), self._filled(self.mask_type, 1)),
            "where": self._where,
            "two_to": self._two_to,
            "exponent": self._exponent,
            "mantissa": self._mantissa,
            "clamp": self._clamp,
            "entry": self._entry,
            "rank": self._rank,
        }

    @staticmethod
    def type_of(kind: Number, lanes: int) -> ir.Type:
        return (
            INDEX if kind is Number.SHARED else ir.VectorType(DOUBLE if kind is Number.REAL else INDEX, lanes)
        )

    def as_kind(self, kind: Number, value: Value) -> Value:
        if kind is Number.SHARED:
            return self.bound(value)
        if kind is Number.REAL:
            return self.vector(value)
        if is_index(value):
            return self._spread(as_index(value))
        return value if self._is_whole(value) else self.builder.fptosi(self.vector(value), self._bits_type)

    def vector(self, value: Value) -> Value:
        if isinstance(value, int | float):
            return self._filled(self.vector_type, float(value))
        if value.type == self.mask_type:
            return self.builder.select(value, self.vector(1), self.vector(0))
        if value.type == self._bits_type:
            return self.builder.sitofp(value, self.vector_type)
        return self._spread(self.builder.sitofp(value, DOUBLE)) if value.type == INDEX else value

    def mask(self, value: Value) -> Value:
        return value if getattr(value, "type", None) == self.mask_type else self.operations["ne"](value, 0)

    def any(self, value: Value) -> Value:
        bits = self.builder.bitcast(self.mask(value), ir.IntType(self.lanes))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def bound(self, value: Value) -> Value:
        """A loop's bound: the largest of any lane, with NaN as 0."""
        if is_index(value):
            return as_index(value)
        largest = self.call(f"vector.reduce.fmax.v{self.lanes}f64", DOUBLE, self._held(value, 2.0**53))
        return self.builder.fptosi(largest, INDEX)

    def scratch(self, start: Value, rows: Value) -> Memory:
        return Memory(start, rows, INDEX(self.lanes))

    def load(self, memory: Memory, row: Value) -> Value:
        build = self.builder
        if is_index(row) and memory.is_table:
            value = build.load(self.address(memory, row))
            return value if value.type == INDEX else self._spread(value)
        if is_index(row) and memory.columns is None:
            return build.load(self._row(memory, row), align=8)
        offsets, gathered = self._offsets(memory, row), None
        for lane in map(INT32, range(self.lanes)):
            value = build.load(build.gep(memory.start, [build.extract_element(offsets, lane)]))
            gathered = gathered or ir.VectorType(value.type, self.lanes)(ir.Undefined)
            gathered = build.insert_element(gathered, value, lane)
        return gathered

    def store(self, memory: Memory, row: Value, value: Value, mask: Value) -> None:
        build, value = self.builder, self.vector(value)
        if is_index(row) and memory.columns is None:
            address = self._row(memory, row)
            if not (isinstance(mask, int) and mask):
                value = build.select(self.mask(mask), value, build.load(address, align=8))
            if getattr(value, "opname", None) == "select" and vector_width() < 8:
                # LLVM would turn a choice of the old value into a masked store, which AVX2 does very slowly.
                value = self._elementwise("arithmetic.fence", value)
            build.store(value, address, align=8)
            return
        offsets, mask = self._offsets(memory, row), self.mask(mask)
        with self.each_lane(mask if memory.writable is None else build.and_(mask, memory.writable)) as lane:
            address = build.gep(memory.start, [build.extract_element(offsets, lane)])
            build.store(build.extract_element(value, lane), address)

    def address(self, memory: Memory, row: Value) -> Value:
        """Where a row begins. Its constant part is added last, so that neighbouring rows share a register."""
        build, (terms, constant) = self.builder, _summands(as_index(row))
        place = memory.start
        for part in (*terms, INDEX(constant)):
            place = build.gep(place, [build.mul(part, memory.stride)])
        return place

    def _row(self, memory: Memory, row: Value) -> Value:
        return self.builder.bitcast(self.address(memory, row), self.vector_type.as_pointer())

    def _entry(self, table: Memory, row: Value) -> Value:
        return self.load(
            table, self._clamp(row, self.builder.sub(table.rows, INDEX(1))) if is_index(row) else row
        )

    def _clamp(self, row: Value, last: Value) -> Value:
        """A whole number that all lanes share, held between 0 and `last`."""
        return self.call(
            "smax.i64", INDEX, self.call("smin.i64", INDEX, as_index(row), as_index(last)), INDEX(0)
        )

    def _offsets(self, memory: Memory, row: Value) -> Value:
        """Of each lane's value from the start of the memory."""
        build = self.builder
        if not is_index(row):
            row = self._held(row, build.sub(memory.rows, INDEX(1)))
        offsets = build.mul(self.as_kind(Number.WHOLE, row), self._spread(memory.stride))
        if memory.is_table:
            return offsets
        return build.add(offsets, memory.columns or self._bits_type(list(range(self.lanes))))

    def _is_whole(self, value: Value) -> bool:
        return is_index(value) or getattr(value, "type", None) == self._bits_type

    def _as_wholes(self, *values: Value) -> list[Value] | None:
        """The values as vectors of whole numbers, if one is such a vector and none is real."""
        if all(map(self._is_whole, values)) and not all(map(is_index, values)):
            return [self.as_kind(Number.WHOLE, value) for value in values]
        return None

    def _held(self, value: Value, largest: Value) -> Value:
        value = self._where(self._compare(">", value, 0), value, 0)
        return self._where(self._compare("<", value, largest), value, largest)

    def _filled(self, vector_type: ir.VectorType, number: float) -> Value:
        return ir.Constant(vector_type, [vector_type.element(number)] * self.lanes)

    def _spread(self, scalar: Value) -> Value:
        first = self.builder.insert_element(
            ir.VectorType(scalar.type, self.lanes)(ir.Undefined), scalar, INT32(0)
        )
        return self.builder.shuffle_vector(first, first, ir.VectorType(INT32, self.lanes)(None))

    def _arithmetic(self, op: str, a: Value, b: Value) -> Value:
        if op != "div" and is_index(a) and is_index(b):
            return getattr(self.builder, op)(as_index(a), as_index(b))
        if op != "div" and (wholes := self._as_wholes(a, b)):
            return getattr(self.builder, op)(*wholes)
        return getattr(self.builder, f"f{op}")(self.vector(a), self.vector(b), flags=self._flags)

    def _compare(self, sign: str, a: Value, b: Value) -> Value:
        if wholes := self._as_wholes(a, b):
            return self.builder.icmp_signed(sign, *wholes)
        if is_index(a) and is_index(b):
            return self._spread(self.builder.icmp_signed(sign, as_index(a), as_index(b)))
        return self.builder.fcmp_ordered(sign, self.vector(a), self.vector(b))

    def _where(self, condition: Value, yes: Value, no: Value) -> Value:
        both_masks = all(getattr(value, "type", None) == self.mask_type for value in (yes, no))
        options = (yes, no) if both_masks else self._as_wholes(yes, no) or (self.vector(yes), self.vector(no))
        return self.builder.select(self.mask(condition), *options)

    def _elementwise(self, name: str, *args: Value) -> Value:
        return self.call(f"{name}.v{self.lanes}f64", self.vector_type, *map(self.vector, args))

    def _composite(self, function: Callable[..., Any], *args: Value) -> Value:
        operands = [const(a) if isinstance(a, int | float) else symbol(str(i)) for i, a in enumerate(args)]
        values = {str(i): self.vector(arg) for i, arg in enumerate(args)}
        return evaluate([function(*operands)], values, self.operations, number=float)[0]

    def _bits(self, value: Value) -> Value:
        return self.builder.bitcast(self.vector(value), self._bits_type)

    def _bitwise(self, name: str, a: Value, b: Value) -> Value:
        return getattr(self.builder, name)(self.as_kind(Number.WHOLE, a), self.as_kind(Number.WHOLE, b))

    def _fraction(self, bits: Value) -> Value:
        """(n + 1/2) / 2^52, where n is the top 52 bits of a whole number. So it is never 0 or 1."""
        from_one = self.builder.or_(self._bitwise("lshr", bits, 12), self._bits(1))
        return self._arithmetic("sub", self.builder.bitcast(from_one, self.vector_type), 1 - 2.0**-53)

    def _two_to(self, n: Value) -> Value:
        # Adding 2^52 leaves the biased exponent in the low bits.
        biased = self._bits(self._arithmetic("add", n, 2.0**52 + 1023))
        return self.builder.bitcast(
            self.builder.shl(biased, self._filled(self._bits_type, 52)), self.vector_type
        )

    def _exponent(self, x: Value) -> Value:
        biased = self.builder.lshr(self._bits(x), self._filled(self._bits_type, 52))
        lifted = self.builder.bitcast(self.builder.or_(biased, self._bits(2.0**52)), self.vector_type)
        return self._arithmetic("sub", lifted, 2.0**52 + 1023)

    def _mantissa(self, x: Value) -> Value:
        fraction = self.builder.and_(self._bits(x), self._filled(self._bits_type, 2**52 - 1))
        return self.builder.bitcast(self.builder.or_(fraction, self._bits(1)), self.vector_type)

    def _rank(self, table: Memory, x: Value) -> Value:
        """A binary search in every lane at once."""
        build = self.builder
        found = cgutils.alloca_once_value(build, self.vector(0))
        digits = build.sub(INDEX(64), self.call("ctlz.i64", INDEX, table.rows, ir.IntType(1)(0)))
        with cgutils.for_range(build, digits) as loop:
            stride = build.shl(INDEX(1), build.sub(build.sub(digits, INDEX(1)), loop.index))
            trial = self._arithmetic("add", build.load(found), stride)
            reached = self._compare("<=", self.load(table, self._arithmetic("sub", trial, 1)), x)
            within = self._compare("<=", trial, table.rows)
            build.store(build.select(build.and_(reached, within), trial, build.load(found)), found)
        return build.load(found)


def _summands(row: Value) -> tuple[list[Value], int]:
    """The terms of a sum of whole numbers that are not constant, and the sum of those that are."""
    if isinstance(row, ir.Constant):
        return [], row.constant
    if getattr(row, "opname", None) != "add":
        return [row], 0
    (first, a), (second, b) = map(_summands, row.operands)
    return first + second, a + b


def is_index(value: Value) -> bool:
    return isinstance(value, int) or getattr(value, "type", None) == INDEX


def as_index(value: Value) -> Value:
    return INDEX(value) if isinstance(value, int) else value
