"""The outermost loop of a kernel, which deals points out to its lanes and finds their inputs and outputs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from llvmlite import ir
from numba.core import cgutils

from sweep_kernels.codegen.instructions import DOUBLE, INDEX, Instructions, Memory, Value
from sweep_kernels.codegen.statements import FRESH, OCCUPIED, Number, Program


def dealer_of(program: Program) -> type[FixedLanes | RefilledLanes]:
    return LonePoints if program.is_lone else RefilledLanes if program.refills else FixedLanes


def frame_entry(
    builder: ir.IRBuilder, frame: Value, slot: Value, element: ir.Type = DOUBLE
) -> tuple[Value, Value, Value]:
    """The start, number of rows and stride of one of a kernel's arrays."""
    first = builder.gep(frame, [builder.mul(slot, INDEX(3))])
    address, rows, stride = (builder.load(builder.gep(first, [INDEX(i)])) for i in range(3))
    return builder.inttoptr(address, element.as_pointer()), rows, stride


class FixedLanes:
    """Deals out points a vector at a time. `place` is the number of the present vector's first point."""

    place_type = INDEX

    def __init__(self, emit: Instructions, program: Program, frame: Value, place: Value = None) -> None:
        self._emit, self._first_input = emit, len(program.memories)
        self.frame, self.place = frame, place

    @contextlib.contextmanager
    def rounds(self, count: Value) -> Iterator[dict[str, Value]]:
        with cgutils.for_range_slice(self._emit.builder, INDEX(0), count, INDEX(self._emit.lanes)) as loop:
            self.place = loop[0]
            yield {}

    def input(self, position: int) -> Value:
        builder = self._emit.builder
        start, rows, stride = frame_entry(builder, self.frame, INDEX(self._first_input + position))
        return self._emit.load(Memory(builder.gep(start, [builder.mul(self.place, stride)]), rows, stride), 0)

    def output(self, start: Value, rows: Value, stride: Value) -> Memory:
        return Memory(self._emit.builder.gep(start, [self.place]), rows, stride)


class LonePoints(FixedLanes):
    """Deals out one point to all lanes, and the next once they release it. `place` is its number."""

    @contextlib.contextmanager
    def rounds(self, count: Value) -> Iterator[dict[str, Value]]:
        emit, builder = self._emit, self._emit.builder
        self._released = emit.slot(emit.mask_type)
        builder.store(emit.mask(1), self._released)
        with emit.counting(INDEX(0), count, rolled=True) as (self.place, _):
            head, end = builder.append_basic_block("round"), builder.append_basic_block("done")
            builder.branch(head)
            builder.position_at_end(head)
            yield {FRESH: builder.load(self._released), OCCUPIED: emit.mask(1)}
            builder.cbranch(emit.any(builder.load(self._released)), end, head)
            builder.position_at_end(end)

    def release(self, mask: Value) -> None:
        self._emit.builder.store(mask, self._released)

    def output(self, start: Value, rows: Value, stride: Value) -> Memory:
        builder = self._emit.builder
        return self._emit.scratch(builder.gep(start, [builder.mul(self.place, rows)]), rows)

    def input(self, position: int) -> Value:
        builder = self._emit.builder
        start, rows, stride = frame_entry(builder, self.frame, INDEX(self._first_input + position))
        return self._emit.load(Memory(start, rows, stride, is_table=True), self.place)


class RefilledLanes:
    """Deals out points one by one, to the lanes that were released. `place` holds each lane's inputs."""

    place_type = DOUBLE.as_pointer()

    def __init__(self, emit: Instructions, program: Program, frame: Value, place: Value = None) -> None:
        self._emit, self._first_input, self._inputs = emit, len(program.memories), program.inputs
        self.frame, self.place = frame, place

    @contextlib.contextmanager
    def rounds(self, count: Value) -> Iterator[dict[str, Value]]:
        emit, builder = self._emit, self._emit.builder
        self.place = builder.bitcast(
            emit.slot(ir.ArrayType(emit.vector_type, self._inputs + 1), zeroed=True), DOUBLE.as_pointer()
        )
        numbers = emit.slot(emit.type_of(Number.WHOLE, emit.lanes), zeroed=True)
        next_point, self._released = emit.slot(INDEX, zeroed=True), emit.slot(emit.mask_type)
        builder.store(emit.mask(1), self._released)
        head, end = builder.append_basic_block("round"), builder.append_basic_block("done")
        builder.branch(head)
        builder.position_at_end(head)
        released = builder.load(self._released)
        with emit.each_lane(released) as lane:
            point = builder.load(next_point)
            builder.store(builder.add(point, INDEX(1)), next_point)
            builder.store(point, builder.gep(builder.bitcast(numbers, INDEX.as_pointer()), [lane]))
            # A lane with no point of its own works on the last, and writes nothing.
            self._take(lane, emit.call("smin.i64", INDEX, point, builder.sub(count, INDEX(1))))
        self._numbers = builder.load(numbers)
        self._occupied = builder.icmp_signed("<", self._numbers, emit.as_kind(Number.WHOLE, count))
        onward = builder.append_basic_block("onward")
        builder.cbranch(emit.any(self._occupied), onward, end)
        builder.position_at_end(onward)
        builder.store(self._occupied, self._released)
        yield {FRESH: builder.and_(released, self._occupied), OCCUPIED: self._occupied}
        builder.branch(head)
        builder.position_at_end(end)

    def _take(self, lane: Value, point: Value) -> None:
        emit, builder = self._emit, self._emit.builder
        with emit.counting(INDEX(0), INDEX(self._inputs), rolled=True) as (position, _):
            start, _, stride = frame_entry(
                builder, self.frame, builder.add(position, INDEX(self._first_input))
            )
            value = builder.load(builder.gep(start, [builder.mul(point, stride)]))
            offset = builder.add(builder.mul(position, INDEX(emit.lanes)), lane)
            builder.store(value, builder.gep(self.place, [offset]))

    def release(self, mask: Value) -> None:
        self._emit.builder.store(self._emit.builder.and_(mask, self._occupied), self._released)

    def input(self, position: int) -> Value:
        return self._emit.load(Memory(self.place, INDEX(self._inputs), INDEX(self._emit.lanes)), position)

    def output(self, start: Value, rows: Value, stride: Value) -> Memory:
        builder = self._emit.builder
        points = builder.select(self._occupied, self._numbers, self._numbers.type(None))
        columns = builder.mul(points, self._emit.as_kind(Number.WHOLE, rows))
        return Memory(start, rows, stride, columns=columns, writable=self._occupied)
