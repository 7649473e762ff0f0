"""A store on S3-compatible storage. Its endpoint and keys come from each process's own environment."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

from sweep.errors import InputError, Place, SweepError
from sweep.store.backends.files import StorageError

_SECRET_VARIABLE = re.compile(r"(AWS|FSSPEC_S3)_.*(KEY|KEY_ID|SECRET|TOKEN)")
_SETTINGS = "AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"


class Bucket:
    def __init__(self, path: str) -> None:
        if "@" in path or "?" in path or ":" in path.partition("/")[0]:
            # The address is not repeated, since it may hold a secret.
            raise InputError("An s3:// address holds only a bucket and a name.", f"Set {_SETTINGS} instead.")
        self.path = path.strip("/")
        self.location = f"s3://{self.path}"
        if "/" not in self.path:
            raise InputError(
                "A store needs a name in its bucket.", "Use s3://BUCKET/NAME.", Place(self.location)
            )

    @property
    def _s3(self) -> Any:
        settings = [pair for pair in os.environ.items() if pair[0].startswith(("AWS_", "FSSPEC_S3"))]
        return _connection(os.getpid(), frozenset(settings))

    def read(self, key: str) -> bytes | None:
        with self._explained("read"), contextlib.suppress(FileNotFoundError):
            return self._s3.cat_file(f"{self.path}/{key}")
        return None

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        paths = [f"{self.path}/{key}" for key in keys]
        with self._explained("read"):
            found = self._s3.cat_ranges(paths, None, None, batch_size=32, on_error="return") if paths else []
            for data in found:
                if isinstance(data, Exception) and not isinstance(data, FileNotFoundError):
                    raise data
        return [None if isinstance(data, Exception) else data for data in found]

    def write(self, key: str, *pieces: Any) -> None:
        with self._explained("write to"):
            self._s3.pipe_file(f"{self.path}/{key}", b"".join(pieces))

    def create(self, key: str, data: bytes) -> bool:
        try:
            with self._explained("create"):
                self._s3.pipe_file(f"{self.path}/{key}", data, mode="create")
        except StorageError:  # servers word a lost race in different ways
            if self.read(key) is None:
                raise
            return False
        return True

    def sizes(self, folder: str) -> dict[str, int]:
        return {key: entry["size"] for key, entry in self._list(folder).items() if entry["type"] == "file"}

    def names(self) -> list[str]:
        return list(self._list(""))

    def uncache(self, key: str) -> None:
        """Nothing of a bucket is kept here."""

    def remove(self, key: str) -> None:
        with self._explained("write to"), contextlib.suppress(FileNotFoundError):
            self._s3.rm_file(f"{self.path}/{key}")

    def remove_folder(self, folder: str) -> None:
        for key in self.sizes(folder):
            self.remove(key)

    def free_bytes(self) -> int | None:
        return None

    def _list(self, folder: str) -> dict[str, Any]:
        with self._explained("read"), contextlib.suppress(FileNotFoundError):
            entries = self._s3.ls(f"{self.path}/{folder}", detail=True)
            return {key: entry for entry in entries if (key := entry["name"][len(self.path) + 1 :])}
        return {}

    @contextlib.contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except SweepError:
            raise
        except Exception as error:  # botocore, aiohttp and s3fs share no base class
            raise StorageError(
                f"Cannot {action} the store: {without_secrets(str(error))}",
                f"Check the bucket, {_SETTINGS}, then run the same command again. Finished chunks are kept.",
                Place(self.location),
            ) from None


@functools.cache
def _connection(process: int, settings: frozenset[tuple[str, str]]) -> Any:
    """One for each process and environment, from which s3fs takes the settings itself."""
    try:
        import s3fs
    except ImportError:
        raise SweepError("Stores on S3 need the package s3fs.", "Install episweep's extra `s3`.") from None
    return s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)


def without_secrets(text: str) -> str:
    for name, value in os.environ.items():
        if value and _SECRET_VARIABLE.fullmatch(name):
            text = text.replace(value, "***")
    return re.sub(r"://[^/\s]*@", "://***@", text)
