"""SBML events as events at set times, which is possible when their triggers depend on the time alone."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.sbml.network import Network
from sweep.model.sbml.opening import unsupported
from sweep.model.system import TIME, Event
from sweep.text.limits import MAX_COMPARISONS, MAX_EVENTS, check_limit
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, symbol, walk, where
from sweep_kernels.symbolic.functions import all_of, differ, equal, maximum
from sweep_kernels.symbolic.graph import dependants, substitute, symbols_in
from sweep_kernels.symbolic.operations import COMPARISONS, CONDITIONS

_ARITHMETIC = ("add", "sub", "mul", "div", "neg")


@dataclass(frozen=True)
class Triggered:
    """An event as SBML has it."""

    name: str
    place: Place
    trigger: Expr
    assignments: Mapping[str, Expr]
    delay: Expr
    priority: Expr
    true_before_start: bool
    reads_when_triggered: bool


def read_events(network: Network) -> list[Triggered]:
    """Level 3 Version 2 allows a trigger without maths, which never fires."""
    events = network.model.getListOfEvents()
    return [
        _read(event, network) for event in events if event.isSetTrigger() and event.getTrigger().isSetMath()
    ]


def _read(event: Any, network: Network) -> Triggered:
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
    return Triggered(
        name=event.getName() or event.getId(),
        place=place,
        trigger=formula(event.getTrigger()),
        assignments=assignments,
        delay=formula(event.getDelay()),
        priority=formula(event.getPriority()),
        true_before_start=event.getLevel() < 3 or event.getTrigger().getInitialValue(),
        reads_when_triggered=event.getUseValuesFromTriggerTime(),
    )


def scheduled(
    events: Collection[Triggered],
    changes_of: Callable[[Mapping[str, Expr]], dict[str, Expr]],
    definitions: Mapping[Expr, Expr],
    constants: Mapping[Expr, Expr],
) -> list[tuple[Triggered, Event]]:
    """Each time at which an event may fire, by priority. `constants` numbers all that never changes."""
    ranked = []
    for event in events:
        trigger, delay, priority = substitute([event.trigger, event.delay, event.priority], definitions)
        if delay is not ZERO:
            raise unsupported("Delays of events", "Add the delay to the time in the trigger.", event.place)
        if priority.op != "const":
            raise unsupported("Priorities that are not plain numbers", "Give a number.", event.place)
        for used in symbols_in([trigger]):
            if used is not TIME and used not in constants:
                what = f"Events triggered by anything but the time (here by '{used.value}')"
                raise unsupported(what, "Trigger it at a time, or use a piecewise rule.", event.place)
        changes = changes_of(event.assignments)
        for at, fires, late in _firings(trigger, event):
            if fires is not ZERO and changes:
                guarded = {name: where(fires, value, symbol(name)) for name, value in changes.items()}
                ranked.append((-priority.value, event, Event(at, guarded, late=late)))
        check_limit(len(ranked), MAX_EVENTS, "events", "Use a piecewise rule instead.", event.place)
    result = [(event, firing) for _, event, firing in sorted(ranked, key=lambda row: row[0])]
    _check_simultaneous(result, definitions, constants)
    return result


def _firings(trigger: Expr, event: Triggered) -> Iterator[tuple[Expr, Expr, bool]]:
    """Each time, the condition under which the trigger turns true then, and whether only just after.

    A trigger can turn only where one of its comparisons does.
    """
    crossings = _crossings(trigger, event.place)

    def value(time: Expr, side: int) -> Expr:
        """The trigger just before (-1), at (0) or just after (1) a time."""
        outcomes = {}
        for comparison, (crossing, slope) in crossings.items():
            offset = side if crossing is time else where(equal(time, crossing), side, time - crossing)
            outcomes[comparison] = apply(comparison.op, 0, slope * offset)
        return substitute([trigger], outcomes)[0]

    if not event.true_before_start:
        yield ZERO, value(ZERO, 0), False
    times = list(dict.fromkeys(crossing for crossing, _ in crossings.values()))
    for index, time in enumerate(times):
        first = all_of(differ(time, earlier) for earlier in times[:index])
        before, at, after = (value(time, side) for side in (-1, 0, 1))
        yield maximum(time, 0), first & (time > 0) & ~before & at, False
        yield maximum(time, 0), first & (time >= 0) & ~at & after, True


def _crossings(trigger: Expr, place: Place) -> dict[Expr, tuple[Expr, Expr]]:
    """For each comparison of a with b that involves the time: when b - a is zero, and its slope."""
    refusal = unsupported(
        "Triggers that do more than compare the time with constants",
        "Write it as time >= a, or join such comparisons with and, or and not.",
        place,
    )
    timed = dependants([trigger], [TIME])
    comparisons = {node: None for node in walk([trigger]) if node in timed and node.op in COMPARISONS}
    check_limit(len(comparisons), MAX_COMPARISONS, "comparisons in this trigger", "Split the event.", place)
    if any(node in timed and node.op not in (*CONDITIONS, "where") for node in walk([trigger], comparisons)):
        raise refusal
    crossings = {}
    for comparison in comparisons:
        gap = comparison.args[1] - comparison.args[0]
        smooth = all(
            node.op in _ARITHMETIC or node is TIME for node in walk(comparison.args) if node in timed
        )
        (slope,) = directional([gap], {TIME: ONE})
        if not smooth or slope is ZERO or TIME in symbols_in([slope]):
            raise refusal
        (at_start,) = substitute([gap], {TIME: ZERO})
        crossings[comparison] = (at_start if slope is -ONE else -at_start / slope), slope
    return crossings


def _check_simultaneous(
    firings: list[tuple[Triggered, Event]], definitions: Mapping[Expr, Expr], constants: Mapping[Expr, Expr]
) -> None:
    """Events at one time run in turn, each seeing what the others did. SBML may ask for the values before."""
    times = substitute([firing.at for _, firing in firings], constants)
    set_by: dict[tuple[Expr, bool, str], Triggered] = {}
    for time, (event, firing) in zip(times, firings, strict=True):
        read = substitute(event.assignments.values(), definitions) if event.reads_when_triggered else []
        for used in symbols_in(read):
            if set_by.get((time, firing.late, used.value), event) is not event:
                what = f"Simultaneous events of which one reads what another sets (here '{used.value}')"
                raise unsupported(what, "Merge them into one event.", event.place)
        for name in firing.changes:
            set_by.setdefault((time, firing.late, name), event)
