"""The replicates of a stochastic result, and the result of their means."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sweep.records.stage import CAUSE, STATUS, Status
from sweep.result.blocks import array_name, blocks, point_dims
from sweep.result.metadata import metadata
from sweep.result.outputs import OutputName
from sweep.result.values import SELECTED, output_values, selected_points
from sweep.store.format.schema import REPLICATE


def replicate_dim(dataset: xr.Dataset) -> str | None:
    """The dimension of the replicates, if the result is stochastic and has not been cut to one of them."""
    dim = array_name(dataset, REPLICATE)
    is_stochastic = "replicates" in metadata(dataset).design and STATUS.name in dataset
    return dim if is_stochastic and dim in point_dims(dataset) else None


def replicate_means(dataset: xr.Dataset, output: OutputName) -> tuple[xr.Variable, xr.Variable]:
    """An output's mean over the selected replicates of each point, and the standard error of that.

    The output has one number for each run. Runs in which it has no value are left out.
    """
    dim, status = replicate_dim(dataset), dataset[STATUS.name]
    dims = [other for other in point_dims(dataset) if other != dim]
    means, errors = (xr.Variable(dims, np.empty([status.sizes[other] for other in dims])) for _ in range(2))
    for block in blocks(dataset[output.variable], dims):
        part = dataset.isel(block)
        values = output_values(part, output).where(selected_points(part)).transpose(*dims, dim).values
        counts = (usable := np.isfinite(values)).sum(axis=-1)
        with np.errstate(all="ignore"):
            means[block] = mean = np.where(usable, values, 0).sum(axis=-1) / counts
            squares = np.square(np.where(usable, values - mean[..., None], 0)).sum(axis=-1)
            errors[block] = np.sqrt(squares / (counts * (counts - 1)))
    return means, errors


def with_means(dataset: xr.Dataset, outputs: Sequence[OutputName]) -> xr.Dataset:
    """The result without its replicates, in which these outputs hold their means."""
    means = without_replicates(dataset)
    for output in outputs:
        variable = means.variables[output.variable].compute().astype(np.float64)
        variable[dict(output.positions)] = replicate_means(dataset, output)[0]
        means[output.variable] = variable
    return means


def without_replicates(dataset: xr.Dataset) -> xr.Dataset:
    """The first replicate of each point, with the worst status of them all."""
    dim = replicate_dim(dataset)
    first = dataset.isel({dim: 0}, drop=True).drop_vars(SELECTED, errors="ignore")
    for name in {STATUS.name, array_name(dataset, CAUSE.name)} & dataset.keys():
        worst = first.variables[name].compute().copy()
        for block in blocks(dataset[name], point_dims(first)):
            codes = dataset.variables[name].isel(block).compute()
            is_whole = codes.min(dim) != Status.NOT_COMPUTED if name == STATUS.name else True
            worst[block] = codes.max(dim) * is_whole
        first[name] = worst
    return first
