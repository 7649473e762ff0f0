"""Counts and ranges over the points of a result, of any size."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from sweep.result.blocks import blocks, codes_of, varied_coordinates
from sweep.result.metadata import metadata

Interval = tuple[float, float]

_ENOUGH_SAMPLES = 10_000


def count_flags(dataset: xr.Dataset, variable: str) -> dict[str, int]:
    """How many points have each meaning, leaving out those that none has."""
    array, totals = dataset[variable], metadata(dataset).totals
    counts = dict.fromkeys(codes := codes_of(array), 0)
    if totals.points == array.size and variable in totals.counts:
        counts |= totals.counts[variable]
    else:  # a selection from a result, which its totals no longer describe
        for block in blocks(array):
            values = array.isel(block).values
            for meaning, code in codes.items():
                counts[meaning] += int(np.count_nonzero(values == code))
    return {meaning: count for meaning, count in counts.items() if count}


def locate(dataset: xr.Dataset, variable: str, meaning: str) -> dict[str, tuple[Interval, float]]:
    """For each varied name: its range over the points with this flag, and the share of its values in that."""
    array, names = dataset[variable], varied_coordinates(dataset)
    ranges = dict.fromkeys(names, (math.inf, -math.inf))
    for block in blocks(array):
        part = array.isel(block)
        chosen = part.values == codes_of(array)[meaning]
        for name in names if chosen.any() else ():
            others = tuple(axis for axis, dim in enumerate(part.dims) if dim not in part[name].dims)
            values = part[name].values[chosen.any(axis=others)]
            ranges[name] = (min(ranges[name][0], values.min()), max(ranges[name][1], values.max()))
    return {name: (ranges[name], _share_within(dataset[name], *ranges[name])) for name in names}


def _share_within(coordinate: xr.DataArray, low: float, high: float) -> float:
    values = (coordinate[:_ENOUGH_SAMPLES] if coordinate.dims == ("sample",) else coordinate).values
    return float(np.mean((low <= values) & (values <= high)))
