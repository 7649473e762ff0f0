"""Fetches a chunk's file, and checks that it holds what was written there in this store."""

from __future__ import annotations

import numpy as np

from sweep.errors import Place, SweepError
from sweep.store.backends.interface import Files
from sweep.store.format import codec
from sweep.store.format.checksums import ChunkType
from sweep.store.format.root import IDENTITY, Root, find_root
from sweep.store.writing.done_markers import Manifest, marker_key


class CheckedFiles:
    """The chunks of the arrays that we wrote. A file's own checksum cannot tell whose it is."""

    def __init__(self, files: Files, root: Root) -> None:
        self._files, self._root = files, root
        self._manifest = Manifest.of(files, root) if root.is_sweep else None

    def read(self, key: str) -> bytes | None:
        """A sound file, or None for a chunk that an unfinished store does not have yet."""
        name, _, position = key.partition("/")
        if self._manifest and name in self._manifest.arrays:
            return self._read_marked(self._manifest, name, position)
        data = self._files.read(key)
        self._check_not_replaced()
        if sound := static_file(self._root, key, data):
            return sound
        if data is None and not self._root.complete:
            return None
        now = find_root(self._files)
        if now and now.checksums.get(key) != self._root.checksums.get(key):  # indices were worked out anew
            if now.arrays.get(name, {}).get("shape") != self._root.arrays[name]["shape"]:
                raise self._replaced()
            if sound := static_file(now, key, data):
                return sound
        raise self._unsound(key, data)

    def _read_marked(self, manifest: Manifest, name: str, position: str) -> bytes | None:
        grid, key = manifest.layout.grid, f"{name}/{position}"
        along = tuple(map(int, position.split(".")[1 : 1 + len(grid)]))
        chunk = int(np.ravel_multi_index(along, grid)) if grid else 0
        marker = manifest.markers([chunk]).get(chunk)  # first, since it is written last
        if marker is None:
            self._check_not_replaced()
            if self._root.complete:
                raise self._unsound(marker_key(chunk), self._files.read(marker_key(chunk)))
            return None
        data = self._files.read(key)
        if sound := manifest.vouched(name, data, marker):
            return sound
        self._check_not_replaced()
        raise self._unsound(key, data)

    def _check_not_replaced(self) -> None:
        if self._manifest and self._files.read(IDENTITY) not in (None, self._manifest.identity.encode()):
            raise self._replaced()

    def _replaced(self) -> SweepError:
        cause = "Another run has replaced this store since it was opened."
        return SweepError(cause, "Open it again.", Place(self._files.location))

    def _unsound(self, key: str, data: bytes | None) -> SweepError:
        fault = "missing" if data is None else "damaged"
        if data and codec.is_intact(data):
            fault = "not the one that was written here: it was changed, or copied from elsewhere"
        fix = "Run `sweep verify` on the store, then run the study again to repair it."
        return SweepError(f"The file {key} is {fault}.", fix, Place(self._files.location))


def static_file(root: Root, key: str, data: bytes | None) -> bytes | None:
    """A sound file of an array that no task writes, or None if its values are lost."""
    if key in root.checksums:
        return ChunkType.of(root.arrays[key.partition("/")[0]]).file_with_values(data, root.checksums[key])
    return data if data and codec.is_intact(data) else None  # the first release kept no other checksum
