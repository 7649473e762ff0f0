"""What makes a model an epidemic: `infected`, [new_infections] and [disease_free], in a model or a study."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from sweep.errors import InputError
from sweep.model.declarations import Declaration, given, listed_states
from sweep.model.indexed import IndexedSystem
from sweep.model.parsing import check_sizes, refuse_integrals, require_constant
from sweep.model.pieces import plain_numbers
from sweep.text.document import Document
from sweep.text.scope import Scope
from sweep_kernels.symbolic import ZERO, Expr

KEYS = ("infected", "new_infections", "disease_free")


def with_infection(
    model: IndexedSystem, document: Document, scope: Scope, *, by_label: bool = False
) -> IndexedSystem:
    """The system with each of the three that the document gives. Omitted entries are zero."""
    if document.get("infected") is not None:
        infected = listed_states(document, "infected", dict.fromkeys(model.states), scope, by_label=by_label)
        model = dataclasses.replace(model, infected=infected)
    if not model.infected:
        for key in KEYS[1:]:
            if document.table(key):
                fix = 'Add infected = ["E", "I"], with your own states, above the first [table].'
                raise InputError(f"[{key}] needs a list of the infected states.", fix, document.place(key))
        return dataclasses.replace(model, new_infections=None, disease_free=None)
    states = dict.fromkeys(model.states)
    rates, free = (given(document, (key,), states, "a state", scope, by_label=by_label) for key in KEYS[1:])
    for state, mask in _uninfected(model).items() if free else ():
        if name := _first(model, state, mask & ~free[state].covered() if state in free else mask):
            fix = "Give every state that is not infected."
            raise InputError(f"[disease_free] lacks '{name}'.", fix, document.place("disease_free", state))
    new_infections = _formulas(model, rates, scope) or model.new_infections
    disease_free = _formulas(model, free, scope) or model.disease_free
    return dataclasses.replace(
        model,
        new_infections=new_infections and _new_infections(new_infections, model, document),
        disease_free=disease_free and _disease_free(disease_free, model, document),
    )


def _formulas(model: IndexedSystem, keys: Mapping[str, Declaration], scope: Scope) -> dict[str, Expr]:
    formulas = {state: declaration.formula(scope, ZERO) for state, declaration in keys.items()}
    for state, declaration in keys.items():
        refuse_integrals(formulas[state], model, "This", declaration.place)
    if formulas:
        check_sizes(model, [(formulas[state], declaration.place) for state, declaration in keys.items()])
    return formulas


def _uninfected(model: IndexedSystem) -> dict[str, NDArray[np.bool_]]:
    return {
        state: ~model.infected[state]
        if state in model.infected
        else np.ones(model.shape(state).size, np.bool_)
        for state in model.states
    }


def _first(model: IndexedSystem, state: str, mask: NDArray[np.bool_]) -> str | None:
    """The name of the first element in a mask."""
    shape = model.shape(state)
    return shape.name_at(shape.unravel(int(mask.argmax()))) if mask.any() else None


def _first_nonzero(model: IndexedSystem, state: str, formula: Expr, mask: NDArray[np.bool_]) -> str | None:
    if formula is ZERO or not mask.any():
        return None
    return _first(
        model, state, mask & (plain_numbers(formula, model.shape(state), model.defined_arrays).ravel() != 0)
    )


def _new_infections(rates: Mapping[str, Expr], model: IndexedSystem, document: Document) -> dict[str, Expr]:
    uninfected = _uninfected(model)
    for state, rate in rates.items():
        if name := _first_nonzero(model, state, rate, uninfected[state]):
            cause = f"New infections enter '{name}', which is not listed as infected."
            fix = "Add it to `infected`, or give [new_infections] without it."
            raise InputError(cause, fix, document.place("new_infections", state))
    return {state: rates.get(state, ZERO) for state in model.infected}


def _disease_free(values: Mapping[str, Expr], model: IndexedSystem, document: Document) -> dict[str, Expr]:
    for state, value in values.items():
        place = document.place("disease_free", state)
        if state in model.infected and (name := _first_nonzero(model, state, value, model.infected[state])):
            raise InputError(
                f"The infected state '{name}' must be 0 without disease.", "Leave it out.", place
            )
        require_constant(value, model, "The disease-free state", place)
    return {state: values.get(state, ZERO) for state in model.states}
