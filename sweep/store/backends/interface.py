"""What the store asks of a folder or a bucket, and the retries that both make."""

from __future__ import annotations

import random
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from sweep.errors import SweepError

Result = TypeVar("Result")

PAUSES = (0.05, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0)  # seconds, at most
_ANNOUNCED_PAUSE = PAUSES[5]  # by then a user would wonder at the silence
_jitter = random.SystemRandom()  # so that workers do not all come back at once


class StorageError(SweepError):
    """The disk or the bucket failed."""


class Files(Protocol):
    """The files of one store, by their paths from its root. A file appears whole or not at all."""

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


def retried(request: Callable[[], Result], patience: Callable[[Exception], float]) -> Result:
    """The result of a request, which is tried again after ever longer pauses.

    `patience` gives for each failure the longest pause, in seconds, that is worth making: 0 if none is.
    """
    for pause in PAUSES:
        try:
            return request()
        except Exception as error:
            if not (longest := patience(error)) or pause > longest:
                raise
            if pause == _ANNOUNCED_PAUSE:
                print(
                    "The store is busy or failing. Trying again for up to a minute.",
                    file=sys.stderr,
                    flush=True,
                )
        time.sleep(pause * _jitter.uniform(0.5, 1))
    return request()
