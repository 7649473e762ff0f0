"""What a result keeps of its model for figures and tables, so that they need not parse its equations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from sweep.model.array_values import value_arrays
from sweep.model.dates import read_date
from sweep.model.settings import about, unit_of
from sweep.model.system import System
from sweep.result.strata import Stratification

_FLAT_DIMENSIONS = ("state", "parameter", "measure")


def model_facts(system: System, varied: Sequence[str]) -> dict[str, Any]:
    """The fields of `ModelFacts`, as plain JSON. Of the values in arrays, it has only the varied ones."""
    model = system.indexed
    numbers = value_arrays(model)
    values = {name: float(array) for name, array in numbers.items() if name not in model.shapes}
    values |= {name: float(numbers[at[0]].flat[at[1]]) for name in varied if (at := model.locate(name))}
    names = dict.fromkeys((*model.parameters, *model.states, *model.observed, *model.labels))
    facts = {
        "names": {name: attributes for name in names if (attributes := _name_attributes(system, name))},
        "values": {name: value for name, value in values.items() if math.isfinite(value)},
        "states": list(system.states),
        "infected": list(system.infected),
        "time_unit": system.time_unit,
    }
    if (start := system.document.get("start_date")) is not None:
        facts["start_date"] = read_date(start, system.place).isoformat()
    return facts | (vars(_stratification(system)) if system.is_indexed else {})


def coordinate_attributes(system: System, varied: Sequence[str]) -> dict[str, dict[str, str]]:
    """The attributes of each varied name, and under keys such as "(state)" those of a dimension."""
    attributes = {name: _name_attributes(system, name) for name in varied}
    if system.is_indexed:
        attributes |= dict.fromkeys(
            (f"({dim})" for dim in _FLAT_DIMENSIONS), _stratification(system).attribute()
        )
    return attributes


def _stratification(system: System) -> Stratification:
    model = system.indexed
    return Stratification(
        {name: list(dimension.labels) for name, dimension in model.dimensions.items()},
        {name: [dimension.name for dimension in shape.dimensions] for name, shape in model.shapes.items()},
    )


def _name_attributes(system: System, name: str) -> dict[str, str]:
    attributes = {"units": unit_of(system, name), "long_name": about(system, name)}
    return {key: text for key, text in attributes.items() if text}
