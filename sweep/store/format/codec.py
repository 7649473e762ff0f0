"""A chunk's bytes: a Blosc frame, then its CRC-32C, exactly as the arrays' zarr metadata declares.

Tasks encode here because zarr's own pipeline costs a millisecond and several copies for each file.
"""

from __future__ import annotations

import struct
from typing import Any, Final

import google_crc32c
import numpy as np
from numcodecs import blosc
from numpy.typing import NDArray

COMPRESSOR: Final = "lz4"
LEVEL = 5
LARGEST_CHUNK = 2**31 - 64  # bytes in one Blosc frame
_PROBE_RUNS, _PROBE_RUN = 16, 64
_WORTHWHILE = 0.6  # the share of its size to which a probe must shrink


def encode(values: NDArray[Any]) -> list[Any]:
    """The pieces of the file that holds a contiguous array."""
    flat = values.reshape(-1)
    frame = [_compressed(flat)] if _compresses(flat) else [_plain_header(flat), flat.view(np.uint8)]
    checksum = 0
    for piece in frame:
        checksum = google_crc32c.extend(checksum, piece)
    return [*frame, struct.pack("<I", checksum)]


def is_intact(data: bytes) -> bool:
    body = np.frombuffer(data, np.uint8)[:-4]
    return len(data) > 4 and struct.pack("<I", google_crc32c.value(body)) == data[-4:]


def decode(data: bytes, dtype: str) -> NDArray[Any]:
    return np.frombuffer(blosc.decompress(memoryview(data)[:-4]), dtype)


def unpacked(data: bytes) -> NDArray[np.uint8] | None:
    """The bytes of a file's values, or None if it is damaged or is no Blosc frame."""
    if not is_intact(data) or len(data) < 20 or struct.unpack_from("<I", data, 12)[0] != len(data) - 4:
        return None
    try:
        return decode(data, "uint8")
    except (RuntimeError, ValueError):
        return None


def _compressed(flat: NDArray[Any]) -> bytes:
    return blosc.compress(flat, COMPRESSOR.encode(), LEVEL, blosc.SHUFFLE)


def _compresses(flat: NDArray[Any]) -> bool:
    """Whether compressing pays. Most computed floats shrink by a tenth, more slowly than they came."""
    stride = flat.size // _PROBE_RUNS
    if flat.itemsize == 1 or stride < _PROBE_RUN:
        return True
    probe = flat[: stride * _PROBE_RUNS].reshape(_PROBE_RUNS, stride)[:, :_PROBE_RUN].ravel()
    return len(_compressed(probe)) < _WORTHWHILE * probe.nbytes


def _plain_header(flat: NDArray[Any]) -> bytes:
    """The header of a frame whose data follow unchanged, as Blosc itself writes what it cannot shrink."""
    version, lz4_version, copied_and_lz4 = 2, 1, 0x02 | 0x20
    block = min(flat.nbytes, 2**18)
    fields = (version, lz4_version, copied_and_lz4, flat.itemsize, flat.nbytes, block, flat.nbytes + 16)
    return struct.pack("<4B3I", *fields)
