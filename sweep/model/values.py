"""The values of parameters and initial states: reading them, working them out, and holding them to bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.declarations import Declaration, given
from sweep.model.parsing import in_order, require_constant
from sweep.model.system import System, initial_symbol
from sweep.text.document import Document
from sweep.text.grammar import Scope
from sweep.text.locating import Keys
from sweep.text.names import canonical
from sweep_kernels.symbolic.expr import Expr, symbol
from sweep_kernels.symbolic.graph import evaluate, substitute, symbols_in


def read_value(name: str, entry: Declaration, states: Mapping[str, object], scope: Scope) -> Expr:
    """The value of a parameter or an initial state. In the latter, a state's name means its initial value."""
    value = entry.expression(scope)
    if name not in states:
        advice = "A rate that changes belongs under [definitions]."
        return require_constant(value, states, "A parameter", entry.place, advice)
    at_start = {used: initial_symbol(used.value) for used in symbols_in([value]) if used.value in states}
    return require_constant(substitute([value], at_start)[0], states, "An initial value", entry.place)


def check_settable(system: System, name: str, place: Place) -> None:
    worked_out = name in system.definitions or name in system.observed or name in system.tables
    if worked_out and name not in system.parameters:
        fix = "Give a value to a parameter or a state that it depends on."
        raise InputError(f"'{name}' is worked out by the model, so it cannot be given a value.", fix, place)


def settable(document: Document, keys: Keys, system: System) -> dict[str, Declaration]:
    """The entries of a scenario or of [set]."""
    for key in document.table(*keys):
        check_settable(system, canonical(str(key)), document.place(*keys, key))
    return given(document, keys, system.values, "a parameter or a state")


def names_in(value: Expr) -> list[str]:
    """The parameters and the states whose values an expression needs."""
    return [used.value.removesuffix("(0)") for used in symbols_in([value])]


def inputs_of(value: Expr, values: Mapping[str, Expr]) -> list[str]:
    """All that a value is worked out from, directly or not."""
    found = names_in(value)
    seen = set(found)
    for name in found:
        fresh = [used for used in names_in(values[name]) if used not in seen]
        seen.update(fresh)
        found.extend(fresh)
    return found


def check_clashes(system: System, new: Mapping[str, Expr], place_of: Callable[[str], Place]) -> None:
    """Refuses new values both for a derived parameter and for something that it was derived from."""
    values = system.values
    for name in (name for name in new if name in system.parameters):
        for source in inputs_of(values[name], values):
            if source in new and source not in names_in(new[name]):
                cause = f"'{name}' is worked out from '{source}', so they cannot both be given."
                raise InputError(
                    cause, f"Give either '{name}' or what it is worked out from.", place_of(name)
                )


def current_values(system: System) -> dict[str, float]:
    """The number for every parameter and initial state."""
    names = list(system.values)
    expanded = system.expand(symbol(system.input_name(name)) for name in names)
    return dict(zip(names, map(float, evaluate(expanded, system.inputs())), strict=True))


def check_values(system: System, place_of: Callable[[str], Place]) -> None:
    """Refuses values that are circular, undefined or out of bounds."""
    order = in_order({name: names_in(value) for name, value in system.values.items()}, place_of)
    numbers = current_values(system)
    for name in order:
        check_range(system, name, numbers[name], numbers[name], place_of(name), finite=True)


def check_derived(system: System, inputs: Mapping[str, Any], place: Place) -> None:
    """Refuses points at which a derived parameter leaves its bounds by more than rounding error."""
    derived = [name for name, parameter in system.parameters.items() if parameter.value.op != "const"]
    for name, values in zip(derived, evaluate(system.expand(map(symbol, derived)), inputs), strict=True):
        if (finite := np.asarray(values)[np.isfinite(values)]).size:
            slack = 1e-14 * np.abs(finite).max()
            check_range(system, name, finite.min() + slack, finite.max() - slack, place)


def check_range(
    system: System, name: str, low: float, high: float, place: Place, *, finite: bool = False
) -> None:
    """Refuses a range that reaches outside the bounds of a parameter or an initial state."""
    if finite and not math.isfinite(low):
        raise InputError(
            f"'{name}' works out as {low}.", "Check the values that it is worked out from.", place
        )
    if name in system.initial:
        if low < 0 and name not in system.signed:
            fix = f"Start from 0 or more, or list '{name}' under `signed` in the model."
            fix = _truncation("minimum", 0) if math.isinf(low) else fix
            raise InputError(f"The state '{name}' would start at {low:.12g}.", fix, place)
        return
    parameter = system.parameters[name]
    meaning = f" ({parameter.about})" if parameter.about else ""
    for value, bound, side, sign in (
        (low, parameter.minimum, "minimum", -1),
        (high, parameter.maximum, "maximum", 1),
    ):
        if bound is not None and sign * value > sign * bound:
            cause = f"'{name}'{meaning} would be {value:.12g}, but its {side} is {bound:.12g}."
            fix = f"Keep it within bounds, or change `{side[:3]}` in the model."
            raise InputError(cause, _truncation(side, bound) if math.isinf(value) else fix, place)


def _truncation(side: str, bound: float) -> str:
    return f"Its distribution has no {side}: truncate it with {side[:3]} = {bound:.12g}."
