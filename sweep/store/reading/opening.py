"""Opens a store as a lazy dataset that never passes damage off as data."""

from __future__ import annotations

import math
import warnings

import xarray as xr

from sweep.errors import InputError, Place, SweepError, SweepWarning
from sweep.store.backends.files import StorePath, files_at
from sweep.store.backends.interface import Files
from sweep.store.format.root import Root, read_root
from sweep.store.format.schema import SAMPLE
from sweep.store.format.tally import summary
from sweep.store.writing.done_markers import Manifest
from sweep.text.arguments import true_or_false
from sweep.version import __version__


def open_store(store: StorePath, *, unfinished: bool = False) -> xr.Dataset:
    """The result in a store, read only as it is needed.

    Args:
        store: A folder or "s3://BUCKET/NAME".
        unfinished: Whether an unfinished store is accepted. Its missing points are then `not_computed` and
            NaN.

    An infinite R0 raises a `SweepWarning`, since `status` speaks only of the integration.
    """
    dataset = open_dataset(store, true_or_false("unfinished", unfinished), chunks={})
    ranges = dataset.attrs.get("summary", {}).get("ranges", {})
    for name in ("R0", "R0_periodic"):
        if count := ranges.get(name, {}).get("infinite"):
            message = f"{name} is infinite at {count:,} of this store's points, whatever their status."
            warnings.warn(f"{dataset.encoding['source']}: {message}", SweepWarning, stacklevel=2)
    return dataset


def open_dataset(store: StorePath, unfinished: bool, chunks: dict[str, int] | None) -> xr.Dataset:
    """The result in a store. With `chunks` None it has no dask graph, for a reader that takes slices."""
    from sweep.store.reading.zarr_store import CheckedStore  # a run in memory need not load zarr

    files = files_at(store)
    root = read_root(files)
    if root.attrs.get("emptying"):
        raise InputError("This store was being replaced.", "Run the study again.", Place(files.location))
    if not root.complete and not root.arrays and root.attrs.get("kind") in ("fit", "best_fit"):
        raise InputError(
            "This fit is unfinished.", "Run the same `sweep fit` again to go on.", Place(files.location)
        )
    if not root.complete and root.is_sweep:
        manifest = Manifest.of(files, root)
        tallies = (marker["tally"] for marker in manifest.markers(manifest.marked()).values())
        root.attrs["summary"] = summary(manifest.layout, tallies)
    if not root.complete and not unfinished:
        raise _unfinished(files, root)
    dataset = xr.open_zarr(
        CheckedStore(files, root),
        chunks=chunks,
        consolidated=True,
        zarr_format=3,
        decode_times=False,
        decode_timedelta=False,
    )
    if root.attrs.get("interrupted"):
        message = f"{files.location}: This continuation was interrupted, so branches may be missing."
        warnings.warn(message, SweepWarning, stacklevel=3)
    dataset.encoding["source"] = files.location
    return with_shared_draws(dataset)


def is_copy(store: StorePath) -> bool:
    """Whether another program wrote this from a result, as `to_zarr` does. It is read as a plain dataset."""
    return read_root(files_at(store)).is_copy


def as_recorded(selection: xr.Dataset) -> xr.Dataset:
    """A selection with its codes restored after `where`, and unstacked. A masked point is not computed."""
    stacked = [
        dim for dim in selection.dims if dim in selection.indexes and selection.indexes[dim].nlevels > 1
    ]
    codes = {
        name: array.fillna(0).astype("int8").assign_attrs(array.attrs).variable
        for name, array in selection.data_vars.items()
        if "flag_meanings" in array.attrs and array.dtype.kind == "f"
    }
    return selection.assign(codes).reset_index(stacked)


def _unfinished(files: Files, root: Root) -> SweepError:
    if root.is_copy:
        fix = "Add --unfinished (unfinished=True in Python) to read what it has."
        return InputError("This is a copy of an unfinished result.", fix, Place(files.location))
    if not root.is_sweep:
        fix = "Run the command that wrote it again, with --overwrite."
        return InputError("This store is unfinished or damaged.", fix, Place(files.location))
    totals = root.attrs["summary"]
    release = "" if root.release == __version__ else f" with episweep {root.release}"
    return InputError(
        f"This store is unfinished: {totals['computed']:,} of {totals['points']:,} points are computed.",
        f"Run the study again{release} to finish it. Or add --unfinished (unfinished=True in Python).",
        Place(files.location),
    )


def with_shared_draws(dataset: xr.Dataset) -> xr.Dataset:
    """A chunk writes the draws of its own points, so the arrays hold a copy of them for each cell."""
    shared = {}
    for name in dataset.attrs.get("varied", ()):
        draws = dataset.variables.get(name)
        if draws is None or draws.ndim < 2 or SAMPLE not in draws.dims:
            continue
        cells = [dim for dim in draws.dims if dim != SAMPLE]
        if dataset.attrs.get("complete", True):
            shared[name] = draws.isel(dict.fromkeys(cells, 0))
        else:  # any cell may be the only one that has a draw yet
            known = draws.fillna(-math.inf).max(cells, skipna=False)
            shared[name] = known.where(known > -math.inf)
            shared[name].attrs = draws.attrs
    return dataset.assign_coords(shared) if shared else dataset
