"""A finished kernel, and the one calling convention that all of them share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.compiling import Compiled, compiled

Floats: TypeAlias = NDArray[np.float64]

_CACHE_LINE = 64


@dataclass(frozen=True)
class Kernel:
    """Source and plain data: it can be sent to a machine with another CPU and compiled there."""

    source: str
    inputs: tuple[str, ...]
    tables: tuple[str | tuple[float, ...], ...]
    scratch: tuple[int, ...]
    outputs: Mapping[str, int | None]

    def compile(self) -> Compiled:
        return compiled(self.source)

    def __call__(
        self, inputs: Mapping[str, Any], count: int, rows: Mapping[str, int] | None = None
    ) -> dict[str, Floats]:
        """Each output, with shape (rows, count). An input is one number, or one for each point.

        Named tables are among the `inputs` too; `rows` sizes the outputs that were left open.
        """
        code = self.compile()
        lanes = code.lanes
        columns = [_column(name, inputs[name], count) for name in self.inputs]
        tables = [_table(inputs[item] if isinstance(item, str) else item) for item in self.tables]
        scratch = [_aligned(size, lanes) for size in self.scratch]
        # Rows a power of two apart would compete for the same few lines of the CPU's cache.
        width = (math.ceil(count / lanes) | 1) * lanes
        sizes = {**self.outputs, **(rows or {})}
        outputs = {name: _aligned(sizes[name] or 0, width) for name in self.outputs}
        whole = count - count % lanes
        for start, stop in ((0, whole), (whole, count)):
            if start < stop:
                parts = [_padded(column, start, stop, lanes) for column in columns]
                arrays = [*tables, *scratch, *(output[:, start:] for output in outputs.values())]
                frame = [(_address(a), len(a), a.strides[0] // a.itemsize) for a in arrays]
                frame += [(_address(part), 0, len(part) > lanes) for part in parts]
                code.function(np.array(frame, dtype=np.int64).reshape(-1), stop - start)
        return {name: output[:, :count] for name, output in outputs.items()}


def _address(array: Floats) -> int:
    return int(array.__array_interface__["data"][0])


def _table(values: Any) -> Floats:
    return np.ascontiguousarray(values if len(values) else [np.nan], dtype=np.float64)


def _column(name: str, value: Any, count: int) -> Floats:
    column = np.asarray(value, dtype=np.float64)
    if column.shape not in ((), (count,)):
        raise ValueError(f"input {name!r} has shape {column.shape} for {count} points")
    return column


def _padded(column: Floats, start: int, stop: int, lanes: int) -> Floats:
    """Whole vectors. Spare lanes repeat the last point, so they cost no extra iterations."""
    if column.ndim == 0:
        return np.full(lanes, column)
    if stop - start < lanes:
        return column[np.minimum(np.arange(start, start + lanes), stop - 1)]
    return np.ascontiguousarray(column[start:stop])


def _aligned(rows: int, width: int) -> Floats:
    memory = np.empty(rows * width + _CACHE_LINE // 8)
    skip = -_address(memory) % _CACHE_LINE // 8
    return memory[skip : skip + rows * width].reshape(rows, width)
