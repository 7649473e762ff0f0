"""The overwrite rule: nothing is replaced unasked, and nothing at all unless it is one of our stores."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping

from sweep.errors import InputError, Place
from sweep.store.backends.files import Files, Folder, StorePath, files_at, is_staged
from sweep.store.format.root import METADATA, Root, find_root, new_attrs
from sweep.store.writing import done_markers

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
    if root := find_root(files):
        _empty(files, root)
        files.remove(METADATA)
        if isinstance(files, Folder):
            with contextlib.suppress(OSError):  # it holds something else too
                os.rmdir(files.location)


def write_missing(files: Files, contents: Mapping[str, bytes]) -> None:
    for (key, data), present in zip(contents.items(), files.read_many(list(contents)), strict=True):
        if data != present:
            files.write(key, data)


def _empty(files: Files, root: Root) -> None:
    """Removes the arrays, and keeps whatever else a user has put in the folder."""
    # If this is cut short, what remains is still ours, and is no result.
    Root(new_attrs({"emptying": 1}), root.arrays).save(files)
    files.remove(done_markers.IDENTITY)  # stops any run that is still writing here
    for folder in (done_markers.FOLDER, *root.arrays):
        files.remove_folder(folder)
