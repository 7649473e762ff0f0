"""What a study says about its model: the scenario, fixed and varied values, and what to observe."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Collection, Mapping, Sequence

from sweep.errors import InputError, Place, SweepWarning, suggest
from sweep.model.declarations import declared, not_one_of, records_itself, resolved
from sweep.model.events import check_events
from sweep.model.infection import with_infection
from sweep.model.parsing import check_sizes, scope_of
from sweep.model.system import Label, System
from sweep.model.values import (
    check_clashes,
    check_range,
    check_settable,
    check_values,
    current_values,
    inputs_of,
    names_in,
    read_value,
    settable,
)
from sweep.text.document import Document
from sweep_kernels.symbolic.expr import ZERO, Expr

__all__ = ["about", "check_range", "configure", "current_values", "unit_of"]


def configure(system: System, study: Document, varied: Sequence[str] = ()) -> System:
    """The system as the study runs it. Each varied name becomes an input, at its present value."""
    system = _with_observed(_with_values(system, study, varied), study)
    return with_infection(system, study, scope_of(system))


def unit_of(system: System, name: str) -> str:
    return (system.parameters.get(name) or system.labels.get(name, Label())).unit


def about(system: System, name: str) -> str:
    return (system.parameters.get(name) or system.labels.get(name, Label())).about


def _with_values(system: System, study: Document, varied: Sequence[str]) -> System:
    scope = scope_of(system)
    entries = settable(study, ("set",), system)
    fixed = {name: read_value(name, entry, system.initial, scope) for name, entry in entries.items()}
    for name in varied:
        check_settable(system, name, study.place("vary", name))
        if name not in system.parameters and name not in system.initial:
            raise not_one_of(name, system.values, "a parameter or a state", study.place("vary", name))
        if name in fixed:
            raise InputError(f"'{name}' is both set and varied.", "Keep one.", entries[name].place)

    def place_of(name: str) -> Place:
        if name in entries or name in varied:
            return entries[name].place if name in entries else study.place("vary", name)
        return study.place("set" if entries else "scenario")

    own = fixed | dict.fromkeys(varied, ZERO)
    try:
        check_clashes(system, own, place_of)
    except InputError as error:
        hint = ' "*" leaves out the names under its key except.' * ("*" in study.table("vary"))
        raise InputError(error.cause, f"{error.fix}{hint}", error.place) from None
    system = system.with_values(_giving_way(_scenario(system, study), system, own) | fixed)
    check_values(system, place_of)
    present = current_values(system)
    system = system.with_values({name: present[name] for name in varied})
    place = study.place("set" if entries else "scenario")
    check_events(system, lambda index: dataclasses.replace(place, key=f"event {index + 1} of the model"))
    expressions = [*system.values.values(), *system.equations.values(), *system.observed.values()]
    check_sizes(system, [(value, place) for value in expressions])
    return system


def _scenario(system: System, study: Document) -> Mapping[str, Expr]:
    name = study.text("scenario")
    if name and name not in system.scenarios:
        cause = f"The model '{system.name}' has no scenario '{name}'."
        raise InputError(cause, suggest(name, system.scenarios), study.place("scenario"))
    return system.scenarios.get(name, {})


def _giving_way(scenario: Mapping[str, Expr], system: System, own: Collection[str]) -> dict[str, Expr]:
    """The scenario, less each derived value that would leave one of the study's names with no effect."""
    values = system.values
    shadowing = {name: set(inputs_of(values[name], values)).intersection(own) for name in scenario}
    if not any(shadowing.values()):
        return dict(scenario)
    rates = [*system.equations.values(), *system.observed.values()]
    for event in system.events:
        rates += [time for time in (event.at, event.every, event.until) if time is not None]
        rates += event.changes.values()
    effective = {*system.initial, *(name for rate in rates for name in names_in(rate))}.intersection(values)
    applied = values | dict(scenario)
    effective.update([source for name in effective for source in inputs_of(applied[name], applied)])
    for name in scenario:
        if idle := ", ".join(sorted(shadowing[name] - effective)):
            message = (
                f"The scenario's value of '{name}' is not used: it is worked out from your {idle} instead."
            )
            warnings.warn(message, SweepWarning, stacklevel=1)
    return {name: value for name, value in scenario.items() if shadowing[name] <= effective}


def _with_observed(system: System, study: Document) -> System:
    scope = scope_of(system)
    entries = dict(sorted(declared(study, "observe").items()))
    for name, entry in entries.items():
        if name in system.initial:
            raise InputError(
                f"'{name}' is a state, so it is recorded already.", "Use another name.", entry.place
            )
        if name in scope.values and not (
            records_itself(name, entry) or entry.expression(scope) is scope.values[name]
        ):
            fix = f'Use another name; or write {name} = "{name}" to record the model\'s own.'
            raise InputError(f"The model has its own '{name}'.", fix, entry.place)
    observed = resolved(entries, scope)
    check_sizes(system, [(observed[name], entry.place) for name, entry in entries.items()])
    labels = {name: entry.label for name, entry in entries.items() if entry.label != Label()}
    return dataclasses.replace(
        system, observed={**system.observed, **observed}, labels={**system.labels, **labels}
    )
