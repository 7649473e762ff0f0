"""The files of a store, in a folder or a bucket. A file appears whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from sweep.errors import InputError, Place, SweepError

StorePath: TypeAlias = str | os.PathLike[str]
_STAGED = re.compile(r"\.[0-9a-f]{32}\.partial$")


class StorageError(SweepError):
    """The disk or the bucket failed."""


class Files(Protocol):
    """Keys are paths from the store's root, with `/` between their parts."""

    location: str

    def read(self, key: str) -> bytes | None: ...

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]: ...

    def write(self, key: str, *pieces: Any) -> None:
        """Replaces the file with these buffers, end to end."""

    def create(self, key: str, data: bytes) -> bool:
        """Writes the store's first file, unless another process has just done so."""

    def sizes(self, folder: str) -> dict[str, int]:
        """The size of each file directly inside, by key."""

    def names(self) -> list[str]:
        """The files and folders at the root."""

    def uncache(self, key: str) -> None:
        """Advises the system to send the file to disk, and to free the memory of what is there already."""

    def remove(self, key: str) -> None: ...

    def remove_folder(self, folder: str) -> None: ...

    def free_bytes(self) -> int | None: ...


def files_at(store: StorePath) -> Files:
    if not isinstance(store, str | os.PathLike) or not os.fspath(store):
        raise InputError(
            f"A store is a path or an s3:// address, not {store!r}.", "Name one, as in out.zarr."
        )
    text = os.fspath(store)
    if isinstance(store, os.PathLike):
        text = re.sub(r"^s3:/(?!/)", "s3://", text)  # a Path folds the two slashes into one
    scheme, separator, rest = text.partition("://")
    if not separator or scheme == "file":
        return Folder(os.path.abspath(os.path.expanduser(rest if separator else text)))
    if scheme != "s3":
        raise InputError(
            f"Stores at {scheme}:// addresses are not supported.", "Use a path or s3://BUCKET/NAME."
        )
    from sweep.store.backends.bucket import Bucket

    return Bucket(rest)


def staged_name(path: str) -> str:
    """Where a file is written before it takes its name."""
    return f"{path}.{uuid.uuid4().hex}.partial"


def is_staged(path: str) -> bool:
    return bool(_STAGED.search(path))


class Folder:
    def __init__(self, location: str) -> None:
        self.location = location

    def read(self, key: str) -> bytes | None:
        with self._explained("read"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return Path(self.location, key).read_bytes()
        return None

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self.read(key) for key in keys]

    def write(self, key: str, *pieces: Any) -> None:
        path = f"{self.location}/{key}"
        with self._explained("write to"):
            for tries_left in (2, 1, 0):
                try:
                    with _staged(path, pieces) as staged:
                        os.replace(staged, path)
                    return
                except FileNotFoundError:  # a new folder, or another run tidied the staged file away
                    if not tries_left or "/" not in key and not os.path.isdir(self.location):
                        raise
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(os.path.dirname(path))  # never the root: a lost store must stay lost

    def create(self, key: str, data: bytes) -> bool:
        path = f"{self.location}/{key}"
        with self._explained("create"):
            os.makedirs(self.location, exist_ok=True)
            with _staged(path, [data]) as staged:
                try:
                    os.link(staged, path)
                except OSError:  # it is there already, or this file system has no hard links
                    if os.path.exists(path):
                        return False
                    os.replace(staged, path)
                _unlink(staged)
        return True

    def sizes(self, folder: str) -> dict[str, int]:
        sizes = {}
        with self._explained("read"), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for entry in list(os.scandir(f"{self.location}/{folder}")):
                with contextlib.suppress(FileNotFoundError):
                    sizes[f"{folder}/{entry.name}"] = entry.stat().st_size
        return sizes

    def names(self) -> list[str]:
        if any(map(os.path.isfile, Path(self.location).parents)):
            raise InputError("A part of this path is a file.", "Name another store.", Place(self.location))
        if os.path.isfile(self.location):
            raise InputError(
                "This is a file, and a store is a folder.", "Name another.", Place(self.location)
            )
        with self._explained("read"), contextlib.suppress(FileNotFoundError):
            return os.listdir(self.location)
        return []

    def uncache(self, key: str) -> None:
        if hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError), open(f"{self.location}/{key}", "rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def remove(self, key: str) -> None:
        with self._explained("write to"):
            _unlink(f"{self.location}/{key}")

    def remove_folder(self, folder: str) -> None:
        path = f"{self.location}/{folder}"
        with self._explained("write to"):
            shutil.rmtree(path, ignore_errors=True)  # another run may be adding or removing files
            if os.path.islink(path):
                os.unlink(path)
            elif os.path.exists(path):
                shutil.rmtree(path)

    def free_bytes(self) -> int | None:
        path = Path(self.location)
        with self._explained("read"):
            usage = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists()))
        return usage.free if usage.total else None  # some network mounts report no size

    @contextlib.contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "Free some space" if full else "Check that the folder is there and that you may use it"
            raise StorageError(
                f"Cannot {action} the store: {error.strerror or error}.",
                f"{remedy}, then run the same command again. Finished chunks are kept.",
                Place(self.location),
            ) from error


@contextlib.contextmanager
def _staged(path: str, pieces: Sequence[Any]) -> Iterator[str]:
    staged = staged_name(path)
    try:
        with open(staged, "wb") as file:
            file.writelines(pieces)
        yield staged
    except BaseException:
        _unlink(staged)
        raise


def _unlink(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
