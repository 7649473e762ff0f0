"""Tables whose columns already have names and types: Parquet files, and pandas and xarray objects."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, SweepWarning
from sweep.text.limits import MAX_TABLE_CELLS, check_limit
from sweep.text.shapes import Dimension, Shape
from sweep.text.tables.cells import Cells, cell_text, check_size
from sweep.text.tables.headings import Vocabulary, tidy
from sweep.text.tables.reporting import listed
from sweep_kernels.symbolic import name_of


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
    # ArviZ keeps its draws in the group `posterior`, of an InferenceData or a DataTree.
    group = table.get("posterior") if isinstance(table, Mapping) else getattr(table, "posterior", None)
    if isinstance(group, xr.Dataset | xr.DataTree):
        table = group
    elif (
        isinstance(table, Mapping)
        and table
        and all(isinstance(one, xr.Dataset | xr.DataTree) for one in table.values())
    ):
        cause = f"There is no group 'posterior' among {listed([str(name) for name in table])}."
        raise InputError(cause, "Give the group that holds the draws.", place)
    if isinstance(table, xr.DataTree):
        table = table.to_dataset()
    if isinstance(table, xr.DataArray):
        table = _as_dataset(table, vocabulary)
    if isinstance(table, xr.Dataset):
        table = _flattened(_with_elements(table, vocabulary, place), vocabulary, place)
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


def _with_elements(dataset: xr.Dataset, vocabulary: Vocabulary, place: Place) -> xr.Dataset:
    """The draws with a variable for each element of the model's arrays, such as `beds(chain, draw, age)`."""
    for name in list(dataset.data_vars):
        meant = vocabulary.rename.get(tidy(name), tidy(name))
        if tidy(name) in vocabulary.carry or not (shape := vocabulary.shapes.get(meant)):
            continue
        draws = dataset[name]
        axes = _axes_of(draws, shape, place)
        positions = [
            _positions(draws, axis, one, place) for axis, one in zip(axes, shape.dimensions, strict=True)
        ]
        elements = {
            shape.name_at([own[at] for own, at in zip(positions, index, strict=True)]): draws.variable.isel(
                dict(zip(axes, index, strict=True))
            )
            for index in np.ndindex(*map(len, positions))
        }
        dataset = dataset.drop_vars([name]).assign(elements)
    return dataset


def _axes_of(draws: xr.DataArray, shape: Shape, place: Place) -> list[Hashable]:
    """The axis of each index: the one with its name or its dimension's, or else the last ones in order."""
    rest = [axis for axis in draws.dims if axis not in ("chain", "draw", "sample")]
    if len(rest) < len(shape.dimensions) or (len(rest) > len(shape.dimensions) and len(rest) < draws.ndim):
        cause = f"'{draws.name}' lies along {listed([str(axis) for axis in draws.dims])}, unlike {shape.key}."
        raise InputError(
            cause, "Give it one for each index, after those of the draws; or list it under carry.", place
        )
    axes: dict[int, Hashable] = {}
    for names in ([name_of(index) for index in shape.indices], [one.name for one in shape.dimensions]):
        for position, name in enumerate(names):
            if position not in axes and name in rest and names.count(name) == 1:
                rest.remove(axes.setdefault(position, name))
    last = iter(rest[len(rest) - len(shape.dimensions) + len(axes) :])
    return [axes[at] if at in axes else next(last) for at in range(len(shape.dimensions))]


def _positions(draws: xr.DataArray, axis: Hashable, dimension: Dimension, place: Place) -> list[int]:
    """The position in the dimension of each entry along an axis: by label, or in order if it only counts."""
    labels = [cell_text(label) for label in draws[axis].values]
    if len(set(labels)) == len(labels) and set(labels) <= set(dimension.positions):
        return [dimension.positions[label] for label in labels]
    if any(labels == [str(first + at) for at in range(dimension.size)] for first in (0, 1)):
        return list(range(dimension.size))
    cause = (
        f"Along '{axis}', '{draws.name}' has {listed(labels)}, which are not the labels of {dimension.name}."
    )
    raise InputError(cause, f"Label it with {listed(dimension.labels)}.", place)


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
