"""Which chunks are done. A chunk's marker is written last, and lists its files' sizes and checksums."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import NDArray

from sweep.errors import Place
from sweep.store.backends.files import Files, StorageError
from sweep.store.format import codec
from sweep.store.format.layout import Layout, chunk_key
from sweep.store.format.root import METADATA, Root, to_json
from sweep.store.format.tally import Tally

FOLDER = "done-chunks"
IDENTITY = f"{FOLDER}/identity"
Marker: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Manifest:
    """It is pickled to workers, and needs no zarr there."""

    files: Files
    identity: str  # a digest of all that decides the values and their places
    layout: Layout
    ranks: Mapping[str, int]  # the number of dimensions of each array that tasks write; `status` is last

    @classmethod
    def of(cls, files: Files, root: Root) -> Manifest:
        ranks = {name: len(root.arrays[name]["shape"]) for name in root.attrs["chunked"]}
        filled = {name: rank for name, rank in ranks.items() if all(root.arrays[name]["shape"])}
        return cls(files, root.attrs["identity"], root.layout, filled)

    def own_files(self) -> dict[str, bytes]:
        """The folder is a zarr group, so that no reader warns of it."""
        group = to_json({"zarr_format": 3, "node_type": "group", "attributes": {}})
        return {f"{FOLDER}/{METADATA}": group, IDENTITY: self.identity.encode()}

    def keys(self, chunk: int) -> dict[str, str]:
        position = self.layout.position(chunk)
        return {name: chunk_key(name, (position + (0,) * rank)[:rank]) for name, rank in self.ranks.items()}

    def is_present(self) -> bool:
        return self.files.read(IDENTITY) == self.identity.encode()

    def check_present(self) -> None:
        if not self.is_present():
            raise StorageError(
                "The store is gone, or another run has replaced it.",
                "Put it back or name another, then run the same command again.",
                Place(self.files.location),
            )

    def record(self, chunk: int, values: Mapping[str, NDArray[Any]], tally: Tally) -> None:
        """Writes a whole chunk. Doing so twice, even at once, is harmless."""
        self.check_present()
        written = {}
        for name, key in self.keys(chunk).items():
            pieces = codec.encode(values[name])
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
        names = (key.rpartition("/")[2] for key in self.files.sizes(FOLDER))
        return {int(name) for name in names if name.isdecimal() and int(name) < self.layout.chunks}

    def markers(self, chunks: Iterable[int]) -> dict[int, Marker]:
        """Those that are there, sound, and this study's."""
        ordered = sorted(chunks)
        found = self.files.read_many([marker_key(chunk) for chunk in ordered])
        parsed = {chunk: self._parsed(chunk, data) for chunk, data in zip(ordered, found, strict=True)}
        return {chunk: marker for chunk, marker in parsed.items() if marker}

    def survey(self, chunks: Sequence[int]) -> tuple[dict[int, Marker], list[int]]:
        """The chunks that are done, and those marked so whose files are missing or have the wrong size."""
        marked = {chunk for chunk in self.marked() if chunk in chunks}
        markers = self.markers(marked)  # before the listing, which then has all that they promise
        sizes = {key: size for name in self.ranks if marked for key, size in self.files.sizes(name).items()}
        done = {
            chunk: marker
            for chunk, marker in markers.items()
            if all(sizes.get(key) == marker["files"][name][0] for name, key in self.keys(chunk).items())
        }
        return done, sorted(marked - done.keys())

    def _parsed(self, chunk: int, data: bytes | None) -> Marker | None:
        try:
            marker = json.loads(data or b"")
            sound = marker.pop("checksum") == _checksum(marker)
        except (ValueError, TypeError, KeyError, AttributeError):
            return None
        return marker if sound and (marker["identity"], marker["chunk"]) == (self.identity, chunk) else None


def marker_key(chunk: int) -> str:
    return f"{FOLDER}/{chunk}"


def _checksum(marker: Marker) -> int:
    return zlib.crc32(json.dumps(marker).encode())
