"""Opens a result, and narrows it as `select` asks. Every command gives `select` this one meaning."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, suggest
from sweep.result.blocks import blocks, point_dims, typed_name
from sweep.result.conditions import condition_on, is_text
from sweep.result.outputs import Contents, split_output
from sweep.result.values import SELECTED, output_dims, output_values, selected_points
from sweep.store.reading.opening import as_recorded, open_dataset
from sweep.text.names import canonical

Result: TypeAlias = xr.Dataset | str | os.PathLike[str]
Select: TypeAlias = Mapping[str, Any] | None


def opened_sweep(result: Result) -> xr.Dataset:
    """A finished sweep, from a store or a dataset. A store is read only as slices are taken."""
    if isinstance(result, xr.DataArray):
        fix = "Give the result first, and then the array in place of an output's name."
        raise InputError("An array alone does not say how its points were drawn, or which are flagged.", fix)
    dataset = as_recorded(result) if isinstance(result, xr.Dataset) else open_dataset(result, False, None)
    if "status" not in dataset:
        fix = "Give a store that `sweep run` wrote, or its dataset with its 'status'."
        raise InputError("This is not the result of a sweep.", fix)
    return dataset


def narrowed(dataset: xr.Dataset, select: Select) -> xr.Dataset:
    """What `select` keeps of a result, still lazy. A dimension that is left one value is cut there.

    Conditions on several dimensions at once cannot be cut out, so the coordinate `SELECTED` marks them.
    """
    kept: dict[str, Any] = {}
    met = selected_points(dataset)
    for key, wanted in (select or {}).items():
        name = stored_key(dataset, key)
        if name in dataset.dims:
            variable = dataset[name].variable
            found = np.flatnonzero(condition_on(name, variable, wanted, is_dimension=True)(variable.values))
            stays = len(found) > 1 or (is_text(variable) and name not in _points(dataset))
            kept[name] = _as_slice(found) if stays else int(found[0])
        else:
            met = met & points_meeting(dataset, name, wanted)
    if met.ndim or not met.values:
        dataset = dataset.assign_coords({SELECTED: met})
    return _without_unselected(dataset.isel(kept))


def stored_key(dataset: xr.Dataset, key: str) -> str:
    """The dimension, variable or output that a key of `select` names. A varied name may be as typed."""
    known = [str(name) for name in (*dataset.dims, *dataset.variables) if name != SELECTED]
    typed = {typed_name(dataset, str(stored)): str(stored) for stored in dataset.coords}
    name = canonical(key)
    if name in known or name in typed:
        return name if name in known else typed[name]
    if split_output(name)[0] in dataset.data_vars:
        return name
    raise InputError(f"The result has no '{key}'.", suggest(key, dict.fromkeys([*typed, *known])))


def points_meeting(dataset: xr.Dataset, name: str, wanted: Any) -> xr.Variable:
    """Which points have a wanted value of a coordinate, or of an output with one value a point."""
    place, points = Place(key=f"select {name}"), set(_points(dataset))
    output = None if name in dataset.variables else Contents.of(dataset).output(name, place)
    whole = dataset[output.variable if output else name]
    if (output_dims(output) if output else set(whole.dims) - points) or whole.dtype.kind == "c":
        fix = "Select by a dimension, or by an output with one value a point, such as R0 or final.I."
        raise InputError(f"Cannot select by '{name}'.", fix)
    dims = [str(dim) for dim in whole.dims if dim in points]
    test = condition_on(name, xr.Variable((), 0.0) if output else whole.variable, wanted, is_dimension=False)
    met = xr.Variable(dims, np.zeros([dataset.sizes[dim] for dim in dims], bool))
    for block in blocks(whole, dims):
        values = output_values(dataset.isel(block), output) if output else whole.variable.isel(block)
        met[block] = test(values.values)
    return met


def _points(dataset: xr.Dataset) -> Sequence[str]:
    return point_dims(dataset) if "status" in dataset else ()


def _without_unselected(dataset: xr.Dataset) -> xr.Dataset:
    met = selected_points(dataset)
    if not met.values.any():
        raise InputError("No point meets every condition of 'select'.", "Widen a range, or leave one out.")
    if met.ndim > 1:
        return dataset
    kept = {dim: _as_slice(np.flatnonzero(met.values)) for dim in met.dims}
    return dataset.drop_vars(SELECTED, errors="ignore").isel(kept)


def _as_slice(positions: NDArray[np.intp]) -> slice | NDArray[np.intp]:
    """Rising positions, in the form that a store reads quickest."""
    is_run = positions[-1] - positions[0] == len(positions) - 1
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions
