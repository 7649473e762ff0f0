"""Writes a result as CSV, Parquet or NetCDF, a chunk at a time."""

from __future__ import annotations

import contextlib
import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from sweep.errors import InputError, Place
from sweep.exporting.selection import select_from
from sweep.store.backends.files import StorePath
from sweep.store.backends.folder import is_full, is_staged, staged_name
from sweep.store.backends.interface import StorageError
from sweep.store.reading.opening import as_recorded, open_dataset
from sweep.text.arguments import true_or_false

_FORMATS = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet", ".nc": "netcdf"}


def export(
    result: StorePath | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    rows: Sequence[str] = (),
    overwrite: bool = False,
    unfinished: bool = False,
) -> None:
    """Writes a store or a dataset to a .csv, .tsv, .parquet or .nc file, with names in place of codes.

    Args:
        result: A result, or its store.
        path: The file, whose suffix sets the format.
        variables: The variables to write. By default, all.
        select: Maps a dimension, or a variable with one value a point, to a value, a list of values, or a
            slice that includes both ends.
        rows: The dimensions that run down the rows of a table, as the points and `time` do. The others run
            across the columns.
        overwrite: Whether an existing file is replaced.
        unfinished: Whether a store with missing points is accepted.
    """
    target = Path(path).expanduser()
    kind = _check_target(target, true_or_false("overwrite", overwrite))
    unfinished = true_or_false("unfinished", unfinished)
    if rows and kind == "netcdf":
        raise InputError("NetCDF keeps every dimension, so it has no rows.", "Leave out --rows.")
    dataset = (
        as_recorded(result) if isinstance(result, xr.Dataset) else open_dataset(result, unfinished, None)
    )
    names = [variables] if isinstance(variables, str) else variables
    selection = select_from(dataset, names, select or {}, every_shape=kind == "netcdf")
    with _staged(target) as staged:
        if kind == "netcdf":
            from sweep.exporting.netcdf import write_netcdf

            write_netcdf(selection, staged)
        else:
            from sweep.exporting.tables import write_table

            write_table(selection, [rows] if isinstance(rows, str) else rows, staged, kind)


def write_columns(
    columns: Mapping[str, Any], path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Writes columns of one length, by their headings, to a .csv, .tsv or .parquet file."""
    from sweep.exporting.tables import write_arrays

    target = Path(path).expanduser()
    if (kind := _check_target(target, true_or_false("overwrite", overwrite))) == "netcdf":
        raise InputError(
            "This is a table, not NetCDF.", "End the name in .csv or .parquet.", Place(str(target))
        )
    with _staged(target) as staged:
        write_arrays(columns, staged, kind)


@contextlib.contextmanager
def _staged(target: Path) -> Iterator[Path]:
    """A file that takes the target's name once it is whole, and is removed otherwise."""
    staged = Path(staged_name(str(target)))
    for left in target.parent.glob(f"{glob.escape(target.name)}.*.partial"):  # by an export that was killed
        if is_staged(left.name) and len(left.name) == len(staged.name):
            with contextlib.suppress(OSError):
                left.unlink()
    try:
        yield staged
        staged.replace(target)
    except OSError as error:
        if not is_full(error):
            raise
        cause = f"Cannot write the file: {os.strerror(error.errno or 0)}."
        fix = "Free some space, write elsewhere, or export less with --variables or --select."
        raise StorageError(cause, fix, Place(str(target))) from None
    finally:
        staged.unlink(missing_ok=True)


def _check_target(target: Path, overwrite: bool) -> str:
    place = Place(str(target))
    if target.suffix.lower() not in _FORMATS:
        raise InputError("Cannot tell the format.", "End the name in .csv, .tsv, .parquet or .nc.", place)
    if target.is_dir():
        raise InputError("This is a folder.", "Name a file.", place)
    if target.exists() and not overwrite:
        fix = "Name another, or add --overwrite (overwrite=True in Python)."
        raise InputError("This file exists already.", fix, place)
    if not target.parent.is_dir():
        raise InputError(f"There is no folder {target.parent}.", "Make it first.", place)
    return _FORMATS[target.suffix.lower()]
