"""The values of parameters and initial states: reading them, working them out, and holding them to bounds."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from sweep.errors import InputError, Place
from sweep.model.array_values import value_arrays
from sweep.model.declarations import Declaration, given, keys_by_name
from sweep.model.indexed import Changes, IndexedSystem, names_in, needs
from sweep.model.parsing import in_order, require_constant
from sweep.model.parts import AT_START
from sweep.model.pieces import ArrayValue, Piece, covered
from sweep.model.system import System
from sweep.text.document import Document
from sweep.text.limits import check_formula_count
from sweep.text.locating import Keys
from sweep.text.scope import Scope
from sweep_kernels.symbolic import Expr

EVENTS_BELONG_IN_THE_MODEL = (
    "Put [[events]] in the model file. To have one in some scenarios only, give it a parameter for its size, "
    "which is 0 in the model, and set that in those scenarios."
)

_NUMBERS_AT_ONCE = 2_000_000


def read_value(declaration: Declaration, model: IndexedSystem, scope: Scope) -> list[Piece]:
    """The value of a parameter or an initial state. In the latter, a state's name means its initial value."""
    is_state = declaration.shape.name in model.state_set
    pieces = []
    for entry in declaration.entries:
        for piece in entry.pieces(scope):
            value = piece.value
            if isinstance(value, Expr) and is_state:
                value = require_constant(model.at_start(value), model, "An initial value", entry.place)
            elif isinstance(value, Expr):
                advice = "A rate that changes belongs under [definitions]."
                require_constant(value, model, "A parameter", entry.place, advice)
            pieces.append(Piece(piece.selection, value))
    formulas = sum(isinstance(piece.value, Expr) and piece.value.op != "const" for piece in pieces)
    check_formula_count(formulas, declaration.place)
    return pieces


def check_settable(model: IndexedSystem, name: str, place: Place) -> None:
    if name == "events" and name not in model.values:
        raise InputError("Only values can be given here, and no events.", EVENTS_BELONG_IN_THE_MODEL, place)
    worked_out = name in model.definitions or name in model.observed or name in model.tables
    if worked_out and name not in model.values:
        fix = "Give a value to a parameter or a state that it depends on."
        raise InputError(f"'{name}' is worked out by the model, so it cannot be given a value.", fix, place)


def settable(
    document: Document, keys: Keys, model: IndexedSystem, scope: Scope, *, by_label: bool = False
) -> dict[str, Declaration]:
    """The keys of a scenario, of [set] or of an event's `set`."""
    for name, group in keys_by_name(document, keys).items():
        check_settable(model, name, document.place(*keys, next(iter(group))))
    return given(document, keys, model.values, "a parameter or a state", scope, by_label=by_label)


def uses_of(name: str, model: IndexedSystem) -> list[str]:
    """The names that a parameter, an initial state or a defined array is worked out from directly."""
    if name in model.values:
        return needs(name, model.values[name])
    return names_in(model.defined_arrays[name].value) if name in model.defined_arrays else []


def inputs_of(names: Iterable[str], model: IndexedSystem) -> list[str]:
    """All that these are worked out from, directly or not."""
    found = list(dict.fromkeys(used for name in names for used in uses_of(name, model)))
    seen = set(found)
    for name in found:
        fresh = [used for used in dict.fromkeys(uses_of(name, model)) if used not in seen]
        seen.update(fresh)
        found.extend(fresh)
    return found


def names_in_pieces(pieces: Iterable[Piece]) -> list[str]:
    return names_in(*(piece.value for piece in pieces if isinstance(piece.value, Expr)))


def replaces_all(pieces: Collection[Piece]) -> bool:
    selections = [piece.selection for piece in pieces]
    return any(one.is_whole for one in selections) or bool(covered(selections[0].shape, selections).all())


def check_clashes(model: IndexedSystem, new: Changes, place_of: Callable[[str], Place]) -> None:
    """Refuses new values both for a derived parameter and for something that it was derived from."""
    for name in (name for name in new if name not in model.state_set):
        targets = names_in(model.from_R0[name]) if name in model.from_R0 else []
        sources = [source for source in (*targets, *inputs_of([name, *targets], model)) if source in new]
        still_used = names_in_pieces(new[name]) if sources else []
        for source in sources:
            if source not in still_used and name not in still_used and replaces_all(new[name]):
                cause = f"'{name}' is worked out from '{source}', so they cannot both be given."
                raise InputError(
                    cause, f"Give either '{name}' or what it is worked out from.", place_of(name)
                )


def current_values(system: System) -> dict[str, float]:
    """The number for every parameter and initial state, by element name."""
    numbers: dict[str, float] = {}
    for name, values in value_arrays(system.indexed).items():
        numbers.update(zip(system.indexed.shape(name).names(), values.ravel().tolist(), strict=True))
    return numbers


def check_values(model: IndexedSystem, place_of: Callable[[str], Place]) -> None:
    """Refuses values that are circular, undefined or out of bounds."""
    uses = {name: uses_of(name, model) for name in (*model.values, *model.defined_arrays)}
    order = in_order(uses, place_of)
    numbers = value_arrays(model, dict.fromkeys(model.from_R0, 1.0))
    unknown = set(model.from_R0)
    for name in order:
        if name in model.values and name not in unknown and unknown.isdisjoint(uses[name]):
            _check_numbers(model, name, numbers[name].ravel(), place_of)
        elif not unknown.isdisjoint(uses.get(name, ())):
            unknown.add(name)


def _check_numbers(model: IndexedSystem, name: str, numbers: Any, place_of: Callable[[str], Place]) -> None:
    shape, value = model.shape(name), model.values[name]
    if isinstance(value, ArrayValue) and np.isnan(numbers).any() and name in names_in(value):
        fix = "An array may read only those of its own elements that are numbers. Use a closed form or a sum."
        raise InputError(f"Elements of '{name}' are worked out from one another.", fix, place_of(name))
    for flat in _extremes(model, name, numbers):
        number = float(numbers[flat])
        _check_range(model, shape.name_at(shape.unravel(flat)), number, number, place_of(name), finite=True)


def _extremes(model: IndexedSystem, name: str, numbers: Any) -> set[int]:
    """The flat positions at which a bound would be broken first."""
    if len(numbers) == 1:
        return {0}
    unsigned = np.where(model.signed[name], np.inf, numbers) if name in model.signed else numbers
    return {int(unsigned.argmin()), int(numbers.argmin()), int(numbers.argmax())}


def check_derived(system: System, inputs: Mapping[str, Any], place: Place) -> None:
    """Refuses points at which a derived parameter leaves its bounds by more than rounding error."""
    model = system.indexed
    labels = {name: model.label(name) for name in model.parameters if uses_of(name, model)}
    bounded = [name for name, label in labels.items() if (label.minimum, label.maximum) != (None, None)]
    varied = {
        key.removesuffix(AT_START): value for key, value in inputs.items() if bounded and np.ndim(value)
    }
    count = max(map(len, varied.values()), default=0)
    step = max(_NUMBERS_AT_ONCE // max(model.size(model.values), 1), 1)
    for first in range(0, count, step):
        some = {name: values[first : first + step] for name, values in varied.items()}
        numbers = value_arrays(model, some, min(step, count - first))
        for name in bounded:
            if (finite := numbers[name][np.isfinite(numbers[name])]).size:
                slack = 1e-14 * np.abs(finite).max()
                _check_range(model, name, finite.min() + slack, finite.max() - slack, place)


def check_range(system: System, name: str, low: float, high: float, place: Place) -> None:
    """Refuses a range that reaches outside the bounds of a parameter or an initial state."""
    _check_range(system.indexed, name, low, high, place)


def check_pieces(
    model: IndexedSystem, pieces: Iterable[Piece], place: Place, *, finite: bool = False
) -> None:
    """Refuses plain numbers that are out of bounds."""
    for piece in pieces:
        value, shape = piece.value, piece.selection.shape
        if not isinstance(value, Expr) or value.op == "const":
            positions = piece.selection.positions
            numbers = np.broadcast_to(value.value if isinstance(value, Expr) else value, positions.shape)
            for at in {numbers.argmin(), numbers.argmax()}:
                name, number = shape.name_at(shape.unravel(positions.flat[at])), float(numbers.flat[at])
                _check_range(model, name, number, number, place, finite=finite)


def _check_range(
    model: IndexedSystem, name: str, low: float, high: float, place: Place, *, finite: bool = False
) -> None:
    if finite and not math.isfinite(low):
        raise InputError(
            f"'{name}' works out as {low}.", "Check the values that it is worked out from.", place
        )
    array, flat = model.locate(name) or (name, 0)
    if array in model.state_set:
        if low < 0 and not (array in model.signed and model.signed[array][flat]):
            fix = (
                f"Start from 0 or more, or list '{array}' under `signed` in the model if it may be negative."
            )
            fix = _truncation("minimum", 0) if math.isinf(low) else fix
            raise InputError(f"The state '{name}' would start at {low:.12g}.", fix, place)
        return
    label = model.label(array)
    meaning = f" ({label.about})" if label.about else ""
    for value, bound, side, sign in (
        (low, label.minimum, "minimum", -1),
        (high, label.maximum, "maximum", 1),
    ):
        if bound is not None and sign * value > sign * bound:
            cause = f"'{name}'{meaning} would be {value:.12g}, but its {side} is {bound:.12g}."
            fix = f"Keep it within bounds, or change `{side[:3]}` in the model."
            raise InputError(cause, _truncation(side, bound) if math.isinf(value) else fix, place)


def _truncation(side: str, bound: float) -> str:
    return f"Its distribution has no {side}: truncate it with {side[:3]} = {bound:.12g}."
