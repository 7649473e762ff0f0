"""Makes an array that the user worked out from a result, such as deaths averted, into an output of it."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place
from sweep.records.registry import quantities
from sweep.records.stage import ERROR, FLAGGED, STATUS
from sweep.result.blocks import codes_of, point_dims
from sweep.result.cells import cell_dims, cell_names, draw_dims

_PLACE = Place(key="of")


def is_derived(of: object) -> bool:
    """Whether `of` is an array of numbers, in place of the names of outputs."""
    return isinstance(of, xr.DataArray | np.ndarray) and of.dtype.kind in "fiub"


def with_derived(dataset: xr.Dataset, values: Any) -> tuple[xr.Dataset, str]:
    """The result with the array as a variable, and that variable's name. It has the array's cells.

    The array may have been worked out from any cell, so a draw that is flagged in one is flagged in all.
    """
    array = values if isinstance(values, xr.DataArray) else _labelled(dataset, values)
    _check_points(dataset, array)
    name = str(array.name) if isinstance(array.name, str) and array.name.isidentifier() else "derived"
    if name in dataset.variables or name in dataset.dims or name in quantities():
        name = f"derived_{name}"  # arithmetic keeps the name of the variable that it began with
    cells, status = cell_dims(dataset), dataset[STATUS.name]
    worst = status.variable.compute().max(cells)
    unfit = worst.copy(data=np.isin(worst.values, [codes_of(status)[meaning] for meaning in FLAGGED]))
    flags = {STATUS.name: worst.where(unfit | (status.variable.min(cells) > 0), 0).astype(np.int8)}
    if ERROR.name in dataset:
        flags[ERROR.name] = dataset.variables[ERROR.name].compute().fillna(0).max(cells)
    sizes = {dim: array.sizes[dim] for dim in point_dims(dataset) if dim in array.dims}
    variables = {key: xr.Variable(sizes, flag.set_dims(sizes).values) for key, flag in flags.items()}
    variables[STATUS.name].attrs = status.attrs
    variables[name] = xr.Variable(array.dims, array.data).transpose(*sizes, ...).astype(np.float64)
    draws = {
        key: coordinate.variable
        for key, coordinate in dataset.coords.items()
        if set(coordinate.dims) <= set(draw_dims(dataset)) and key not in cell_names(dataset)
    }
    own = {dim: array[dim].variable for dim in array.dims if dim in array.coords}
    inherited = {dim: dataset[dim].variable for dim in cells if dim in sizes and dim not in own}
    return xr.Dataset(variables, draws | own | inherited, dataset.attrs), name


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
