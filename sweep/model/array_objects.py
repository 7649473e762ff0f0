"""An array's value from NumPy, pandas or xarray. Labels are matched by name, never by order."""

from __future__ import annotations

from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.labels import label_text, positions_of
from sweep.text.selections import Selection
from sweep.text.shapes import Dimension
from sweep_kernels.symbolic.indexing import name_of


def array_from_object(value: Any, selection: Selection, place: Place) -> Any:
    """Nested lists for an array of any kind. Any other value is returned as it is."""
    if isinstance(value, list | tuple):
        return [_lists(item) for item in value] if value and np.ndim(value[0]) else value
    if not getattr(value, "ndim", 0):
        return value
    if hasattr(value, "dims"):
        return _from_xarray(value, selection, place)
    if hasattr(value, "axes"):
        return _from_pandas(value, selection, place)
    return _lists(value)


def _lists(value: Any) -> Any:
    """A masked element becomes None, which is then refused."""
    return np.ma.asarray(value).tolist() if hasattr(value, "ndim") else value


def _from_xarray(value: Any, selection: Selection, place: Place) -> Any:
    """Its dimensions are matched by their names or those of the indices, and the rest are taken in order."""
    if value.ndim != len(selection.free):
        return _lists(value.values)
    order = _axis_order(list(value.dims), selection, place)
    value = value.transpose(*(value.dims[axis] for axis in order))
    labels = [value[dim].values if dim in value.coords else None for dim in value.dims]
    return _sorted(value.values, labels, selection.dimensions, place)


def _axis_order(names: list[Any], selection: Selection, place: Place) -> list[int]:
    """For each index of the key, which of these axes it is."""
    indices = [name_of(axis) for axis in selection.free]
    order: dict[int, int] = {}
    for wanted in (indices, [dimension.name for dimension in selection.dimensions]):
        for position, name in enumerate(wanted):
            if name in names and wanted.count(name) == 1 and names.index(name) not in order.values():
                order.setdefault(position, names.index(name))
    rest = iter(axis for axis in range(len(names)) if axis not in order.values())
    return [order[position] if position in order else next(rest) for position in range(len(names))]


def _from_pandas(value: Any, selection: Selection, place: Place) -> Any:
    if value.ndim == 2 and len(selection.free) == 1 + (value.index.nlevels > 1) * (value.index.nlevels - 1):
        name = selection.shape.name
        if value.shape[1] > 1 and name not in value.columns:
            raise InputError(f"This table has no column '{name}'.", "Give one column of it.", place)
        value = value[name] if name in value.columns else value.iloc[:, 0]
    if any(axis.nlevels > 1 for axis in value.axes):
        value = (
            value if value.ndim == 1 else value.stack(list(range(value.columns.nlevels)), future_stack=True)
        )
        if value.index.has_duplicates:
            raise InputError("This table gives an element twice.", "Give each once.", place)
        names = [name or f"level {at}" for at, name in enumerate(value.index.names)]
        names = names if len(set(names)) == len(names) else [f"level {at}" for at in range(len(names))]
        return _from_xarray(value.rename_axis(names).to_xarray(), selection, place)
    if value.ndim != len(selection.free):
        return _lists(value.to_numpy())
    order = _axis_order([axis.name for axis in value.axes], selection, place)
    pairs = zip((value.axes[axis] for axis in order), selection.dimensions, strict=True)
    labels = [None if _is_default(axis, dimension) else list(axis) for axis, dimension in pairs]
    return _sorted(value.to_numpy().transpose(order), labels, selection.dimensions, place)


def _is_default(axis: Any, dimension: Dimension) -> bool:
    """Whether an axis has only the numbers from 0 that pandas gives by itself, and they are not the labels."""
    counted = list(axis) == list(range(len(axis)))
    return counted and {label_text(label) for label in axis} != set(dimension.labels)


def _sorted(values: Any, labels: list[Any], dimensions: tuple[Dimension, ...], place: Place) -> Any:
    for axis, (given, dimension) in enumerate(zip(labels, dimensions, strict=True)):
        if given is not None:
            values = np.take(values, np.argsort(positions_of(given, dimension, lambda _: place, place)), axis)
    return _lists(values)
