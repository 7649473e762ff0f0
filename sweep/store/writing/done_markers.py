"""Which chunks are done. A chunk's marker is written last, and lists its files' sizes and checksums."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep.errors import Place
from sweep.store.backends.interface import Files, StorageError
from sweep.store.format import codec
from sweep.store.format.checksums import METADATA, ChunkType, with_plain_nans
from sweep.store.format.layout import Layout, chunk_key
from sweep.store.format.root import EMPTY_GROUP, IDENTITY, MARKERS, Root
from sweep.store.format.tally import Tally

Marker: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Manifest:
    """Writes the chunks of one store and marks them done. It is pickled to workers, and needs no zarr."""

    files: Files
    identity: str  # a digest of all that decides the values and their places
    layout: Layout
    arrays: Mapping[str, ChunkType]  # those that tasks write; `status` is last

    @classmethod
    def of(cls, files: Files, root: Root) -> Manifest:
        chunked = {name: root.arrays[name] for name in root.attrs["chunked"]}
        filled = {name: ChunkType.of(one) for name, one in chunked.items() if all(one["shape"])}
        return cls(files, root.attrs["identity"], root.layout, filled)

    def own_files(self) -> dict[str, bytes]:
        """The files beside the markers. Their folder is a zarr group, so that no reader warns of it."""
        return {f"{MARKERS}/{METADATA}": EMPTY_GROUP, IDENTITY: self.identity.encode()}

    def keys(self, chunk: int) -> dict[str, str]:
        position = self.layout.position(chunk)
        further = {name: len(one.shape) - len(position) for name, one in self.arrays.items()}
        return {name: chunk_key(name, position + (0,) * count) for name, count in further.items()}

    def is_present(self) -> bool:
        return self.files.read(IDENTITY) == self.identity.encode()

    def check_present(self) -> None:
        if not self.is_present():
            raise StorageError(
                "The store is gone, or another run has replaced it.",
                "Put it back or name another, then run the same command again.",
                Place(self.files.location),
            )

    def write_chunk(self, chunk: int, values: Mapping[str, NDArray[Any]], tally: Tally) -> None:
        """Writes a whole chunk, and then marks it done. Doing so twice, even at once, is harmless."""
        self.check_present()
        written = {}
        for name, key in self.keys(chunk).items():
            pieces = codec.encode(with_plain_nans(np.ascontiguousarray(values[name])))
            self.files.write(key, *pieces)
            written[name] = [sum(map(len, pieces)), pieces[-1].hex()]
        marker = {"identity": self.identity, "chunk": chunk, "files": written, "tally": tally}
        self.files.write(marker_key(chunk), json.dumps(marker | {"checksum": _checksum(marker)}).encode())
        if self.files.read(IDENTITY) not in (None, self.identity.encode()):
            self.discard(chunk)  # the store was replaced meanwhile, and must not keep this study's values
            self.check_present()

    def uncache(self, chunk: int) -> None:
        for key in self.keys(chunk).values():
            self.files.uncache(key)

    def discard(self, chunk: int) -> None:
        """Makes a chunk read as not computed."""
        for key in (marker_key(chunk), *reversed(self.keys(chunk).values())):
            self.files.remove(key)

    def marked(self) -> set[int]:
        names = (key.rpartition("/")[2] for key in self.files.sizes(MARKERS))
        return {int(name) for name in names if name.isdecimal() and int(name) < self.layout.chunks}

    def markers(self, chunks: Iterable[int]) -> dict[int, Marker]:
        """The markers that are there, sound, and this study's."""
        ordered = sorted(chunks)
        found = self.files.read_many([marker_key(chunk) for chunk in ordered])
        parsed = {chunk: self._parsed(chunk, data) for chunk, data in zip(ordered, found, strict=True)}
        return {chunk: marker for chunk, marker in parsed.items() if marker}

    def survey(self, chunks: Sequence[int]) -> tuple[dict[int, Marker], list[int]]:
        """The chunks that are done, and those marked so whose files are lost or cut short."""
        marked = {chunk for chunk in self.marked() if chunk in chunks}
        markers = self.markers(marked)  # before the listing, which then has all that they promise
        sizes = {key: size for name in self.arrays if marked for key, size in self.files.sizes(name).items()}
        done = {
            chunk: marker
            for chunk, marker in markers.items()
            if all(
                sizes.get(key) == marker["files"][name][0] or self.vouched(name, self.files.read(key), marker)
                for name, key in self.keys(chunk).items()
            )
        }
        return done, sorted(marked - done.keys())

    def vouched(self, name: str, data: bytes | None, marker: Marker) -> bytes | None:
        """A sound file of one array with the values that the marker speaks of, or None if they are lost."""
        return self.arrays[name].file_with_trailer(data, marker["files"][name][1])

    def _parsed(self, chunk: int, data: bytes | None) -> Marker | None:
        try:
            marker = json.loads(data or b"")
            sound = marker.pop("checksum") == _checksum(marker)
        except (ValueError, TypeError, KeyError, AttributeError):
            return None
        return marker if sound and (marker["identity"], marker["chunk"]) == (self.identity, chunk) else None


def marker_key(chunk: int) -> str:
    return f"{MARKERS}/{chunk}"


def _checksum(marker: Marker) -> int:
    return zlib.crc32(json.dumps(marker).encode())
