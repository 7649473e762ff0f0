"""PEtab's formulas as expression graphs. The library parses them, with a grammar of its own, into SymPy's."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

from sweep.errors import Place
from sweep.model.parts import TIME
from sweep.study.petab.files import unsupported
from sweep.text.builtins import FUNCTIONS
from sweep_kernels.symbolic import NAN, Expr, all_of, any_of, const, differ, equal, symbol, total, where

_OPERATIONS: dict[str, Callable[..., Expr]] = {name: one.build for name, one in FUNCTIONS.items()} | {
    "add": lambda *terms: total(terms),
    "mul": lambda *factors: functools.reduce(operator.mul, factors),
    "pow": lambda base, power: 1 / base if power is const(-1) else base**power,
    "sign": lambda x: (x > 0) - (x < 0),
    "strictlessthan": operator.lt,
    "lessthan": operator.le,
    "strictgreaterthan": operator.gt,
    "greaterthan": operator.ge,
    "equality": equal,
    "unequality": differ,
    "and": lambda *conditions: all_of(conditions),
    "or": lambda *conditions: any_of(conditions),
    "not": operator.invert,
    "ite": where,
    "booleantrue": lambda: const(1),
    "booleanfalse": lambda: const(0),
}


def formula(text: Any, placeholders: Mapping[str, Expr], place: Place) -> Expr:
    """A formula or a number, with a measurement's own values in place of the placeholders."""

    def converted(node: Any) -> Expr:
        if node.is_Symbol:
            return placeholders.get(node.name, TIME if node.name == "time" else symbol(node.name))
        if node.is_number and node.is_extended_real:
            return const(float(node))
        name = type(node).__name__.lower()
        if name == "piecewise":
            value = NAN
            for chosen, condition in reversed(node.args):
                value = where(converted(condition), converted(chosen), value)
            return value
        if name not in _OPERATIONS:
            raise unsupported(f"the function {name}", "Write it with other functions.", place)
        return _OPERATIONS[name](*map(converted, node.args))

    return converted(_parsed(text))


@functools.lru_cache(maxsize=256)
def _parsed(text: Any) -> Any:
    from petab.v1.math import sympify_petab

    return sympify_petab(text)
