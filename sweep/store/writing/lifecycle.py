"""The life of a sweep's store: it is started or resumed, filled by tasks, and finished."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any

from sweep.errors import InputError, Place
from sweep.store.backends.files import Files, is_staged
from sweep.store.format.arrays import metadata_in, skeleton_files
from sweep.store.format.layout import Layout
from sweep.store.format.root import Root, new_attrs, plain, read_root
from sweep.store.format.schema import Schema
from sweep.store.format.tally import summary
from sweep.store.writing.changes import changes
from sweep.store.writing.done_markers import Manifest
from sweep.store.writing.overwriting import REPLACE, claim, write_missing
from sweep.version import __version__

_CHANGES_SHOWN = 8


def sweep_attrs(schema: Schema, layout: Layout, attrs: Mapping[str, Any]) -> dict[str, Any]:
    chunked = [column.name for column in schema.columns]
    own = {"varied": schema.varied, "carried": schema.carried, "chunked": chunked}
    whole = new_attrs({**attrs, **own, "chunk_shape": layout.chunk_shape})
    inputs = schema.varied + schema.carried  # the design describes their values
    order = {name: plain(one.values) for name, one in schema.labels.items() if name not in inputs}
    # First what a resume must share with the store, and then what a pilot chose, which it takes over.
    shared = _digest([_compared(whole), order, layout.chunk_shape, __version__])
    return whole | {"identity": f"{shared}-{_digest(plain(attrs))}"}


def start(files: Files, schema: Schema, layout: Layout, attrs: Mapping[str, Any], *, overwrite: bool) -> Root:
    """Creates the store, or checks that the one here is this study's. That one keeps its own layout."""
    skeleton = skeleton_files(schema, layout)
    root = Root(sweep_attrs(schema, layout, attrs), metadata_in(skeleton))
    if present := claim(files, root, overwrite=overwrite):
        check_same(files, present, schema, attrs)
        root = present
        if root.layout != layout:
            skeleton = skeleton_files(schema, root.layout)
    write_missing(files, skeleton | Manifest.of(files, root).own_files())
    return root


def check_same(files: Files, root: Root, schema: Schema, attrs: Mapping[str, Any]) -> None:
    place = Place(files.location)
    if not root.is_sweep:
        raise InputError("This store holds another kind of result.", REPLACE, place)
    stored, now = root.attrs, sweep_attrs(schema, root.layout, attrs)
    if found := list(itertools.islice(changes(_compared(stored), _compared(now)), _CHANGES_SHOWN + 1)):
        lines = [*found[:_CHANGES_SHOWN], *["and more"] * (len(found) > _CHANGES_SHOWN)]
        raise InputError("\n  ".join(["This store was made from other inputs:", *lines]), REPLACE, place)
    if (release := stored["versions"]["episweep"]) != __version__:
        cause = f"This store was made by episweep {release}, and this is {__version__}."
        raise InputError(cause, f"Go on with {release}. {REPLACE}", place)
    if stored["identity"].partition("-")[0] != now["identity"].partition("-")[0]:
        raise InputError("This store has the same states or parameters in another order.", REPLACE, place)


def missing_chunks(manifest: Manifest, chunks: Sequence[int]) -> list[int]:
    """Those still to compute. Any whose files were lost or cut short are withdrawn first."""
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


def _compared(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: attrs.get(key) for key in ("study", "model", "design")}


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]
