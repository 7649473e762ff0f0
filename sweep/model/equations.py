"""The rate of change of each state, from [equations] or summed from `flows`."""

from __future__ import annotations

import re
from collections.abc import Mapping

from sweep.errors import InputError, Place, closest
from sweep.model.declarations import Entry, given, not_one_of
from sweep.model.parsing import read_expression
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep.text.names import canonical
from sweep.text.tokens import MINUS_SIGNS
from sweep_kernels.symbolic.expr import ZERO, Expr

_ARROW = re.compile(f"[-{MINUS_SIGNS}]{{1,2}}>|[→⟶]")


def _flow(text: object, states: Mapping[str, Entry], scope: Scope, place: Place) -> dict[str, Expr]:
    """What the flow adds to the rate of the state at each end."""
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
    value = read_expression(rate, scope, place)
    return {end: change for end, change in zip(ends, (-value, value), strict=True) if end}


def read_equations(
    document: Document, states: Mapping[str, Entry], scope: Scope
) -> dict[str, tuple[Expr, Place]]:
    rates: dict[str, tuple[Expr, Place]] = {}
    for index, text in enumerate(document.items("flows")):
        place = document.place("flows", index)
        for state, change in _flow(text, states, scope, place).items():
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


def _equation_entries(document: Document, states: Mapping[str, Entry]) -> dict[str, Entry]:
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
