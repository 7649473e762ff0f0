"""How points are cut into chunks. Each chunk is both a box in the arrays and a range of point numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]  # ones, then a part of one dimension, then whole dimensions

    @classmethod
    def of(cls, shape: tuple[int, ...], chunk: int, alignment: int = 1) -> Layout:
        """Chunks of at most `chunk` points, or of one aligned group if that is larger."""
        if not all(shape):
            return cls(shape, (1,) * len(shape))
        if len(shape) == 1:
            return cls(shape, (min(shape[0], max(chunk // alignment, 1) * alignment),))
        lengths: list[int] = []
        for length in reversed(shape):
            pieces = -(-length // max(chunk, 1))
            lengths.insert(0, -(-length // pieces))  # even pieces leave the least padding
            chunk //= length
        return cls(shape, tuple(lengths))

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each dimension."""
        return tuple(-(-length // step) for length, step in zip(self.shape, self.chunk_shape, strict=True))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def chunk_points(self) -> int:
        return math.prod(self.chunk_shape)

    @property
    def chunks(self) -> int:
        return math.prod(self.grid)

    def position(self, chunk: int) -> tuple[int, ...]:
        position: list[int] = []
        for count in reversed(self.grid):
            chunk, along = divmod(chunk, count)
            position.insert(0, along)
        return tuple(position)

    def box(self, chunk: int) -> tuple[slice, ...]:
        return tuple(
            slice(along * step, min((along + 1) * step, length))
            for along, step, length in zip(self.position(chunk), self.chunk_shape, self.shape, strict=True)
        )

    def span(self, chunk: int) -> tuple[int, int]:
        """The chunk's first point, and one past its last."""
        start, count = 0, 1
        for part, length in zip(self.box(chunk), self.shape, strict=True):
            start = start * length + part.start
            count *= part.stop - part.start
        return start, start + count

    def chunk_of(self, point: int) -> int:
        chunk, stride = 0, 1
        for length, step, count in reversed(list(zip(self.shape, self.chunk_shape, self.grid, strict=True))):
            point, along = divmod(point, length)
            chunk += along // step * stride
            stride *= count
        return chunk


def chunk_key(array: str, position: tuple[int, ...]) -> str:
    return ".".join([f"{array}/c", *map(str, position)])
