"""[[events]]: changes to states and parameters at set times, or when a condition turns true.

An event whose times or trigger have free indices stands for one event for each stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from sweep.errors import InputError, Place
from sweep.model.array_values import constant_numbers
from sweep.model.declarations import Declaration
from sweep.model.indexed import IndexedSystem, names_in
from sweep.model.instants import instant_tests
from sweep.model.parsing import is_constant, read_expression, refuse_integrals, require_constant
from sweep.model.parts import Event
from sweep.model.pieces import Piece, piece_formula
from sweep.model.values import check_pieces, settable
from sweep.text.document import Document
from sweep.text.limits import MAX_EVENTS, check_formula_count, check_limit
from sweep.text.locating import Keys
from sweep.text.scope import Scope
from sweep_kernels.symbolic import (
    CONDITIONS,
    Expr,
    all_of,
    equal,
    free_indices,
    index,
    length_of,
    name_of,
    substitute,
    where,
)

_TIMED = ("at", "every", "until")
_TRIGGERED = ("when", "after", "priority")
_FLAGS = ("once", "at_start", "persistent", "values_from_trigger")


def read_events(document: Document, model: IndexedSystem, scope: Scope) -> tuple[Event, ...]:
    count = len(document.items("events"))
    check_limit(
        count, MAX_EVENTS, "events", "Repeat one with `every`, or use a table.", document.place("events")
    )
    return tuple(_event(document, ("events", number), model, scope) for number in range(count))


def _event(document: Document, keys: Keys, model: IndexedSystem, scope: Scope) -> Event:
    document.check_keys((*_TIMED, "set", *_TRIGGERED, *_FLAGS, "late", "about"), *keys)
    document.text(*keys, "about")
    written = {key: value for key, value in document.table(*keys).items() if value is not None}
    anywhere = scope.binding(scope.every_index)
    timing = {
        key: read_expression(written[key], anywhere, document.place(*keys, key))
        for key in (*_TIMED, *_TRIGGERED)
        if key in written
    }
    for key, value in timing.items():
        _check_timing(key, value, model, document.place(*keys, key))
    targets = settable(document, (*keys, "set"), model, scope)
    if not targets or not {"at", "when"} & set(timing):
        fix = 'Give both, as in at = 30 or when = "I > 50", and set = { S = "0.3*S" }.'
        raise InputError("An event needs a time and a change.", fix, document.place(*keys))
    _check_keys_agree(document, keys, set(written))
    strata = _strata(timing.values(), scope)
    timing = dict(zip(timing, substitute(timing.values(), strata), strict=True))
    scope = scope.binding(strata)
    changes = {name: _change(target, strata, scope) for name, target in targets.items()}
    for name, target in targets.items():
        refuse_integrals(changes[name], model, "An event", target.place)
        if name not in model.state_set:
            check_pieces(model, target.pieces(scope), target.place)
    flags = {key: document.flag(*keys, key) for key in (*_FLAGS, "late") if key in written}
    fields = {"at": None, "changes": changes, "indices": tuple(strata.values()), **timing, **flags}
    return Event(**fields)  # type: ignore[arg-type]


def _strata(timing: Iterable[Expr], scope: Scope) -> dict[Expr, Expr]:
    """The indices that an event leaves free, each with a primed one that no array has as its own."""
    roots = list(timing)
    free = free_indices(roots)
    used = (axis for axis in scope.every_index if any(axis in free[root] for root in roots))
    return {axis: index(f"{name_of(axis)}'", length_of(axis)) for axis in used}


def _change(target: Declaration, strata: Mapping[Expr, Expr], scope: Scope) -> Expr:
    """The new value of every element. Where a key has an index of the event, it sets only that stratum's."""
    shape, formula = target.shape, target.shape.general()
    if not strata:
        return target.formula(scope, formula)
    shared = [axis for axis in strata if scope.indices[name_of(axis)] in shape.dimensions]
    if shared and (bare := [entry for entry in target.entries if entry.selection.is_bare]):
        name = name_of(shared[0])
        cause = f"There is one of these events for each '{name}', and '{shape.name}' could mean all or one."
        fix = f"Give it subscripts: '{name}' for the event's own stratum, or another index for all of them."
        raise InputError(cause, fix, bare[0].place)
    pieces = target.pieces(scope)
    check_formula_count(len(pieces), target.place)
    for piece in pieces:
        selection, value = piece.selection, piece.value
        in_key = {axis: shape.indices[at] for axis, at in selection.free.items() if axis in strata}
        if isinstance(value, Expr):
            others = {
                selection.renaming.get(axis, axis): strata[axis] for axis in strata if axis not in in_key
            }
            (value,) = substitute([value], others)
        is_own = all_of(equal(own + 1, strata[axis] + 1) for axis, own in in_key.items())
        formula = where(selection.condition & is_own, piece_formula(Piece(selection, value)), formula)
    return formula


def _check_keys_agree(document: Document, keys: Keys, written: set[str]) -> None:
    if {"at", "when"} <= written:
        fix = 'Keep one. For a condition that counts only from some time, write when = "t >= 30 and I > 50".'
        raise InputError("An event has either `at` or `when`.", fix, document.place(*keys, "when"))
    needed, others = ("when", (*_TRIGGERED, *_FLAGS)) if "at" in written else ("at", _TIMED)
    for key in written.intersection(others):
        fix = (
            "Remove it." if needed == "when" else "Put any limit on the time into the condition, with 'and'."
        )
        raise InputError(
            f"`{key}` goes with `{needed}`, which this event lacks.", fix, document.place(*keys, key)
        )
    if "until" in written and "every" not in written:
        fix = "Add `every`; or, to undo a change, add a second event."
        raise InputError(
            "`until` ends a repeat, and this event has none.", fix, document.place(*keys, "until")
        )


def _check_timing(key: str, value: Expr, model: IndexedSystem, place: Place) -> None:
    refuse_integrals(value, model, "An event", place)
    if key in _TIMED:
        trigger = (
            'For an event that a condition triggers, write `when` in place of `at`, as in when = "I > 50".'
        )
        try:
            require_constant(value, model, "An event's time", place)
        except InputError as error:
            raise InputError(error.cause, f"Use parameters alone. {trigger}", place) from None
    if key != "when":
        return
    if value.op not in (*CONDITIONS, "where") and not (value.op == "const" and value.value in (0, 1)):
        fix = 'Compare two things, as in when = "I > 50". For a set time, use `at`.'
        raise InputError("`when` takes a condition, and this is a number.", fix, place)


def check_triggers(model: IndexedSystem, place_of: Callable[[int], Place]) -> None:
    """Refuses a condition that holds only for an instant, which no solver can be sure to meet."""
    for number, event in enumerate(model.events):
        if event.when is not None and instant_tests([event.when], model):
            cause = "This '==' tests something that changes smoothly, so it may never be seen to hold."
            raise InputError(
                cause, "Use >= for a rise and <= for a fall, or `at` for a set time.", place_of(number)
            )


def check_events(model: IndexedSystem, place_of: Callable[[int], Place]) -> None:
    """Refuses schedules that make no sense at the present values."""
    changed = {name for event in model.events for name in event.changes if name not in model.state_set}
    fixed = [
        event.schedule
        | ({"after": event.after} if event.after is not None and is_constant(event.after, model) else {})
        for event in model.events
    ]
    times = iter(constant_numbers(model, [time for schedule in fixed for time in schedule.values()]))
    for number, event in enumerate(model.events):
        for source in changed.intersection(names_in(*event.schedule.values())):
            cause = f"This event's time depends on '{source}', which an event sets."
            raise InputError(
                cause, "Use `every` to repeat an event, or `when` for a condition.", place_of(number)
            )
        numbers = dict(zip(fixed[number], times, strict=False))
        if not numbers.get("every", 1) > 0:
            cause = f"`every` is {numbers['every']:g}, but it must be positive."
            raise InputError(cause, "Leave it out for a single event.", place_of(number))
        if not numbers.get("at", 0) >= 0:
            cause = f"This event is at t = {numbers['at']:g}, but a run starts at 0."
            raise InputError(cause, "Move it, or put its effect into the initial values.", place_of(number))
        if not numbers.get("after", 0) >= 0:
            cause = f"`after` is {numbers['after']:g}, but a change cannot come before its cause."
            raise InputError(cause, "Give a delay of 0 or more.", place_of(number))
