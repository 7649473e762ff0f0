"""[[events]]: changes to states and parameters at set times."""

from __future__ import annotations

from collections.abc import Callable

from sweep.errors import InputError, Place
from sweep.model.parsing import read_expression, require_constant
from sweep.model.system import Event, System
from sweep.model.values import check_range, names_in, settable
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep.text.limits import MAX_EVENTS, check_limit
from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.graph import evaluate


def read_events(document: Document, system: System, scope: Scope) -> tuple[Event, ...]:
    count = len(document.items("events"))
    check_limit(
        count, MAX_EVENTS, "events", "Repeat one with `every`, or use a table.", document.place("events")
    )
    return tuple(_event(document, index, system, scope) for index in range(count))


def _event(document: Document, index: int, system: System, scope: Scope) -> Event:
    keys = ("events", index)
    document.check_keys(("at", "set", "every", "until", "late", "about"), *keys)
    document.text(*keys, "about")

    def moment(key: str) -> Expr | None:
        value, place = document.get(*keys, key), document.place(*keys, key)
        if value is None:
            return None
        return require_constant(
            read_expression(value, scope, place), system.initial, "An event's time", place
        )

    at, every, until = moment("at"), moment("every"), moment("until")
    entries = settable(document, (*keys, "set"), system)
    if at is None or not entries:
        fix = 'Give both, as in at = 30 and set = { S = "0.3*S" }.'
        raise InputError("An event needs a time and a change.", fix, document.place(*keys))
    if until is not None and every is None:
        fix = "Add `every`; or, to undo a change, add a second event."
        raise InputError(
            "`until` ends a repeat, and this event has none.", fix, document.place(*keys, "until")
        )
    changes = {name: entry.expression(scope) for name, entry in entries.items()}
    for name, change in changes.items():
        if change.op == "const" and name in system.parameters:
            check_range(system, name, change.value, change.value, entries[name].place)
    return Event(at, changes, every, until, document.flag(*keys, "late"))


def check_events(system: System, place_of: Callable[[int], Place]) -> None:
    """Refuses schedules that make no sense at the present values."""
    changed = {name for event in system.events for name in event.changes if name in system.parameters}
    inputs = system.inputs()
    for index, event in enumerate(system.events):
        times = {"at": event.at, "every": event.every, "until": event.until}
        schedule = {key: time for key, time in times.items() if time is not None}
        for source in changed.intersection(name for time in schedule.values() for name in names_in(time)):
            cause = f"This event's time depends on '{source}', which an event sets."
            raise InputError(cause, "Use `every` to repeat an event.", place_of(index))
        numbers = dict(zip(schedule, evaluate(system.expand(schedule.values()), inputs), strict=True))
        if not numbers.get("every", 1) > 0:
            cause = f"`every` is {numbers['every']:g}, but it must be positive."
            raise InputError(cause, "Leave it out for a single event.", place_of(index))
        if not numbers["at"] >= 0:
            cause = f"This event is at t = {numbers['at']:g}, but a run starts at 0."
            raise InputError(cause, "Move it, or put its effect into the initial values.", place_of(index))
