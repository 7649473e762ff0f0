"""Names that an export takes beyond a result's own: outputs like `final.I`, and a model's dimensions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.result.metadata import metadata
from sweep.result.outputs import Contents, OutputName, split_output
from sweep.result.strata import ATTRIBUTE, Stratification, unused_name

# For a flat dimension such as `state`: the array of each label, and its label along each model dimension.
Strata: TypeAlias = Mapping[str, Mapping[str, NDArray[np.object_]]]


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


def strata_columns(dataset: xr.Dataset, dim: str) -> dict[str, NDArray[np.object_]]:
    """The columns that tell apart the elements along this dimension; none if it has no elements."""
    if dim not in dataset.coords or dataset[dim].dtype.kind not in "OUT":
        return {}
    taken = [*map(str, dataset.variables), *map(str, dataset.dims)]
    source = dataset[dim] if ATTRIBUTE in dataset[dim].attrs else dataset
    columns = Stratification.of(source).columns(dataset[dim].values.tolist())
    return {unused_name(name, taken): labels for name, labels in columns.items()}


def _outputs(contents: Contents, name: str) -> list[OutputName]:
    """One output, or one for each element of an array, as in `final.E`."""
    variable, rest = split_output(name)
    dims = contents.output(variable, whole=True).free_dims
    elements = [label for dim in dims for label in contents.coords[dim] if str(label).startswith(f"{rest}[")]
    return [contents.output(f"{variable}.{label}") for label in elements or [rest]]
