"""[[events]]: changes to states and parameters at set times."""

from __future__ import annotations

from collections.abc import Callable

from sweep.errors import InputError, Place
from sweep.model.array_values import constant_numbers
from sweep.model.indexed import IndexedSystem, names_in
from sweep.model.parsing import read_expression, require_constant
from sweep.model.parts import Event
from sweep.model.values import check_pieces, settable
from sweep.text.document import Document
from sweep.text.limits import MAX_EVENTS, check_limit
from sweep.text.scope import Scope
from sweep_kernels.symbolic.expr import Expr


def read_events(document: Document, model: IndexedSystem, scope: Scope) -> tuple[Event, ...]:
    count = len(document.items("events"))
    check_limit(
        count, MAX_EVENTS, "events", "Repeat one with `every`, or use a table.", document.place("events")
    )
    return tuple(_event(document, index, model, scope) for index in range(count))


def _event(document: Document, index: int, model: IndexedSystem, scope: Scope) -> Event:
    keys = ("events", index)
    document.check_keys(("at", "set", "every", "until", "late", "about"), *keys)
    document.text(*keys, "about")

    def moment(key: str) -> Expr | None:
        value, place = document.get(*keys, key), document.place(*keys, key)
        if value is None:
            return None
        return require_constant(read_expression(value, scope, place), model, "An event's time", place)

    at, every, until = moment("at"), moment("every"), moment("until")
    targets = settable(document, (*keys, "set"), model, scope)
    if at is None or not targets:
        fix = 'Give both, as in at = 30 and set = { S = "0.3*S" }.'
        raise InputError("An event needs a time and a change.", fix, document.place(*keys))
    if until is not None and every is None:
        fix = "Add `every`; or, to undo a change, add a second event."
        raise InputError(
            "`until` ends a repeat, and this event has none.", fix, document.place(*keys, "until")
        )
    changes = {name: target.formula(scope, target.shape.general()) for name, target in targets.items()}
    for name, target in targets.items():
        if name not in model.state_set:
            check_pieces(model, target.pieces(scope), target.place)
    return Event(at, changes, every, until, document.flag(*keys, "late"))


def check_events(model: IndexedSystem, place_of: Callable[[int], Place]) -> None:
    """Refuses schedules that make no sense at the present values."""
    changed = {name for event in model.events for name in event.changes if name not in model.state_set}
    times = iter(
        constant_numbers(model, [time for event in model.events for time in event.schedule.values()])
    )
    for index, event in enumerate(model.events):
        for source in changed.intersection(names_in(*event.schedule.values())):
            cause = f"This event's time depends on '{source}', which an event sets."
            raise InputError(cause, "Use `every` to repeat an event.", place_of(index))
        numbers = dict(zip(event.schedule, times, strict=False))
        if not numbers.get("every", 1) > 0:
            cause = f"`every` is {numbers['every']:g}, but it must be positive."
            raise InputError(cause, "Leave it out for a single event.", place_of(index))
        if not numbers["at"] >= 0:
            cause = f"This event is at t = {numbers['at']:g}, but a run starts at 0."
            raise InputError(cause, "Move it, or put its effect into the initial values.", place_of(index))
