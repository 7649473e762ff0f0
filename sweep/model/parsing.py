"""Expressions in a model's own names, and the rules on what each may depend on."""

from __future__ import annotations

import functools
import graphlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping

from sweep.errors import InputError, Place
from sweep.model.array_values import arrays_read, constants_of, in_order_of_use
from sweep.model.indexed import IndexedSystem
from sweep.model.parts import INTEGRALS, TIME
from sweep.model.system import System
from sweep.text.builtins import CONSTANTS, FUNCTIONS, Function
from sweep.text.grammar import parse_tokens
from sweep.text.limits import MAX_EXPRESSION_SIZE, MAX_TERMS, check_limit
from sweep.text.names import canonical
from sweep.text.numbers import number
from sweep.text.scope import Scope
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic import ZERO, Expr, apply, const, element, free_indices, length_of, name_of, walk


def parse_indexed(
    text: object, system: System, place: Place, indices: Collection[Expr] = (), *, integrals: bool = False
) -> Expr:
    """An expression in the system's names. It may hold these free indices, and perhaps integrals."""
    model = system.indexed
    value = read_expression(text, scope_of(model, integrals=integrals).binding(indices), place)
    check_integrals(value, model, place)
    if not integrals:
        refuse_integrals(value, model, "This", place)
    check_sizes(model, [(value, place)])
    return value


def scope_of(model: IndexedSystem, *, integrals: bool = False) -> Scope:
    named = {**model.observed, **model.definitions}
    values = {name: model.shapes[name].source() if name in model.shapes else named[name] for name in named}
    values |= {name: model.effective(name) for name in model.parameters}
    values |= {name: model.shape(name).source() for name in model.states}
    values |= {
        name: model.shapes[name].source() if table.indices else table.at(TIME)
        for name, table in model.tables.items()
    }
    calls: dict[str, Callable[[Expr], Expr | None]] = {name: table.at for name, table in model.tables.items()}
    calls |= {state: {ZERO: model.effective(state), TIME: values[state]}.get for state in model.states}
    functions = FUNCTIONS | {
        name: Function(functools.partial(apply, name)) for name in INTEGRALS if integrals
    }
    return Scope(values, calls, CONSTANTS | {"t": TIME}, functions, model.shapes, model.indices)


def read_expression(value: object, scope: Scope, place: Place) -> Expr:
    """A number, or the text of an expression."""
    if not isinstance(value, str):
        return const(number(value, place))
    expression = parse_tokens(tokenize(value, place), scope, place)
    if scope.indices and "sum" in value:
        free = free_indices([expression])
        for node in (node for node in free if node.op == "sum"):
            check_terms(free[node].union(node.args[1:]), place)
    return expression


def index_over(
    text: str, scope: Scope, own: Collection[Expr], what: str, place: Place
) -> tuple[Expr, Expr | None]:
    """An array's name or an expression, with any one index beside `own`, which is to run over `what`."""
    name = scope.declared(canonical(text).strip())
    if name is not None and name in scope.shapes:
        formula = element(scope.values[name], *scope.shapes[name].indices)
    else:
        formula = read_expression(text, scope.binding(scope.every_index), place)
    others = sorted(free_indices([formula])[formula].difference(own), key=name_of)
    if len(others) > 1:
        cause = f"This has the indices {', '.join(map(name_of, others))}, and only one can run over {what}."
        raise InputError(cause, "Give the others on the left, or sum over them.", place)
    return formula, others[0] if others else None


def at_positions(graph: Expr, positions: Mapping[Expr, int]) -> Expr:
    """The graph at these values of its free indices. A sum over the same index is left as it is."""
    for index, position in positions.items():
        free, fixed = free_indices([graph]), {index: const(position)}
        for node in walk([graph]):
            if node.args and index in free[node]:
                fixed[node] = apply(node.op, *(fixed.get(arg, arg) for arg in node.args))
        graph = fixed.get(graph, graph)
    return graph


def _nodes_read(value: Expr, model: IndexedSystem) -> list[Expr]:
    """The nodes of an expression, and of the defined arrays that it reads."""
    return walk([value, *(definition.value for definition in arrays_read(model, [value]))])


def operations_in(value: Expr, model: IndexedSystem) -> set[str]:
    return {node.op for node in _nodes_read(value, model)}


def refuse_integrals(value: Expr, model: IndexedSystem, what: str, place: Place) -> None:
    """Refuses an expression that reads, through a name, a `total` or an `incidence`."""
    if model.has_integrals and (used := operations_in(value, model).intersection(INTEGRALS)):
        cause = f"{what} cannot depend on `{min(used)}`, which is only recorded."
        raise InputError(
            cause, "For a running sum that acts on the model, add a state with that rate.", place
        )


def check_integrals(value: Expr, model: IndexedSystem, place: Place) -> None:
    """Refuses an integral of an integral."""
    for node in (node for node in walk([value]) if node.op in INTEGRALS):
        if inside := operations_in(node.args[0], model).intersection(INTEGRALS):
            cause = f"`{min(inside)}` cannot stand inside `{node.op}`."
            raise InputError(cause, "Give the rate itself, or make the inner sum a state.", place)


def _changing(value: Expr, model: IndexedSystem) -> Expr | None:
    """The first part of an expression that changes during a run by itself."""
    for node in _nodes_read(value, model):
        is_state = node.op in ("symbol", "array") and name_of(node) in model.state_set
        if is_state or node is TIME or node.op in INTEGRALS:
            return node
    return None


def is_constant(value: Expr, model: IndexedSystem) -> bool:
    return _changing(value, model) is None


def require_constant(value: Expr, model: IndexedSystem, what: str, place: Place, advice: str = "") -> Expr:
    """Refuses an expression that changes during a run."""
    if (used := _changing(value, model)) is None:
        return value
    if used is TIME or used.op in INTEGRALS:
        raise InputError(f"{what} cannot depend on the time.", advice or "Use parameters alone.", place)
    fix = f"{advice} If you mean its initial value, write {model.shape(name_of(used)).key}(0).".strip()
    raise InputError(f"{what} cannot depend on the state '{name_of(used)}'.", fix, place)


def in_order(uses: Mapping[str, Iterable[str]], place_of: Callable[[str], Place]) -> list[str]:
    """The names, each after those that it uses."""
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][:0:-1]
        first = circle.index(next(filter(set(circle).__contains__, uses)))
        circle = circle[first:] + circle[: first + 1]
        shown = circle if len(circle) <= 12 else [*circle[:10], "...", circle[-1]]
        cause = f"These are defined in a circle: {' -> '.join(shown)}."
        raise InputError(
            cause, "Give one of them a value that needs none of them.", place_of(circle[0])
        ) from None


def check_sizes(model: IndexedSystem, expressions: Collection[tuple[Expr, Place]]) -> None:
    """Refuses an expression that is too large with its names written in, as algebra and printing have it."""
    roots = [value for value, _ in expressions]
    # A spline's curvatures share nearly all their parts, and a listing names the table in place of them.
    splines = (one for one in model.tables.values() if one.has_expressions and one.interpolation == "spline")
    sizes: dict[Expr, float] = {
        curvature: 1.0 for one in splines if one.along is None for curvature in one.curvatures
    }
    for definition in in_order_of_use(
        one for one in constants_of(model).definitions if one.target.op == "symbol"
    ):
        _add_sizes([definition.value], sizes)
        sizes[definition.target] = sizes[definition.value]
    _add_sizes(roots, sizes)
    what = "operations in this expression, once the names in it are written out"
    fix = "Look for definitions that each use the one before several times."
    for value, place in expressions:
        check_limit(sizes[value], MAX_EXPRESSION_SIZE, what, fix, place)


def _add_sizes(roots: Iterable[Expr], sizes: dict[Expr, float]) -> None:
    for node in walk(roots, sizes):
        sizes[node] = sum((sizes[arg] for arg in node.args), 1.0) if node.args else 0.0


def check_terms(indices: Iterable[Expr], place: Place) -> None:
    """Refuses a flow or a part of an expression that runs over too many values of its indices."""
    what, fix = (
        "combinations of indices here",
        "Sum over one index at a time, each in a definition of its own.",
    )
    check_limit(math.prod(map(length_of, indices)), MAX_TERMS, what, fix, place)
