"""Tables whose columns already have names and types: Parquet files, and pandas and xarray objects."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, SweepWarning
from sweep.text.limits import MAX_TABLE_CELLS, check_limit
from sweep.text.tables.cells import Cells, check_size
from sweep.text.tables.headings import Vocabulary, tidy


def read_parquet(path: Path, most_cells: int = MAX_TABLE_CELLS) -> Cells:
    import pyarrow.parquet

    place = Place(str(path))
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows, file.metadata.num_columns, place)
            cells = file.metadata.num_rows * file.metadata.num_columns
            check_limit(cells, most_cells, "cells in this table", "Remove unneeded columns.", place)
            return _cells(file.read().to_pandas(), place)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"This Parquet file cannot be read: {error}", "Write it again.", place) from None


def read_object(table: Any, vocabulary: Vocabulary, place: Place) -> Cells:
    if isinstance(table, xr.DataTree):  # as ArviZ gives
        table = table.children.get("posterior", table).to_dataset()
    if isinstance(table, xr.DataArray):
        table = _as_dataset(table, vocabulary)
    if isinstance(table, xr.Dataset):
        table = _flattened(table, vocabulary, place)
    try:
        frame = pd.DataFrame(table)
    except (TypeError, ValueError) as error:
        fix = "Give a file's path, a DataFrame, a Dataset, or a dict of columns that are equally long."
        raise InputError(f"This is not a table: {error}", fix, place) from None
    check_size(len(frame), len(frame.columns), place)
    return _cells(frame, place)


def _cells(frame: pd.DataFrame, place: Place) -> Cells:
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    headings = {tidy(column.name) for column in columns}
    labels = [
        level
        for level in levels
        if (tidy(level.name) not in headings if level.name else not level.equals(pd.RangeIndex(len(frame))))
    ]
    return Cells([tidy(c.name) for c in labels + columns], [_array(c) for c in labels + columns], place)


def _array(column: pd.Series | pd.Index) -> NDArray[Any]:
    values = column.to_numpy()
    if values.dtype.kind in "fiu":
        return values
    return np.where(pd.isna(column), np.array(None), column.astype(object).to_numpy())


def _as_dataset(array: xr.DataArray, vocabulary: Vocabulary) -> xr.Dataset:
    for dimension in array.dims:
        labels = array[dimension].values
        if labels.dtype.kind in "OUT" and any(vocabulary.recognises(tidy(label)) for label in labels):
            return array.to_dataset(dimension)
    return array.to_dataset(name=array.name or "values")


def _flattened(dataset: xr.Dataset, vocabulary: Vocabulary, place: Place) -> pd.DataFrame:
    """One row for each draw, over the dimensions of the model's names, such as chain and draw."""
    known = {name: v.dims for name, v in dataset.variables.items() if vocabulary.meaning(tidy(name))}
    draws = {name: set(dims) for name, dims in known.items() if dims and dims != (name,)}
    if len({frozenset(dims) for dims in draws.values()}) > 1:
        shapes = ", ".join(f"{name}({', '.join(map(str, known[name]))})" for name in draws)
        raise InputError(f"These have different dimensions: {shapes}.", "Select along the extra ones.", place)
    dims = list(dict.fromkeys(dim for dims in known.values() for dim in dims)) or list(dataset.dims)
    if not dims:
        return pd.DataFrame({name: [variable.values.item()] for name, variable in dataset.variables.items()})
    check_size(math.prod(dataset.sizes[dim] for dim in dims), len(dataset.variables), place)
    larger = [name for name, variable in dataset.variables.items() if not set(variable.dims) <= set(dims)]
    if left_out := [str(name) for name in larger if name in dataset.data_vars]:
        message = f"Left out, as they have other dimensions than the points: {', '.join(left_out)}."
        warnings.warn(message, SweepWarning, stacklevel=2)
    return dataset.drop_vars(larger).to_dataframe(dims)
