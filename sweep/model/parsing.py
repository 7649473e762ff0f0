"""Expressions in a model's own names, and the rules on what each may depend on."""

from __future__ import annotations

import functools
import graphlib
import math
from collections.abc import Callable, Collection, Iterable, Mapping

from sweep.errors import InputError, Place
from sweep.model.array_values import constants_of, in_order_of_use
from sweep.model.indexed import IndexedSystem, sources_in
from sweep.model.parts import AT_START, TIME
from sweep.model.system import System
from sweep.text.builtins import CONSTANTS
from sweep.text.grammar import parse_tokens
from sweep.text.limits import MAX_EXPRESSION_SIZE, MAX_TERMS, check_limit
from sweep.text.numbers import number
from sweep.text.scope import Scope
from sweep.text.shapes import Shape
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic.expr import ZERO, Expr, const, walk
from sweep_kernels.symbolic.indexing import free_indices, length_of, name_of


def parse(text: object, system: System, place: Place) -> Expr:
    """An expression in the system's names, definitions and observed names included, in scalar terms."""
    return system.written_out(parse_indexed(text, system, place))


def parse_indexed(text: object, system: System, place: Place) -> Expr:
    """The same with nothing written out, in the terms of `system.indexed`."""
    value = read_expression(text, scope_of(system.indexed), place)
    check_sizes(system.indexed, [(value, place)])
    return value


def scope_of(model: IndexedSystem) -> Scope:
    named = {**model.observed, **model.definitions}
    values = {name: model.shapes[name].source() if name in model.shapes else named[name] for name in named}
    values |= {name: model.shape(name).source() for name in (*model.parameters, *model.states)}
    values |= {name: table.at(TIME) for name, table in model.tables.items()}
    calls: dict[str, Callable[[Expr], Expr | None]] = {name: table.at for name, table in model.tables.items()}
    calls |= {state: functools.partial(_state_at, model.shape(state)) for state in model.states}
    return Scope(values, calls, CONSTANTS | {"t": TIME}, shapes=model.shapes, indices=model.indices)


def _state_at(state: Shape, time: Expr) -> Expr | None:
    """`S(0)` and `S(t)`, as papers write them."""
    return {ZERO: state.source(AT_START), TIME: state.source()}.get(time)


def read_expression(value: object, scope: Scope, place: Place) -> Expr:
    """A number, or the text of an expression."""
    if not isinstance(value, str):
        return const(number(value, place))
    expression = parse_tokens(tokenize(value, place), scope, place)
    for indices in set(free_indices([expression]).values()) if scope.indices and "sum" in value else ():
        check_terms(indices, place)
    return expression


def require_constant(value: Expr, model: IndexedSystem, what: str, place: Place, advice: str = "") -> Expr:
    """Refuses an expression that changes during a run."""
    waiting, seen = sources_in([value]), set()
    for used in waiting:
        name = name_of(used)
        if used is TIME:
            raise InputError(f"{what} cannot depend on the time.", advice or "Use parameters alone.", place)
        if name in model.state_set:
            fix = f"Write {model.shape(name).key}(0) for its initial value. {advice}".strip()
            raise InputError(f"{what} cannot depend on the state '{name}'.", fix, place)
        if name in model.defined_arrays and name not in seen:
            seen.add(name)
            waiting += sources_in([model.defined_arrays[name].value])
    return value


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
    sizes: dict[Expr, float] = {}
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


def written_sizes(roots: Iterable[Expr]) -> dict[Expr, float]:
    """The number of operations under each node, with shared parts counted each time."""
    sizes: dict[Expr, float] = {}
    _add_sizes(roots, sizes)
    return sizes


def check_terms(indices: Iterable[Expr], place: Place) -> None:
    """Refuses a flow or a part of an expression that runs over too many values of its indices."""
    what, fix = (
        "combinations of indices here",
        "Sum over one index at a time, each in a definition of its own.",
    )
    check_limit(math.prod(map(length_of, indices)), MAX_TERMS, what, fix, place)
