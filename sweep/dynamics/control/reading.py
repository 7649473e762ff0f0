"""[control]: the objective, and the parameters that are free to vary in time between bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from sweep.errors import InputError, Place
from sweep.model.indexed import IndexedSystem
from sweep.model.parsing import operations_in, require_constant, scope_of
from sweep.model.parts import MEASURES
from sweep.model.sections.outcomes import with_outcomes
from sweep.model.system import System
from sweep.model.values import check_pieces, names_in_pieces, settable
from sweep.text.document import Document
from sweep.text.names import canonical
from sweep.text.selections import element_names
from sweep_kernels.symbolic import Expr

_EXAMPLE = 'minimise = "total(I + 50*u^2)" and bounds = { u = [0, 0.9] }'


class ControlRequest(NamedTuple):
    """A study's `[control]` table, checked."""

    system: System  # with the objective as its last outcome
    names: tuple[str, ...]  # of the controls, element by element
    low: Mapping[str, Expr]  # by declared name; an element that is no control stands for itself
    high: Mapping[str, Expr]

    @property
    def objective(self) -> str:
        """The name of that outcome."""
        return list(self.system.indexed.outcomes)[-1]


def read_control(study: Document, system: System, varied: tuple[str, ...] = ()) -> ControlRequest:
    """The request of a study, whose model is `system` as it runs."""
    study.check_keys(("minimise", "bounds"), "control")
    bounds = study.table("control", "bounds")
    if not bounds or not study.text("control", "minimise"):
        cause = "[control] needs an objective to minimise, and the bounds of each control."
        raise InputError(cause, f"Give both, as in {_EXAMPLE}.", study.place("control"))
    model = system.indexed
    for key, pair in bounds.items():
        _check_pair(str(key), pair, study.place("control", "bounds", key))
    low, high = (_bounds(study, model, side) for side in (0, 1))
    chosen = {
        name: study.place("control", "bounds", key)
        for key in bounds
        for name in element_names(canonical(str(key)), model.shapes, study.place("control", "bounds", key))
    }
    given = {
        x for key in study.table("set") for x in element_names(canonical(str(key)), model.shapes, Place())
    }
    for name, place in chosen.items():
        _check_is_free(name, model, "varied" if name in varied else "set" if name in given else "", place)
    names = tuple(x for declared in low for x in model.shape(declared).names() if x in chosen)
    return ControlRequest(system.holding(_with_objective(study, model)), names, low, high)


def _check_pair(name: str, pair: Any, place: Place) -> None:
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        cause = f"The bounds of '{name}' must be a list of two: the lowest value and the highest."
        raise InputError(cause, 'Write them as in [0, 0.9] or [0, "capacity"].', place)
    numbers = [x for x in pair if isinstance(x, int | float)]
    if not all(map(math.isfinite, numbers)):
        fix = "Give a value that it will never reach, but not far beyond."
        raise InputError(f"The bounds of '{name}' must be finite.", fix, place)
    if len(numbers) == 2 and numbers[0] > numbers[1]:
        raise InputError(f"The lower bound of '{name}' is above its upper bound.", "Swap them.", place)


def _bounds(study: Document, model: IndexedSystem, side: int) -> dict[str, Expr]:
    """One bound of each control, as a formula for every element."""
    own = {key: pair[side] for key, pair in study.table("control", "bounds").items()}
    scope, formulas = scope_of(model), {}
    keys = settable(
        study.holding({"control": {"bounds": own}}), ("control", "bounds"), model, scope, by_label=True
    )
    for name, declaration in keys.items():
        if name in model.state_set:
            fix = "Name a parameter, such as the rate of a flow that leaves this state."
            raise InputError(f"'{name}' is a state, so it cannot be a control.", fix, declaration.place)
        pieces = declaration.pieces(scope)
        check_pieces(model, pieces, declaration.place)
        formulas[name] = declaration.formula(scope, declaration.shape.general())
        require_constant(formulas[name], model, "A bound", declaration.place)
        for used in keys.keys() & names_in_pieces(pieces):
            fix = (
                f"Give each control bounds of its own. To share a budget, write a rate as (1 - {used})*share."
            )
            raise InputError(f"A bound cannot depend on the control '{used}'.", fix, declaration.place)
    return formulas


def _check_is_free(name: str, model: IndexedSystem, role: str, place: Place) -> None:
    declared = name.partition("[")[0]
    if role:
        fix = "To hold it at a value, use a listed scenario. To vary a bound, make that a parameter."
        raise InputError(f"'{name}' is a control, so it cannot be {role} too.", fix, place)
    if declared in model.from_R0 or any(declared in event.changes for event in model.events):
        setter = "R0" if declared in model.from_R0 else "an event"
        cause = f"'{declared}' cannot be a control, since {setter} sets it."
        raise InputError(
            cause, f'Multiply it by a new parameter, as in "(1 - u)*{declared}", and control that.', place
        )


def _with_objective(study: Document, model: IndexedSystem) -> IndexedSystem:
    place, name = study.place("control", "minimise"), "objective"
    while name in (*model.outcomes, *model.values, *model.definitions, *model.observed, *model.indices):
        name += "_"
    try:
        model = with_outcomes(model, Document.of({"outcomes": {name: study.text("control", "minimise")}}))
    except InputError as error:
        raise InputError(error.cause, error.fix, place) from None
    for measure in set(operations_in(model.outcomes[name].formula, model)).intersection(MEASURES) - {"final"}:
        fix = "Make it of totals and finals. For a peak, a total such as total(max(I - beds, 0)^2) may serve."
        raise InputError(f"The objective cannot use '{measure}'.", fix, place)
    return model
