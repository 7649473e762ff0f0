"""Picks from a result what one figure shows. Everything stays lazy until it has been thinned."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place, suggest
from sweep.plot.labels import facts, is_log
from sweep.result.blocks import point_dims, typed_name, varied_coordinates
from sweep.store.reading.opening import as_recorded, open_store
from sweep.text.names import canonical
from sweep.text.numbers import number

Result: TypeAlias = xr.Dataset | str | os.PathLike[str]
Selection: TypeAlias = Mapping[str, Any] | None

INTEGRATED = ("final", "peak", "peak_time", "trajectory")
HEADLINE = ("R0", "R0_periodic", "threshold")
MOST_CELLS = 1500  # along one side of a map: more than a page has dots
MOST_SAMPLES = 20_000
_LABELLED_DIMS = ("state", "parameter")


def opened(result: Result) -> xr.Dataset:
    dataset = as_recorded(result) if isinstance(result, xr.Dataset) else open_store(result)
    for dim in (*_LABELLED_DIMS, "output", "factor"):
        if dim in dataset.coords and dim not in dataset.dims:
            raise InputError(f"The dimension '{dim}' has been cut away.", "Keep it, and choose with 'of'.")
    return dataset


def points_of(result: Result, select: Selection) -> xr.Dataset:
    """The points of a run that remain after `select`, with no dimension of one value."""
    dataset = opened(result)
    if "status" not in dataset:
        raise InputError(
            "This picture needs the result of a run, with its 'status'.",
            "Give the whole dataset from 'sweep run'.",
        )
    dataset = selected(dataset, select)
    return dataset.isel({dim: 0 for dim in point_dims(dataset) if dataset.sizes[dim] == 1})


def selected(dataset: xr.Dataset, select: Selection) -> xr.Dataset:
    dims = [str(dim) for dim in dataset.dims if dataset[dim].dtype.kind in "fiu"]
    for name, written in (select or {}).items():
        dim = stored_name(dataset, name, dims, "a dimension to select along")
        value, values = number(written, Place(key=f"select {name}")), dataset[dim].values
        low, high = values.min(), values.max()
        if not low - 1e-3 * abs(low) <= value <= high + 1e-3 * abs(high):
            raise InputError(
                f"{name} = {value:g} is outside this result.", f"Choose from {low:g} to {high:g}."
            )
        dataset = dataset.isel({dim: _nearest(dataset, dim, value)})
    return dataset


def stored_name(dataset: xr.Dataset, name: str, among: Sequence[str], role: str) -> str:
    by_typed = {typed_name(dataset, stored): stored for stored in among}
    if (stored := by_typed.get(canonical(name), name)) in among:
        return stored
    raise InputError(f"'{name}' is not {role}.", suggest(name, by_typed))


def choose_axes(dataset: xr.Dataset, wanted: Sequence[str | None]) -> list[str]:
    """A varied name for each axis: the one asked for, or else those with most values."""
    varied = varied_coordinates(dataset)
    if len(varied) < len(wanted):
        raise InputError(
            f"This picture needs {len(wanted)} varied name{'s' * (len(wanted) > 1)}, and "
            f"{len(varied)} with more than one value {'is' if len(varied) == 1 else 'are'} left.",
            "Select less, vary more, or leave the kind of picture to be chosen.",
        )
    asked = [name and stored_name(dataset, name, varied, "varied here") for name in wanted]
    if asked[0] and asked[0] in asked[1:]:
        raise InputError(f"'{wanted[0]}' is on both axes.", "Choose two different names.")
    longest = sorted((name for name in varied if name not in asked), key=lambda name: -dataset[name].size)
    spare = sorted(longest[: sum(not name for name in asked)], key=varied.index)
    return [name or spare.pop(0) for name in asked]


def cut_to(dataset: xr.Dataset, kept: Sequence[str]) -> xr.Dataset:
    """Cuts a grid's other dimensions nearest to the model's own values."""
    nominal = facts(dataset).get("values", {})
    others = [dim for dim in point_dims(dataset) if dim != "sample" and dim not in kept]
    return dataset.isel(
        {dim: _nearest(dataset, dim, nominal.get(typed_name(dataset, dim), 0)) for dim in others}
    )


def thinned(dataset: xr.Dataset, most_cells: int = MOST_CELLS) -> xr.Dataset:
    """A grid at evenly spread rising values that include both ends, or a sample of a sampled design."""
    if point_dims(dataset) == ("sample",):
        return scattered(dataset, MOST_SAMPLES)
    indices = {}
    for dim in point_dims(dataset):
        order = np.argsort(dataset[dim].values)
        indices[dim] = order[np.linspace(0, order.size - 1, min(order.size, most_cells)).round().astype(int)]
    return dataset.isel(indices)


def scattered(dataset: xr.Dataset, most: int) -> xr.Dataset:
    """Up to `most` points along `sample`. Random ones, since a stride could fall in step with a design."""
    dims, shape, total = point_dims(dataset), dataset["status"].shape, dataset["status"].size
    if not dims:
        return dataset.expand_dims("sample")
    chosen = (
        np.arange(total) if total <= most else np.random.default_rng(0).choice(total, most, replace=False)
    )
    indices = np.unravel_index(np.sort(chosen), shape)
    return dataset.isel({dim: xr.Variable("sample", index) for dim, index in zip(dims, indices, strict=True)})


def recorded(dataset: xr.Dataset, variable: str) -> xr.DataArray:
    if variable not in dataset.data_vars:
        record = {"peak_time": "peak", "equilibrium": "equilibria"}.get(variable, variable)
        raise InputError(f"This result has no '{variable}'.", f"Add '{record}' to the study's 'record'.")
    return dataset[variable]


def full_name(dataset: xr.Dataset, of: str | None) -> str:
    """A quantity as "variable.label". A state alone means its final value; nothing means the likeliest."""
    of = canonical(of) if of else next((name for name in HEADLINE if name in dataset.data_vars), None)
    if of is not None and (of in dataset.data_vars or of not in labels_along(dataset, "state")):
        return of
    for variable in ("final", "peak", "trajectory", "equilibrium"):
        if variable in dataset.data_vars:
            return f"{variable}.{of or main_state(dataset)}"
    raise InputError("This result has no quantity to draw.", "Add 'R0' or 'final' to the study's 'record'.")


def quantity(dataset: xr.Dataset, of: str) -> tuple[xr.Dataset, xr.DataArray]:
    """One number for each point, and the dataset as it was cut for that."""
    variable, *labels = of.split(".")
    dims = point_dims(dataset)
    choices = [
        str(name)
        for name, array in dataset.data_vars.items()
        if array.dtype.kind == "f" and set(dims) <= set(array.dims)
    ]
    if variable not in choices:
        if variable in (*INTEGRATED, "R0", "elasticity", "threshold", "equilibrium"):
            recorded(dataset, variable)
        raise InputError(
            f"'{variable}' is not a number that this result records.", suggest(variable, choices)
        )
    labelled = [str(dim) for dim in dataset[variable].dims if dim in _LABELLED_DIMS]
    if len(labels) != len(labelled):
        example = ".".join([variable, *(labels_along(dataset, dim)[0] for dim in labelled)])
        raise InputError(f"'{of}' is not one number for each point.", f"Write it like '{example}'.")
    if "time" in dataset[variable].dims:
        dataset = dataset.isel(time=-1)
    positions = {dim: position(dataset, dim, label) for dim, label in zip(labelled, labels, strict=True)}
    array = dataset[variable].isel(positions)
    for dim in set(array.dims) - set(dims):
        raise InputError(f"'{of}' has a value for each {dim}.", f"Select one, such as {dim}=0.")
    return dataset, array


def labels_along(dataset: xr.Dataset, dim: str) -> list[str]:
    return [str(label) for label in np.atleast_1d(dataset[dim].values)] if dim in dataset.coords else []


def position(dataset: xr.Dataset, dim: str, label: str) -> int:
    labels = labels_along(dataset, dim)
    if canonical(label) not in labels:
        raise InputError(f"This result has no {dim} '{label}'.", suggest(label, labels))
    return labels.index(canonical(label))


def main_state(dataset: xr.Dataset) -> str:
    """The state that a reader most likely wants to see."""
    states = labels_along(dataset, "state")
    infected = [name for name in facts(dataset).get("infected", ()) if name in states]
    return "I" if "I" in infected else (infected or states)[0]


def _nearest(dataset: xr.Dataset, dim: str, value: float) -> int:
    values = dataset[dim].values
    distances = np.log(values / value) if is_log(dataset, dim) and value > 0 else values - value
    return int(np.abs(distances).argmin())
