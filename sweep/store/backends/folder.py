"""A store in a folder, on a local disk or a network file system."""

from __future__ import annotations

import contextlib
import errno
import functools
import math
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from sweep.errors import InputError, Place
from sweep.store.backends.interface import StorageError, retried

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_STAGED = re.compile(r"\.[0-9a-f]{32}\.partial$")


def staged_name(path: str) -> str:
    """Where a file is written before it takes its name."""
    return f"{path}.{uuid.uuid4().hex}.partial"


def is_staged(path: str) -> bool:
    return bool(_STAGED.search(path))


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _patience(error: Exception) -> float:
    """Only a stale handle is retried: NFS held on to a file that another machine has replaced."""
    return math.inf if isinstance(error, OSError) and error.errno == errno.ESTALE else 0


def _attempt(
    action: str,
) -> Callable[
    [Callable[Concatenate[Folder, Arguments], Result]], Callable[Concatenate[Folder, Arguments], Result]
]:
    """Makes a method try again after a stale handle, and explain any other failure."""

    def decorate(method: Any) -> Any:
        @functools.wraps(method)
        def attempt(folder: Folder, *arguments: Any, **options: Any) -> Any:
            try:
                return retried(lambda: method(folder, *arguments, **options), _patience)
            except OSError as error:
                check = "Check that the folder is there and that you may use it"
                remedy = "Free some space" if is_full(error) else check
                raise StorageError(
                    f"Cannot {action} the store: {error.strerror or error}.",
                    f"{remedy}, then run the same command again. Finished chunks are kept.",
                    Place(folder.location),
                ) from error

        return attempt

    return decorate


class Folder:
    def __init__(self, location: str) -> None:
        self.location = location

    @_attempt("read")
    def read(self, key: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return Path(self.location, key).read_bytes()
        return None

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return [self.read(key) for key in keys]

    @_attempt("write to")
    def write(self, key: str, *pieces: Any, durable: bool = False) -> None:
        path = f"{self.location}/{key}"
        for tries_left in (2, 1, 0):
            try:
                with _staged(path, pieces, durable) as staged:
                    os.replace(staged, path)
                return
            except FileNotFoundError:  # a new folder, or another run tidied the staged file away
                if not tries_left or "/" not in key and not os.path.isdir(self.location):
                    raise
                with contextlib.suppress(FileExistsError):
                    os.mkdir(os.path.dirname(path))  # never the root: a lost store must stay lost

    @_attempt("create")
    def create(self, key: str, data: bytes) -> bool:
        path = f"{self.location}/{key}"
        os.makedirs(self.location, exist_ok=True)
        with _staged(path, [data], durable=True) as staged:
            try:
                os.link(staged, path)
            except OSError:  # it is there already, or this file system has no hard links
                if os.path.exists(path):
                    _unlink(staged)
                    return False
                os.replace(staged, path)
            _unlink(staged)
        return True

    @_attempt("read")
    def sizes(self, folder: str) -> dict[str, int]:
        sizes = {}
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for entry in list(os.scandir(f"{self.location}/{folder}")):
                with contextlib.suppress(FileNotFoundError):
                    sizes[f"{folder}/{entry.name}"] = entry.stat().st_size
        return sizes

    @_attempt("read")
    def names(self) -> list[str]:
        if any(map(os.path.isfile, Path(self.location).parents)):
            raise InputError("A part of this path is a file.", "Name another store.", Place(self.location))
        if os.path.isfile(self.location):
            raise InputError(
                "This is a file, and a store is a folder.", "Name another.", Place(self.location)
            )
        with contextlib.suppress(FileNotFoundError):
            return os.listdir(self.location)
        return []

    def uncache(self, key: str) -> None:
        if hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError), open(f"{self.location}/{key}", "rb", buffering=0) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    @_attempt("write to")
    def remove(self, key: str) -> None:
        _unlink(f"{self.location}/{key}")

    @_attempt("write to")
    def remove_folder(self, folder: str) -> None:
        path = f"{self.location}/{folder}"
        shutil.rmtree(path, ignore_errors=True)  # another run may be adding or removing files
        if os.path.islink(path):
            os.unlink(path)
        elif os.path.exists(path):
            shutil.rmtree(path)

    @_attempt("read")
    def free_bytes(self) -> int | None:
        path = Path(self.location)
        usage = shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists()))
        return usage.free if usage.total else None  # some network mounts report no size


@contextlib.contextmanager
def _staged(path: str, pieces: Sequence[Any], durable: bool) -> Iterator[str]:
    staged = staged_name(path)
    try:
        with open(staged, "wb") as file:
            file.writelines(pieces)
            if durable:
                _force_to_disk(file)
        yield staged
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(staged)
        raise


def _force_to_disk(file: Any) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # some mounts cannot
            raise


def _unlink(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
