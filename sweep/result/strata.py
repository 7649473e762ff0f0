"""An array of an indexed model, taken out of a flat dimension such as `state` and given its own."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, suggest
from sweep.result.metadata import metadata
from sweep.text.names import canonical

ATTRIBUTE = "strata"  # on a flat dimension's labels, since a variable does not carry its dataset's attributes
ARRAY_COLUMN = "array"


@dataclass(frozen=True)
class Stratification:
    """The arrays of a model, by whose elements a flat dimension may be labelled."""

    dimensions: Mapping[str, Sequence[str]]  # their labels
    arrays: Mapping[str, Sequence[str]]  # their dimensions

    @classmethod
    def of(cls, result: xr.Dataset | xr.DataArray) -> Stratification:
        if isinstance(result, xr.Dataset) and (facts := metadata(result).facts).arrays:
            return cls(facts.dimensions, facts.arrays)
        texts = [one.attrs[ATTRIBUTE] for one in result.coords.values() if ATTRIBUTE in one.attrs]
        return cls(**json.loads(texts[0])) if texts else cls({}, {})

    def attribute(self) -> dict[str, str]:
        """What `of` reads from the labels of a dimension."""
        return {ATTRIBUTE: json.dumps({"dimensions": self.dimensions, "arrays": self.arrays})}

    def axes(self, array: str) -> list[str]:
        """The names of an array's axes. A dimension that comes again, as in a contact matrix, is `age_2`."""
        dims = self.arrays[array]
        counts = [dims[: at + 1].count(dim) for at, dim in enumerate(dims)]
        return [dim if count == 1 else f"{dim}_{count}" for dim, count in zip(dims, counts, strict=True)]

    def elements(self, array: str) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Each element's name and labels, in C order."""
        for labels in itertools.product(*(self.dimensions[dim] for dim in self.arrays[array])):
            yield f"{array}[{','.join(labels)}]", labels

    def arrays_among(self, names: Iterable[Any]) -> list[str]:
        """The arrays that have an element among these names."""
        found = dict.fromkeys(str(name).partition("[")[0] for name in names if "[" in str(name))
        return [array for array in found if array in self.arrays]

    def columns(self, names: Sequence[str]) -> dict[str, NDArray[np.object_]]:
        """For each name: its array, and its label along each axis, or None. Empty if none is an element."""
        columns: dict[str, NDArray[np.object_]] = {}
        rows = {name: row for row, name in enumerate(names)}
        for array in self.arrays_among(names):
            axes = [columns.setdefault(axis, np.full(len(names), None)) for axis in self.axes(array)]
            for name, labels in self.elements(array):
                for column, label in zip(axes, labels, strict=True) if name in rows else ():
                    column[rows[name]] = label
        owners = np.array([name.partition("[")[0] for name in names], object)
        return {unused_name(ARRAY_COLUMN, columns): owners} | columns if columns else {}


def strata(values: xr.DataArray, name: str) -> xr.DataArray:
    """One array of an indexed model, with the model's dimensions in place of `state` or `parameter`.

    `strata(result["final"], "E")` has the dimensions of the points, and then those of E. A dimension that
    was given by its size has the labels 1, 2, ... Elements that were not kept are left out, or else NaN.

    Args:
        values: A variable of a result that has the dimension `state` or `parameter`.
        name: The array, without its indices.
    """
    if not isinstance(values, xr.DataArray):
        raise InputError("strata takes one variable of a result.", 'Write strata(result["final"], "E"), say.')
    model, name = Stratification.of(values), canonical(name)
    dim = _dimension_with(values, name, model)
    rows = {label: row for row, label in enumerate(values[dim].values.tolist())}
    labels = [np.asarray(model.dimensions[each], object) for each in model.arrays[name]]
    positions = np.reshape(
        [rows.get(element, -1) for element, _ in model.elements(name)], [*map(len, labels)]
    )
    for axis in range(positions.ndim):
        kept = np.moveaxis(positions >= 0, axis, 0).reshape(positions.shape[axis], -1).any(axis=1)
        positions, labels[axis] = positions.compress(kept, axis), labels[axis][kept]
    taken = [*map(str, values.dims), *map(str, values.coords)]
    axes = [unused_name(axis, taken) for axis in model.axes(name)]
    flat = values.isel({dim: positions.ravel().clip(0)}).transpose(..., dim)
    flat = flat.drop_vars([key for key, one in flat.coords.items() if dim in one.dims])
    coords = {
        axis: each.astype(int) if _is_counted(model.dimensions[source]) else each
        for axis, source, each in zip(axes, model.arrays[name], labels, strict=True)
    }
    data = flat.data.reshape(*flat.shape[:-1], *positions.shape)
    array = xr.DataArray(data, {**flat.coords, **coords}, (*flat.dims[:-1], *axes), values.name, values.attrs)
    return array if (positions >= 0).all() else array.where(xr.Variable(axes, positions >= 0))


def by_array(names: Iterable[str]) -> dict[str, list[str]]:
    """The names of elements, under the name of their array. Any other name stands under itself."""
    arrays: dict[str, list[str]] = {}
    for name in names:
        arrays.setdefault(name.partition("[")[0], []).append(name)
    return arrays


def strata_columns(dataset: xr.Dataset, dim: str) -> dict[str, NDArray[np.object_]]:
    """The columns that tell apart the elements along this dimension; none if it has no elements."""
    if dim not in dataset.coords or dataset[dim].dtype.kind not in "OUT":
        return {}
    taken = [*map(str, dataset.variables), *map(str, dataset.dims)]
    source = dataset[dim] if ATTRIBUTE in dataset[dim].attrs else dataset
    columns = Stratification.of(source).columns(dataset[dim].values.tolist())
    return {unused_name(name, taken): labels for name, labels in columns.items()}


def unused_name(name: str, taken: Iterable[str]) -> str:
    """The name of a model's dimension in a result, where it gives way to any other."""
    others = set(taken)
    while name in others:
        name += "_stratum"
    return name


def _is_counted(labels: Sequence[str]) -> bool:
    return list(labels) == [str(number) for number in range(1, len(labels) + 1)]


def _dimension_with(values: xr.DataArray, name: str, model: Stratification) -> str:
    """The dimension whose labels hold elements of this array."""
    labels = {str(dim): values[dim].values for dim in values.dims if ATTRIBUTE in values[dim].attrs}
    if not labels:
        fix = "Give a variable of an indexed model that still has its dimension 'state' or 'parameter'."
        raise InputError("These values have no strata.", fix)
    arrays = {array: dim for dim, each in labels.items() for array in model.arrays_among(each)}
    if name in arrays:
        return arrays[name]
    for dim in (dim for dim, each in labels.items() if name in each):
        raise InputError(f"'{name}' is not an array.", f'Select it with .sel({dim}="{name}").')
    raise InputError(f"These values have no array '{name}'.", suggest(name, arrays))
