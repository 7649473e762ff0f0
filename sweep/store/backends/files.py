"""From the path or address that a user gives to the files of that store."""

from __future__ import annotations

import os
import re
from typing import TypeAlias

from sweep.errors import InputError
from sweep.store.backends.bucket import Bucket
from sweep.store.backends.folder import Folder
from sweep.store.backends.interface import Files

StorePath: TypeAlias = str | os.PathLike[str]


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
    return Bucket(rest)
