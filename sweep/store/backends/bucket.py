"""A store on S3-compatible storage. Its endpoint and keys come from each process's own environment."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

from sweep.errors import InputError, Place, SweepError
from sweep.store.backends.interface import StorageError, retried

_SECRET_VARIABLE = re.compile(r"(AWS|FSSPEC_S3)_.*(KEY|KEY_ID|SECRET|TOKEN)")
_SETTINGS = "AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_PASSING_CODES = ("SlowDown", "Throttling", "RequestLimitExceeded", "RequestTimeout", "OperationAborted")
_GARBLED_CODES = ("XAmzContentSHA256Mismatch", "BadDigest", "IncompleteBody")
_BROKEN_OFF = (
    *("HTTPClientError", "ClientPayloadError", "IncompleteRead", "IncompleteReadError"),
    *("ResponseParserError", "TimeoutError"),
)
_UNREACHABLE = ("EndpointConnectionError", "ConnectTimeoutError", "ProxyConnectionError")
_TOKEN_CODES = ("ExpiredToken", "ExpiredTokenException", "InvalidToken", "TokenRefreshRequired")
_BRIEF_PAUSE = 1.0  # seconds: enough for a dropped connection, and a wrong address is still reported soon


class _Unavailable(StorageError):
    """The service stayed busy or out of reach through every try."""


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
        return self._request("read", lambda: self._s3.cat_file(f"{self.path}/{key}"), may_be_absent=True)

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        paths, options = [f"{self.path}/{key}" for key in keys], {"batch_size": 32, "on_error": "return"}
        if not paths:
            return []
        found = self._request("read", lambda: self._s3.cat_ranges(paths, None, None, **options))
        contents = [None if isinstance(data, FileNotFoundError) else data for data in found]
        pairs = zip(keys, contents, strict=True)
        return [self.read(key) if isinstance(data, Exception) else data for key, data in pairs]

    def write(self, key: str, *pieces: Any, durable: bool = False) -> None:
        data = b"".join(pieces)
        self._request("write to", lambda: self._s3.pipe_file(f"{self.path}/{key}", data))

    def create(self, key: str, data: bytes) -> bool:
        try:
            self._request("create", lambda: self._s3.pipe_file(f"{self.path}/{key}", data, mode="create"))
            return True
        except _Unavailable:
            raise
        except StorageError:
            # Servers word a lost race in different ways, and so do those that have no conditional write.
            if self.read(key) is None:
                self.write(key, data)
        return self.read(key) == data

    def sizes(self, folder: str) -> dict[str, int]:
        return {key: entry["size"] for key, entry in self._list(folder).items() if entry["type"] == "file"}

    def names(self) -> list[str]:
        return list(self._list(""))

    def uncache(self, key: str) -> None:
        """Does nothing, since no object of a bucket is cached here."""

    def remove(self, key: str) -> None:
        self._request("write to", lambda: self._s3.rm_file(f"{self.path}/{key}"), may_be_absent=True)

    def remove_folder(self, folder: str) -> None:
        for key in self.sizes(folder):
            self.remove(key)

    def free_bytes(self) -> int | None:
        return None

    def _list(self, folder: str) -> dict[str, Any]:
        path = f"{self.path}/{folder}"
        entries = self._request("read", lambda: self._s3.ls(path, detail=True), may_be_absent=True) or ()
        return {key: entry for entry in entries if (key := entry["name"][len(self.path) + 1 :])}

    def _request(self, action: str, request: Callable[[], Any], *, may_be_absent: bool = False) -> Any:
        """The answer, or None for an object that may be absent and is."""
        try:
            return retried(request, _patience)
        except SweepError:
            raise
        except Exception as error:  # botocore, aiohttp and s3fs share no base class
            if may_be_absent and isinstance(error, FileNotFoundError):
                return None
            raise (_Unavailable if _patience(error) else StorageError)(
                f"Cannot {action} the store: {without_secrets(str(error))}",
                f"{_remedy(error)}, then run the same command again. Finished chunks are kept.",
                Place(self.location),
            ) from None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _answer(error: Exception) -> tuple[int | None, str | None]:
    """The HTTP status and the S3 code with which the service refused, if it answered."""
    for cause in _causes(error):
        if isinstance(response := getattr(cause, "response", None), dict):
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
            return status, response.get("Error", {}).get("Code")
    return None, None


def _is_named(error: Exception, names: Collection[str]) -> bool:
    return any(kind.__name__ in names for cause in _causes(error) for kind in type(cause).__mro__)


def _patience(error: Exception) -> float:
    """The longest pause before another try. It is endless for throttling and failures that usually pass."""
    status, code = _answer(error)
    if _is_named(error, _UNREACHABLE):
        return _BRIEF_PAUSE
    passes = status in _PASSING_STATUSES or code in (*_PASSING_CODES, *_GARBLED_CODES)
    return math.inf if passes or _is_named(error, _BROKEN_OFF) else 0


def _remedy(error: Exception) -> str:
    status, code = _answer(error)
    if _patience(error) == math.inf:
        return "The service stayed busy or failing through several tries. Wait, or use fewer workers"
    if code in _TOKEN_CODES:
        return "The session's token has expired or is not valid. Log in again or renew AWS_SESSION_TOKEN"
    if code == "400":  # the answer to a HEAD request has no body, and so no code of its own
        return "Renew AWS_SESSION_TOKEN if it may have expired, or else check the bucket's region"
    if status in (401, 403) or _is_named(error, ("NoCredentialsError", "PartialCredentialsError")):
        return "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and that they may use this bucket"
    if status == 507 or "Quota" in (code or ""):
        return "Free some space"
    return "Check AWS_ENDPOINT_URL, that the service is running, and that the bucket exists"


@functools.cache
def _connection(process: int, settings: frozenset[tuple[str, str]]) -> Any:
    """The client for this process and environment, from which s3fs takes the settings itself."""
    try:
        import s3fs
    except ImportError:
        raise SweepError("Stores on S3 need the package s3fs.", "Install episweep's extra `s3`.") from None
    client = s3fs.S3FileSystem(use_listings_cache=False, skip_instance_cache=True)
    # Left to themselves, s3fs and botocore would each make five tries within every one of ours.
    client.retries = 1
    client.config_kwargs = client.config_kwargs | {"retries": {"total_max_attempts": 1}}
    return client


def without_secrets(text: str) -> str:
    for name, value in os.environ.items():
        if value and _SECRET_VARIABLE.fullmatch(name):
            text = text.replace(value, "***")
    return re.sub(r"://[^/\s]*@", "://***@", text)
