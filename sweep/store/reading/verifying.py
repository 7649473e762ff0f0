"""Checks every file of a store against its checksum, and withdraws what is damaged."""

from __future__ import annotations

import functools
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from sweep.store.backends.files import Files, StorePath, files_at
from sweep.store.format import codec
from sweep.store.format.layout import Layout, chunk_key
from sweep.store.format.root import METADATA, Root, read_root
from sweep.store.writing.adding import drop_added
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
    """Changes nothing. In an unfinished store, chunks that are yet to come are no fault."""
    files = files_at(store)
    root = read_root(files)
    faults = dict(_array_faults(files, root))
    if not root.is_sweep:
        return Verification(root, 0, faults, ())
    manifest = Manifest.of(files, root)
    faults |= {
        key: fault for key, data in manifest.own_files().items() if (fault := _differs(files, key, data))
    }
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


def withdraw_faults(store: StorePath, findings: Verification) -> None:
    """Makes damaged chunks read as not computed, so that the next run redoes them."""
    files = files_at(store)
    withdraw(files, findings.chunks)
    added = findings.root.attrs.get("added", ())
    if any(key.partition("/")[0] in added for key in findings.faults):
        drop_added(files, read_root(files), added)


def _chunk_faults(manifest: Manifest, chunk: int, marker: Marker | None) -> dict[str, str]:
    if marker is None:
        key = marker_key(chunk)
        return {key: "missing" if manifest.files.read(key) is None else "damaged"}
    faults = {}
    for name, key in manifest.keys(chunk).items():
        size, checksum = marker["files"][name]
        data = manifest.files.read(key)
        if data is not None and len(data) < size:
            faults[key] = "truncated"
        elif fault := _unsound(data):
            faults[key] = fault
        elif data and data[-4:].hex() != checksum:  # sound in itself, but not what was written here
            faults[key] = "damaged"
    return faults


def _array_faults(files: Files, root: Root) -> Iterator[tuple[str, str]]:
    """In all metadata, and in the arrays that were written whole."""
    for name in root.checked:
        key, metadata = f"{name}/{METADATA}", root.arrays[name]
        if fault := _metadata_fault(files.read(key), metadata):
            yield key, fault
        if name in root.attrs.get("chunked", ()):
            continue
        layout = Layout(
            tuple(metadata["shape"]), tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        )
        for chunk in range(layout.chunks):
            key = chunk_key(name, layout.position(chunk))
            if fault := _unsound(files.read(key)):
                yield key, fault


def _metadata_fault(data: bytes | None, copy: object) -> str | None:
    try:
        return "missing" if data is None else None if json.loads(data) == copy else "damaged"
    except ValueError:
        return "damaged"


def _differs(files: Files, key: str, expected: bytes) -> str | None:
    data = files.read(key)
    return "missing" if data is None else None if data == expected else "damaged"


def _unsound(data: bytes | None) -> str | None:
    return "missing" if data is None else None if codec.is_intact(data) else "damaged"
