"""The rate of change of each state, from `flows` or from [equations]."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from sweep.errors import InputError, Place, likely
from sweep.model.declarations import Declaration, given, not_one_of
from sweep.model.parsing import check_terms, read_expression
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.scope import Scope
from sweep.text.tokens import LABEL, MINUS_SIGNS
from sweep_kernels.arrays import Transfer
from sweep_kernels.symbolic import (
    Expr,
    all_of,
    equal,
    free_indices,
    name_of,
    source_of,
    subscripts_of,
    walk,
    where,
)

_ARROW = re.compile(f"[-{MINUS_SIGNS}]{{1,2}}>|[→⟶]")


def read_flows(document: Document, states: Mapping[str, Declaration], scope: Scope) -> tuple[Transfer, ...]:
    texts = enumerate(document.items("flows"))
    return tuple(_flow(text, states, scope, document.place("flows", index)) for index, text in texts)


def _flow(text: object, states: Mapping[str, Declaration], scope: Scope, place: Place) -> Transfer:
    text = text if isinstance(text, str) else ""
    route, colon, _ = LABEL.sub(lambda label: "_" * len(label[0]), text).partition(":")
    arrows = list(_ARROW.finditer(route))
    if re.search("<|[←↔⇌⇄]", route):
        raise InputError(
            "A flow runs one way, from left to right.", "Write one flow for each direction.", place
        )
    if not colon or len(arrows) != 1:
        fix = 'Write "S -> E: rate", or "-> S: rate" for births, or "S ->: rate" for deaths.'
        raise InputError("A flow needs one arrow, a colon and a rate.", fix, place)
    written = text[: arrows[0].start()], text[arrows[0].end() : len(route)]
    source, target = (_end(canonical(end), states, scope, place) for end in written)
    if source is target:
        raise InputError("This flow ends where it begins.", "Name two different ends.", place)
    ends = [end for end in (source, target) if end is not None]
    indices = [node for node in walk(ends) if node.op == "index"]
    check_terms(indices, place)
    rate = read_expression(text[len(route) + 1 :], scope.binding(indices), place)
    return Transfer(
        source, target, rate if source is None or target is None else _apart(source, target, rate)
    )


def _apart(source: Expr, target: Expr, rate: Expr) -> Expr:
    """The rate, made 0 where both ends are one element if it may be undefined there, as 1/(p - q)^2 is."""
    if source_of(source) is not source_of(target):
        return rate
    pairs = [
        pair
        for pair in zip(subscripts_of(source), subscripts_of(target), strict=True)
        if pair[0] is not pair[1]
    ]
    free = free_indices([rate, source, target])
    differing = frozenset().union(*(free[one] ^ free[other] for one, other in pairs))
    risky = (node.args[node.op == "div"] for node in free if node.op in ("div", "pow", "log", "log10"))
    if differing and any(differing <= free[operand] for operand in risky):
        return where(all_of(equal(one + 1, other + 1) for one, other in pairs), 0, rate)
    return rate


def _end(text: str, states: Mapping[str, Declaration], scope: Scope, place: Place) -> Expr | None:
    if not text:
        return None
    name = text.partition("[")[0].strip()
    if not name.isidentifier():
        fix = "A flow moves one from one state to another. Write a reaction with several as [equations]."
        raise InputError(f"{text[:60]!r} is not one state.", fix, place)
    if name not in states:
        raise not_one_of(name, states, "a state under [initial]", place)
    end = read_expression(text, scope.binding(scope.every_index), place)
    if source_of(end) is not states[name].shape.source():
        raise InputError(f"{text[:60]!r} is not one state.", "Name one state at each end of a flow.", place)
    return end


def read_equations(
    document: Document, flows: Sequence[Transfer], states: Mapping[str, Declaration], scope: Scope
) -> dict[str, tuple[Expr, Place]]:
    """The rates of the states that have no flows."""
    ends = (end for flow in flows for end in (flow.source, flow.target) if end is not None)
    flowing = {name_of(source_of(end)) for end in ends}
    rates = {}
    for state, equation in _equations(document, states, scope).items():
        if state in flowing:
            fix = "Write all of its terms as flows, or all in its equation."
            raise InputError(f"'{state}' has both an equation and a flow.", fix, equation.place)
        rates[state] = equation.formula(scope), equation.place
    for state, declaration in states.items():
        if state not in rates and state not in flowing:
            key = f'"{declaration.shape.key}"' if declaration.shape.dimensions else state
            fix = f'Add {key} = "..." under [equations], or a flow. A constant belongs under [parameters].'
            error = InputError(f"The state '{state}' has no equation.", fix, declaration.place)
            raise declaration.entries[0].or_misplaced(error)
    return rates


def _equations(document: Document, states: Mapping[str, Declaration], scope: Scope) -> dict[str, Declaration]:
    """The keys of [equations]. A misspelt state is told from one that has no initial value."""
    written = {canonical(str(key)).partition("[")[0]: key for key in document.table("equations")}
    lacking = [state for state in states if state not in written]
    for name, key in written.items():
        if name.isidentifier() and name not in states:
            state = name[1:] if name[1:] in lacking else likely(name, lacking)
            shown = f'"{key}"' if "[" in key else name
            fix = f"Did you mean '{state}'?" if state else f"Add {shown} = ... under [initial]."
            error = InputError(
                f"'{name}' has an equation but no initial value.", fix, document.place("equations", key)
            )
            raise document.misplaced("equations", key) or error
    return given(document, ("equations",), states, "a state", scope)
