"""Makes an array that the user worked out from a result, such as deaths averted, into an output of it."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place
from sweep.records.registry import quantities
from sweep.records.stage import ERROR, STATUS, Status
from sweep.result.blocks import point_dims
from sweep.result.cells import cell_dims, cell_names, draw_dims
from sweep.result.selecting import Select, narrowed, points_meeting, stored_key
from sweep.result.values import SELECTED, selected_points

_PLACE = Place(key="of")


def is_derived(of: object) -> bool:
    """Whether `of` is an array of numbers, in place of the names of outputs."""
    return isinstance(of, xr.DataArray | np.ndarray) and of.dtype.kind in "fiub"


def with_derived(dataset: xr.Dataset, values: Any, select: Select = None) -> tuple[xr.Dataset, str]:
    """The result with the array as a variable, and that variable's name. It has the array's cells.

    The array may have been worked out from any cell, so a draw that is flagged in one is flagged in all.
    """
    array = values if isinstance(values, xr.DataArray) else _labelled(dataset, values)
    _check_points(dataset, array)
    own = {key: wanted for key, wanted in (select or {}).items() if key in array.dims}
    others = {key: wanted for key, wanted in (select or {}).items() if key not in own}
    name = str(array.name) if isinstance(array.name, str) and array.name.isidentifier() else "derived"
    if name in dataset.variables or name in dataset.dims or name in quantities():
        name = f"derived_{name}"  # arithmetic keeps the name of the variable that it began with
    combined = _combined(dataset, array, name)
    for key, wanted in others.items():
        met = points_meeting(dataset, stored_key(dataset, key), wanted)
        if not set(met.dims) <= set(combined.dims):
            cause = f"'{key}' differs between cells that this array does not have."
            raise InputError(cause, "Select from the result first, and work the array out from that.")
        combined = combined.assign_coords({SELECTED: met & selected_points(combined)})
    return narrowed(combined, own), name


def _combined(dataset: xr.Dataset, array: xr.DataArray, name: str) -> xr.Dataset:
    cells, status = cell_dims(dataset), dataset[STATUS.name]
    worst = status.variable.compute().max(cells)
    flags = {STATUS.name: worst.where(status.variable.min(cells) != Status.NOT_COMPUTED, Status.NOT_COMPUTED)}
    if ERROR.name in dataset:
        flags[ERROR.name] = dataset.variables[ERROR.name].compute().max(cells)
    sizes = {dim: array.sizes[dim] for dim in point_dims(dataset) if dim in array.dims}
    variables = {
        key: xr.Variable(sizes, flag.set_dims(sizes).values.astype(dataset[key].dtype))
        for key, flag in flags.items()
    }
    variables[STATUS.name].attrs = status.attrs
    variables[name] = xr.Variable(array.dims, array.data).transpose(*sizes, ...).astype(np.float64)
    draws = {
        key: coordinate.variable
        for key, coordinate in dataset.coords.items()
        if set(coordinate.dims) <= set(draw_dims(dataset)) and key not in cell_names(dataset)
    }
    own = {dim: array[dim].variable for dim in array.dims if dim in array.coords}
    inherited = {dim: dataset[dim].variable for dim in cells if dim in sizes and dim not in own}
    return xr.Dataset(variables, draws | own | inherited, dataset.attrs)


def _labelled(dataset: xr.Dataset, values: np.ndarray) -> xr.DataArray:
    for dims in (point_dims(dataset), draw_dims(dataset)):
        if values.shape == tuple(dataset.sizes[dim] for dim in dims):
            return xr.DataArray(values, dims=dims)
    cause = f"This array has the shape {values.shape}, and the points have {dataset[STATUS.name].shape}."
    raise InputError(cause, "Give one value for each point, or for each draw.", _PLACE)


def _check_points(dataset: xr.Dataset, array: xr.DataArray) -> None:
    fix = "Work it out from this result, and keep every draw in its order."
    for dim in draw_dims(dataset):
        if array.sizes.get(dim) != dataset.sizes[dim]:
            cause = f"This array needs {dataset.sizes[dim]:,} values along '{dim}', as the result has."
            raise InputError(cause, fix, _PLACE)
    for name, coordinate in array.coords.items():
        is_of_draws = coordinate.dims and set(coordinate.dims) <= set(draw_dims(dataset))
        if is_of_draws and name in dataset.coords and not coordinate.variable.equals(dataset.variables[name]):
            raise InputError(f"This array has other values of '{name}' than the result.", fix, _PLACE)
