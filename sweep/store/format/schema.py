"""What a sweep's result holds: its arrays, their dimensions and their attributes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.design.crossed import in_cells
from sweep.design.design import Design
from sweep.records.stage import STATUS, Quantity, Stage
from sweep.store.format.names import result_name, stored_names

SAMPLE, REPLICATE = "sample", "replicate"


@dataclass(frozen=True)
class Column:
    """An array that has values for every point, and so is written chunk by chunk."""

    name: str
    source: str  # the quantity, or the varied name of a sampled design
    dtype: str
    fill: Any
    dims: Mapping[str, int] = field(default_factory=dict)  # those after the design's
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_input: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dims.values())

    @property
    def point_bytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class StaticArray:
    """An array that is known in full when it is written."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Schema:
    dims: Mapping[str, int]  # the design's
    columns: tuple[Column, ...]  # `status` is the last, as it is the last to be written
    labels: Mapping[str, StaticArray]
    varied: tuple[str, ...]
    carried: tuple[str, ...]

    @property
    def point_bytes(self) -> int:
        return sum(column.point_bytes for column in self.columns)

    @property
    def sample_coordinates(self) -> tuple[str, ...]:
        return tuple(name for name in self.varied + self.carried if name not in self.dims)


def make_schema(
    design: Design, stages: Sequence[Stage], name_attrs: Mapping[str, Mapping[str, Any]]
) -> Schema:
    stored = stored_names(design.names, design.carried)
    varied, carried = tuple(stored[: len(design.names)]), tuple(stored[len(design.names) :])
    labels, columns = {}, []
    for name, array in zip(design.names, varied, strict=True):
        scale = "log" if name in design.log_scaled else "linear"
        attrs = escaped_units({**name_attrs.get(name, {}), "name": name, "scale": scale})
        if design.axes is None or name not in design.axes:
            columns.append(Column(array, name, "float64", np.nan, attrs=attrs, is_input=True))
        else:
            labels[array] = StaticArray((array,), np.asarray(design.axes[name], np.float64), attrs)
    for (name, values), array in zip(design.carried.items(), carried, strict=True):
        labels[array] = StaticArray((SAMPLE,), as_labels(values), {"name": name})
    coords = {dim: as_labels(values) for stage in stages for dim, values in stage.coords.items()}
    quantities = {quantity.name: quantity for stage in stages for quantity in stage.quantities}
    status = quantities.pop(STATUS.name, STATUS)
    for quantity in (*quantities.values(), status):
        columns.append(_column(quantity, coords, stored))
        labels |= {
            (name := result_name(dim, stored)): StaticArray(
                (name,), coords[dim], name_attrs.get(f"({dim})", {})
            )
            for dim in quantity.dims
        }
    cells = in_cells(design)
    dims = [array for array in varied if array in labels] + [SAMPLE] * (cells.draws.axes is None)
    if cells.scenarios:
        dims.insert(0, result_name("scenario", stored))
        labels[dims[0]] = StaticArray((dims[0],), as_labels(cells.scenarios))
    if cells.replicates:
        dims.append(result_name(REPLICATE, stored))
        labels[dims[-1]] = StaticArray((dims[-1],), np.arange(cells.replicates))
    return Schema(dict(zip(dims, design.shape, strict=True)), tuple(columns), labels, varied, carried)


def as_labels(values: Any) -> NDArray[Any]:
    array = np.asarray(values)
    return array.astype(object) if array.dtype.kind in "UT" else array


def escaped_units(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes, with a unit worded so that xarray does not read the numbers as dates or durations."""
    units = attrs.get("units")
    if not isinstance(units, str):
        return dict(attrs)
    plural = units in ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds")
    return {**attrs, "units": units[:-1] if plural else units.replace("since", "after")}


def _column(quantity: Quantity, coords: Mapping[str, NDArray[Any]], inputs: Sequence[str]) -> Column:
    attrs = escaped_units({"long_name": quantity.about, **quantity.attrs})
    if quantity.flags:
        attrs |= {"flag_values": list(range(len(quantity.flags))), "flag_meanings": " ".join(quantity.flags)}
    dims = {result_name(dim, inputs): len(coords[dim]) for dim in quantity.dims}
    return Column(
        result_name(quantity.name, inputs), quantity.name, quantity.dtype, quantity.fill, dims, attrs
    )
