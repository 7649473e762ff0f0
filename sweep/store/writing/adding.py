"""Adds small results, such as sensitivity indices, to a finished store."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from sweep.errors import InputError, Place
from sweep.store.backends.files import Files, StorePath, files_at
from sweep.store.format.arrays import metadata_in, whole_files, wholes_of
from sweep.store.format.names import result_name
from sweep.store.format.root import Root, plain, read_root
from sweep.store.writing.overwriting import write_missing

if TYPE_CHECKING:
    import xarray as xr


def add_variables(store: StorePath, dataset: xr.Dataset) -> None:
    """Adds or replaces the dataset's variables and attributes.

    Variables that were added before are dropped if the labels of one of their dimensions change.
    """
    files = files_at(store)
    root = read_root(files)
    if not root.complete:
        raise InputError(
            "This store is unfinished.", "Run the study to its end first.", Place(files.location)
        )
    inputs = [*root.attrs.get("varied", ()), *root.attrs.get("carried", ())]
    dataset = dataset.rename(
        {name: result_name(str(name), inputs) for name in {*dataset.variables, *dataset.dims}}
    )
    own = root.arrays.keys() - set(root.attrs.get("added", ()))
    if clashes := own & (dataset.data_vars.keys()):
        raise ValueError(f"{sorted(clashes)} would replace the store's own results")
    contents = whole_files({name: whole for name, whole in wholes_of(dataset).items() if name not in own})
    drop_added(files, root, _outdated(files, root, contents))
    write_missing(files, contents)
    root = read_root(files)
    root.arrays |= metadata_in(contents)
    root.attrs |= {key: plain(value) for key, value in dataset.attrs.items()}
    root.attrs["added"] = sorted(root.arrays.keys() - own)
    root.save(files)


def drop_added(files: Files, root: Root, names: Collection[str]) -> None:
    """The root forgets them first, so that no reader meets half an array."""
    if not names:
        return
    root.arrays = {name: metadata for name, metadata in root.arrays.items() if name not in names}
    root.attrs["added"] = [name for name in root.attrs["added"] if name not in names]
    root.save(files)
    for name in names:
        files.remove_folder(name)


def _outdated(files: Files, root: Root, contents: Mapping[str, bytes]) -> set[str]:
    added = set(root.attrs.get("added", ()))
    present = zip(contents, files.read_many(list(contents)), strict=True)
    changed = {key.partition("/")[0] for key, data in present if data != contents[key]} & added
    return changed | {name for name in added if changed & set(root.arrays[name].get("dimension_names") or ())}
