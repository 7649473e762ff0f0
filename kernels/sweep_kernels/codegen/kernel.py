"""A finished kernel, and the one calling convention that all of them share.

A kernel takes a frame of integers: an address, a number of rows and a stride for each of its tables,
scratch arrays and outputs, and then for each input. An input's stride is 0 if all points share one value.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.compiling import Compiled, compiled
from sweep_kernels.codegen.listing import listing
from sweep_kernels.codegen.statements import Program

_CACHE_LINE, _BYTES = 64, 8


@dataclass(frozen=True, eq=False)
class Kernel:
    """Plain data: it can be sent to a machine with another CPU and compiled there."""

    program: Program
    inputs: tuple[str, ...]
    tables: tuple[str | NDArray[Any], ...]  # the numbers, or the name under which the caller passes them
    scratch: tuple[int, ...]
    outputs: Mapping[str, int | None]

    @property
    def listing(self) -> str:
        return listing(self.program)

    def compile(self) -> Compiled:
        return compiled(self.program)

    def __call__(
        self, inputs: Mapping[str, Any], count: int, rows: Mapping[str, int] | None = None
    ) -> dict[str, Floats]:
        """Each output, with shape (rows, count). An input is one number, or one for each point.

        Named tables are among the `inputs` too; `rows` sizes the outputs that were left open.
        """
        code = self.compile()
        lanes = code.lanes
        columns = [_column(name, inputs[name], count) for name in self.inputs]
        tables = [_table(inputs[item]) if isinstance(item, str) else item for item in self.tables]
        frame = [number for table in tables for number in (_address(table), len(table), 1)]
        scratch, address = _aligned(sum(self.scratch), lanes)
        frame += _side_by_side(address, self.scratch, lanes)
        sizes = [(rows or {}).get(name, size or 0) for name, size in self.outputs.items()]
        spans = dict(
            zip(self.outputs, itertools.pairwise(itertools.accumulate(sizes, initial=0)), strict=True)
        )
        # Rows a power of two apart would compete for the same few lines of the CPU's cache.
        width = (-(-count // lanes) | 1) * lanes
        results, address = _aligned(sum(sizes), width)
        if self.program.refills:
            # Each lane writes by itself, so the rows of one point lie together.
            staged, places = _staged(columns, lanes, None)
            outputs = [x for a, b in spans.values() for x in (address + _BYTES * a * width, b - a, 1)]
            code.function(np.array(frame + outputs + places, dtype=np.int64), count)
            return {name: results[a:b].reshape(width, b - a)[:count].T for name, (a, b) in spans.items()}
        whole = count - count % lanes
        for start, stop in ((0, whole), (whole, count)):
            if start < stop:
                staged, places = _staged(columns, lanes, start if start == whole else None)
                outputs = _side_by_side(address + _BYTES * start, sizes, width)
                code.function(np.array(frame + outputs + places, dtype=np.int64), stop - start)
        return {name: results[a:b, :count] for name, (a, b) in spans.items()}


def _address(array: NDArray[Any]) -> int:
    return int(array.__array_interface__["data"][0])


def _table(values: Any) -> Floats:
    return np.ascontiguousarray(values if len(values) else [np.nan], dtype=np.float64)


def _column(name: str, value: Any, count: int) -> float | Floats:
    if isinstance(value, float | int):
        return value
    column = np.asarray(value, dtype=np.float64)
    if column.shape not in ((), (count,)):
        raise ValueError(f"input {name!r} has shape {column.shape} for {count} points")
    return column.item() if column.size == 1 else np.ascontiguousarray(column)


def _staged(columns: Sequence[float | Floats], lanes: int, tail: int | None) -> tuple[Floats, list[int]]:
    """One vector for each input that needs it, and the inputs' part of the frame.

    With `tail`, the vectors hold the last few points, from that one on. Spare lanes repeat the last
    point, so they cost no extra iterations.
    """
    last = [column[-1] if isinstance(column, np.ndarray) else column for column in columns]
    staged = np.array(last, dtype=np.float64).repeat(lanes)
    address, places = _address(staged), []
    for row, column in enumerate(columns):
        if isinstance(column, np.ndarray):
            if tail is None:
                places += [_address(column), 0, 1]
                continue
            staged[row * lanes : row * lanes + len(column) - tail] = column[tail:]
        places += [address + _BYTES * lanes * row, 0, 0]
    return staged, places


def _side_by_side(address: int, sizes: Sequence[int], width: int) -> list[int]:
    """The frame's entries for arrays with these numbers of rows, one after another."""
    entries = []
    for size in sizes:
        entries += [address, size, width]
        address += _BYTES * size * width
    return entries


def _aligned(rows: int, width: int) -> tuple[Floats, int]:
    """An array that begins on a cache line, and its address."""
    memory = np.empty(rows * width + _CACHE_LINE // _BYTES)
    address = _address(memory)
    skip = -address % _CACHE_LINE
    return memory[skip // _BYTES : skip // _BYTES + rows * width].reshape(rows, width), address + skip
