"""Events as SBML has them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.parts import Event
from sweep.model.sbml.network import Network
from sweep_kernels.symbolic import CONDITIONS, ZERO, Expr, differ, symbol


@dataclass(frozen=True)
class SbmlEvent:
    name: str
    place: Place
    trigger: Expr
    assignments: Mapping[str, Expr]
    delay: Expr
    priority: Expr | None
    true_before_start: bool
    reads_when_triggered: bool
    persistent: bool

    def formulas(self) -> Iterator[Expr]:
        yield from (self.trigger, self.delay, *self.assignments.values())
        yield from () if self.priority is None else (self.priority,)

    @property
    def has_stale_values(self) -> bool:
        """Whether the model moves on between the working out of its changes and their making."""
        return self.reads_when_triggered and self.delay is not ZERO

    def triggered(self, changes: Mapping[str, Expr]) -> Event:
        """The same event, with its trigger as a condition."""
        return Event(
            at=None,
            changes=changes,
            when=self.trigger if self.trigger.op in CONDITIONS else differ(self.trigger, 0),
            after=None if self.delay is ZERO else self.delay,
            at_start=not self.true_before_start,
            persistent=self.persistent,
            values_from_trigger=self.reads_when_triggered,
            priority=self.priority,
        )


def read_events(network: Network) -> list[SbmlEvent]:
    """The events that can fire. Level 3 Version 2 allows any part to lack its maths, and so to do nothing."""
    events = network.model.getListOfEvents()
    return [
        _read(event, network) for event in events if event.isSetTrigger() and event.getTrigger().isSetMath()
    ]


def with_present_sizes(events: list[SbmlEvent], network: Network) -> list[SbmlEvent]:
    """The events, written so that a new size dilutes the concentrations as they are when it is set.

    Only the assigned values date from an event's trigger, and another event may come between. So one that
    sets a size or a concentration becomes two: the first keeps its values in new parameters, for the second.
    """
    sizes = {one.compartment for one in network.species.values() if one.is_concentration}
    set_by_events = {name for event in events for name in event.assignments}
    may_jump = sizes & {*set_by_events, *network.assigned}
    affected = may_jump | {name for name, one in network.species.items() if one.compartment in may_jump}
    written = []
    for event in events:
        is_immediate = event.reads_when_triggered and event.delay is ZERO
        if len(events) == 1 or not is_immediate or affected.isdisjoint(event.assignments):
            written.append(event)
            continue
        kept, assignments = {}, dict(event.assignments)
        for name, value in event.assignments.items():
            if value.op != "const":
                holder = network.fresh_name(f"{name}_assigned", network.elements[name])
                network.start[holder], kept[holder], assignments[name] = ZERO, value, symbol(holder)
        written += [dataclasses.replace(event, assignments=kept)] if kept else []
        written.append(dataclasses.replace(event, assignments=assignments, reads_when_triggered=False))
    return written


def _read(event: Any, network: Network) -> SbmlEvent:
    def formula(element: Any) -> Expr:
        return network.formulas.read(element) if element is not None and element.isSetMath() else ZERO

    place = network.place_of(event)
    assignments = {
        network.target(item.getVariable(), item): formula(item)
        for item in event.getListOfEventAssignments()
        if item.isSetMath()
    }
    for name in assignments.keys() & network.assigned.keys():
        raise InputError(
            f"An event sets '{name}', which has an assignment rule.", "Keep one of the two.", place
        )
    return SbmlEvent(
        name=event.getName() or event.getId(),
        place=place,
        trigger=formula(event.getTrigger()),
        assignments=assignments,
        delay=formula(event.getDelay()),
        priority=formula(event.getPriority())
        if event.isSetPriority() and event.getPriority().isSetMath()
        else None,
        true_before_start=event.getLevel() < 3 or event.getTrigger().getInitialValue(),
        reads_when_triggered=event.getUseValuesFromTriggerTime(),
        persistent=event.getLevel() < 3 or event.getTrigger().getPersistent(),
    )
