"""The folder in which compiled kernels and symbolic results are kept, and the lock for building an entry.

Everything works without the folder. The lock is a file whose holder keeps touching it. It needs no `flock`,
and the lock of a job that was killed or suspended, on whichever machine, lapses in seconds. Two holders at
once only waste time.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import json
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

_BEAT, _LOOK = 0.5, 0.05  # seconds between the holder's touches, and between a waiter's looks
LAPSE = 5.0  # seconds without a touch; less would let a busy holder lose the lock
_MOST_BYTES = 2**29  # of remembered entries of one kind; some hold a study's numbers, so they would pile up


def digest(*parts: str | bytes) -> str:
    """A short hash of the parts, for naming an entry."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return hasher.hexdigest()[:32]


@functools.cache
def source_digest(folder: Path) -> str:
    """A digest of the code in a package, so that no cached result outlives the code that made it."""
    paths = []
    for parent, folders, names in os.walk(folder):
        folders[:] = set(folders) - {"__pycache__"}
        paths += [os.path.join(parent, name) for name in names if name.endswith(".py")]
    return digest(*(Path(path).read_bytes() for path in sorted(paths)))


@functools.cache
def installed_version(library: str) -> str:
    """The version of a library, which is not imported. The name of its metadata's folder is quickest."""
    spec = importlib.util.find_spec(library)
    beside = os.listdir(Path(spec.origin).parents[1]) if spec and spec.origin else ()
    named = [name for name in beside if name.startswith(f"{library}-") and name.endswith(".dist-info")]
    if len(named) == 1:
        return named[0].removeprefix(f"{library}-").removesuffix(".dist-info")
    return str(importlib.import_module("importlib.metadata").version(library))


def cache_folder(*parts: str) -> Path | None:
    """The folder, made if need be, or None where it cannot be written."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("EPISWEEP_CACHE") or Path(home, "episweep"), *parts).absolute()
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _write_atomically(path: Path, contents: bytes) -> None:
    handle, temporary = tempfile.mkstemp(dir=path.parent, suffix=".part")
    try:
        with os.fdopen(handle, "wb") as file:  # text mode would change the line ends on Windows
            file.write(contents)
        os.replace(temporary, path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def remembered(key: str, build: Callable[[], Any]) -> Any:
    """What `build` gives, after a trip through JSON. `key` must hold all that it depends on."""
    return json.loads(remembered_bytes("symbolic", ".json", key, lambda: json.dumps(build()).encode()))


def remembered_bytes(kind: str, suffix: str, key: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives, from a checksummed file in the folder for this `kind` of entry if there is one."""
    folder = cache_folder(kind)
    if folder is None:
        return build()
    path = folder / f"{digest(key, source_digest(Path(__file__).parent))}{suffix}"
    if (contents := read_checked(path)) is None:
        write_checked(path, contents := build())
        with contextlib.suppress(OSError):
            _remove_oldest(folder, suffix)
    return contents


def read_checked(path: Path) -> bytes | None:
    """What `write_checked` wrote there, or None if that is missing or damaged."""
    with contextlib.suppress(OSError):
        checksum, _, contents = path.read_bytes().partition(b"\n")
        if checksum == digest(contents).encode():
            return contents
    return None


def write_checked(path: Path, contents: bytes) -> None:
    """Writes an entry under its checksum, if the folder allows."""
    with contextlib.suppress(OSError):
        _write_atomically(path, digest(contents).encode() + b"\n" + contents)


def _remove_oldest(folder: Path, suffix: str) -> None:
    entries = [(path.stat(), path) for path in folder.glob(f"*{suffix}")]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (kept := kept + status.st_size) > _MOST_BYTES:
            path.unlink(missing_ok=True)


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
    """Waits for the lock. Gives False, without the lock, if the entry has been built meanwhile."""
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
