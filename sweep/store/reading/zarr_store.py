"""One of our stores, as zarr reads it."""

from __future__ import annotations

import asyncio
from typing import Any

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.storage import MemoryStore

from sweep.store.backends.interface import Files
from sweep.store.format.checksums import METADATA
from sweep.store.format.root import Root
from sweep.store.reading.checking import CheckedFiles


class CheckedStore(MemoryStore):
    """The root as it was read, and each chunk checked as it is fetched.

    Zarr's own stores read a lost file as NaN, and name neither the file nor a remedy for a damaged one.
    """

    def __init__(self, files: Files, root: Root) -> None:
        super().__init__(read_only=True)
        self._files, self._chunks, self._encoded = files, CheckedFiles(files, root), root.encode()
        self._ours = frozenset(root.checked)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and self.__dask_tokenize__() == other.__dask_tokenize__()

    def __dask_tokenize__(self) -> Any:
        return self._files.location, self._encoded

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        data = self._encoded if key == METADATA else await asyncio.to_thread(self._fetch, key)
        found = {} if data is None else {key: default_buffer_prototype().buffer.from_bytes(data)}
        return await MemoryStore(found).get(key, prototype, byte_range)

    def _fetch(self, key: str) -> bytes | None:
        array, _, name = key.partition("/")
        is_ours = array in self._ours and name.split(".")[0] == "c"
        return self._chunks.read(key) if is_ours else self._files.read(key)
