"""An output's values at some points, and which of them may be used."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.errors import InputError, Place
from sweep.records.registry import quantities
from sweep.records.stage import FLAGGED, STATUS
from sweep.result.blocks import codes_of
from sweep.result.conditions import labels_meant
from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName, split_output

MOST_NAMED = 24  # states that are each shown unasked
BRANCH, EQUILIBRIUM_TYPE = "branch", "equilibrium_type"
SELECTED = "(selected)"  # a coordinate that marks the points which meet the conditions of `select`


def with_arrays(dataset: xr.Dataset, text: str, place: Place | None = None) -> tuple[xr.Dataset, OutputName]:
    """An output that may be a whole variable, or one array of it such as `final.E`.

    For an array, the dataset is narrowed to its elements.
    """
    contents = Contents.of(dataset)
    name, rest = split_output(text)
    whole = contents.output(name, place, whole=True)
    for dim in whole.free_dims if rest else ():
        labels = [label for label in contents.coords[dim] if isinstance(label, str)]
        if (elements := labels_meant(rest, labels)) and "[" not in rest and elements != [rest]:
            return dataset.sel({dim: elements}), whole
    return dataset, contents.output(text, place, whole=True)


def headline_outputs(dataset: xr.Dataset) -> list[str]:
    """What a summary shows unasked: the outcomes, or else the final values; and each headline number.

    Of many states, it takes only what is observed, if anything is. An array is named once.
    """
    contents, states = Contents.of(dataset), set(metadata(dataset).facts.states)
    held = [quantity.name for quantity in contents.quantities.values()]
    outputs = []
    for name in [name for name in ("outcome", "final", "peak") if name in held][:1]:
        labels = [
            label for dim in contents.output(name, whole=True).free_dims for label in contents.coords[dim]
        ]
        if len(labels) > MOST_NAMED:
            labels = [label for label in labels if label not in states] or labels
        outputs += [f"{name}.{array}" for array in dict.fromkeys(label.partition("[")[0] for label in labels)]
    return outputs + [
        name for name in ("threshold", "R0", "outbreak_probability", "objective") if name in held
    ]


def numeric(output: OutputName, place: Place | None = None) -> OutputName:
    """The output, if it is a real number or the indicator of a class."""
    quantity = output.quantity
    if quantity.flags and output.code is None:
        fix = f'Write "{output}.{quantity.flags[min(2, len(quantity.flags) - 1)]}", say.'
        raise InputError(f"'{output}' needs a class.", fix, place)
    if np.dtype(quantity.dtype).kind not in "fiub":
        raise InputError(f"'{output}' is not a real number.", "Choose another output.", place)
    return output


def is_checked(output: OutputName) -> bool:
    """Whether `status` and `error` speak of an output. They do of any that the user derived."""
    return output.quantity.checked or output.quantity.name not in quantities()


def is_additive(output: OutputName) -> bool:
    """Whether an output of a sum of states is the sum of their outputs, as a peak is not."""
    return output.quantity.name in ("final", "trajectory")


def flagged_points(dataset: xr.Dataset, output: OutputName) -> xr.Variable:
    """Where an output is not to be used, by the status of the point."""
    codes = codes_of(dataset[STATUS.name])
    unfit = [codes[meaning] for meaning in ("not_computed", *(FLAGGED if is_checked(output) else ()))]
    status = dataset.variables[STATUS.name]
    return xr.Variable(status.dims, np.isin(status.values, unfit))


def selected_points(dataset: xr.Dataset) -> xr.Variable:
    """Where the conditions of `select` hold."""
    return dataset.variables[SELECTED] if SELECTED in dataset.coords else xr.Variable((), True)


def output_dims(output: OutputName) -> tuple[str, ...]:
    """The dimensions that `output_values` has beside those of the points."""
    return tuple(dim for dim in output.free_dims if dim != BRANCH)


def output_values(dataset: xr.Dataset, output: OutputName) -> xr.Variable:
    """An output's values as floats in memory. With no branch chosen, they are the stable equilibrium's."""
    values = output.values(dataset).variable.compute().astype(np.float64, copy=False)
    if BRANCH not in output.free_dims:
        return values
    types = stable_types(Contents.of(dataset), output)
    values = values.transpose(..., BRANCH)
    is_stable = dataset[EQUILIBRIUM_TYPE].isin(types).variable.set_dims(values.sizes).values
    return xr.Variable(values.dims[:-1], on_stable_branch(values.values, is_stable))


def usable_values(dataset: xr.Dataset, output: OutputName) -> xr.Variable:
    """`output_values`, with NaN where they are infinite, flagged or not selected."""
    values = output_values(dataset, output)
    return values.where(np.isfinite(values) & ~flagged_points(dataset, output) & selected_points(dataset))


def stable_types(contents: Contents, output: OutputName) -> tuple[int, ...]:
    """The codes of the types of equilibrium that are stable."""
    if EQUILIBRIUM_TYPE not in contents.quantities:
        fix = "Select one, such as branch=0. Or record 'equilibria' too, and the stable one is used."
        raise InputError(f"'{output}' has a value for each branch.", fix)
    types = contents.quantities[EQUILIBRIUM_TYPE].flags
    return tuple(code for code, meaning in enumerate(types) if meaning.startswith("stable"))


def on_stable_branch(values: NDArray[Any], is_stable: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The values along the last axis where just one branch is stable, and otherwise NaN."""
    return np.where(is_stable.sum(axis=-1) == 1, np.where(is_stable, values, 0).sum(axis=-1), np.nan)
