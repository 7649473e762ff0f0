"""Notes on what a model or a study says that can have no effect on a run, or not the one that was meant."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from sweep.errors import Place
from sweep.model.array_values import arrays_read, constant_numbers
from sweep.model.dates import read_date
from sweep.model.indexed import IndexedSystem, formula_in, names_in
from sweep.model.instants import empty_windows, instant_tests
from sweep.model.parsing import is_constant
from sweep.model.parts import INTEGRALS, TIME, Event
from sweep.model.rate_table import RateTable
from sweep.model.system import System
from sweep.model.time_units import DAYS_IN, unit_named
from sweep.model.values import inputs_of
from sweep.model.writing import to_text
from sweep_kernels.symbolic import Expr, substitute, table, walk

# How near a recorded time must be to have been meant for an event, as a share of the time between events.
_HAIR, _HAIR_OF_SINGLE_EVENT = 3e-3, 1e-4


def run_notes(
    system: System, t_end: float, times: Sequence[float] = (), varied: Collection[str] = ()
) -> list[str]:
    """The notes for a run to `t_end` that is recorded at `times`. What is varied is left alone."""
    model = system.indexed
    unsettled = {*(name.partition("[")[0] for name in varied), *model.from_R0}
    notes = [*_on_tables(system, t_end, unsettled), *_on_conditions(model)] if t_end > 0 else []
    timed = {
        number: event
        for number, event in enumerate(model.events, 1)
        if event.at is not None and not event.indices
    }
    timed = {
        n: event for n, event in timed.items() if _is_settled(list(event.schedule.values()), model, unsettled)
    }
    numbers = iter(
        constant_numbers(model, [time for event in timed.values() for time in event.schedule.values()])
    )
    for number, event in timed.items():
        schedule = dict(zip(event.schedule, numbers, strict=False))
        notes += _on_event(f"Event {number}", event, schedule, model, np.array(times or [t_end], float))
    return notes


def _is_settled(expressions: list[Expr], model: IndexedSystem, unsettled: set[str]) -> bool:
    direct = names_in(*expressions)
    return unsettled.isdisjoint([*direct, *inputs_of(direct, model)])


def _on_tables(system: System, t_end: float, unsettled: set[str]) -> Iterator[str]:
    model = system.indexed
    if not model.tables:
        return
    roots = [
        *model.running_formulas(),
        *(formula for value in model.values.values() for formula in formula_in(value)),
    ]
    lookups = [
        node
        for node in walk([*roots, *(one.value for one in arrays_read(model, roots))])
        if node.op == "rank"
    ]
    for name, rates in model.tables.items():
        arguments = [node.args[1] for node in lookups if node.args[0] is table(rates.times)]
        shifts = [argument for argument in arguments if _is_shifted_time(argument, model)]
        if shifts and shifts == arguments and len(rates.times) > 1 and _is_settled(shifts, model, unsettled):
            starts = constant_numbers(model, substitute(shifts, {TIME: 0}))
            if all(start >= rates.times[-1] or start + t_end <= rates.times[0] for start in starts):
                yield _missed(name, rates, starts[0], t_end, system)


def _is_shifted_time(argument: Expr, model: IndexedSystem) -> bool:
    is_moved = (
        argument.op in ("add", "sub") and argument.args[0] is TIME and is_constant(argument.args[1], model)
    )
    return argument is TIME or (is_moved and all(node.op != "index" for node in walk([argument])))


def _missed(name: str, rates: RateTable, start: float, t_end: float, system: System) -> str:
    side = "last" if start >= rates.times[-1] else "first"
    return (
        f"The table '{name}' covers {_span(rates.times[0], rates.times[-1], system)}, but the run reads "
        f"it from {_span(start, start + t_end, system)}, so its {side} value holds throughout."
    )


def _span(first: float, last: float, system: System) -> str:
    text, unit = f"t = {first:g} to {last:g}", unit_named(system.time_unit or "none")
    if not unit or "start_date" not in system.document:
        return text
    origin = read_date(system.document["start_date"], Place())
    try:
        dates = [(origin + datetime.timedelta(days=time * DAYS_IN[unit])).date() for time in (first, last)]
    except OverflowError:
        return text
    return f"{dates[0]} to {dates[1]} ({text})"


def _on_conditions(model: IndexedSystem) -> Iterator[str]:
    recorded = [*model.observed.values(), *(outcome.formula for outcome in model.outcomes.values())]
    summed = [node.args[0] for node in walk(recorded) if node.op in (*INTEGRALS, "first")]
    rates = [*(flow.rate for flow in model.flows), *model.equations.values(), *summed]
    triggers = [event.when for event in model.events if event.when is not None]
    for test in dict.fromkeys(instant_tests(rates, model)):
        yield (
            f"The condition '{to_text(test)[:80]}' holds for no length of time, so it has no effect. "
            "For a sudden change use an event, and for a lasting one use >= or <=."
        )
    for test in dict.fromkeys(empty_windows([*rates, *triggers], model)):
        yield f"The condition '{to_text(test)[:80]}' holds for no length of time, so it has no effect."


def _on_event(
    title: str, event: Event, schedule: dict[str, float], model: IndexedSystem, recorded: np.ndarray
) -> Iterator[str]:
    at, every, until = schedule["at"], schedule.get("every", math.inf), schedule.get("until", math.inf)
    if until < at:
        yield f"{title} never repeats: `until` is {until:g}, which is before `at`, {at:g}."
    if not math.isfinite(at):
        return
    nearest = np.full(len(recorded), at)
    if math.isfinite(every):
        nearest += every * np.clip(
            np.round((recorded - at) / every), 0, max(np.floor((until - at) / every + 1e-9), 0)
        )
    gap = recorded - nearest
    reach = _HAIR * every if math.isfinite(every) else _HAIR_OF_SINGLE_EVENT * at
    is_on = np.abs(gap) <= 4 * np.spacing(nearest)
    for row in np.flatnonzero(~is_on & (np.abs(gap) < reach) & ((gap > 0) == event.late))[:1]:
        side = "after" if event.late else "before"
        yield (
            f"The recorded time {recorded[row]:.12g} lies a hair {side} {title.lower()}, at "
            f"{nearest[row]:.12g}, so it has the values from {side} the event. To record at the event, "
            'give the time exactly, as in "3/52".'
        )
    reset = [name for name, value in event.changes.items() if name in model.state_set and not names_in(value)]
    later = recorded > 0
    if reset and not event.late and later.any() and (is_on | ((gap > 0) & (gap < reach)))[later].all():
        yield (
            f"{title} resets {', '.join(reset)} at every recorded time, so only the new value is recorded. "
            "Add late = true for the value just before, or record incidence(rate) under [observe]."
        )
