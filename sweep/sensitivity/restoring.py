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
from sweep.store.reading.points import Reader


def restore_design(dataset: xr.Dataset, *, is_as_written: bool) -> Design:
    """A dataset in a user's hands may be a selection. It is then a table, unless its groups must be whole."""
    if not ("status" in dataset and isinstance(dataset.attrs.get("design"), Mapping)):
        fix = "Give a store that `sweep run` wrote, or its dataset."
        raise InputError("This is not the result of a sweep.", fix)
    description = dataset.attrs["design"]
    kind, arrays = description["kind"], dict(zip(description["names"], dataset.attrs["varied"], strict=True))
    if missing := [array for array in arrays.values() if array not in dataset.variables]:
        raise InputError(f"This selection has lost {', '.join(missing)}.", "Keep every varied name in it.")
    if kind == "grid" and dataset["status"].dims == tuple(arrays.values()):
        return Grid({name: Axis.listing(dataset[array].values) for name, array in arrays.items()})
    if kind not in ("grid", "table"):
        design = described_design(description)
        if is_as_written or _has_points(dataset, design, arrays):
            return design
        if design.alignment > 1:
            cause = f"These runs are not the whole {kind} design in its first order."
            raise InputError(cause, "Use the result as it was written, with no selection along 'sample'.")
    reader = Reader(dataset)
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
