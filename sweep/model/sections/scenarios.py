"""[scenarios]: named sets of values, in a model or a study. A value may be relative to the point's own."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Collection, Sequence

from sweep.errors import SweepWarning
from sweep.model.indexed import Changes, IndexedSystem, names_in
from sweep.model.parts import IN_SCENARIO, Label
from sweep.model.pieces import Piece, piece_formula, with_pieces
from sweep.model.values import (
    check_clashes,
    check_pieces,
    inputs_of,
    names_in_pieces,
    read_value,
    replaces_all,
    settable,
)
from sweep.text.document import Document
from sweep.text.scope import Scope
from sweep.text.selections import ElementSelection
from sweep_kernels.symbolic import Expr, name_of, source_of, substitute


def read_scenarios(
    document: Document, model: IndexedSystem, scope: Scope, *, by_label: bool = False
) -> dict[str, Changes]:
    scenarios: dict[str, Changes] = {}
    for scenario in document.table("scenarios"):
        keys = settable(document, ("scenarios", scenario), model, scope, by_label=by_label)
        changes = {name: read_value(declaration, model, scope) for name, declaration in keys.items()}
        places = {name: declaration.place for name, declaration in keys.items()}
        check_clashes(model, changes, places.__getitem__)
        for name, pieces in changes.items():
            check_pieces(model, pieces, places[name], finite=True)
        scenarios[str(scenario)] = changes
    return scenarios


def is_relative(piece: Piece) -> bool:
    """Whether a value is written in terms of the name that it is for."""
    return piece.selection.shape.name in names_in_pieces([piece])


def plain_part(scenario: Changes) -> Changes:
    """The values that replace a point's own."""
    plain = {name: [piece for piece in pieces if not is_relative(piece)] for name, pieces in scenario.items()}
    return {name: pieces for name, pieces in plain.items() if pieces}


def giving_way(scenario: Changes, model: IndexedSystem, own: Collection[str]) -> Changes:
    """The scenario, less each derived value that would leave one of the study's names with no effect."""
    shadowing = {
        name: set(inputs_of([name], model)).intersection(own) if replaces_all(pieces) else set()
        for name, pieces in scenario.items()
    }
    if not any(shadowing.values()):
        return scenario
    effective = {*model.states, *names_in(*model.running_formulas())}
    effective.update(inputs_of(effective, model.changed(scenario)))
    for name in scenario:
        if idle := ", ".join(sorted(shadowing[name] - effective)):
            message = (
                f"The scenario's value of '{name}' is not used: it is worked out from your {idle} instead."
            )
            warnings.warn(message, SweepWarning, stacklevel=1)
    return {name: pieces for name, pieces in scenario.items() if shadowing[name] <= effective}


def with_relative_part(model: IndexedSystem, scenario: Changes) -> IndexedSystem:
    """The system in which all that read `beta`, the point's own, read a derived `beta(scenario)` instead."""
    # A plain value has replaced the point's own already, unless the study's won.
    relative = {name: pieces for name, pieces in scenario.items() if any(map(is_relative, pieces))}
    return with_changed_copies(model, relative, at_once=False)


def with_changed_copies(model: IndexedSystem, relative: Changes, *, at_once: bool = True) -> IndexedSystem:
    """The system that reads a copy of each of these names, which has the new value.

    Changes that are made `at_once` all read the old values, as an event's do. Otherwise each reads the new
    values of the others, and only the relative ones are made.
    """
    if not relative:
        return model
    shapes = {name: dataclasses.replace(model.shape(name), name=name + IN_SCENARIO) for name in relative}
    renaming = {
        model.shape(name).source(model.suffix(name)): shape.source() for name, shape in shapes.items()
    }
    renamed = model.substituted(renaming)
    values = {name: model.values[name] for name in relative if name in names_in(model.values[name])}
    for name, pieces in relative.items():
        own = model.shape(name).general(model.suffix(name))
        others = {old: new for old, new in renaming.items() if old is not source_of(own) and not at_once}
        layers = [(ElementSelection.whole(shapes[name]), own)] + [
            (
                dataclasses.replace(piece.selection, shape=shapes[name]),
                piece_formula(piece) if at_once or is_relative(piece) else own,
            )
            for piece in pieces
        ]
        values[shapes[name].name] = with_pieces(
            None, [Piece(at, substitute([value], others)[0]) for at, value in layers], {}
        )
    events = [
        dataclasses.replace(
            event, changes={_set_name(name, model, relative): new for name, new in event.changes.items()}
        )
        for event in renamed.events
    ]
    return dataclasses.replace(
        renamed,
        parameters=(*model.parameters, *(shape.name for shape in shapes.values())),
        values={**renamed.values, **values},
        shapes={**model.shapes, **{shape.name: shape for shape in shapes.values() if shape.dimensions}},
        labels={**model.labels, **{shape.name: _label(model, name) for name, shape in shapes.items()}},
        events=tuple(events),
    )


def _set_name(name: str, model: IndexedSystem, relative: Collection[str]) -> str:
    return name + IN_SCENARIO if name in relative and name not in model.state_set else name


def _label(model: IndexedSystem, name: str) -> Label:
    is_unsigned = name in model.state_set and name not in model.signed
    return dataclasses.replace(model.label(name), minimum=0) if is_unsigned else model.label(name)


def note_undone(model: IndexedSystem, scenario: Changes, title: str) -> None:
    """Warns that a parameter which is solved from R0 makes up for a scenario's change to transmission."""
    for solved, target in model.from_R0.items():
        rates = [
            flow.rate
            for flow in model.flows
            if _is_infected(flow.source, model) != _is_infected(flow.target, model)
        ]
        rates += [rate for state, rate in model.equations.items() if state in model.infected]
        spreading, fixing = _all_inputs(rates, model), _all_inputs([target], model)
        if names := [name for name in scenario if name in spreading - fixing - {solved, *model.states}]:
            message = (
                f"The scenario '{title}' changes {', '.join(names)}, but '{solved}' is solved again so that "
                f"R0 stays the same. To let R0 change, use an event at 0, or scale '{solved}' itself."
            )
            warnings.warn(message, SweepWarning, stacklevel=1)


def _is_infected(end: Expr | None, model: IndexedSystem) -> bool:
    return end is not None and name_of(source_of(end)) in model.infected


def _all_inputs(formulas: Sequence[Expr], model: IndexedSystem) -> set[str]:
    direct = names_in(*formulas)
    return {*direct, *inputs_of((name for name in direct if name not in model.state_set), model)}
