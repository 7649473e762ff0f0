"""The file at a store's root, with its attributes and a copy of every array's metadata, and its backup.

Other programs rewrite the root file: xarray replaces its attributes whenever it appends a variable. They
never touch the backup, from which the root is then recovered.
"""

from __future__ import annotations

import contextlib
import functools
import json
import math
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweep.errors import InputError, Place, SweepError
from sweep.store.backends.interface import Files
from sweep.store.format.checksums import METADATA
from sweep.store.format.layout import Layout
from sweep.version import __version__
from sweep_kernels import installed_version

FORMAT_VERSION = 1
MARKERS = "done-chunks"  # the folder of our own files, which zarr sees as an empty group
BACKUP, IDENTITY = f"{MARKERS}/root-backup", f"{MARKERS}/identity"
_STATE = ("summary", "added", "adding", "emptying")  # attributes that come and go
EMPTY_GROUP = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}, indent=1).encode()
_LIBRARIES = ("numba", "llvmlite", "numpy", "scipy", "dask", "xarray", "zarr")


@dataclass
class Root:
    attrs: dict[str, Any]
    arrays: dict[str, Any]
    checksums: dict[str, int] = field(default_factory=dict)  # of the values in files that no task writes
    is_recovered: bool = False  # from the backup, so that the root file needs writing again
    has_backup: bool = False
    is_copy: bool = False  # another program wrote it from one of our results, in a layout of its own

    @property
    def release(self) -> str:
        return self.attrs["versions"]["episweep"]

    @property
    def complete(self) -> bool:
        return bool(self.attrs["complete"])

    @property
    def is_sweep(self) -> bool:
        """Whether it is filled chunk by chunk. Other stores are written whole."""
        return "chunk_shape" in self.attrs and not self.is_copy

    @property
    def layout(self) -> Layout:
        return Layout(tuple(self.arrays["status"]["shape"]), tuple(self.attrs["chunk_shape"]))

    @property
    def checked(self) -> list[str]:
        """The arrays that we wrote. Another program may have added some without our checksums."""
        return [
            name
            for name, one in self.arrays.items()
            if not self.is_copy
            and one["codecs"][-1]["name"] == "crc32c"
            and one["chunk_key_encoding"].get("configuration") == {"separator": "."}
        ]

    @property
    def unfinished_arrays(self) -> list[str]:
        """The folders that a process was adding when it was killed."""
        return [name for name in self.attrs.get("adding", ()) if _is_inside(name) and name not in self.arrays]

    def encode(self) -> bytes:
        inline = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(self.arrays.items()))}
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.attrs}
        return to_json(group | {"consolidated_metadata": inline})

    def encode_backup(self) -> bytes:
        parts = (self.attrs, dict(sorted(self.arrays.items())), dict(sorted(self.checksums.items())))
        text = json.dumps(parts, allow_nan=False).encode()
        return b"%d\n%b" % (zlib.crc32(text), text)

    def save(self, files: Files) -> None:
        if not self.has_backup:
            files.write(f"{MARKERS}/{METADATA}", EMPTY_GROUP)
        files.write(BACKUP, self.encode_backup(), durable=True)
        files.write(METADATA, self.encode())


def new_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return plain({**attrs, "format_version": FORMAT_VERSION, "versions": _versions(), "complete": 0})


@functools.cache
def _versions() -> dict[str, str]:
    return {"episweep": __version__} | {name: installed_version(name) for name in _LIBRARIES}


def find_root(files: Files) -> Root | None:
    """The root of one of our stores or of a copy of one, and otherwise None."""
    group, backup = _json_table(files.read(METADATA)), _backup(files)
    attrs = group["attributes"] if isinstance(group.get("attributes"), dict) else {}
    is_recovered = backup is not None and _has_lost(attrs, backup.attrs)
    if backup and is_recovered:
        attrs = backup.attrs | {key: attrs[key] for key in attrs if key not in (*backup.attrs, *_STATE)}
    try:
        version = int(attrs["format_version"])
        if "episweep" not in attrs["versions"] or "complete" not in attrs:
            return None
        if version > FORMAT_VERSION:
            cause = f"This store has format {version}, and this release reads up to {FORMAT_VERSION}."
            raise SweepError(cause, "Upgrade episweep.", Place(files.location))
        arrays = _arrays(files, group, backup.arrays if backup else {})
        root = Root(attrs, arrays, backup.checksums if backup else {}, is_recovered, backup is not None)
        if backup and is_recovered:  # of our own arrays, it has just those that the backup lists
            unlisted = set(root.checked) - backup.arrays.keys()
            root.arrays = {
                name: one for name, one in (backup.arrays | arrays).items() if name not in unlisted
            }
        root.is_copy = backup is None and _is_copy(files, root)
    except (ValueError, TypeError, LookupError, AttributeError):
        return None
    return root


def read_root(files: Files) -> Root:
    if root := find_root(files):
        return root
    place = Place(files.location)
    if not files.names():
        raise InputError("There is no store here.", "Check the name.", place)
    if files.read(IDENTITY):
        cause = f"This store's {METADATA} has lost its attributes, and there is no backup of them."
        fix = "xarray.open_zarr can still read its arrays. To have them back, run the study into a new store."
        raise InputError(cause, fix, place)
    cause = f"This is not an episweep store, or its {METADATA} is damaged."
    raise InputError(cause, "Name the folder that `sweep run` wrote.", place)


def is_same_array(data: bytes | None, metadata: Mapping[str, Any]) -> bool:
    """Whether a file holds this array's metadata. Its attributes are the user's to change."""
    return _json_table(data) | {"attributes": None} == {**metadata, "attributes": None}


def _json_table(data: bytes | None) -> dict[str, Any]:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(table := json.loads(data or b""), dict):
            return table
    return {}


def _backup(files: Files) -> Root | None:
    checksum, _, text = (files.read(BACKUP) or b"").partition(b"\n")
    if not text or checksum != b"%d" % zlib.crc32(text):
        return None
    attrs, arrays, checksums = json.loads(text)[:3]
    return Root(attrs, {name: one for name, one in arrays.items() if _is_inside(name)}, checksums)


def _has_lost(attrs: Mapping[str, Any], backed_up: Mapping[str, Any]) -> bool:
    """Whether the root's attributes were removed, or replaced by older ones or another store's."""
    if backed_up.keys() - attrs.keys() - {"summary"}:
        return True
    is_older = any(name not in (attrs["added"] or ()) for name in backed_up.get("added", ()))
    return is_older or attrs.get("identity") != backed_up.get("identity")


def _arrays(files: Files, group: Mapping[str, Any], backed_up: Mapping[str, Any]) -> dict[str, Any]:
    found = (group.get("consolidated_metadata") or {}).get("metadata")
    if not found:  # zarr drops the root's copy of the metadata when a program edits the attributes
        names = files.names()
        found = dict(
            zip(names, map(_json_table, files.read_many([f"{n}/{METADATA}" for n in names])), strict=True)
        )
        found = {**backed_up, **{name: one for name, one in found.items() if one}}
    return {name: one for name, one in found.items() if _is_inside(name) and one.get("node_type") == "array"}


def _is_inside(name: str) -> bool:
    """Whether a name stays inside the store. No other may reach the code that empties it."""
    return bool(re.fullmatch(r"\w[^/\\:]*", name))


def _is_copy(files: Files, root: Root) -> bool:
    if root.attrs.get("emptying"):
        return False
    if not root.is_sweep:
        return bool(root.arrays) and not root.checked
    is_ours = "status" in root.checked and root.arrays.keys() >= set(root.attrs["chunked"])
    return not is_ours or root.complete and not (files.read(IDENTITY) or files.sizes(MARKERS))


def to_json(value: Any) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def plain(value: Any) -> Any:
    """The value as strict JSON, in which infinities and NaN are the text that `float` reads."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.tolist()  # a million replicates' numbers need no look at each
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
