"""Expressions in a model's own names, and the rules on what each may depend on."""

from __future__ import annotations

import functools
import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping

from sweep.errors import InputError, Place
from sweep.model.system import TIME, RateTable, System, initial_symbol
from sweep.text.builtins import CONSTANTS
from sweep.text.grammar import Scope, parse_tokens
from sweep.text.limits import MAX_EXPRESSION_SIZE, check_limit
from sweep.text.numbers import number
from sweep.text.tokens import tokenize
from sweep_kernels.symbolic.expr import ZERO, Expr, const, symbol, walk
from sweep_kernels.symbolic.graph import symbols_in


def parse(text: object, system: System, place: Place) -> Expr:
    """An expression in the system's names, definitions and observed names included."""
    value = read_expression(text, scope_of(system), place)
    check_sizes(system, [(value, place)])
    return value


def scope_of(system: System) -> Scope:
    named = {**system.definitions, **system.observed}
    return make_scope(system.parameters, system.states, system.tables, named)


def make_scope(
    parameters: Iterable[str],
    states: Collection[str],
    tables: Mapping[str, RateTable],
    named: Mapping[str, Expr],
) -> Scope:
    values = {name: symbol(name) for name in (*parameters, *states)}
    values |= {name: table.at(TIME) for name, table in tables.items()}
    calls: dict[str, Callable[[Expr], Expr | None]] = {name: table.at for name, table in tables.items()}
    calls |= {state: functools.partial(_state_at, state) for state in states}
    return Scope(dict(named) | values, calls, CONSTANTS | {"t": TIME})


def _state_at(state: str, time: Expr) -> Expr | None:
    """`S(0)` and `S(t)`, as papers write them."""
    return {ZERO: initial_symbol(state), TIME: symbol(state)}.get(time)


def read_expression(value: object, scope: Scope, place: Place) -> Expr:
    """A number, or the text of an expression."""
    if not isinstance(value, str):
        return const(number(value, place))
    return parse_tokens(tokenize(value, place), scope, place)


def require_constant(value: Expr, states: Collection[str], what: str, place: Place, advice: str = "") -> Expr:
    """Refuses an expression that changes during a run."""
    for used in symbols_in([value]):
        if used is TIME:
            raise InputError(f"{what} cannot depend on the time.", advice or "Use parameters alone.", place)
        if used.value in states:
            fix = f"Write {used.value}(0) for its initial value. {advice}".strip()
            raise InputError(f"{what} cannot depend on the state '{used.value}'.", fix, place)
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


def check_sizes(system: System, expressions: Collection[tuple[Expr, Place]]) -> None:
    """Graphs share their parts, but algebra and printing write them out, so that size is what is limited."""
    expanded = system.expand(value for value, _ in expressions)
    sizes = written_sizes(expanded)
    what = "operations in this expression, once the names in it are written out"
    fix = "Look for definitions that each use the one before several times."
    for value, (_, place) in zip(expanded, expressions, strict=True):
        check_limit(sizes[value], MAX_EXPRESSION_SIZE, what, fix, place)


def written_sizes(roots: Iterable[Expr]) -> dict[Expr, float]:
    sizes: dict[Expr, float] = {}
    for node in walk(roots):
        sizes[node] = sum((sizes[arg] for arg in node.args), 1.0) if node.args else 0.0
    return sizes
