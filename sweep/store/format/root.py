"""The file at a store's root: its attributes, and a copy of every array's metadata."""

from __future__ import annotations

import functools
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from sweep.errors import InputError, Place, SweepError
from sweep.store.backends.files import Files
from sweep.store.format.layout import Layout
from sweep.version import __version__

FORMAT_VERSION = 1
METADATA = "zarr.json"
_LIBRARIES = ("numba", "llvmlite", "numpy", "scipy", "dask", "xarray", "zarr")


@dataclass
class Root:
    attrs: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def complete(self) -> bool:
        return bool(self.attrs["complete"])

    @property
    def is_sweep(self) -> bool:
        """Whether it is filled chunk by chunk. Other stores are written whole."""
        return "chunk_shape" in self.attrs

    @property
    def layout(self) -> Layout:
        return Layout(tuple(self.arrays["status"]["shape"]), tuple(self.attrs["chunk_shape"]))

    @property
    def checked(self) -> list[str]:
        """The arrays that we wrote. Another program may have added some without our checksums."""
        return [
            name
            for name, one in self.arrays.items()
            if one["codecs"][-1]["name"] == "crc32c"
            and one["chunk_key_encoding"].get("configuration") == {"separator": "."}
        ]

    def encode(self) -> bytes:
        inline = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(self.arrays.items()))}
        group = {"zarr_format": 3, "node_type": "group", "attributes": self.attrs}
        return to_json(group | {"consolidated_metadata": inline})

    def save(self, files: Files) -> None:
        files.write(METADATA, self.encode())


def new_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return plain({**attrs, "format_version": FORMAT_VERSION, "versions": _versions(), "complete": 0})


@functools.cache
def _versions() -> dict[str, str]:
    return {"episweep": __version__} | {name: metadata.version(name) for name in _LIBRARIES}


def find_root(files: Files) -> Root | None:
    """None unless this is one of our stores."""
    data = files.read(METADATA)
    try:
        group = json.loads(data or b"")
        attrs = group["attributes"]
        version = int(attrs["format_version"])
        if "episweep" not in attrs["versions"]:
            return None
        if version > FORMAT_VERSION:
            cause = f"This store has format {version}, and this release reads up to {FORMAT_VERSION}."
            raise SweepError(cause, "Upgrade episweep.", Place(files.location))
        arrays = (group.get("consolidated_metadata") or {}).get("metadata") or _listed_arrays(files)
        # A name that leads out of the store must never reach the code that empties it.
        inside = {name: one for name, one in arrays.items() if re.fullmatch(r"\w[^/\\:]*", name)}
        root = Root(attrs, {name: one for name, one in inside.items() if one["node_type"] == "array"})
    except (ValueError, TypeError, LookupError, AttributeError):
        return None
    return root if "complete" in attrs else None


def read_root(files: Files) -> Root:
    if root := find_root(files):
        return root
    if not files.names():
        raise InputError("There is no store here.", "Check the name.", Place(files.location))
    cause = f"This is not an episweep store, or its {METADATA} is damaged."
    raise InputError(cause, "Name the folder that `sweep run` wrote.", Place(files.location))


def _listed_arrays(files: Files) -> dict[str, Any]:
    """Zarr drops the root's copy of the metadata when another program edits the attributes."""
    names = files.names()
    found = files.read_many([f"{name}/{METADATA}" for name in names])
    return {name: json.loads(data) for name, data in zip(names, found, strict=True) if data}


def to_json(value: Any) -> bytes:
    return json.dumps(value, indent=1, allow_nan=False).encode()


def plain(value: Any) -> Any:
    """Strict JSON, in which infinities and NaN are the text that `float` reads."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
