"""SBML events in the model format: at set times where their triggers allow that, and otherwise triggered."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from sweep.model.parts import TIME, Event
from sweep.model.sbml.events import SbmlEvent
from sweep.text.limits import MAX_COMPARISONS, MAX_EVENTS, check_limit
from sweep_kernels.symbolic import (
    COMPARISONS,
    CONDITIONS,
    ONE,
    ZERO,
    Expr,
    all_of,
    apply,
    dependants,
    differ,
    directional,
    equal,
    maximum,
    substitute,
    symbol,
    symbols_in,
    walk,
    where,
)

_ARITHMETIC = ("add", "sub", "mul", "div", "neg")

_Crossings = dict[Expr, tuple[Expr, Expr]]
_ChangesOf = Callable[[Mapping[str, Expr]], dict[str, Expr]]


def translated(
    events: Sequence[SbmlEvent],
    changes_of: _ChangesOf,
    definitions: Mapping[Expr, Expr],
    constants: Collection[Expr],
) -> list[tuple[SbmlEvent, Event]]:
    """Each event with what stands for it. The `constants` never change in a run.

    Events at set times run before triggered ones, so the two are mixed only where their order is not stated.
    """
    firings: list[tuple[float, SbmlEvent, Event]] = []
    others, is_ordered = [], False
    for event in (event for event in events if event.assignments):
        trigger, delay, priority = substitute(
            [event.trigger, event.delay, ZERO if event.priority is None else event.priority], definitions
        )
        is_timed = (
            delay is ZERO
            and priority.op == "const"
            and all(used is TIME or used in constants for used in symbols_in([trigger]))
        )
        if is_timed and (crossings := _crossings(trigger, event)) is not None:
            changes = changes_of(event.assignments)
            for at, fires, late in _firings(trigger, crossings, event):
                guarded = {name: where(fires, value, symbol(name)) for name, value in changes.items()}
                firings += [(-priority.value, event, Event(at, guarded, late=late))] * (fires is not ZERO)
            check_limit(len(firings), MAX_EVENTS, "events", "Use a piecewise rule instead.", event.place)
        else:
            others.append(event)
            is_ordered |= TIME in symbols_in([trigger])
    scheduled = [(event, firing) for _, event, firing in sorted(firings, key=lambda row: row[0])]
    is_ordered |= bool(others) and any(event.priority is not None for event in events)
    watched = symbols_in(substitute([event.trigger for event in others], definitions))
    if is_ordered or _may_interfere(scheduled, definitions, {used.value for used in watched}):
        scheduled, others = [], [event for event in events if event.assignments]
    return scheduled + [(event, event.triggered(changes_of(event.assignments))) for event in others]


def _firings(trigger: Expr, crossings: _Crossings, event: SbmlEvent) -> Iterator[tuple[Expr, Expr, bool]]:
    """Each time, the condition under which the trigger turns true then, and whether only just after.

    A trigger can turn only where one of its comparisons does.
    """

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


def _crossings(trigger: Expr, event: SbmlEvent) -> _Crossings | None:
    """For each comparison of a with b that involves the time: when b - a is zero, and its slope.

    None if the trigger does more than compare the time with constants.
    """
    timed = dependants([trigger], [TIME])
    comparisons = {node: None for node in walk([trigger]) if node in timed and node.op in COMPARISONS}
    check_limit(
        len(comparisons), MAX_COMPARISONS, "comparisons in this trigger", "Split the event.", event.place
    )
    if any(node in timed and node.op not in (*CONDITIONS, "where") for node in walk([trigger], comparisons)):
        return None
    crossings = {}
    for comparison in comparisons:
        gap = comparison.args[1] - comparison.args[0]
        smooth = all(
            node.op in _ARITHMETIC or node is TIME for node in walk(comparison.args) if node in timed
        )
        (slope,) = directional([gap], {TIME: ONE})
        if not smooth or slope is ZERO or TIME in symbols_in([slope]):
            return None
        (at_start,) = substitute([gap], {TIME: ZERO})
        crossings[comparison] = (at_start if slope is -ONE else -at_start / slope), slope
    return crossings


def _may_interfere(
    firings: list[tuple[SbmlEvent, Event]], definitions: Mapping[Expr, Expr], watched: set[str]
) -> bool:
    """Whether two firings may fall together, and then need more than to be run in turn.

    They do if the later one wants a value from before the earlier, or if both change what some trigger
    `watched`, which must be read again between them. A time with a parameter may be varied to any other.
    """
    setters: dict[tuple[bool, str | None], list[tuple[Expr, SbmlEvent]]] = defaultdict(list)
    for event, firing in firings:
        time = firing.schedule["at"]
        read = substitute(event.assignments.values(), definitions) if event.reads_when_triggered else []
        any_watched: list[str | None] = [] if watched.isdisjoint(firing.changes) else [None]
        for name in (*(used.value for used in symbols_in(read)), *any_watched):
            for other_time, other in setters[firing.late, name]:
                if other is not event and (time is other_time or not time.op == other_time.op == "const"):
                    return True
        for name in (*firing.changes, *any_watched):
            setters[firing.late, name].append((time, event))
    return False
