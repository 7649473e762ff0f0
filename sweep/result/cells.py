"""The parts of a result's design: cells, which are scenarios and crossed values, and the draws in each."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from sweep.errors import InputError, Place, suggest
from sweep.result.blocks import array_name, point_dims, typed_name, varied_coordinates
from sweep.result.metadata import metadata

_ROUND_OFF = 1e-12


def scenario_name(dataset: xr.Dataset) -> str:
    """The coordinate that holds the scenarios, whether or not this result has one."""
    return array_name(dataset, "scenario")


def first_scenario(dataset: xr.Dataset) -> str:
    """The baseline of a command that names none. It is empty if the result lists no scenarios."""
    dim = scenario_name(dataset)
    return str(dataset[dim].values[0]) if dim in dataset.dims else ""


def cell_names(dataset: xr.Dataset) -> list[str]:
    """The coordinates that tell cells apart, with any that a selection has cut to one value."""
    about = metadata(dataset)
    crossed = about.varied[: len(about.design.get("cross", {}).get("names", ()))]
    return [name for name in (scenario_name(dataset), *crossed) if name in dataset.coords]


def cell_dims(dataset: xr.Dataset) -> list[str]:
    """The dimensions of the points that tell cells apart."""
    return [name for name in cell_names(dataset) if name in point_dims(dataset)]


def draw_dims(dataset: xr.Dataset) -> list[str]:
    """The dimensions of the points in a cell: `sample`, or a grid's."""
    cells = cell_dims(dataset)
    return [dim for dim in point_dims(dataset) if dim not in cells]


def factor_names(dataset: xr.Dataset) -> list[str]:
    """The stored names of what varies from draw to draw."""
    cells = cell_dims(dataset)
    return [name for name in varied_coordinates(dataset) if name not in cells]


def each_cell(dataset: xr.Dataset | xr.DataArray, dims: Sequence[str]) -> Iterator[dict[str, int]]:
    """The positions of every combination along these dimensions. With none, there is one."""
    for positions in itertools.product(*(range(dataset.sizes[dim]) for dim in dims)):
        yield dict(zip(dims, positions, strict=True))


def cell_text(cell: xr.Dataset, names: Sequence[str]) -> str:
    """Such as "schools, coverage = 0.5", for coordinates that have one value here."""
    values = {name: cell[name].item() for name in names}
    return ", ".join(
        value if isinstance(value, str) else f"{typed_name(cell, name)} = {value:.4g}"
        for name, value in values.items()
    )


def baseline_of(dataset: xr.Dataset, baseline: str) -> dict[str, int]:
    """The position of the scenario that the others are compared with."""
    dim, place = scenario_name(dataset), Place(key="baseline")
    if dim not in point_dims(dataset):
        fix = 'List them in the study, as in scenario = ["none", "schools"].'
        raise InputError("A baseline is one of several scenarios, and this result has no list.", fix, place)
    scenarios = dataset[dim].values.tolist()
    if baseline not in scenarios:
        raise InputError(f"There is no scenario '{baseline}'.", suggest(str(baseline), scenarios), place)
    return {dim: scenarios.index(baseline)}


def is_constant(values: np.ndarray) -> bool:
    """Whether numbers differ by round-off at most, as 0.1 + 0.2 and 0.3 do."""
    low, high = values.min(), values.max()
    return bool(high - low <= _ROUND_OFF * max(abs(low), abs(high)))
