"""What a study says about its model: the scenario, fixed and varied values, and what to observe."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from sweep.errors import InputError, Place, suggest
from sweep.model.array_values import value_arrays
from sweep.model.arrays.inlining import with_lists
from sweep.model.declarations import Declaration, declared, new_shapes, not_one_of, resolved
from sweep.model.indexed import Changes, IndexedSystem, formula_in
from sweep.model.parsing import check_integrals, check_sizes, scope_of
from sweep.model.parts import Label
from sweep.model.pieces import Piece, covered
from sweep.model.sections.events import check_events
from sweep.model.sections.infection import with_infection
from sweep.model.sections.outcomes import with_outcomes
from sweep.model.sections.parameters import check_from_R0, targets_of
from sweep.model.sections.scenarios import (
    giving_way,
    is_relative,
    note_undone,
    plain_part,
    read_scenarios,
    with_relative_part,
)
from sweep.model.system import System
from sweep.model.values import (
    check_clashes,
    check_range,
    check_settable,
    check_values,
    current_values,
    read_value,
    settable,
)
from sweep.text.document import Document
from sweep.text.limits import MAX_ELEMENTS, check_limit
from sweep.text.selections import ElementSelection
from sweep_kernels.symbolic import NAN, ZERO, const

__all__ = ["about", "check_range", "configure", "current_values", "plainly_set", "unit_of", "with_numbers"]


def configure(
    system: System, study: Document, varied: Sequence[str] = (), *, gives_way: bool = True
) -> System:
    """The system as the study runs it. Each varied element becomes an input, at its present value.

    A list of scenarios is left to the caller, to apply one at a time. With `gives_way`, the scenario
    leaves out a derived value that would take all effect from one of the study's names.
    """
    study = with_numbers(study, system, Path())
    model = _with_observed(_with_values(system, study, varied, gives_way), study)
    model = with_infection(model, study, scope_of(model), by_label=True)
    check_from_R0(model, study.place("infected"))
    return system.holding(with_outcomes(model, study))


def with_numbers(study: Document, system: System, base: Path) -> Document:
    """The study with nested lists for the arrays that it gives as files or as Python's arrays."""
    if not system.indexed.dimensions:
        return study
    return with_lists(study, scope_of(_with_shapes(system.indexed, study)), base, by_label=True)


def _with_shapes(model: IndexedSystem, study: Document) -> IndexedSystem:
    """The system with the shapes of the new arrays under the study's [observe]."""
    taken = scope_of(model).values
    new = {
        name: shape
        for name, shape in new_shapes(study, "observe", model.indices).items()
        if name not in taken
    }
    model = dataclasses.replace(model, shapes={**model.shapes, **new})
    what, fix = "elements in this model's arrays", "Merge groups, or use fewer dimensions."
    check_limit(model.size(model.shapes), MAX_ELEMENTS, what, fix, study.place("observe"))
    return model


def unit_of(system: System, name: str) -> str:
    return system.indexed.label(name).unit


def about(system: System, name: str) -> str:
    return system.indexed.label(name).about


def _with_values(system: System, study: Document, varied: Sequence[str], gives_way: bool) -> IndexedSystem:
    model, scope = system.indexed, scope_of(system.indexed)
    keys = settable(study, ("set",), model, scope, by_label=True)
    targets = targets_of(keys, model, scope)
    fixed = {
        name: [Piece(ElementSelection(one.shape), NAN)] if name in targets else read_value(one, model, scope)
        for name, one in keys.items()
    }
    chosen = _varied(model, study, varied)
    _check_apart(keys, chosen, model)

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
    title = "" if isinstance(study.get("scenario"), list | tuple) else study.text("scenario")
    scenario = _scenario(system, study, title)
    model = model.changed(giving_way(plain_part(scenario), model, own if gives_way else ())).changed(fixed)
    model = dataclasses.replace(model, from_R0={**model.from_R0, **targets})
    check_values(model, place_of)
    model = _as_inputs(model, chosen)
    note_undone(model, scenario, title)
    if (changed := with_relative_part(model, scenario)) is not model:
        check_values(model := changed, place_of)
    place = study.place("set" if keys else "scenario")
    check_events(model, lambda index: dataclasses.replace(place, key=f"event {index + 1} of the model"))
    expressions = [formula for value in model.values.values() for formula in formula_in(value)]
    check_sizes(model, [(value, place) for value in (*expressions, *model.running_formulas())])
    return model


def _varied(
    model: IndexedSystem, study: Document, varied: Sequence[str]
) -> dict[str, list[ElementSelection]]:
    chosen = defaultdict(list)
    for name in varied:
        array, flat = model.locate(name) or (name, 0)
        check_settable(model, array, study.place("vary", name))
        if array not in model.values or not model.locate(name):
            raise not_one_of(
                name, model.values, "a parameter, a state or an element of one", study.place("vary", name)
            )
        chosen[array].append(ElementSelection(model.shape(array), model.shape(array).unravel(flat)))
    return dict(chosen)


def _check_apart(
    fixed: Mapping[str, Declaration], chosen: Mapping[str, list[ElementSelection]], model: IndexedSystem
) -> None:
    """Refuses an element that is both set by name and varied."""
    for name in fixed.keys() & chosen.keys():
        singles = (entry.selection for entry in fixed[name].entries if not entry.selection.free)
        is_set = covered(model.shape(name), singles)
        for selection in (one for one in chosen[name] if is_set[one.positions]):
            cause = f"'{selection.names()[0]}' is both set and varied."
            raise InputError(cause, "Keep one.", fixed[name].place)


def _as_inputs(model: IndexedSystem, chosen: dict[str, list[ElementSelection]]) -> IndexedSystem:
    """The system with each varied element as a plain number. One that R0 would fix is given 1."""
    present = value_arrays(model, dict.fromkeys(model.from_R0, 1.0)) if chosen else {}
    return model.changed(
        {
            name: [Piece(one, const(present[name].flat[int(one.positions)])) for one in selections]
            for name, selections in chosen.items()
        }
    )


def _scenarios(system: System, study: Document) -> dict[str, Changes]:
    """The model's scenarios, and the study's own, which win."""
    model = system.indexed
    return {**model.scenarios, **read_scenarios(study, model, scope_of(model), by_label=True)}


def _scenario(system: System, study: Document, name: str) -> Changes:
    scenarios = _scenarios(system, study)
    if name and name not in scenarios:
        cause = f"The model '{system.name}' has no scenario '{name}'."
        fix = suggest(name, scenarios) if scenarios else f"Add [scenarios.{name}] to the study, or remove it."
        raise InputError(cause, fix, study.place("scenario"))
    return scenarios.get(name, {})


def scenario_changes(system: System, study: Document, scenario: str) -> Changes:
    """The values that a scenario of the model or the study gives."""
    return _scenario(system, with_numbers(study, system, Path()), scenario)


def plainly_set(system: System, study: Document, scenario: str) -> set[str]:
    """The elements whose value a scenario replaces, as against those that it changes from the point's own."""
    names: set[str] = set()
    for pieces in scenario_changes(system, study, scenario).values():
        for piece in pieces:
            (names.difference_update if is_relative(piece) else names.update)(piece.selection.names())
    return names


def _with_observed(model: IndexedSystem, study: Document) -> IndexedSystem:
    if not study.table("observe"):
        return model
    model = _with_shapes(model, study)
    scope = scope_of(model, integrals=True)
    keys = dict(sorted(declared(study, "observe", scope).items()))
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
    model = dataclasses.replace(
        model, observed={**model.observed, **observed}, labels={**model.labels, **labels}
    )
    for name, declaration in keys.items():
        check_integrals(observed[name], model, declaration.place)
    return model
