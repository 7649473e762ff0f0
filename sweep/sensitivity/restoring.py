"""The design of a finished result, from the result alone."""

from __future__ import annotations

import numpy as np
import xarray as xr

from sweep.design.design import Design
from sweep.design.grid import Axis, Grid
from sweep.design.grouped import Grouped
from sweep.design.reading import described_design
from sweep.design.table import Table
from sweep.errors import InputError

_PROBES = 512


def restore_design(dataset: xr.Dataset) -> Design:
    """A selection from a result is a table of its points, unless its sample groups must be whole."""
    if not ("status" in dataset and {"design", "varied"} <= dataset.attrs.keys()):
        raise InputError(
            "This is not the result of a sweep.", "Give a store that `sweep run` wrote, or its dataset."
        )
    description = dataset.attrs["design"]
    stored = dict(zip(description["names"], dataset.attrs["varied"], strict=True))
    if missing := [name for name in stored.values() if name not in dataset.variables]:
        raise InputError(f"This selection has lost {', '.join(missing)}.", "Keep every varied name in it.")
    if description["kind"] == "grid":
        order = [*dataset["status"].dims, *stored.values()]
        if [name for name in stored.values() if name in dataset["status"].dims] != order[
            : dataset["status"].ndim
        ]:
            raise InputError("This grid's dimensions are not in their first order.", "Transpose it back.")
        return Grid({name: Axis.listing(np.ravel(dataset[array])) for name, array in stored.items()})
    if description["kind"] != "table":
        design = described_design(description)
        if _matches(design, dataset, stored):
            return design
        if isinstance(design, Grouped):
            cause = f"These runs are not the whole {design.kind} design in its first order."
            raise InputError(cause, "Use the result as it was written, with no selection along 'sample'.")
    return Table({name: np.ravel(dataset[array]) for name, array in stored.items()})


def _matches(design: Design, dataset: xr.Dataset, stored: dict[str, str]) -> bool:
    if dataset["status"].shape != design.shape:
        return False
    probes = np.arange(min(_PROBES, design.shape[0]))
    # An unfinished store has NaN for points that it has not reached.
    return all(
        not (np.abs(dataset[stored[name]][: len(probes)].values - values) > 1e-9 * np.abs(values).max()).any()
        for name, values in design.at(probes).items()
    )
