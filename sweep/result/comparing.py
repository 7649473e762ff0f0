"""A fit in the groups that ArviZ needs to compare models."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sweep.errors import InputError
from sweep.result.fits import data_array, posterior
from sweep.result.metadata import metadata
from sweep.result.selecting import Result, opened_sweep

_POINTWISE = "pointwise_log_likelihood"


def inference_data(fit: Result) -> xr.DataTree:
    """A fit with the groups `posterior` and `log_likelihood`, as `arviz.loo` and `arviz.compare` take it.

    Args:
        fit: The result of a fit, or its store. Its study must record "pointwise_log_likelihood".
    """
    dataset = opened_sweep(fit)
    draws, name = posterior(dataset), data_array(dataset, _POINTWISE)
    if name not in dataset:
        fix = f'Add "{_POINTWISE}" to `record`, and fit again.'
        raise InputError("This fit does not have the log-likelihood of each observation.", fix)
    pointwise, chains = dataset[name], dataset[metadata(dataset).carried[0]].values
    rows = np.stack([np.flatnonzero(chains == chain)[: draws.sizes["draw"]] for chain in np.unique(chains)])
    dim = pointwise.dims[-1]
    coords = {"chain": draws["chain"].values, "draw": draws["draw"].values, dim: pointwise[dim].values}
    each = xr.Dataset({"data": (tuple(coords), pointwise.values[rows])}, coords)
    return xr.DataTree.from_dict({"posterior": draws, "log_likelihood": each})
