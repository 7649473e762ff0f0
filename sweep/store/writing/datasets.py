"""Writes small results: a bifurcation diagram as a store, or sensitivity indices into a finished one."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from sweep.errors import InputError, Place
from sweep.store.backends.files import StorePath, files_at
from sweep.store.backends.interface import Files, StorageError
from sweep.store.format.arrays import metadata_in, static_arrays_of, static_files
from sweep.store.format.checksums import value_checksums
from sweep.store.format.names import result_name
from sweep.store.format.root import Root, new_attrs, plain, read_root
from sweep.store.writing.overwriting import REPLACE, claim, write_missing
from sweep_kernels import shielded

if TYPE_CHECKING:
    import xarray as xr


def write_dataset(dataset: xr.Dataset, store: StorePath, *, overwrite: bool = False) -> None:
    files = files_at(store)
    contents = static_files(static_arrays_of(dataset))
    attrs = {key: value for key, value in dataset.attrs.items() if key != "chunk_shape"}
    if others := [str(name) for name in dataset.coords if name not in dataset.dims]:
        attrs["coordinates"] = " ".join(others)
    root = Root(new_attrs(attrs), metadata_in(contents), value_checksums(contents))
    if claim(files, root, overwrite=overwrite):
        raise InputError("There is a store here already.", REPLACE, Place(files.location))
    write_missing(files, contents)
    root.attrs["complete"] = 1
    root.save(files)


def add_variables(store: StorePath, dataset: xr.Dataset) -> None:
    """Adds or replaces the dataset's variables and attributes.

    Variables that were added before are dropped if the labels of one of their dimensions change.
    """
    files = files_at(store)
    root = read_root(files)
    if root.is_copy:
        cause = "This is a copy of a result, which another program wrote, so nothing is added to it."
        raise InputError(cause, "Use the store that the study wrote.", Place(files.location))
    if not root.complete:
        raise InputError(
            "This store is unfinished.", "Run the study to its end first.", Place(files.location)
        )
    inputs = [*root.attrs.get("varied", ()), *root.attrs.get("carried", ())]
    results = {*dataset.variables, *dataset.dims} - (set(dataset.dims) & set(inputs))  # but crossed names
    dataset = dataset.rename({name: result_name(str(name), inputs) for name in results})
    own = root.arrays.keys() - set(root.attrs.get("added", ()))
    if clashes := own & (dataset.data_vars.keys()):
        raise ValueError(f"{sorted(clashes)} would replace the store's own results")
    contents = static_files({name: one for name, one in static_arrays_of(dataset).items() if name not in own})
    shielded(lambda: _add(files, root, contents, plain(dataset.attrs)), finish_first=True)


def drop_added(files: Files, root: Root, names: Collection[str]) -> None:
    """Removes these added arrays, and any that were left half-written."""
    unwanted = [*names, *root.unfinished_arrays]
    if names:  # the root forgets them first, so that no reader meets half an array
        root.arrays = {name: metadata for name, metadata in root.arrays.items() if name not in names}
        root.checksums = {key: one for key, one in root.checksums.items() if key.split("/")[0] not in names}
        root.attrs |= {
            "added": [name for name in root.attrs["added"] if name not in names],
            "adding": unwanted,
        }
        root.save(files)
    for name in unwanted:
        files.remove_folder(name)
    if root.attrs.pop("adding", None) is not None:
        root.save(files)


def _add(files: Files, root: Root, contents: Mapping[str, bytes], attrs: Mapping[str, Any]) -> None:
    arrays = metadata_in(contents)
    if "adding" in root.attrs:  # another part of the study may be writing these same arrays now
        root.attrs["adding"] = [name for name in root.unfinished_arrays if name not in arrays]
    drop_added(files, root, _outdated(files, root, contents))
    root.attrs["adding"] = sorted(arrays)  # if this process is killed, the next one knows what to remove
    root.save(files)
    try:
        write_missing(files, contents)
        for key in [key for name in arrays for key in files.sizes(name) if key not in contents]:
            files.remove(key)
    except StorageError:
        with contextlib.suppress(StorageError):
            drop_added(files, read_root(files), ())
        raise
    root = read_root(files)
    root.arrays |= arrays
    root.checksums |= value_checksums(contents)
    root.attrs.pop("adding", None)
    root.attrs |= {**attrs, "added": sorted({*root.attrs.get("added", ()), *arrays})}
    root.save(files)


def _outdated(files: Files, root: Root, contents: Mapping[str, bytes]) -> set[str]:
    added = set(root.attrs.get("added", ()))
    present = zip(contents, files.read_many(list(contents)), strict=True)
    changed = {key.partition("/")[0] for key, data in present if data != contents[key]} & added
    return changed | {name for name in added if changed & set(root.arrays[name].get("dimension_names") or ())}
