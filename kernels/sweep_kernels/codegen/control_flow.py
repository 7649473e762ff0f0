"""Loops, calls and stack slots as LLVM instructions."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

INDEX = ir.IntType(64)

# A Python number, or an LLVM value: a whole number that all lanes share, a vector of real or whole
# numbers, or a mask.
Value: TypeAlias = Any


class ControlFlow:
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
