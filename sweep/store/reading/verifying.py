"""Checks every file of a store against its checksum, and withdraws what is damaged."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from sweep.errors import InputError, Place
from sweep.store.backends.files import StorePath, files_at
from sweep.store.backends.interface import Files
from sweep.store.format import codec
from sweep.store.format.checksums import METADATA, ChunkType
from sweep.store.format.layout import Layout, chunk_key
from sweep.store.format.root import BACKUP, IDENTITY, Root, is_same_array, read_root
from sweep.store.reading.checking import static_file
from sweep.store.writing.datasets import drop_added
from sweep.store.writing.done_markers import Manifest, Marker, marker_key
from sweep.store.writing.lifecycle import withdraw

_READERS = 4
_BATCH = 256


@dataclass(frozen=True)
class Verification:
    root: Root  # as it was found
    chunks_checked: int
    faults: dict[str, str]  # "missing", "truncated" or "damaged", by file
    chunks: tuple[int, ...]  # those that have a fault


def verify(store: StorePath) -> Verification:
    """The faults of a store, which is not changed. Chunks that are yet to come are no fault."""
    files = files_at(store)
    root = read_root(files)
    if root.is_copy:
        cause = "This is a copy that another program wrote, so there are no checksums to verify it against."
        fix = "It can be read as it is. To copy a store with its checksums, copy its folder."
        raise InputError(cause, fix, Place(files.location))
    faults = dict(_array_faults(files, root))
    if not root.is_sweep:
        return Verification(root, 0, faults, ())
    manifest = Manifest.of(files, root)
    if not manifest.is_present():
        faults[IDENTITY] = _fault(files.read(IDENTITY))
    expected = range(manifest.layout.chunks) if root.complete else sorted(manifest.marked())
    damaged = []
    with ThreadPoolExecutor(_READERS) as readers:
        for at in range(0, len(expected), _BATCH):
            batch = expected[at : at + _BATCH]
            markers = map(manifest.markers(batch).get, batch)
            checked = readers.map(functools.partial(_chunk_faults, manifest), batch, markers)
            for chunk, found in zip(batch, checked, strict=True):
                faults |= found
                damaged += [chunk] if found else []
    return Verification(root, len(expected), faults, tuple(damaged))


def _chunk_faults(manifest: Manifest, chunk: int, marker: Marker | None) -> dict[str, str]:
    if marker is None:
        key = marker_key(chunk)
        return {key: _fault(manifest.files.read(key))}
    faults = {}
    for name, key in manifest.keys(chunk).items():
        data = manifest.files.read(key)
        if not manifest.vouched(name, data, marker):
            is_short = data is not None and len(data) < marker["files"][name][0] and not codec.is_intact(data)
            faults[key] = "truncated" if is_short else _fault(data)
    return faults


def _array_faults(files: Files, root: Root) -> Iterator[tuple[str, str]]:
    """The faults in all metadata, and in the static arrays."""
    for name in root.checked:
        key, metadata = f"{name}/{METADATA}", root.arrays[name]
        if not is_same_array(data := files.read(key), metadata):
            yield key, _fault(data)
        if root.is_sweep and name in root.attrs["chunked"]:
            continue
        layout = Layout(tuple(metadata["shape"]), ChunkType.of(metadata).shape)
        for chunk in range(layout.chunks):
            key = chunk_key(name, layout.position(chunk))
            if not static_file(root, key, data := files.read(key)):
                yield key, _fault(data)


def _fault(data: bytes | None) -> str:
    return "missing" if data is None else "damaged"


def withdraw_faults(store: StorePath, keys: Collection[str], chunks: Sequence[int]) -> None:
    """Makes damaged chunks read as not computed and drops damaged indices, for the next run to redo."""
    files = files_at(store)
    withdraw(files, chunks)
    root = read_root(files)
    added = root.attrs.get("added", ())
    if any(key.partition("/")[0] in added for key in keys):
        drop_added(files, root, added)


def restore_root(store: StorePath) -> bool:
    """Writes the root from its backup or a damaged backup from the root, and returns whether it did.

    It also removes what a killed process was adding.
    """
    files = files_at(store)
    root = read_root(files)
    is_needed = root.is_recovered or not root.has_backup and files.read(BACKUP) is not None
    if is_needed:
        root.save(files)
    drop_added(files, root, ())
    return is_needed
