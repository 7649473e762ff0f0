"""The part of a result that is to be exported, handed out in blocks that follow the store's chunks."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, SweepWarning
from sweep.exporting.naming import Strata, strata_columns, with_outputs
from sweep.result.conditions import Condition, condition_on
from sweep.result.metadata import metadata
from sweep.result.selecting import points_meeting, stored_key
from sweep.store.format.layout import Layout

_STEPS = ("step", "cycle_step")  # along branches or curves, and along cycles
_BLOCK_POINTS = 2**16  # where the data have no chunks


@dataclass(frozen=True)
class Block:
    variables: dict[str, xr.Variable]  # in memory
    region: dict[str, slice]  # its place among the selected values of each of the points' dimensions
    mask: xr.Variable | None  # which of its points meet the conditions


@dataclass(frozen=True)
class Selection:
    variables: dict[str, xr.Variable]  # lazy and whole; coordinates come first
    dims: tuple[str, ...]  # the points'
    kept: dict[str, NDArray[np.intp]]  # rising positions, along the dimensions that are narrowed
    conditions: list[tuple[xr.Variable, Condition]]
    layout: Layout
    coords: frozenset[str]
    attrs: Mapping[str, Any]
    strata: Strata  # before narrowing

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, after narrowing."""
        sizes = dict(zip(self.dims, self.layout.shape, strict=True))
        sizes |= {str(dim): n for variable in self.variables.values() for dim, n in variable.sizes.items()}
        return sizes | {dim: len(positions) for dim, positions in self.kept.items()}

    def labels(self, dim: str) -> NDArray[Any]:
        values = self.variables[dim].values if dim in self.variables else None
        positions = self.kept.get(dim, np.arange(self.sizes[dim]))
        return positions if values is None else values[positions]

    def blocks(self) -> Iterator[Block]:
        for chunk in range(self.layout.chunks):
            box = dict(zip(self.dims, self.layout.box(chunk), strict=True))
            region, inner = dict(box), dict(self.kept)
            for dim in box.keys() & self.kept.keys():
                region[dim] = slice(*np.searchsorted(self.kept[dim], (box[dim].start, box[dim].stop)))
                inner[dim] = self.kept[dim][region[dim]] - box[dim].start
            if all(part.stop > part.start for part in region.values()) and (
                block := self._block(box, inner, region)
            ):
                yield block

    def _block(self, box: dict[str, slice], inner: dict[str, Any], region: dict[str, slice]) -> Block | None:
        def load(variable: xr.Variable) -> xr.Variable:
            return variable.isel(box, missing_dims="ignore").compute().isel(inner, missing_dims="ignore")

        mask = None
        for variable, condition in self.conditions:
            tested = load(variable)
            met = xr.Variable(tested.dims, condition(tested.values))
            mask = met if mask is None else mask & met
        if mask is not None and not mask.values.any():
            return None
        variables = {name: load(variable) for name, variable in self.variables.items()}
        for dim in self.dims:
            if dim not in variables:
                numbers = np.arange(box[dim].start, box[dim].stop)
                variables[dim] = xr.Variable(dim, numbers[inner.get(dim, ...)])
        return Block(variables, region, mask)


def select_from(
    result: xr.Dataset, names: Sequence[str] | None, select: Mapping[str, Any], *, every_shape: bool
) -> Selection:
    """What to export. A table holds only variables that share its rows; with `every_shape`, any may."""
    dataset, names = with_outputs(result, names or (), as_paths=every_shape)
    everything = {str(name): variable for name, variable in dataset.variables.items()}
    chosen, dims = _choose(dataset, names, every_shape)
    used = {str(dim) for name in chosen for dim in everything[name].dims}
    coords = [str(name) for name, coordinate in dataset.coords.items() if set(coordinate.dims) <= used]
    order = [*metadata(dataset).varied, *metadata(dataset).carried, *sorted(coords)]
    variables = {name: everything[name] for name in [*(name for name in order if name in coords), *chosen]}
    strata = {dim: strata_columns(dataset, dim) for dim in sorted(used - set(dims))}
    kept: dict[str, NDArray[np.intp]] = {}
    conditions = []
    for key, wanted in select.items():
        if narrowed := _narrowed(dataset, key, wanted, used, strata):
            for dim, positions in narrowed.items():
                kept[dim] = np.intersect1d(kept.get(dim, positions), positions)
                if not kept[dim].size:
                    raise InputError(f"No {dim} meets every selection.", "Select less.")
        else:
            conditions.append(_on_points(dataset, key, wanted, dims))
    layout = _layout(dataset, dims)
    return Selection(variables, dims, kept, conditions, layout, frozenset(coords), result.attrs, strata)


def _narrowed(
    dataset: xr.Dataset, key: str, wanted: Any, used: Collection[str], strata: Strata
) -> dict[str, NDArray[np.intp]]:
    """The positions that one entry of `select` keeps, if it names a dimension of the result or the model."""
    narrowed = {}
    for dim, columns in strata.items():
        if key in columns:
            labels = xr.Variable(key, np.array([*dict.fromkeys(filter(None, columns[key]))], object))
            narrowed[dim] = np.flatnonzero(condition_on(key, labels, wanted, is_dimension=True)(columns[key]))
    if narrowed or (name := stored_key(dataset, key)) not in used:
        return narrowed
    variable = dataset[name].variable
    return {name: np.flatnonzero(condition_on(name, variable, wanted, is_dimension=True)(variable.values))}


def _on_points(
    dataset: xr.Dataset, key: str, wanted: Any, dims: Collection[str]
) -> tuple[xr.Variable, Condition]:
    """An entry of `select` as a test of one value for each point."""
    name = stored_key(dataset, key)
    test: Condition
    if name not in dataset.variables and name not in dataset.dims:
        variable, test = points_meeting(dataset, name, wanted), np.asarray
    else:
        variable = dataset[name].variable
        test = condition_on(name, variable, wanted, is_dimension=False)
    if name in dataset.dims or not set(variable.dims) <= set(dims) or variable.dtype.kind == "c":
        fix = "Select by a dimension of the exported variables, or by a variable with one value a point."
        raise InputError(f"Cannot select by '{key}'.", fix)
    return variable, test


def _choose(
    dataset: xr.Dataset, names: Sequence[str] | None, every_shape: bool
) -> tuple[list[str], tuple[str, ...]]:
    """The variables to export, and the dimensions of their points. The flags always go with the values."""
    shapes = {str(name): tuple(map(str, variable.dims)) for name, variable in dataset.data_vars.items()}
    per_point = metadata(dataset).chunked
    ordered = [*(name for name in per_point if name in shapes), *sorted(shapes.keys() - set(per_point))]
    chosen = [stored_key(dataset, name) for name in names or ()]
    if not (chosen := [name for name in chosen if name in shapes] or ordered):
        raise InputError("The result has no variables.", "Export a store or a dataset that a study gave.")
    dims = shapes.get("status", ())
    # Without dimensions, a point's values can be told from others only by the list of them.
    fitting = [
        name
        for name in chosen
        if (set(dims) <= set(shapes[name]) if dims or not per_point else name in per_point)
    ]
    if "status" in shapes and (fitting or not per_point):
        flags = ["status"]
    elif along := [shapes[name][:2] for step in _STEPS for name in chosen if step in shapes[name]]:
        dims = along[0]
        fitting = [name for name in chosen if shapes[name][:2] in (dims, dims[:1])]
        flags = [name for name in ("curve_kind", "cycle_value") if shapes.get(name) in (dims, dims[:1])]
    else:
        leading = [shapes[name] for name in chosen]
        dims = min(leading, key=len) if names else collections.Counter(leading).most_common(1)[0][0]
        fitting = [name for name in chosen if set(dims) <= set(shapes[name])]
        flags = [name for name in ["indices_flagged"] if name in shapes and set(shapes[name]) <= set(dims)]
    if not every_shape and (others := ", ".join(name for name in chosen if name not in fitting)):
        if names:
            raise InputError(f"One table cannot hold {fitting[0]} and {others}.", "Export them apart.")
        message = f"Left out, as their rows differ: {others}. Export them apart with --variables."
        warnings.warn(message, SweepWarning, stacklevel=4)
    return list(dict.fromkeys([*flags, *(chosen if every_shape else fitting)])), dims


def _layout(dataset: xr.Dataset, dims: tuple[str, ...]) -> Layout:
    shape = tuple(dataset.sizes[dim] for dim in dims)
    chunk_shape = metadata(dataset).chunk_shape
    is_whole_sweep = "status" in dataset and dataset["status"].dims == dims and len(chunk_shape) == len(dims)
    if is_whole_sweep and math.prod(shape) == metadata(dataset).totals.points:
        return Layout(shape, chunk_shape)
    return Layout.of(shape, _BLOCK_POINTS)
