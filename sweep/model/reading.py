"""From a document in the model format to a System."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.arrays.inlining import with_lists
from sweep.model.dates import read_date, with_times
from sweep.model.declarations import Declaration, declared, listed_states, new_shapes, resolved
from sweep.model.indexed import IndexedSystem
from sweep.model.parsing import check_integrals, check_sizes, refuse_integrals, scope_of
from sweep.model.parts import OF_START, TIME
from sweep.model.sections import infection, tables
from sweep.model.sections.dimensions import read_dimensions
from sweep.model.sections.equations import read_equations, read_flows
from sweep.model.sections.events import check_events, check_triggers, read_events
from sweep.model.sections.outcomes import with_outcomes
from sweep.model.sections.parameters import check_from_R0, labels_of, with_own_values
from sweep.model.sections.scenarios import read_scenarios
from sweep.model.system import System
from sweep.model.values import check_values
from sweep.model.writing import as_json
from sweep.text.document import Document
from sweep.text.limits import (
    MAX_ELEMENTS,
    MAX_INDEXED_STATES,
    MAX_MODEL_CHARACTERS,
    MAX_NAMES,
    MAX_STATES,
    check_limit,
)
from sweep.text.scope import Scope
from sweep_kernels.symbolic import Expr

_DESCRIPTION = ("name", "about", "source", "time_unit")
_DECLARING = {
    "parameters": ("min", "max", "from_R0"),
    "initial": (),
    "tables": tables.KEYS,
    "definitions": (),
    "observe": (),
}
_WITH_EXPRESSIONS = (*_DECLARING, "equations", "flows", "events", "scenarios", "outcomes", *infection.KEYS)
_DATED = (
    "parameters",
    "definitions",
    "observe",
    "equations",
    "flows",
    "scenarios",
    "new_infections",
    "events",
    "outcomes",
)
KEYS = (*_DESCRIPTION, "notes", "start_date", "signed", "dimensions", *_WITH_EXPRESSIONS)

_Sections = Mapping[str, dict[str, Declaration]]


def read_system(document: Document, base: Path, default_name: str = "model") -> System:
    """The system that a document describes. Files that it names are found from `base`."""
    _check_outline(document)
    dimensions, inline_dimensions = read_dimensions(document, base)
    model = _with_shapes(IndexedSystem(dimensions=dimensions), document)
    document = with_lists(document, scope_of(model), base)
    written = document.data
    document = with_times(document, document, *((key,) for key in _DATED))
    sections = _declarations(document, scope_of(model))
    model = dataclasses.replace(
        model, parameters=tuple(sections["parameters"]), states=tuple(sections["initial"])
    )
    read = {name: tables.read_table(one, model, base) for name, one in sections["tables"].items()}
    model = dataclasses.replace(model, tables={name: table for name, (table, _) in read.items()})
    model = _core(model, document, sections)
    scope = scope_of(model)
    model = dataclasses.replace(model, events=read_events(document, model, scope))
    check_sizes(model, _event_expressions(model, document))
    check_events(model, lambda index: document.place("events", index))
    check_triggers(model, lambda index: document.place("events", index, "when"))
    model = with_outcomes(infection.with_infection(model, document, scope), document)
    check_from_R0(model, document.place("parameters", *model.from_R0))
    model = dataclasses.replace(model, scenarios=read_scenarios(document, model, scope))
    name = document.text("name") or default_name
    inline_tables = {sections["tables"][key].entries[0].keys[-1]: table for key, (_, table) in read.items()}
    inline = {"tables": inline_tables, "dimensions": inline_dimensions}
    whole = {"name": name} | as_json({**written, **{key: value for key, value in inline.items() if value}})
    return System(
        name, model, document.text("time_unit"), whole, Place(document.label), document.is_translated
    )


def _with_shapes(model: IndexedSystem, document: Document) -> IndexedSystem:
    """The system with the shape of every array, once their sizes are known to be within the limits."""
    found = {key: new_shapes(document, key, model.indices) for key in reversed(_DECLARING)}
    shapes = {name: shape for section in found.values() for name, shape in section.items()}
    fix = "Merge groups, or use fewer dimensions."
    states = sum(shape.size for shape in found["initial"].values())
    check_limit(states, MAX_INDEXED_STATES, "states", fix, document.place("initial"))
    elements = sum(shape.size for shape in shapes.values())
    check_limit(elements, MAX_ELEMENTS, "elements in this model's arrays", fix, document.place("dimensions"))
    return dataclasses.replace(model, shapes=shapes)


def _core(model: IndexedSystem, document: Document, sections: _Sections) -> IndexedSystem:
    """The declared names and the equations, to which all else refers."""
    parameters, states, definitions, observed = (
        sections[key] for key in ("parameters", "initial", "definitions", "observe")
    )
    everything = observed | definitions | sections["tables"] | states | parameters
    # A table with indices is a defined array, so that it is worked out once for all that read it.
    arrays = {name: table.at(TIME) for name, table in model.tables.items() if table.indices}
    named = resolved(observed | definitions, scope_of(model, integrals=True))
    recorded = {
        name: model.shapes[name].general() for name in (*arrays, *definitions) if name in model.shapes
    }
    model = dataclasses.replace(
        model,
        definitions=arrays | {name: named[name] for name in definitions},
        observed={name: recorded.get(name, named[name]) for name in observed},
        labels=labels_of(everything),
    )
    scope = scope_of(model)
    flows = read_flows(document, states, scope)
    equations = read_equations(document, flows, states, scope)
    model = dataclasses.replace(
        with_own_values(model, parameters | states, scope),
        flows=flows,
        equations={state: rate for state, (rate, _) in equations.items()},
        signed=listed_states(document, "signed", states, scope),
    )
    check_values(model, lambda name: everything[name.removesuffix(OF_START)].place)
    formulas = {**model.values, **named}
    sized = [(value, everything[name].place) for name, value in formulas.items() if isinstance(value, Expr)]
    rates = [(flow.rate, document.place("flows", index)) for index, flow in enumerate(flows)]
    check_sizes(model, [*sized, *rates, *equations.values()])
    for rate, place in (*rates, *equations.values()):
        refuse_integrals(rate, model, "A rate", place)
    for name in named if model.has_integrals else ():
        check_integrals(named[name], model, everything[name].place)
    return model


def _check_outline(document: Document) -> None:
    """Refuses all that can be refused before any expression is read."""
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
    whole, fix = document.place(), "Write groups as arrays, with [dimensions], or split the model."
    states = {str(key).partition("[")[0] for key in document.table("initial")}
    check_limit(len(states), MAX_STATES, "states", fix, document.place("initial"))
    names = sum(len(document.table(key)) for key in (*_DECLARING, "scenarios", "outcomes"))
    check_limit(names, MAX_NAMES, "names in this model", fix, whole)
    characters = _characters([document.get(key) for key in _WITH_EXPRESSIONS if key != "tables"])
    check_limit(characters, MAX_MODEL_CHARACTERS, "characters in this model's expressions", fix, whole)


def _characters(items: list[Any]) -> int:
    """The length of all expressions, counted until it is past the limit. A list of numbers counts as one."""
    count = 0
    while items and count <= MAX_MODEL_CHARACTERS:
        item = items.pop()
        count += len(item) if isinstance(item, str) else 1
        if isinstance(item, Mapping):
            items.extend(value for key, value in item.items() if key not in ("about", "unit", "symbol"))
        elif isinstance(item, list | tuple):
            items.extend(value for value in item if not isinstance(value, float | int))
    return count


def _declarations(document: Document, scope: Scope) -> _Sections:
    first: dict[str, str] = {}
    sections = {}
    for key, extra_keys in _DECLARING.items():
        sections[key] = declared(document, key, scope, extra_keys)
        for name, declaration in sections[key].items():
            entry = declaration.entries[0]
            if isinstance(entry.value, list) and (misplaced := document.misplaced(*entry.keys)):
                raise misplaced
            earlier = "dimensions" if name in scope.indices else first.setdefault(name, key)
            recorded = (
                key == "observe" and earlier not in ("initial", "dimensions") and declaration.records_itself
            )
            if earlier != key and not recorded:
                cause = f"'{name}' is declared under both [{earlier}] and [{key}]."
                raise InputError(cause, "Rename or remove one of them.", entry.place)
    if not (first or document.get("equations") or document.get("flows")):
        fix = "Add [initial] and [equations], or expressions of the parameters under [observe]."
        raise InputError("This model has nothing to compute.", fix, document.place())
    return sections


def _event_expressions(model: IndexedSystem, document: Document) -> list[tuple[Expr, Place]]:
    return [
        (value, document.place("events", index))
        for index, event in enumerate(model.events)
        for value in event.expressions()
    ]
