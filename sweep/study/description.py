"""A study and its model as plain JSON, for a store's attributes.

A study's description is the same however and wherever it was written. The facts of its model serve figures
and tables, so that they need not parse its equations.
"""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from sweep.data.reading import describe_data
from sweep.errors import InputError, Place
from sweep.model.array_values import value_arrays
from sweep.model.dates import read_date
from sweep.model.indexed import IndexedSystem
from sweep.model.parts import Label
from sweep.model.system import System
from sweep.records.record import Record, Setup
from sweep.result.strata import Stratification
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.numbers import number
from sweep.text.shapes import Shape

_LONGEST_LIST = 10_000  # longer ones are in the store's coordinates, and would bloat its metadata
_NUMERIC_TABLES = ("set", "vary", "design", "threshold", "scenarios", "cross", "attractor")
_MODEL_KEYS = (
    "scenario",
    "scenarios",
    "set",
    "vary",
    "observe",
    "infected",
    "new_infections",
    "disease_free",
)
_SWEEP_KEYS = ("sensitivity", "threshold", "cross", "outcomes", "attractor", "control")


def describe_study(study: Document, system: System) -> dict[str, Any]:
    """What the study says of the model and its ranges. No path stays, so it resumes from any folder."""
    return _sections(study, _MODEL_KEYS) | {"model": system.name}


def describe_sweep(setup: Setup, records: Sequence[Record]) -> dict[str, Any]:
    """The whole study with its defaults filled in. `[run]` changes no result, so it is left out."""
    study, system = setup.study, setup.system
    integrates = any(quantity.checked for record in records for quantity in record.quantities)
    settings = dataclasses.asdict(setup.solver) if setup.solver and integrates else {}
    settings |= {"max_equilibria": setup.max_equilibria, "keep": None}
    design = dict(study.table("design"))
    design.setdefault("kind", "table" if "file" in design else "grid")
    if "n" in design:
        design.setdefault("seed", 0)
    # One table is told from another by its contents, which the design describes.
    if isinstance(file := design.pop("file", None), str | os.PathLike):
        design["file"] = PureWindowsPath(file).name  # splits at either kind of slash
    described = describe_study(study, system) | _sections(study, _SWEEP_KEYS)
    if setup.stochastic:
        described["stochastic"] = {key: x for key, x in vars(setup.stochastic).items() if x is not None}
    if setup.keep is not None:
        described["keep"] = _shortened(list(setup.keep))
    if any("data" in record.setting for record in records):
        described["data"] = describe_data(study, setup.data)
    described["design"] = _plain(design, numeric=True)
    described["record"] = [record.name for record in records if record.listed]
    if solver_table := {key: value for key, value in settings.items() if value not in (None, ())}:
        described["solver"] = _plain(solver_table)
    return dict(sorted(described.items()))


def _sections(study: Document, keys: Sequence[str]) -> dict[str, Any]:
    sections = {key: _plain(study.data[key], key in _NUMERIC_TABLES) for key in keys if key in study.data}
    return {key: value for key, value in sections.items() if value != {}}


def _plain(value: Any, numeric: bool = False) -> Any:
    if isinstance(value, Mapping):
        items = ((canonical(str(key)), _plain(entry, numeric)) for key, entry in value.items())
        return dict(sorted(items, key=lambda item: item[0]))
    if isinstance(value, str):
        return _number_or_text(value) if numeric else value.strip()
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), numeric)
    if np.iterable(value):
        return _shortened([_plain(entry, numeric) for entry in value])
    if value is None or isinstance(value, int):
        return value
    return _plain_number(float(value))


def _number_or_text(text: str) -> Any:
    """The number that text stands for. Text with a name in it stays, since even `pi` may be a parameter."""
    with contextlib.suppress(InputError):
        if not re.search(r"[^\W\deE]", text):
            return _plain_number(number(text, Place()))
    return text.strip()


def _plain_number(value: float) -> float | int | str:
    if not math.isfinite(value):
        return str(value)
    return int(value) if value.is_integer() and abs(value) <= 2**53 else value


def _shortened(entries: list[Any]) -> Any:
    if len(entries) <= _LONGEST_LIST:
        return entries
    return {"length": len(entries), "sha256": hashlib.sha256(json.dumps(entries).encode()).hexdigest()}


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
    return {
        key: text
        for key, text in (("units", label.unit), ("long_name", label.about), ("symbol", label.symbol))
        if text
    }
