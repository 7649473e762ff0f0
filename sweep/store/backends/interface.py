"""What the store asks of a folder or a bucket. A file appears whole or not at all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from sweep.errors import SweepError


class StorageError(SweepError):
    """The disk or the bucket failed."""


class Files(Protocol):
    """The files of one store. Keys are paths from the store's root, with `/` between their parts."""

    location: str

    def read(self, key: str) -> bytes | None: ...

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]: ...

    def write(self, key: str, *pieces: Any, durable: bool = False) -> None:
        """Replaces the file with these buffers, end to end. A durable file survives a loss of power."""

    def create(self, key: str, data: bytes) -> bool:
        """Writes a durable file and returns True, unless another process has just written it."""

    def sizes(self, folder: str) -> dict[str, int]:
        """The size of each file directly inside, by key."""

    def names(self) -> list[str]:
        """The files and folders at the root."""

    def uncache(self, key: str) -> None:
        """Advises the system to send the file to disk, and to free the memory of what is there already."""

    def remove(self, key: str) -> None: ...

    def remove_folder(self, folder: str) -> None: ...

    def free_bytes(self) -> int | None: ...
