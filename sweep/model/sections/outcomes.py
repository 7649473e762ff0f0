"""[outcomes]: numbers that sum up a whole run, in a model or a study."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

from sweep.errors import InputError, Place
from sweep.model.declarations import declared, new_shapes
from sweep.model.indexed import IndexedSystem, sources_in
from sweep.model.parsing import check_sizes, in_order, operations_in, require_constant, scope_of
from sweep.model.parts import INTEGRALS, MEASURES, OUTCOME, Outcome
from sweep.text.builtins import Function
from sweep.text.document import Document
from sweep.text.limits import MAX_INDEXED_STATES, check_limit
from sweep.text.scope import Scope
from sweep.text.shapes import Shape
from sweep_kernels.symbolic import Expr, apply, name_of, substitute, symbol, walk

_FUNCTIONS = {name: Function(functools.partial(apply, name), 1 + (name == "at")) for name in MEASURES}


def with_outcomes(model: IndexedSystem, document: Document) -> IndexedSystem:
    """The system with the document's outcomes after those that it has."""
    if not document.table("outcomes"):
        return model
    arrays = new_shapes(document, "outcomes", model.indices)
    fix = "Sum over some of their indices."
    count = sum(shape.size for shape in arrays.values())
    check_limit(count, MAX_INDEXED_STATES, "outcomes", fix, document.place("outcomes"))
    keys = declared(document, "outcomes", Scope(shapes=arrays, indices=model.indices))
    for name, declaration in keys.items():
        if name in model.outcomes or name in model.parameters or name in model.indices:
            raise InputError(f"The model has its own '{name}'.", "Use another name.", declaration.place)
    shapes = {name: outcome.shape for name, outcome in model.outcomes.items()}
    shapes |= {name: declaration.shape for name, declaration in keys.items()}
    scope = _scope(model, shapes)
    formulas = {name: declaration.formula(scope) for name, declaration in keys.items()}
    for name, formula in formulas.items():
        _check(formula, model, keys[name].place)
    uses = {
        name: [used for used in _outcomes_in(formula) if used in keys] for name, formula in formulas.items()
    }
    outcomes = dict(model.outcomes)
    for name in in_order(uses, lambda name: keys[name].place):
        scalars = (used for used in _outcomes_in(formulas[name]) if not shapes[used].dimensions)
        (formula,) = substitute([formulas[name]], {symbol(n + OUTCOME): outcomes[n].formula for n in scalars})
        outcomes[name] = Outcome(shapes[name], formula, keys[name].label)
    check_sizes(model, [(outcomes[name].formula, declaration.place) for name, declaration in keys.items()])
    return dataclasses.replace(model, outcomes={name: outcomes[name] for name in shapes})


def _scope(model: IndexedSystem, outcomes: Mapping[str, Shape]) -> Scope:
    """An outcome may share its name with a state or an observed value, which is then meant inside `final`."""
    plain = scope_of(model, integrals=True)
    values = {name: shape.source(OUTCOME) for name, shape in outcomes.items()}
    arrays = {name: shape for name, shape in outcomes.items() if shape.dimensions}
    functions = {**plain.functions, **_FUNCTIONS}
    inner = dataclasses.replace(
        plain,
        values={**values, **plain.values},
        shapes={
            **{name: shape for name, shape in arrays.items() if name not in plain.values},
            **plain.shapes,
        },
        functions=functions,
    )
    return dataclasses.replace(
        inner,
        values={**plain.values, **{name: value for name, value in values.items() if name not in functions}},
        shapes={**{name: shape for name, shape in plain.shapes.items() if name not in outcomes}, **arrays},
        constants={
            **plain.constants,
            **{name: values[name] for name in functions.keys() & values.keys() - arrays.keys()},
        },
        arguments=dict.fromkeys((*MEASURES, *INTEGRALS), inner),
    )


def _outcomes_in(formula: Expr) -> list[str]:
    names = map(name_of, sources_in([formula]))
    return [name.removesuffix(OUTCOME) for name in names if name.endswith(OUTCOME)]


def _check(formula: Expr, model: IndexedSystem, place: Place) -> None:
    if "incidence" in operations_in(formula, model):
        fix = "Use total(x) for the whole run, or at(total(x), t1) - at(total(x), t0) for a part of it."
        raise InputError(
            "An outcome cannot use `incidence`, which depends on the recorded times.", fix, place
        )
    measured = [node for node in walk([formula]) if node.op in (*MEASURES, "total")]
    for node in measured:
        refused = (*MEASURES, "total") if node.op == "total" else MEASURES
        inside = [op for arg in node.args for op in operations_in(arg, model) if op in refused]
        if inside := inside + [name for arg in node.args for name in _outcomes_in(arg)]:
            cause = (
                f"'{inside[0]}' is not known until the run is over, so it cannot stand inside '{node.op}'."
            )
            raise InputError(cause, "Take it outside, or use a parameter in its place.", place)
        if node.op == "at":
            require_constant(node.args[1], model, "The time of `at`", place)
    (outside,) = substitute([formula], dict.fromkeys(measured, symbol(OUTCOME)))
    try:
        require_constant(outside, model, "An outcome is one number for a run, so by itself it", place)
    except InputError as error:
        fix = "Say which value you mean, with final, peak, lowest, total or at(x, time)."
        raise InputError(error.cause, fix, place) from None
