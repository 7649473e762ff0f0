"""Picks from a result what one figure shows. Everything stays lazy until it has been thinned."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sweep.errors import InputError, suggest
from sweep.records.registry import quantities
from sweep.records.stage import CAUSE, STATUS
from sweep.result.blocks import point_dims, typed_name, varied_coordinates
from sweep.result.conditions import is_text, labels_meant, nearest
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName, label_key
from sweep.result.selecting import Result as Result, Select, narrowed
from sweep.result.values import numeric, output_dims
from sweep.store.reading.opening import as_recorded, open_store
from sweep.text.names import canonical

MOST_CELLS = 1500  # along one side of a map: more than a page has dots
MOST_SAMPLES = 20_000


def opened(result: Result) -> xr.Dataset:
    """The dataset of a store, or the one that is given."""
    dataset = as_recorded(result) if isinstance(result, xr.Dataset) else open_store(result)
    for dim in ("state", "parameter", "measure", "output", "factor"):
        if dim in dataset.coords and not dataset[dim].ndim and is_text(dataset[dim].variable):
            raise InputError(f"The dimension '{dim}' has been cut away.", "Keep it, and choose with 'of'.")
    return dataset


def points_of(result: Result, select: Select) -> xr.Dataset:
    """The points of a run that remain after `select`, with no dimension of one value."""
    dataset = opened(result)
    if "status" not in dataset:
        raise InputError(
            "This picture needs the result of a run, with its 'status'.",
            "Give the whole dataset from 'sweep run'.",
        )
    dataset = narrowed(dataset, select)
    return dataset.isel({dim: 0 for dim in point_dims(dataset) if dataset.sizes[dim] == 1})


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
    """The points with the other axes cut nearest to the model's own values, and at the first scenario."""
    return cut_at_own(dataset, [dim for dim in point_dims(dataset) if dim != "sample" and dim not in kept])


def cut_at_own(dataset: xr.Dataset, dims: Sequence[str]) -> xr.Dataset:
    """The dataset with these dimensions cut as `cut_to` cuts them."""
    cuts = {}
    for dim in dims:
        labels, own = dataset[dim].variable, metadata(dataset).facts.values.get(typed_name(dataset, dim), 0)
        cuts[dim] = 0 if is_text(labels) else nearest(labels, own)
    return dataset.isel(cuts)


def thinned(dataset: xr.Dataset, most_cells: int = MOST_CELLS) -> xr.Dataset:
    """A grid at evenly spread rising values that include both ends, or a sample of a sampled design."""
    if "sample" in point_dims(dataset):
        return scattered(dataset, MOST_SAMPLES)
    indices = {}
    for dim in (dim for dim in point_dims(dataset) if not is_text(dataset[dim].variable)):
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
    """A variable of the result, or an error that says how to record it."""
    return dataset[Contents.of(dataset).output(variable, whole=True).variable]


def full_name(dataset: xr.Dataset, of: str | None) -> str:
    """An output as "variable.label". A state alone means its final value; nothing means the likeliest."""
    contents = Contents.of(dataset)
    held = sorted(contents.quantities.values(), key=lambda one: (not one.critical_at_one, one.name))
    of = canonical(of) if of else next((one.name for one in held if one.summary == "range"), None)
    if of is not None and (of in dataset.data_vars or not labels_meant(of, labels_along(dataset, "state"))):
        return of
    for name in (name for name in quantities() if name in contents.quantities):
        dims = contents.quantities[name].dims
        if "state" in dims and contents.quantities[name].unit_of == "label":
            return f"{name}.{of or main_state(dataset)}"
        if of is None and len(dims) == 1 and contents.quantities[name].checked:
            return f"{name}.{labels_along(dataset, dims[0])[0]}" if dims != ("time",) else name
    raise InputError("This result has no quantity to draw.", "Add 'R0' or 'final' to the study's 'record'.")


def output_at(dataset: xr.Dataset, of: str) -> tuple[xr.Dataset, OutputName]:
    """An output with one number for each point, and the dataset as it was cut for that: at its last time."""
    if "time" in Contents.of(dataset).output(of).free_dims:
        dataset = dataset.isel(time=-1)
    output = numeric(Contents.of(dataset).output(of))
    if not set(point_dims(dataset)) <= set(dataset[output.variable].dims):
        raise InputError(f"'{of}' is not a number for each point.", "Name an output such as R0 or final.I.")
    for dim in output_dims(output):
        raise InputError(f"'{of}' has a value for each {dim}.", f"Select one, such as {dim}=0.")
    return dataset, output


def class_names(dataset: xr.Dataset) -> list[str]:
    """The variables that give each point a class."""
    held = Contents.of(dataset).quantities
    return [name for name in quantities() if name in held and held[name].flags and not held[name].dims]


def model_classes(dataset: xr.Dataset) -> list[str]:
    """The classes that describe the model, such as `stability`, and not how its integration went."""
    return [name for name in class_names(dataset) if name not in (STATUS.name, CAUSE.name, "optimum")]


def labels_along(dataset: xr.Dataset, dim: str) -> list[str]:
    return [str(label) for label in np.atleast_1d(dataset[dim].values)] if dim in dataset.coords else []


def position(dataset: xr.Dataset, dim: str, label: str) -> int:
    labels = labels_along(dataset, dim)
    keys = labels if label in labels else list(map(label_key, labels))
    if (key := label if label in labels else label_key(label)) not in keys:
        raise InputError(f"This result has no {dim} '{label}'.", suggest(label, labels))
    return keys.index(key)


def main_state(dataset: xr.Dataset) -> str:
    """The state that a reader most likely wants to see. Beside arrays, that is the first observed total."""
    states = labels_along(dataset, "state")
    own, held = set(metadata(dataset).facts.states), set(states)
    infected = [name for name in metadata(dataset).facts.infected if name in held]
    totals = [
        name for name in states if metadata(dataset).facts.arrays and name not in own and "[" not in name
    ]
    return "I" if "I" in infected else (totals or infected or states)[0]
