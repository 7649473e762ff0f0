"""Shows the draws of a crossed design once, along `sample`, since every cell has the same ones."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from sweep.store.format.schema import SAMPLE

if TYPE_CHECKING:
    import xarray as xr


def with_shared_draws(dataset: xr.Dataset) -> xr.Dataset:
    """A chunk writes the draws of its own points, so the arrays hold a copy of them for each cell."""
    shared = {}
    for name in dataset.attrs.get("varied", ()):
        draws = dataset.variables.get(name)
        if draws is None or draws.ndim < 2 or SAMPLE not in draws.dims:
            continue
        cells = [dim for dim in draws.dims if dim != SAMPLE]
        if dataset.attrs.get("complete", True):
            shared[name] = draws.isel(dict.fromkeys(cells, 0))
        else:  # any cell may be the only one that has a draw yet
            known = draws.fillna(-math.inf).max(cells, skipna=False)
            shared[name] = known.where(known > -math.inf)
            shared[name].attrs = draws.attrs
    return dataset.assign_coords(shared) if shared else dataset
