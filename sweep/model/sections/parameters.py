"""[parameters] and [initial]: a model's own values, their bounds, and the parameter that R0 fixes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from sweep.errors import InputError, Place
from sweep.model.declarations import Declaration
from sweep.model.indexed import IndexedSystem, names_in
from sweep.model.parsing import read_expression, require_constant
from sweep.model.parts import Label
from sweep.model.pieces import Value, with_pieces
from sweep.model.values import inputs_of, read_value
from sweep.text.numbers import number
from sweep.text.scope import Scope
from sweep_kernels.symbolic import NAN, Expr


def labels_of(declarations: Mapping[str, Declaration]) -> dict[str, Label]:
    return {name: dataclasses.replace(one.label, **_bounds(one)) for name, one in declarations.items()}


def _bounds(declaration: Declaration) -> dict[str, Any]:
    bounds = {}
    for entry in declaration.entries:
        written = entry.document.get(*entry.keys)
        for key, side in (("min", "minimum"), ("max", "maximum")):
            if isinstance(written, Mapping) and written.get(key) is not None:
                place = entry.document.place(*entry.keys, key)
                if not entry.selection.is_whole:
                    fix = f'Move it to the key "{declaration.shape.key}".'
                    raise InputError("A bound holds for the whole of an array.", fix, place)
                bounds[side] = number(written[key], place, infinite=True)
    return bounds


def with_own_values(
    model: IndexedSystem, declarations: Mapping[str, Declaration], scope: Scope
) -> IndexedSystem:
    """The system with the value of each parameter and initial state."""
    targets = targets_of(declarations, model, scope)
    values: dict[str, Value] = {
        name: NAN
        if name in targets
        else with_pieces(None, read_value(one, model, scope), model.defined_arrays)
        for name, one in declarations.items()
    }
    return dataclasses.replace(model, values=values, from_R0=targets)


def targets_of(
    declarations: Mapping[str, Declaration], model: IndexedSystem, scope: Scope
) -> dict[str, Expr]:
    """The parameter among these, if any, that has `from_R0`, with the value that R0 must have."""
    targets: dict[str, Expr] = {}
    for name, declaration in declarations.items():
        if (target := _target(declaration, model, scope)) is not None:
            for other in (*targets, *(solved for solved in model.from_R0 if solved not in declarations)):
                cause = f"Both '{other}' and '{name}' have from_R0, but R0 can fix only one parameter."
                raise InputError(cause, "Give one of them a value.", declaration.place)
            targets[name] = target
    return targets


def _target(declaration: Declaration, model: IndexedSystem, scope: Scope) -> Expr | None:
    """The value that R0 must have, if this parameter is solved for."""
    for entry in declaration.entries:
        written = entry.document.get(*entry.keys)
        if isinstance(written, Mapping) and "from_R0" in written:
            place = entry.document.place(*entry.keys, "from_R0")
            entry.document.check_keys(
                ("from_R0", "value", "unit", "about", "symbol", "min", "max"), *entry.keys
            )
            if declaration.shape.name in model.state_set:
                raise InputError("R0 cannot fix an initial state.", "Solve for a parameter.", place)
            if declaration.shape.dimensions:
                fix = "Solve for one number, and write the array as that number times its pattern."
                raise InputError("R0 cannot fix the elements of an array.", fix, place)
            if written.get("value") is not None:
                raise InputError("This parameter has both a value and from_R0.", "Keep one.", place)
            target = read_expression(written["from_R0"], scope, place)
            return require_constant(target, model, "The value of R0", place)
    return None


def check_from_R0(model: IndexedSystem, place: Place) -> None:
    """Refuses a parameter that R0 cannot fix, as far as that shows before R0 is derived."""
    for name, target in model.from_R0.items():
        sources = names_in(target)
        if name in (*sources, *inputs_of(sources, model)):
            cause = f"'{name}' is solved from a value of R0 that is worked out from '{name}' itself."
            raise InputError(cause, "Give R0 as a number, or as a parameter of its own.", place)
        if not model.infected:
            fix = 'Add infected = ["E", "I"], with your own states, above the first [table].'
            raise InputError(f"'{name}' has from_R0, which needs a list of the infected states.", fix, place)
