"""What a result keeps of its model for figures and tables, so that they need not parse its equations."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sweep.model.array_values import value_arrays
from sweep.model.dates import read_date
from sweep.model.indexed import IndexedSystem
from sweep.model.parts import Label
from sweep.model.system import System
from sweep.result.strata import Stratification
from sweep.text.shapes import Shape


def model_facts(system: System, varied: Sequence[str]) -> dict[str, Any]:
    """The fields of `ModelFacts`, as plain JSON. Of the values in arrays, it has only the varied ones."""
    model = system.indexed
    numbers = value_arrays(model)
    values = {name: float(array) for name, array in numbers.items() if name not in model.shapes}
    values |= {name: float(numbers[at[0]].flat[at[1]]) for name in varied if (at := model.locate(name))}
    names = dict.fromkeys((*model.parameters, *model.states, *model.observed, *model.labels))
    facts: dict[str, Any] = {
        "names": {name: attributes for name in names if (attributes := _attributes(model.label(name)))},
        "values": {name: value for name, value in values.items() if math.isfinite(value)},
        "states": list(system.states),
        "infected": list(system.infected),
        "time_unit": system.time_unit,
    }
    if (start := system.document.get("start_date")) is not None:
        facts["start_date"] = read_date(start, system.place).isoformat()
    facts["names"] |= {f"outcome.{name}": _attributes(one.label) for name, one in model.outcomes.items()}
    if system.is_indexed:
        facts |= vars(_stratification(model, {**_outcome_shapes(model), **model.shapes}))
    return facts


def coordinate_attributes(system: System, varied: Sequence[str]) -> dict[str, dict[str, str]]:
    """The attributes of each varied name, and under keys such as "(state)" those of a dimension."""
    model = system.indexed
    attributes = {name: _attributes(model.label(name)) for name in varied}
    if model.shapes:
        attributes["(state)"] = attributes["(parameter)"] = _stratification(model, model.shapes).attribute()
    if outcomes := _outcome_shapes(model):  # their names are apart from the model's
        attributes["(measure)"] = _stratification(model, outcomes).attribute()
    return attributes


def _outcome_shapes(model: IndexedSystem) -> dict[str, Shape]:
    return {name: one.shape for name, one in model.outcomes.items() if one.shape.dimensions}


def _stratification(model: IndexedSystem, shapes: Mapping[str, Shape]) -> Stratification:
    return Stratification(
        {name: list(dimension.labels) for name, dimension in model.dimensions.items()},
        {name: [dimension.name for dimension in shape.dimensions] for name, shape in shapes.items()},
    )


def _attributes(label: Label) -> dict[str, str]:
    return {key: text for key, text in (("units", label.unit), ("long_name", label.about)) if text}
