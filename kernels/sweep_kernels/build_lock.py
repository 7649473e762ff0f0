"""Lets one process build a cache entry while the others wait, on any file system.

The lock is a file whose holder keeps touching it. It needs no `flock`, and the lock of a job that was
killed or suspended, on whichever machine, lapses in seconds. Two holders at once only waste time.
"""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

_BEAT, _LOOK = 0.5, 0.05  # seconds
LAPSE = 5.0


@contextlib.contextmanager
def build_lock(path: Path, is_built: Callable[[], bool]) -> Iterator[None]:
    """Holds the lock, unless another process finishes the entry first."""
    if not _acquire(path, is_built):
        yield
        return
    released = threading.Event()
    beating = threading.Thread(target=_beat, args=(path, released), name="sweep-build-lock", daemon=True)
    beating.start()
    try:
        yield
    finally:
        released.set()
        beating.join()
        with contextlib.suppress(OSError):
            path.unlink()


def _acquire(path: Path, is_built: Callable[[], bool]) -> bool:
    touched, seen_at = None, time.monotonic()
    while True:
        with contextlib.suppress(FileExistsError):
            path.touch(exist_ok=False)
            return True
        with contextlib.suppress(FileNotFoundError):
            with path.open("rb") as file:  # opening makes NFS ask the server
                latest = os.fstat(file.fileno()).st_mtime
            if latest != touched:
                touched, seen_at = latest, time.monotonic()
            # The second test holds even if the file server's clock is ahead of ours.
            if time.time() - latest > LAPSE or time.monotonic() - seen_at > LAPSE:
                path.unlink()
                continue
        time.sleep(_LOOK)
        if is_built():
            return False


def _beat(path: Path, released: threading.Event) -> None:
    while not released.wait(_BEAT):
        with contextlib.suppress(OSError):
            os.utime(path)
