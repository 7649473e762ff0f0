"""Turns the arrays of an indexed model into a few series: one for each stratum, or their total."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from sweep.errors import InputError, suggest
from sweep.plot.selection import labels_along
from sweep.result.metadata import metadata
from sweep.result.outputs import OutputName
from sweep.result.strata import Stratification, by_array
from sweep.result.values import MOST_NAMED, is_additive

TOTAL = re.compile(r"sum\((\w+)\)")
_FEW_ELEMENTS = 3


def array_named(dataset: xr.Dataset, name: str, dim: str = "state") -> str | None:
    """The name, if it is that of an array with elements along this dimension."""
    return name if name in _arrays_along(dataset, dim).arrays_among(labels_along(dataset, dim)) else None


def overview(dataset: xr.Dataset) -> list[str]:
    """The series to show unasked: every state; or for many, what is observed and then each array's total."""
    labels, states = labels_along(dataset, "state"), set(metadata(dataset).facts.states)
    if len(labels) <= MOST_NAMED:
        return labels
    shown: list[str] = []
    for name, elements in by_array(sorted(labels, key=lambda label: label in states)).items():
        if elements[0] in states and elements != [name]:
            shown.append(f"sum({name})")
        else:
            shown += elements if len(elements) <= _FEW_ELEMENTS else [name]
    return shown


def split_by(dataset: xr.Dataset, by: Sequence[str]) -> tuple[list[str], list[str]]:
    """Those names that are dimensions of the model, and the others."""
    model = Stratification.of(dataset)
    axes = {axis for array in model.arrays for axis in model.axes(array)}
    return [name for name in by if name in axes], [name for name in by if name not in axes]


def by_stratum(
    dataset: xr.Dataset, output: OutputName, dim: str, array: str, by: Sequence[str] | None
) -> tuple[xr.DataArray, list[str]]:
    """An array's values with strata as the labels of `dim`, and the axes that were summed over.

    `by` lists the axes to keep. By default that is the first for an array of states, and else all of them.
    """
    model, rows = (
        _arrays_along(dataset, dim),
        {label: at for at, label in enumerate(labels_along(dataset, dim))},
    )
    axes, elements = (
        model.axes(array),
        [(name, labels) for name, labels in model.elements(array) if name in rows],
    )
    if by is None:
        by = axes[:1] if is_additive(output) and elements[0][0] in metadata(dataset).facts.states else axes
    for axis in (axis for axis in by if axis not in axes):
        raise InputError(f"'{array}' has no dimension '{axis}'.", suggest(axis, axes))
    strata: dict[str, list[int]] = {}
    for name, labels in elements:
        strata.setdefault(", ".join(labels[axes.index(axis)] for axis in by), []).append(rows[name])
    values, positions = dataset[output.variable].drop_vars(dim), list(strata.values())
    named = xr.Variable(dim, list(strata), {"long_name": ", ".join(by)})
    if len(strata) == len(elements):
        return values.isel({dim: np.ravel(positions)}).assign_coords({dim: named}), []
    if not is_additive(output):
        cause = f"The values of '{output}' for single elements do not add up to that of their sum."
        raise InputError(cause, "Leave out 'by', or observe the sum in the study.")
    sums = [values.variable.isel({dim: each}).sum(dim, skipna=False) for each in positions]
    summed = xr.DataArray(xr.Variable.concat(sums, dim).transpose(*values.dims), {dim: named})
    return summed, [axis for axis in axes if axis not in by]


def summed_text(dataset: xr.Dataset, array: str, summed: Sequence[str]) -> str:
    """What a title says of a sum, which may lack the elements that were not kept or selected."""
    if not summed:
        return ""
    held = set(labels_along(dataset, "state"))
    is_whole = all(name in held for name, _ in Stratification.of(dataset).elements(array))
    return f"summed over {', '.join(summed)}" + " (of the elements at hand)" * (not is_whole)


def holding(dataset: xr.Dataset, output: OutputName, dim: str, values: xr.DataArray) -> xr.Dataset:
    """The dataset with these values, and their labels along `dim`, in place of all that lies along it."""
    others = dataset.drop_dims(dim, errors="ignore")
    return others.assign({output.variable: values.variable}).assign_coords({dim: values[dim].variable})


def _arrays_along(dataset: xr.Dataset, dim: str) -> Stratification:
    """The arrays whose elements label a dimension. Those of outcomes may share a name with the model's."""
    own = Stratification.of(dataset[dim]) if dim in dataset.coords else None
    return own if own and own.arrays else Stratification.of(dataset)
