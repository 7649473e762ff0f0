"""What a study says about its model: the scenario, fixed and varied values, and what to observe."""

from __future__ import annotations

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from sweep.errors import InputError, Place, SweepWarning, suggest
from sweep.model.array_values import value_arrays
from sweep.model.declarations import declared, new_shapes, not_one_of, resolved
from sweep.model.events import check_events
from sweep.model.indexed import Changes, IndexedSystem, formula_in, names_in
from sweep.model.infection import with_infection
from sweep.model.inlining import with_lists
from sweep.model.parameters import check_from_R0
from sweep.model.parsing import check_sizes, scope_of
from sweep.model.parts import Label
from sweep.model.pieces import Piece, covered
from sweep.model.scenarios import read_scenarios
from sweep.model.system import System
from sweep.model.values import (
    check_clashes,
    check_range,
    check_settable,
    check_values,
    current_values,
    inputs_of,
    read_value,
    replaces_all,
    settable,
)
from sweep.text.document import Document
from sweep.text.limits import MAX_ELEMENTS, check_limit
from sweep.text.selections import Selection
from sweep_kernels.symbolic.expr import ZERO, const

__all__ = ["about", "check_range", "configure", "current_values", "unit_of", "with_numbers"]


def configure(system: System, study: Document, varied: Sequence[str] = ()) -> System:
    """The system as the study runs it. Each varied name becomes an input, at its present value."""
    study = with_numbers(study, system, Path())
    model = _with_observed(_with_values(system, study, varied), study)
    model = with_infection(model, study, scope_of(model), by_label=True)
    check_from_R0(model, study.place("infected"))
    return system.holding(model)


def with_numbers(study: Document, system: System, base: Path) -> Document:
    """The study with nested lists for the arrays that it gives as files, or as NumPy, pandas or xarray values."""
    return with_lists(study, scope_of(system.indexed), base, by_label=True) if system.is_indexed else study


def unit_of(system: System, name: str) -> str:
    return system.indexed.label(name).unit


def about(system: System, name: str) -> str:
    return system.indexed.label(name).about


def _with_values(system: System, study: Document, varied: Sequence[str]) -> IndexedSystem:
    model, scope = system.indexed, scope_of(system.indexed)
    keys = settable(study, ("set",), model, scope, by_label=True)
    fixed = {name: read_value(declaration, model, scope) for name, declaration in keys.items()}
    chosen = _varied(model, study, varied)
    for name in (name for name in chosen if name in fixed):
        singles = covered(
            model.shape(name), (one.selection for one in keys[name].entries if not one.selection.free)
        )
        for selection in (one for one in chosen[name] if singles[one.positions]):
            raise InputError(
                f"'{selection.names()[0]}' is both set and varied.", "Keep one.", keys[name].place
            )

    def place_of(name: str) -> Place:
        if name in keys or name in chosen:
            return keys[name].place if name in keys else study.place("vary", chosen[name][0].names()[0])
        return study.place("set" if keys else "scenario")

    own = fixed | {
        name: [*fixed.get(name, ()), *(Piece(one, ZERO) for one in chosen[name])] for name in chosen
    }
    try:
        check_clashes(model, own, place_of)
    except InputError as error:
        hint = ' "*" leaves out the names under its key except.' * ("*" in study.table("vary"))
        raise InputError(error.cause, f"{error.fix}{hint}", error.place) from None
    model = dataclasses.replace(
        model, scenarios={**model.scenarios, **read_scenarios(study, model, scope, by_label=True)}
    )
    model = model.changed(_giving_way(_scenario(model, system.name, study), model, own)).changed(fixed)
    check_values(model, place_of)
    model = _as_inputs(model, chosen)
    place = study.place("set" if keys else "scenario")
    check_events(model, lambda index: dataclasses.replace(place, key=f"event {index + 1} of the model"))
    expressions = [formula for value in model.values.values() for formula in formula_in(value)]
    check_sizes(model, [(value, place) for value in (*expressions, *model.running_formulas())])
    return model


def _varied(model: IndexedSystem, study: Document, varied: Sequence[str]) -> dict[str, list[Selection]]:
    chosen = defaultdict(list)
    for name in varied:
        array, flat = model.locate(name) or (name, 0)
        check_settable(model, array, study.place("vary", name))
        if array not in model.values or not model.locate(name):
            raise not_one_of(
                name, model.values, "a parameter, a state or an element of one", study.place("vary", name)
            )
        chosen[array].append(Selection(model.shape(array), model.shape(array).unravel(flat)))
    return dict(chosen)


def _as_inputs(model: IndexedSystem, chosen: dict[str, list[Selection]]) -> IndexedSystem:
    """The system with each varied element as a plain number. One that R0 would fix has none, and is given 1."""
    present = value_arrays(model, dict.fromkeys(model.from_R0, 1.0)) if chosen else {}
    return model.changed(
        {
            name: [Piece(one, const(present[name].flat[int(one.positions)])) for one in selections]
            for name, selections in chosen.items()
        }
    )


def _scenario(model: IndexedSystem, model_name: str, study: Document) -> Changes:
    """The study's one scenario. A list of them is applied by the caller, one at a time."""
    name = "" if isinstance(study.get("scenario"), list | tuple) else study.text("scenario")
    if name and name not in model.scenarios:
        cause = f"The model '{model_name}' has no scenario '{name}'."
        raise InputError(cause, suggest(name, model.scenarios), study.place("scenario"))
    return model.scenarios.get(name, {})


def _giving_way(scenario: Changes, model: IndexedSystem, own: Collection[str]) -> Changes:
    """The scenario, less each derived value that would leave one of the study's names with no effect."""
    shadowing = {
        name: set(inputs_of([name], model)).intersection(own) if replaces_all(pieces) else set()
        for name, pieces in scenario.items()
    }
    if not any(shadowing.values()):
        return scenario
    effective = {*model.states, *names_in(*model.running_formulas())}
    effective.update(inputs_of(effective, model.changed(scenario)))
    for name in scenario:
        if idle := ", ".join(sorted(shadowing[name] - effective)):
            message = (
                f"The scenario's value of '{name}' is not used: it is worked out from your {idle} instead."
            )
            warnings.warn(message, SweepWarning, stacklevel=1)
    return {name: pieces for name, pieces in scenario.items() if shadowing[name] <= effective}


def _with_observed(model: IndexedSystem, study: Document) -> IndexedSystem:
    if not study.table("observe"):
        return model
    scope = scope_of(model)
    shapes = {
        name: shape
        for name, shape in new_shapes(study, "observe", model.indices).items()
        if name not in scope.values
    }
    model = dataclasses.replace(model, shapes={**model.shapes, **shapes})
    fix = "Merge groups, or use fewer dimensions."
    check_limit(
        model.size(model.shapes), MAX_ELEMENTS, "elements in this model's arrays", fix, study.place("observe")
    )
    scope = dataclasses.replace(scope, shapes=model.shapes)
    keys = dict(sorted(declared(with_lists(study, scope, Path(), by_label=True), "observe", scope).items()))
    for name, declaration in keys.items():
        if name in model.state_set or name in model.indices:
            role = "an index" if name in model.indices else "a state, so it is recorded already"
            raise InputError(f"'{name}' is {role}.", "Use another name.", declaration.place)
        own = model.defined_arrays[name].value if name in model.defined_arrays else scope.values.get(name)
        if own is not None and not (declaration.records_itself or declaration.formula(scope) is own):
            fix = f'Use another name; or write {name} = "{name}" to record the model\'s own.'
            raise InputError(f"The model has its own '{name}'.", fix, declaration.place)
    observed = resolved(keys, scope) | dict(model.observed)
    check_sizes(model, [(observed[name], declaration.place) for name, declaration in keys.items()])
    labels = {
        name: one.label for name, one in keys.items() if one.label != Label() and name not in model.values
    }
    return dataclasses.replace(
        model, observed={**model.observed, **observed}, labels={**model.labels, **labels}
    )
