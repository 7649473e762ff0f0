"""Writes a small finished result, such as a bifurcation diagram, as a store."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sweep.errors import InputError, Place
from sweep.store.backends.files import StorePath, files_at
from sweep.store.format.arrays import metadata_in, static_arrays_of, static_files
from sweep.store.format.checksums import value_checksums
from sweep.store.format.root import Root, new_attrs
from sweep.store.writing.overwriting import REPLACE, claim, write_missing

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
