"""The overwrite rule: nothing is replaced unasked, and nothing at all unless it is one of our stores."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Mapping

from sweep.errors import InputError, Place
from sweep.store.backends.files import StorePath, files_at
from sweep.store.backends.folder import Folder, is_staged
from sweep.store.backends.interface import Files
from sweep.store.format.checksums import METADATA
from sweep.store.format.root import IDENTITY, MARKERS, Root, find_root, is_same_array, new_attrs

REPLACE = "Name another store, or add --overwrite (overwrite=True in Python) to replace this one."


def occupant(files: Files) -> Root | None:
    """The store that is here, or None if the place is free. Anything else is refused."""
    names = files.names()  # before the root is read, as another run may be creating the store now
    root = find_root(files)
    if root is None and not all(is_staged(name) or name == ".DS_Store" for name in names):
        raise InputError(
            f"This folder is not an episweep store, or its {METADATA} is damaged, so it is left alone.",
            "Name another store, or remove the folder yourself.",
            Place(files.location),
        )
    if root and root.is_copy:
        raise InputError(
            "This is a copy of a result, which another program wrote, so it is left alone.",
            "Name another store, or remove the folder yourself.",
            Place(files.location),
        )
    return root


def check_free(store: StorePath, *, overwrite: bool) -> None:
    files = files_at(store)
    if occupant(files) and not overwrite:
        raise InputError("There is a store here already.", REPLACE, Place(files.location))


def claim(files: Files, root: Root, *, overwrite: bool) -> Root | None:
    """Starts a store with this root. If one is here and may not be replaced, returns that instead."""
    present = occupant(files)
    if present and (overwrite or present.attrs.get("emptying")):
        _empty(files, present)
        root.save(files)
        return None
    if present is None and files.create(METADATA, root.encode()):
        return None
    return present or occupant(files)


def remove_store(store: StorePath) -> None:
    files = files_at(store)
    if (root := find_root(files)) and not root.is_copy:
        _empty(files, root)
        files.remove(METADATA)
        if isinstance(files, Folder):
            with contextlib.suppress(OSError):  # it holds something else too
                os.rmdir(files.location)


def write_missing(files: Files, contents: Mapping[str, bytes]) -> None:
    """Writes the files that are absent or differ, but keeps attributes that a user has given to an array."""
    for (key, data), present in zip(contents.items(), files.read_many(list(contents)), strict=True):
        if data != present and not (key.endswith(METADATA) and is_same_array(present, json.loads(data))):
            files.write(key, data)


def _empty(files: Files, root: Root) -> None:
    """Removes the arrays, and keeps whatever else a user has put in the folder."""
    # If this is cut short, what remains is still ours, and is no result.
    unfinished = root.unfinished_arrays
    Root(new_attrs({"emptying": 1, "adding": unfinished}), root.arrays).save(files)
    files.remove(IDENTITY)  # stops any run that is still writing here
    for folder in (MARKERS, *root.arrays, *unfinished):
        files.remove_folder(folder)
