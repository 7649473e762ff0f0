"""From a document in the model format to a System."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model import infection, tables
from sweep.model.dates import read_date, with_times
from sweep.model.declarations import Declaration, declared, listed_states, records_itself, resolved
from sweep.model.equations import read_equations, read_flows
from sweep.model.events import check_events, read_events
from sweep.model.parsing import check_sizes, make_scope, scope_of
from sweep.model.system import Parameter, RateTable, System
from sweep.model.values import check_clashes, check_range, check_values, read_value, settable
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep.text.limits import MAX_MODEL_CHARACTERS, MAX_NAMES, MAX_STATES, check_limit
from sweep.text.numbers import number
from sweep_kernels.symbolic.expr import Expr

_DESCRIPTION = ("name", "about", "source", "time_unit")
_DECLARING = {
    "parameters": ("min", "max"),
    "initial": (),
    "tables": tables.KEYS,
    "definitions": (),
    "observe": (),
}
_WITH_EXPRESSIONS = (*_DECLARING, "equations", "flows", "events", "scenarios", *infection.KEYS)
_DATED = (
    "parameters",
    "definitions",
    "observe",
    "equations",
    "flows",
    "scenarios",
    "new_infections",
    "events",
)
KEYS = (*_DESCRIPTION, "notes", "start_date", "signed", *_WITH_EXPRESSIONS)


def read_system(document: Document, base: Path, default_name: str = "model") -> System:
    """Files that the model names are found from `base`."""
    _check_outline(document)
    written = document.data
    document = with_times(document, document, *((key,) for key in _DATED))
    sections = _declarations(document)
    read = {name: tables.read_table(name, entry, base) for name, entry in sections["tables"].items()}
    system = _core(document, sections, {name: table for name, (table, _) in read.items()})
    scope = scope_of(system)
    system = dataclasses.replace(system, events=read_events(document, system, scope))
    check_sizes(system, _event_expressions(system, document))
    check_events(system, lambda index: document.place("events", index))
    system = infection.with_infection(system, document, scope)
    name = document.text("name") or default_name
    inline = {"tables": {key: written for key, (_, written) in read.items()}} if read else {}
    scenarios = _scenarios(document, system, scope)
    whole = {"name": name} | _plain({**written, **inline})
    return dataclasses.replace(system, name=name, scenarios=scenarios, document=whole)


def _core(
    document: Document, sections: Mapping[str, dict[str, Declaration]], rates: Mapping[str, RateTable]
) -> System:
    """The declared names and the equations, to which all else refers."""
    parameters, states, definitions, observed = (
        sections[key] for key in ("parameters", "initial", "definitions", "observe")
    )
    named = resolved(observed | definitions, make_scope(parameters, states, rates, {}))
    scope = make_scope(parameters, states, rates, named)
    flows = read_flows(document, states, scope)
    equations = read_equations(document, flows, states, scope)
    entries = observed | definitions | sections["tables"] | states | parameters
    system = System(
        name="",
        parameters={name: _parameter(name, entry, states, scope) for name, entry in parameters.items()},
        initial={name: read_value(name, entry, states, scope) for name, entry in states.items()},
        equations={state: rate for state, (rate, _) in equations.items()},
        flows=flows,
        observed={name: named[name] for name in observed},
        signed=listed_states(document, "signed", states),
        time_unit=document.text("time_unit"),
        place=Place(document.label),
        is_imported=document.is_translated,
        definitions={name: named[name] for name in definitions},
        tables=rates,
        labels={name: entry.label for name, entry in entries.items() if name not in parameters},
    )
    check_values(system, lambda name: entries[name].place)
    declared_values = [(value, entries[name].place) for name, value in (system.values | named).items()]
    check_sizes(system, [*declared_values, *equations.values()])
    return system


def _check_outline(document: Document) -> None:
    """All that can be refused before any expression is read."""
    if "model" in document.data:
        fix = "Name the model itself here: a catalogue name, or a file with [parameters] and [equations]."
        raise InputError("This is a study, not a model.", fix, document.place("model"))
    document.check_keys(KEYS)
    for key in _DESCRIPTION:
        document.text(key)
    for index in range(len(document.items("notes"))):
        document.text("notes", index)
    if document.get("start_date") is not None:
        read_date(document.get("start_date"), document.place("start_date"))
    whole, fix = document.place(), "Merge compartments or groups, or split the model."
    check_limit(len(document.table("initial")), MAX_STATES, "states", fix, document.place("initial"))
    names = sum(len(document.table(key)) for key in (*_DECLARING, "scenarios"))
    check_limit(names, MAX_NAMES, "names in this model", fix, whole)
    characters = _characters([document.get(key) for key in _WITH_EXPRESSIONS if key != "tables"])
    check_limit(characters, MAX_MODEL_CHARACTERS, "characters in this model's expressions", fix, whole)


def _characters(items: list[Any]) -> int:
    count = 0
    while items and count <= MAX_MODEL_CHARACTERS:
        item = items.pop()
        count += len(item) if isinstance(item, str) else 1
        if isinstance(item, Mapping):
            items.extend(value for key, value in item.items() if key not in ("about", "unit"))
        elif isinstance(item, list | tuple):
            items.extend(item)
    return count


def _declarations(document: Document) -> dict[str, dict[str, Declaration]]:
    sections = {key: declared(document, key, extra_keys) for key, extra_keys in _DECLARING.items()}
    first: dict[str, str] = {}
    for key, entries in sections.items():
        for name, entry in entries.items():
            if isinstance(entry.value, list) and (misplaced := document.misplaced(*entry.keys)):
                raise misplaced
            earlier = first.setdefault(name, key)
            recorded = key == "observe" and earlier != "initial" and records_itself(name, entry)
            if earlier != key and not recorded:
                cause = f"'{name}' is declared under both [{earlier}] and [{key}]."
                raise InputError(cause, "Rename or remove one of them.", entry.place)
    if not (first or document.get("equations") or document.get("flows")):
        fix = "Add [initial] and [equations], or expressions of the parameters under [observe]."
        raise InputError("This model has nothing to compute.", fix, document.place())
    return sections


def _parameter(name: str, entry: Declaration, states: Mapping[str, Declaration], scope: Scope) -> Parameter:
    document = entry.document
    written = document.get(*entry.keys)
    bounds = {
        key: number(written[key], document.place(*entry.keys, key), infinite=True)
        for key in ("min", "max")
        if isinstance(written, Mapping) and written.get(key) is not None
    }
    value = read_value(name, entry, states, scope)
    return Parameter(value, entry.label.unit, entry.label.about, bounds.get("min"), bounds.get("max"))


def _event_expressions(system: System, document: Document) -> list[tuple[Expr, Place]]:
    return [
        (value, document.place("events", index))
        for index, event in enumerate(system.events)
        for value in (event.at, event.every, event.until, *event.changes.values())
        if value is not None
    ]


def _scenarios(document: Document, system: System, scope: Scope) -> dict[str, dict[str, Expr]]:
    scenarios = {}
    for scenario in document.table("scenarios"):
        entries = settable(document, ("scenarios", scenario), system)
        values = {name: read_value(name, entry, system.initial, scope) for name, entry in entries.items()}
        places = {name: entry.place for name, entry in entries.items()}
        check_clashes(system, values, places.__getitem__)
        for name, value in values.items():
            if value.op == "const":
                check_range(system, name, value.value, value.value, places[name], finite=True)
        scenarios[str(scenario)] = values
    return scenarios


def _plain(value: Any) -> Any:
    """The same data in the types of JSON."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_plain(item) for item in value if item is not None]
    if isinstance(value, datetime.date | np.datetime64):
        return read_date(value, Place()).isoformat().removesuffix("T00:00:00")
    value = np.asarray(value).item() if hasattr(value, "shape") else value
    if isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else str(value)
