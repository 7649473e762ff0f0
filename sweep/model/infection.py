"""What makes a model an epidemic: `infected`, [new_infections] and [disease_free], in a model or a study."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from sweep.errors import InputError
from sweep.model.declarations import given, listed_states
from sweep.model.parsing import check_sizes, require_constant
from sweep.model.system import System
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep_kernels.symbolic.expr import ZERO, Expr

KEYS = ("infected", "new_infections", "disease_free")


def with_infection(system: System, document: Document, scope: Scope) -> System:
    """The system with each of the three that the document gives. Omitted entries are zero."""
    infected = system.infected
    if document.get("infected") is not None:
        infected = listed_states(document, "infected", system.initial)
    new_infections, disease_free = system.new_infections, system.disease_free
    if not infected:
        for key in KEYS[1:]:
            if document.table(key):
                fix = 'Add infected = ["E", "I"], with your own states, above the first [table].'
                raise InputError(f"[{key}] needs a list of the infected states.", fix, document.place(key))
        return dataclasses.replace(system, infected=(), new_infections=None, disease_free=None)
    if document.table("new_infections"):
        new_infections = _by_state(system, document, "new_infections", scope)
    if document.table("disease_free"):
        disease_free = _by_state(system, document, "disease_free", scope)
    return dataclasses.replace(
        system,
        infected=infected,
        new_infections=new_infections and _new_infections(new_infections, infected, document),
        disease_free=disease_free and _disease_free(disease_free, system, infected, document),
    )


def _by_state(system: System, document: Document, key: str, scope: Scope) -> dict[str, Expr]:
    entries = given(document, (key,), system.initial, "a state")
    values = {state: entry.expression(scope) for state, entry in entries.items()}
    check_sizes(system, [(values[state], entry.place) for state, entry in entries.items()])
    return values


def _new_infections(
    rates: Mapping[str, Expr], infected: tuple[str, ...], document: Document
) -> dict[str, Expr]:
    for state, rate in rates.items():
        if state not in infected and rate is not ZERO:
            cause = f"New infections enter '{state}', which is not listed as infected."
            fix = "Add it to `infected`, or give [new_infections] without it."
            raise InputError(cause, fix, document.place("new_infections", state))
    return {state: rates.get(state, ZERO) for state in infected}


def _disease_free(
    values: Mapping[str, Expr], system: System, infected: tuple[str, ...], document: Document
) -> dict[str, Expr]:
    for state in system.initial:
        place = document.place("disease_free", state)
        if state in infected and values.get(state, ZERO) is not ZERO:
            raise InputError(
                f"The infected state '{state}' must be 0 without disease.", "Leave it out.", place
            )
        if state not in infected and state not in values:
            raise InputError(
                f"[disease_free] lacks '{state}'.", "Give every state that is not infected.", place
            )
        require_constant(values.get(state, ZERO), system.initial, "The disease-free state", place)
    return {state: values.get(state, ZERO) for state in system.initial}
