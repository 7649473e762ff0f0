"""Reads a result a block at a time, so that memory does not follow the number of points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import xarray as xr

from sweep.result.metadata import metadata
from sweep.store.format.names import result_name

BLOCK_VALUES = 1 << 22

Block = dict[str, slice]


def point_dims(dataset: xr.Dataset) -> tuple[str, ...]:
    """The dimensions of the design: the varied names of a grid, `sample`, or none."""
    return tuple(map(str, dataset["status"].dims))


def blocks(array: xr.DataArray, dims: Sequence[str] | None = None) -> Iterator[Block]:
    """Slices along `dims` that cover the array, in whole chunks of its store where that is possible."""
    split = [str(dim) for dim in array.dims if dims is None or dim in dims]
    room = max(1, BLOCK_VALUES // math.prod(max(1, n) for dim, n in array.sizes.items() if dim not in split))
    stored = array.encoding.get("preferred_chunks", {})
    steps = {}
    for dim in reversed(split):
        size, chunk = array.sizes[dim], stored.get(dim, 1)
        steps[dim] = max(1, size if size <= room else room // chunk * chunk or room)
        room = max(1, room // steps[dim])
    for starts in itertools.product(*(range(0, array.sizes[dim], steps[dim]) for dim in split)):
        yield {dim: slice(start, start + steps[dim]) for dim, start in zip(split, starts, strict=True)}


def codes_of(array: xr.DataArray) -> dict[str, int]:
    """The code of each meaning of a flag variable."""
    return dict(zip(array.attrs["flag_meanings"].split(), map(int, array.attrs["flag_values"]), strict=True))


def array_name(dataset: xr.Dataset, name: str) -> str:
    """The name under which a dataset holds a variable or a dimension, which gives way to a varied name."""
    about = metadata(dataset)
    return result_name(name, (*about.varied, *about.carried))


def typed_name(dataset: xr.Dataset, stored: str) -> str:
    """A varied name as the user wrote it, before any clash with a reserved name changed it."""
    return str(dataset[stored].attrs.get("name", stored))


def varied_coordinates(dataset: xr.Dataset) -> list[str]:
    """The stored names of what the study varies, less those that a selection has fixed."""
    return [name for name in metadata(dataset).varied if name in dataset.coords and dataset[name].ndim]
