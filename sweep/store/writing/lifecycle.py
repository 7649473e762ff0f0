"""The life of a sweep's store: it is started or resumed, filled by tasks, and finished."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from sweep.store.backends.folder import is_staged
from sweep.store.backends.interface import Files, StorageError
from sweep.store.format.arrays import metadata_in, skeleton_files
from sweep.store.format.checksums import value_checksums
from sweep.store.format.layout import Layout
from sweep.store.format.root import BACKUP, Root, read_root
from sweep.store.format.schema import Schema
from sweep.store.format.tally import summary
from sweep.store.writing.done_markers import Manifest
from sweep.store.writing.overwriting import claim, write_missing
from sweep.store.writing.same_study import check_same, of_another_release, sweep_attrs


def start(files: Files, schema: Schema, layout: Layout, attrs: Mapping[str, Any], *, overwrite: bool) -> Root:
    """Creates the store, or checks that the one here is this study's. That one keeps its own layout."""
    skeleton = skeleton_files(schema, layout)
    root = Root(sweep_attrs(schema, layout, attrs), metadata_in(skeleton), value_checksums(skeleton))
    if present := claim(files, root, overwrite=overwrite):
        check_same(files, present, schema, attrs)
        root = present
        if root.layout != layout:
            skeleton = skeleton_files(schema, root.layout)
    write_missing(files, skeleton | Manifest.of(files, root).own_files())
    checksums = value_checksums(skeleton)
    is_lacking = not root.checksums.keys() >= checksums.keys()
    root.checksums |= checksums
    if not root.has_backup and files.read(BACKUP) is None:
        files.create(BACKUP, root.encode_backup())  # never over that of a run which has got further
    elif root.is_recovered or is_lacking:
        _restore(files, checksums)
    return root


def check_intact(files: Files, root: Root) -> None:
    """Refuses another release's finished store if it has lost chunks, since they cannot be redone."""
    everything = range(root.layout.chunks)
    if lost := len(everything) - len(Manifest.of(files, root).survey(everything)[0]):
        raise of_another_release(files, root, f"has lost {lost:,} of its {len(everything):,} chunks")
    if root.is_recovered:
        _restore(files, {})


def _restore(files: Files, checksums: Mapping[str, int]) -> None:
    """Writes the root and its backup again, where the store may be written to."""
    root = read_root(files)
    root.checksums |= checksums
    with contextlib.suppress(StorageError):
        root.save(files)


def missing_chunks(manifest: Manifest, chunks: Sequence[int]) -> list[int]:
    """The chunks still to compute. Any whose files were lost or cut short are withdrawn first."""
    done, damaged = manifest.survey(chunks)
    if len(done) < len(chunks):
        withdraw(manifest.files, damaged)
    return [chunk for chunk in chunks if chunk not in done]


def withdraw(files: Files, chunks: Sequence[int] = ()) -> None:
    """Marks a store as unfinished, and then removes these chunks."""
    root = read_root(files)
    if root.complete:
        root.attrs["complete"] = 0
        root.attrs.pop("summary", None)
        root.save(files)
    for chunk in chunks:
        Manifest.of(files, root).discard(chunk)


def finish(manifest: Manifest) -> bool:
    """Marks the store as complete if every chunk is there, whoever wrote it."""
    manifest.check_present()
    everything = range(manifest.layout.chunks)
    if len(manifest.marked()) < len(everything):
        return False
    done, damaged = manifest.survey(everything)
    if len(done) < len(everything):
        withdraw(manifest.files, damaged)
        return False
    _tidy(manifest.files)
    totals = summary(manifest.layout, (marker["tally"] for marker in done.values()))
    root = read_root(manifest.files)
    if not root.complete and root.attrs.get("identity") == manifest.identity:
        root.attrs |= {"complete": 1, "summary": totals}
        root.save(manifest.files)
    manifest.check_present()
    return True


def _tidy(files: Files) -> None:
    """Removes the half-written files of processes that were killed."""
    names = files.names()
    for key in filter(is_staged, [*names, *(key for name in names for key in files.sizes(name))]):
        files.remove(key)
