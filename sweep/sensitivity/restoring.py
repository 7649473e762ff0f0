"""The design of a finished result, from the result alone."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from sweep.design.design import Design
from sweep.design.grid import Axis, Grid
from sweep.design.reading import described_design
from sweep.design.table import TableDesign
from sweep.errors import InputError
from sweep.result.cells import cell_dims
from sweep.result.metadata import metadata
from sweep.result.values import SELECTED
from sweep.store.reading.points import Reader


def restore_design(dataset: xr.Dataset, *, is_as_written: bool) -> Design:
    """The design of the draws in each cell.

    A dataset in a user's hands may be a selection. It is then a table, unless its groups must be whole.
    """
    about = metadata(dataset)
    if not about.design:
        raise InputError(
            "This is not the result of a sweep.", "Give a store that `sweep run` wrote, or its dataset."
        )
    kind, names = about.design["kind"], about.design["names"]
    arrays = dict(zip(names, about.varied[len(about.varied) - len(names) :], strict=True))
    if missing := [array for array in arrays.values() if array not in dataset.variables]:
        raise InputError(f"This selection has lost {', '.join(missing)}.", "Keep every varied name in it.")
    cell = dataset.isel(dict.fromkeys(cell_dims(dataset), 0))
    if kind not in ("grid", "table"):
        design = described_design(about.design)
        if is_as_written or (SELECTED not in cell.coords and _has_points(cell, design, arrays)):
            return design
        if design.alignment > 1:
            cause = f"These runs are not the whole {kind} design in its first order."
            raise InputError(cause, "Use the result as it was written, with no selection along 'sample'.")
    arrays = {name: array for name, array in arrays.items() if cell[array].ndim}
    if kind == "grid" and cell["status"].dims == tuple(arrays.values()):
        return Grid({name: Axis.listing(cell[array].values) for name, array in arrays.items()})
    if not arrays:
        raise InputError("Global indices need many points, and one is selected.", "Select less.")
    reader = Reader(cell)
    return TableDesign({name: reader.read(array, 0, reader.size) for name, array in arrays.items()})


def _has_points(dataset: xr.Dataset, design: Design, arrays: Mapping[str, str]) -> bool:
    if dataset["status"].shape != design.shape:
        return False
    reader = Reader(dataset)
    # Another CPU may round an exponential otherwise, and a point that was not computed is NaN.
    return not any(
        (np.abs(reader.read(arrays[name], start, stop) - values) > 1e-12 * np.abs(values).max()).any()
        for start, stop in reader.chunks()
        for name, values in design.points(start, stop).items()
    )
