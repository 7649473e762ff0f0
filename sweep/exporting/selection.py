"""The part of a result that is to be exported, handed out in blocks that follow the store's chunks."""

from __future__ import annotations

import collections
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, SweepWarning
from sweep.result.conditions import Condition
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.selecting import narrowing, stored_key
from sweep.result.strata import strata_columns
from sweep.store.format.layout import Layout

_STEPS = ("step", "cycle_step")  # along branches or curves, and along cycles
_BLOCK_POINTS = 2**16  # where the data have no chunks

# For a flat dimension such as `state`: the array of each label, and its label along each model dimension.
Strata: TypeAlias = Mapping[str, Mapping[str, NDArray[np.object_]]]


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
    kept, tests = narrowing(dataset, select, sorted(used), dims)
    conditions = [(values.variable, test) for values, test in tests]
    layout = _layout(dataset, dims)
    return Selection(variables, dims, kept, conditions, layout, frozenset(coords), result.attrs, strata)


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


def with_outputs(
    dataset: xr.Dataset, names: Sequence[str], *, as_paths: bool = False
) -> tuple[xr.Dataset, list[str]]:
    """The dataset with a variable for each output among `names`, and the names of the variables meant.

    With `as_paths` a name holds no slash, which NetCDF would read as a group.
    """
    added: dict[str, xr.Variable] = {}
    meant, chunked = [], list(metadata(dataset).chunked)
    for name in names:
        if name in dataset.variables or not split_output(name)[1]:
            meant.append(name)
            continue
        for output in _outputs(Contents.of(dataset), name):
            meant.append(heading := str(output).replace("/", "_") if as_paths else str(output))
            # A class is compared with its code, which would load a variable that has no chunks whole.
            source = dataset if output.code is None else dataset[[output.variable]].chunk("auto")
            added[heading] = output.values(source).variable
            added[heading].attrs = dataset[output.variable].attrs if output.code is None else {}
            chunked += [heading] * (output.variable in chunked)
    return dataset.assign(added).assign_attrs(chunked=chunked) if added else dataset, meant


def _outputs(contents: Contents, name: str) -> list[OutputName]:
    """One output, or one for each element of an array, as in `final.E`."""
    variable, rest = split_output(name)
    dims = contents.output(variable, whole=True).free_dims
    elements = [label for dim in dims for label in contents.coords[dim] if str(label).startswith(f"{rest}[")]
    return [contents.output(f"{variable}.{label}") for label in elements or [rest]]
