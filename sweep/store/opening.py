"""Opens a store as a lazy dataset that never passes damage off as data."""

from __future__ import annotations

from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from sweep.errors import InputError, Place, SweepError
from sweep.store.files import Files, Folder, StorePath, files_at
from sweep.store.ledger import Ledger
from sweep.store.reading import sound_chunk
from sweep.store.root import METADATA, Root, read_root
from sweep.store.tally import summary


def open_store(store: StorePath, *, unfinished: bool = False) -> xr.Dataset:
    """The result in a store, read only as it is needed.

    An unfinished store is refused unless `unfinished` is true. Its missing points are then
    `not_computed` and NaN.
    """
    return open_dataset(store, unfinished, chunks={})


def open_dataset(store: StorePath, unfinished: bool, chunks: dict[str, int] | None) -> xr.Dataset:
    """With `chunks` None there is no dask graph, for a reader that takes its own slices."""
    files = files_at(store)
    root = read_root(files)
    if root.attrs.get("emptying"):
        raise InputError("This store was being replaced.", "Run the study again.", Place(files.location))
    if not root.complete and root.is_sweep:
        ledger = Ledger.of(files, root)
        tallies = (marker["tally"] for marker in ledger.markers(ledger.marked()).values())
        root.attrs["summary"] = summary(ledger.layout, tallies)
    if not root.complete and not unfinished:
        raise _unfinished(files, root)
    dataset = xr.open_zarr(
        _Checked(_zarr_store(files), files.location, root),
        chunks=chunks,
        consolidated=True,
        zarr_format=3,
        decode_times=False,
        decode_timedelta=False,
    )
    dataset.encoding["source"] = files.location
    return dataset


def _unfinished(files: Files, root: Root) -> SweepError:
    if not root.is_sweep:
        fix = "Run the command that wrote it again, with --overwrite."
        return InputError("This store is unfinished or damaged.", fix, Place(files.location))
    totals = root.attrs["summary"]
    return InputError(
        f"This store is unfinished: {totals['computed']:,} of {totals['points']:,} points are computed.",
        "Run the study again to finish it. In Python, unfinished=True opens it as it is.",
        Place(files.location),
    )


def _zarr_store(files: Files) -> Store:
    if isinstance(files, Folder):
        return LocalStore(files.location, read_only=True)
    return FsspecStore.from_url(files.location, {"skip_instance_cache": True}, read_only=True)


class _Checked(WrapperStore[Store]):
    """Zarr alone reads a lost file as NaN, and names neither the file nor a remedy for a damaged one."""

    def __init__(self, store: Store, location: str, root: Root) -> None:
        super().__init__(store)
        self._location, self._root, self._complete = location, root.encode(), root.complete

    def _with_store(self, store: Store) -> Any:
        return self

    def __dask_tokenize__(self) -> Any:
        return self._location, self._root

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key == METADATA:
            return prototype.buffer.from_bytes(self._root)
        buffer = await self._store.get(key, prototype, byte_range)
        is_chunk = key.rpartition("/")[2].split(".")[0] == "c"
        if is_chunk and byte_range is None and (buffer is not None or self._complete):
            sound_chunk(self._location, key, None if buffer is None else buffer.to_bytes())
        return buffer
