"""Whether a chunk's file holds the values that were written there.

Bytes alone cannot tell. When xarray appends to a store it writes the arrays that it was given again: zarr
then compresses them in its own way, and deletes any chunk that holds nothing but the fill value.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from sweep.store.format import codec

METADATA = "zarr.json"
_TEXT = "string"


@dataclass(frozen=True)
class ChunkType:
    """The type and the shape of each chunk of one array."""

    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, metadata: Mapping[str, Any]) -> ChunkType:
        dtype = metadata["data_type"]
        shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        return cls(dtype if isinstance(dtype, str) else "", shape)

    def file_with_trailer(self, data: bytes | None, trailer: str) -> bytes | None:
        """A sound file with the values of a task's file that ended in `trailer`, or None if they are lost."""
        if data is not None and data[-4:].hex() == trailer:
            return data if codec.is_intact(data) else None
        values = self._bytes(data)
        if values is None or values.size % np.dtype(self.dtype).itemsize:
            return None
        pieces = codec.encode(values.view(self.dtype))
        return b"".join(pieces) if pieces[-1].hex() == trailer else None

    def file_with_values(self, data: bytes | None, checksum: int) -> bytes | None:
        """A sound file whose values have this checksum, or None if they are lost."""
        values = self._bytes(data)
        if values is None or google_crc32c.value(values) != checksum:
            return None
        return data or b"".join(codec.encode(values))

    def _bytes(self, data: bytes | None) -> NDArray[np.uint8] | None:
        """The bytes of the values that zarr would read."""
        if data is not None:
            return codec.unpacked(data)
        count = math.prod(self.shape)
        if self.dtype == _TEXT:  # their number, and a length of 0 for each
            return np.frombuffer(struct.pack("<I", count) + bytes(4 * count), np.uint8)
        if not self.dtype:
            return None
        fill = {"f": math.nan, "c": complex(math.nan, math.nan)}.get(np.dtype(self.dtype).kind, 0)
        return np.full(count, fill, self.dtype).view(np.uint8)


def with_plain_nans(values: NDArray[Any]) -> NDArray[Any]:
    """The values. If all are NaN they get the fill value's very bits, which is what zarr would leave."""
    is_blank = values.dtype.kind == "f" and math.isnan(values.flat[0]) and np.isnan(values).all()
    return np.full_like(values, math.nan) if is_blank else values


def value_checksums(contents: Mapping[str, bytes]) -> dict[str, int]:
    """The checksum of the values in each chunk among these files."""
    chunks = {key: data for key, data in contents.items() if not key.endswith(METADATA)}
    return {key: google_crc32c.value(codec.decode(data, "uint8")) for key, data in chunks.items()}
