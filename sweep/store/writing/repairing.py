"""Acts on what verifying a store has found."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from sweep.store.backends.files import StorePath, files_at
from sweep.store.format.root import BACKUP, read_root
from sweep.store.writing.adding import drop_added
from sweep.store.writing.lifecycle import withdraw


def withdraw_faults(store: StorePath, keys: Collection[str], chunks: Sequence[int]) -> None:
    """Makes damaged chunks read as not computed and drops damaged indices, for the next run to redo."""
    files = files_at(store)
    withdraw(files, chunks)
    root = read_root(files)
    added = root.attrs.get("added", ())
    if any(key.partition("/")[0] in added for key in keys):
        drop_added(files, root, added)


def restore_root(store: StorePath) -> bool:
    """Writes the root from its backup or a damaged backup from the root, and returns whether it did.

    It also removes what a killed process was adding.
    """
    files = files_at(store)
    root = read_root(files)
    is_needed = root.is_recovered or not root.has_backup and files.read(BACKUP) is not None
    if is_needed:
        root.save(files)
    drop_added(files, root, ())
    return is_needed
