"""The rate of change of each state, from [equations] or summed from `flows`."""

from __future__ import annotations

import re
from collections.abc import Mapping

from sweep.errors import InputError, Place, closest
from sweep.model.declarations import Declaration, given, not_one_of
from sweep.model.parsing import read_expression
from sweep.model.system import Flow
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep.text.names import canonical
from sweep.text.tokens import MINUS_SIGNS
from sweep_kernels.symbolic.expr import ZERO, Expr

_ARROW = re.compile(f"[-{MINUS_SIGNS}]{{1,2}}>|[→⟶]")


def _flow(text: object, states: Mapping[str, Declaration], scope: Scope, place: Place) -> Flow:
    route, colon, rate = text.partition(":") if isinstance(text, str) else ("", "", "")
    ends = [canonical(end) for end in _ARROW.split(route)]
    if not colon or len(ends) != 2:
        fix = 'Write "S -> E: rate", or "-> S: rate" for births, or "S ->: rate" for deaths.'
        raise InputError("A flow needs one arrow, a colon and a rate.", fix, place)
    for end in ends:
        if end and end not in states:
            raise not_one_of(end, states, "a state under [initial]", place)
    if ends[0] == ends[1]:
        raise InputError("This flow ends where it begins.", "Name two different ends.", place)
    return Flow(ends[0] or None, ends[1] or None, read_expression(rate, scope, place))


def read_flows(document: Document, states: Mapping[str, Declaration], scope: Scope) -> tuple[Flow, ...]:
    texts = enumerate(document.items("flows"))
    return tuple(_flow(text, states, scope, document.place("flows", index)) for index, text in texts)


def read_equations(
    document: Document, flows: tuple[Flow, ...], states: Mapping[str, Declaration], scope: Scope
) -> dict[str, tuple[Expr, Place]]:
    rates: dict[str, tuple[Expr, Place]] = {}
    for index, flow in enumerate(flows):
        place = document.place("flows", index)
        for state, change in ((flow.source, -flow.rate), (flow.target, flow.rate)):
            if state:
                rate, first_place = rates.get(state, (ZERO, place))
                rates[state] = rate + change, first_place
    for state, entry in _equation_entries(document, states).items():
        if state in rates:
            fix = "Write all of its terms as flows, or all in its equation."
            raise InputError(f"'{state}' has both an equation and a flow.", fix, entry.place)
        rates[state] = entry.expression(scope), entry.place
    for state, entry in states.items():
        if state not in rates:
            fix = f'Add {state} = "..." under [equations], or a flow. A constant belongs under [parameters].'
            raise entry.or_misplaced(InputError(f"The state '{state}' has no equation.", fix, entry.place))
    return {state: rates[state] for state in states}


def _equation_entries(document: Document, states: Mapping[str, Declaration]) -> dict[str, Declaration]:
    """Tells a misspelt state from one that has no initial value."""
    written = {canonical(str(key)): key for key in document.table("equations")}
    lacking = [state for state in states if state not in written]
    for name, key in written.items():
        if name.isidentifier() and name not in states:
            state = name[1:] if name[1:] in lacking else closest(name, lacking)
            fix = f"Did you mean '{state}'?" if state else f"Add {name} = ... under [initial]."
            error = InputError(
                f"'{name}' has an equation but no initial value.", fix, document.place("equations", key)
            )
            raise document.misplaced("equations", key) or error
    return given(document, ("equations",), states, "a state")
