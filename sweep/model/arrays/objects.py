"""An array's value from NumPy, pandas or xarray. Labels are matched by name, never by order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.arrays.files import array_from_grid
from sweep.model.labels import positions_of
from sweep.text.selections import ElementSelection
from sweep.text.shapes import Dimension
from sweep.text.tables.cells import cell_text
from sweep.text.tables.grid import CellGrid
from sweep_kernels.symbolic import name_of


def array_from_object(value: Any, selection: ElementSelection, place: Place) -> Any:
    """Nested lists for an array of any kind. Any other value is returned as it is."""
    if isinstance(value, Mapping) and not hasattr(value, "dims"):
        return _from_mapping(value, selection.dimensions, place)
    if isinstance(value, list | tuple):
        return [_lists(item) for item in value] if value and np.ndim(value[0]) else value
    if not getattr(value, "ndim", 0):
        return value
    if hasattr(value, "dims"):
        return _from_xarray(value, selection, place)
    if hasattr(value, "axes"):
        return _from_pandas(value, selection, place)
    return _lists(value)


def _from_mapping(value: Any, dimensions: tuple[Dimension, ...], place: Place) -> Any:
    """Lists for a table by label, such as `{ child = 1, adult = 2 }`, whose values may be more of them."""
    if not dimensions or not isinstance(value, Mapping):
        return _lists(value)
    items = list(value.values())
    order = np.argsort(positions_of(value, dimensions[0], lambda _: place, place))
    return [_from_mapping(items[at], dimensions[1:], place) for at in order]


def _lists(value: Any) -> Any:
    """A masked element becomes None, which is then refused."""
    return np.ma.asarray(value).tolist() if hasattr(value, "ndim") else value


def _from_xarray(value: Any, selection: ElementSelection, place: Place) -> Any:
    """Nested lists, with axes matched by the name of an index or a dimension, and else by order."""
    if value.ndim != len(selection.free):
        return _lists(value.values)
    order = _axis_order(list(value.dims), selection)
    value = value.transpose(*(value.dims[axis] for axis in order))
    labels = [value[dim].values if dim in value.coords else None for dim in value.dims]
    return _sorted(value.values, labels, selection.dimensions, place)


def _axis_order(names: list[Any], selection: ElementSelection) -> list[int]:
    """For each index of the key, which of these axes it is."""
    indices = [name_of(axis) for axis in selection.free]
    order: dict[int, int] = {}
    for wanted in (indices, [dimension.name for dimension in selection.dimensions]):
        for position, name in enumerate(wanted):
            if name in names and wanted.count(name) == 1 and names.index(name) not in order.values():
                order.setdefault(position, names.index(name))
    rest = iter(axis for axis in range(len(names)) if axis not in order.values())
    return [order[position] if position in order else next(rest) for position in range(len(names))]


def _from_pandas(value: Any, selection: ElementSelection, place: Place) -> Any:
    if value.ndim == 2:
        levels = value.index.nlevels + value.columns.nlevels
        if levels == 2 or levels != len(selection.free):
            return _from_frame(value, selection, place)
        value = value.stack(list(range(value.columns.nlevels)), future_stack=True)
    if value.index.nlevels > 1:
        return _from_frame(value.to_frame(selection.shape.name), selection, place)
    if len(selection.free) > 1 or _is_default(value.index, selection.dimensions[0]):
        return _lists(value.to_numpy())
    return _sorted(value.to_numpy(), [value.index], selection.dimensions, place)


def _from_frame(frame: Any, selection: ElementSelection, place: Place) -> Any:
    """A DataFrame is read as the file that it would be saved as."""
    if len(selection.free) == 2 and _axis_order([axis.name for axis in frame.axes], selection) == [1, 0]:
        frame = frame.T if frame.index.nlevels == 1 and selection.shape.name not in frame.columns else frame
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    columns = [*levels, *(frame.iloc[:, at] for at in range(frame.shape[1]))]
    cells = np.empty((len(frame) + 1, len(columns)), object)
    for at, column in enumerate(columns):
        cells[0, at] = "" if column.name is None else cell_text(column.name)
        cells[1:, at] = column.to_numpy(object, na_value=None) if column.hasnans else column.to_numpy(object)
    try:
        return array_from_grid(CellGrid(cells, range(len(cells)), "the table"), selection).tolist()
    except InputError as error:
        row = f"In row {error.place.line}: " if error.place.line else ""
        fix = str(error.fix).replace('with column = "..."', "by renaming it")
        raise InputError(row + error.cause, fix, place) from None


def _is_default(axis: Any, dimension: Dimension) -> bool:
    """Whether an axis only counts from 0, as pandas does by itself, and those are not the labels."""
    counted = list(axis) == list(range(len(axis)))
    return counted and {cell_text(label) for label in axis} != set(dimension.labels)


def _sorted(values: Any, labels: list[Any], dimensions: tuple[Dimension, ...], place: Place) -> Any:
    for axis, (given, dimension) in enumerate(zip(labels, dimensions, strict=True)):
        if given is not None:
            values = np.take(values, np.argsort(positions_of(given, dimension, lambda _: place, place)), axis)
    return _lists(values)
