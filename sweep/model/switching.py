"""A scenario that takes effect after a history which all scenarios share.

From time 0, after a burn-in, the scenario's values are simply in force. From a later time it is the model's
first event. Either way the model's own values stay its inputs, so the history can be run from them.
"""

from __future__ import annotations

import dataclasses

from sweep.errors import InputError, Place
from sweep.model.indexed import Changes, IndexedSystem, names_in
from sweep.model.parts import IN_SCENARIO, INTEGRALS, MEASURES, Event, Switch
from sweep.model.pieces import Piece, formula_of
from sweep.model.sections.scenarios import with_changed_copies
from sweep.model.system import System
from sweep.model.values import check_values, inputs_of, names_in_pieces
from sweep_kernels.symbolic import Expr, apply, const, name_of, symbol, walk

_NUMBER = " in the scenario)"  # ends the name of a parameter that holds one of its numbers


def switched(system: System, name: str, changes: Changes, time: float, place: Place) -> System:
    """The system in which the scenario `name` makes these changes at this time."""
    model = system.indexed
    _check(model, name, changes, time, place)
    check_values(with_changed_copies(model, changes), lambda _: place)
    numbers: dict[str, Expr] = {}
    changes = {
        target: [_with_numbers_as_inputs(piece, numbers) for piece in pieces]
        for target, pieces in changes.items()
    }
    model = dataclasses.replace(
        model, parameters=(*model.parameters, *numbers), values={**model.values, **numbers}
    )
    if time == 0:
        model = with_changed_copies(model, changes)
    elif changes:
        new = {
            target: formula_of(pieces, model.shape(target).general()) for target, pieces in changes.items()
        }
        model = dataclasses.replace(model, events=(Event(const(time), new), *model.events))
    return dataclasses.replace(system, indexed=model, switch=Switch(time, changes))


def before_scenario(system: System) -> System:
    """The system as all its scenarios share it."""
    if system.switch is None:
        return system
    model, (time, changes) = system.indexed, system.switch
    dropped = {name for name in model.parameters if name.endswith(_NUMBER)}
    if time == 0:
        dropped |= {name + IN_SCENARIO for name in changes}
        own = {model.shape(name).source(IN_SCENARIO): model.shape(name).source() for name in changes}
        model = model.substituted(own)
    model = dataclasses.replace(
        model,
        parameters=tuple(name for name in model.parameters if name not in dropped),
        values={name: value for name, value in model.values.items() if name not in dropped},
        shapes={name: shape for name, shape in model.shapes.items() if name not in dropped},
        events=tuple(
            dataclasses.replace(one, changes={x.removesuffix(IN_SCENARIO): y for x, y in one.changes.items()})
            for one in model.events[bool(time and changes) :]
        ),
    )
    return dataclasses.replace(system, indexed=model, switch=None)


def in_force(system: System) -> System:
    """The system with its scenario's values for all time, as R0 and the equilibria describe it."""
    if system.switch is None or not system.switch.time or not system.switch.changes:
        return system
    model = dataclasses.replace(system.indexed, events=system.indexed.events[1:])
    changes = system.switch.changes
    return dataclasses.replace(system, indexed=with_changed_copies(model, changes), switch=Switch(0, changes))


def switch_notes(system: System) -> list[str]:
    """Notes on outcomes that would not see the scenario's values."""
    if system.switch is None or not system.switch.time:
        return []
    model, notes = system.indexed, []
    for name, outcome in model.outcomes.items():
        measures = {node for node in walk([outcome.formula]) if node.op in (*MEASURES, *INTEGRALS)}
        bare = [name_of(x) for x in walk([outcome.formula], measures) if x.op in ("symbol", "array")]
        for changed in sorted(_with_inputs(bare, model).intersection(system.switch.changes)):
            notes.append(
                f"The outcome '{name}' reads '{changed}' as it was before the scenario took effect. "
                f"For the scenario's value, write final({changed})."
            )
    return notes


def _with_inputs(names: list[str], model: IndexedSystem) -> set[str]:
    parameters = [name for name in names if name not in model.state_set]
    return {*parameters, *inputs_of(parameters, model)}


def _check(model: IndexedSystem, name: str, changes: Changes, time: float, place: Place) -> None:
    """Refuses what would make the history differ between scenarios, or have two meanings."""
    by_events = {target for event in model.events for target in event.changes} - model.state_set
    timing = _with_inputs(names_in(*(x for one in model.events for x in one.schedule.values())), model)
    for target, pieces in changes.items():
        start = f"The scenario '{name}' sets '{target}'"
        if target in model.state_set:
            fix = "Move people by an event of the model, with a parameter for its size, and set that."
            raise InputError(f"{start}, an initial state, but the scenarios share their history.", fix, place)
        read = [x for x in names_in_pieces(pieces) if x not in model.state_set]
        for derived in (x for x in read if x != target and changes.keys() & inputs_of([x], model)):
            cause = f"{start} from '{derived}', which the scenario changes too, so it has two meanings."
            raise InputError(cause, f"Write out the formula of '{derived}' in its place.", place)
        if time and target in timing:
            fix = 'Give that event a condition in place of its time, as in when = "t >= start".'
            raise InputError(f"{start} at time {time:g}, and an event's time depends on it.", fix, place)
        sources = sorted(by_events.intersection(inputs_of([target], model)) - {target})
        if time and sources and target not in by_events:
            cause = f"{start}, which until then must follow the events that set '{sources[0]}'."
            raise InputError(
                cause, f"Multiply '{target}' by a new parameter, 1 by default, and set that.", place
            )


def _with_numbers_as_inputs(piece: Piece, numbers: dict[str, Expr]) -> Piece:
    """The piece with a new parameter for each number, so that scenarios of one form share their kernels."""

    def lifted(node: Expr) -> Expr:
        if node.op == "const":
            numbers[name := f"{piece.selection.shape.name} (number {len(numbers) + 1}{_NUMBER}"] = node
            return symbol(name)
        return apply(node.op, *map(lifted, node.args)) if node.op in ("add", "sub", "mul", "div") else node

    return Piece(piece.selection, lifted(piece.value)) if isinstance(piece.value, Expr) else piece
