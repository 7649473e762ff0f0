"""Opens a result, and narrows it as `select` asks. Every command gives `select` this one meaning."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place, suggest
from sweep.result.blocks import blocks, point_dims, typed_name
from sweep.result.conditions import Condition, condition_on, is_text
from sweep.result.outputs import Contents, split_output
from sweep.result.strata import strata_columns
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


class Narrowing(NamedTuple):
    """What `select` asks of one result."""

    kept: dict[str, NDArray[np.intp]]  # rising positions, along each dimension that is narrowed
    tests: list[tuple[xr.DataArray, Condition]]  # lazy values, one for each point, and what they must meet


def narrowing(
    dataset: xr.Dataset, select: Select, dims: Collection[str], points: Collection[str]
) -> Narrowing:
    """Reads `select`.

    Args:
        dataset: The result.
        select: What is wanted of each dimension, model's dimension, variable or output.
        dims: The dimensions that may be narrowed.
        points: The dimensions of the points. A variable that is tested has no others.
    """
    kept, tests = found = Narrowing({}, [])
    for key, wanted in (select or {}).items():
        if not (along := _positions(dataset, key, wanted, dims)):
            tests.append(_test(dataset, stored_key(dataset, key), wanted, points))
        for dim, positions in along.items():
            kept[dim] = np.intersect1d(kept[dim], positions) if dim in kept else positions
            if not kept[dim].size:
                raise InputError(f"No {dim} meets every selection.", "Select less.")
    return found


def narrowed(dataset: xr.Dataset, select: Select) -> xr.Dataset:
    """What `select` keeps of a result, still lazy. A dimension that is left one value is cut there.

    Conditions on several dimensions at once cannot be cut out, so the coordinate `SELECTED` marks them.
    """
    points, met = _points(dataset), selected_points(dataset)
    kept, tests = narrowing(dataset, select, list(map(str, dataset.dims)), points)
    for values, test in tests:
        met = met & _meeting(values, test)
    if met.ndim or not met.values:
        dataset = dataset.assign_coords({SELECTED: met})
    cuts: dict[str, Any] = {}
    for dim, positions in kept.items():
        stays = len(positions) > 1 or (is_text(dataset[dim].variable) and dim not in points)
        cuts[dim] = _as_slice(positions) if stays else int(positions[0])
    return _without_unselected(dataset.isel(cuts))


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
    return _meeting(*_test(dataset, name, wanted, _points(dataset)))


def _positions(
    dataset: xr.Dataset, key: str, wanted: Any, dims: Collection[str]
) -> dict[str, NDArray[np.intp]]:
    """The positions that one entry of `select` keeps, if it names a dimension of the result or the model."""
    found = {}
    for dim in dims if key not in dataset.variables else ():
        if (column := strata_columns(dataset, dim).get(key)) is not None:
            labels = xr.Variable(key, np.array([*dict.fromkeys(filter(None, column))], object))
            found[dim] = np.flatnonzero(condition_on(key, labels, wanted, is_dimension=True)(column))
    if found or (name := stored_key(dataset, key)) not in dims:
        return found
    variable = dataset[name].variable
    return {name: np.flatnonzero(condition_on(name, variable, wanted, is_dimension=True)(variable.values))}


def _test(
    dataset: xr.Dataset, name: str, wanted: Any, points: Collection[str]
) -> tuple[xr.DataArray, Condition]:
    """One entry of `select` as values for each point, and their test. An output is tested at once."""
    place, is_stored = Place(key=f"select {name}"), name in dataset.variables or name in dataset.dims
    output = None if is_stored else Contents.of(dataset).output(name, place)
    whole = dataset[output.variable if output else name]
    if (output_dims(output) if output else set(whole.dims) - set(points)) or whole.dtype.kind == "c":
        fix = (
            "Select by a dimension of what is shown, or by an output with one value a point, such as final.I."
        )
        raise InputError(f"Cannot select by '{name}'.", fix)
    test = condition_on(name, xr.Variable((), 0.0) if output else whole.variable, wanted, is_dimension=False)
    if output is None:
        return whole, test
    dims = [str(dim) for dim in whole.dims if dim in points]
    met = xr.Variable(dims, np.zeros([dataset.sizes[dim] for dim in dims], bool))
    for block in blocks(whole, dims):
        met[block] = test(output_values(dataset.isel(block), output).values)
    return xr.DataArray(met), np.asarray


def _meeting(values: xr.DataArray, test: Condition) -> xr.Variable:
    met = xr.Variable(values.dims, np.zeros(values.shape, bool))
    for block in blocks(values):
        met[block] = test(values.variable.isel(block).values)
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
