"""SBML's MathML as expressions, in which every identifier is a symbol of that name."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import libsbml

from sweep.errors import InputError, Place, suggest
from sweep.model.parsing import in_order
from sweep.model.sbml.opening import unsupported
from sweep.model.system import TIME
from sweep.text.builtins import FUNCTIONS, Function
from sweep.text.limits import MAX_EXPRESSION_SIZE, check_limit
from sweep_kernels.symbolic import (
    NAN,
    ONE,
    ZERO,
    Expr,
    all_of,
    any_of,
    apply,
    const,
    differ,
    equal,
    floor,
    log,
    sqrt,
    substitute,
    symbol,
    total,
    walk,
    where,
)


def rate_symbol(name: str) -> Expr:
    """The symbol for the rate of change of an identifier. No identifier can hold a prime."""
    return symbol(f"{name}'")


def _call(name: str, x: Expr) -> Expr:
    return FUNCTIONS[name].build(x)


def _chained(compare: Callable[[Expr, Expr], Expr]) -> Function:
    return Function(lambda *values: all_of(itertools.starmap(compare, itertools.pairwise(values))), None)


def _piecewise(*parts: Expr) -> Expr:
    value = parts[-1] if len(parts) % 2 else NAN
    for chosen, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        value = where(condition, chosen, value)
    return value


def _root(degree: Expr, x: Expr) -> Expr:
    if degree is const(2):
        return sqrt(x)
    odd = equal(apply("mod", degree, 2), 1)
    return where(odd & (x < 0), -((-x) ** (1 / degree)), x ** (1 / degree))


def _towards_zero(x: Expr) -> Expr:
    return where(x < 0, -floor(-x), floor(x))


def _remainder(a: Expr, b: Expr) -> Expr:
    """The remainder with the sign of `a`, where `mod` has that of `b`."""
    size = apply("mod", abs(a), abs(b))
    return where(a < 0, -size, size)


def _reciprocal(name: str, x: Expr) -> Expr:
    return 1 / _call(name, x)


def _of_reciprocal(name: str, x: Expr) -> Expr:
    return _call(name, 1 / x)


_SAME = ("abs", "exp", "ln", "floor", "factorial", "min", "max", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_BY_NAME = {
    **{f"FUNCTION_{name}": FUNCTIONS[name] for name in _SAME},
    **{f"FUNCTION_arc{base}": FUNCTIONS[f"a{base}"] for base in _RECIPROCALS.values()},
    **{f"FUNCTION_{f}": Function(functools.partial(_reciprocal, g)) for f, g in _RECIPROCALS.items()},
    **{
        f"FUNCTION_arc{f}": Function(functools.partial(_of_reciprocal, f"a{g}"))
        for f, g in _RECIPROCALS.items()
    },
    "FUNCTION_ceiling": FUNCTIONS["ceil"],
    "FUNCTION_power": Function(operator.pow, 2),
    "FUNCTION_root": Function(_root, 2),
    "FUNCTION_log": Function(
        lambda base, x: _call("log10", x) if base is const(10) else log(x) / log(base), 2
    ),
    "FUNCTION_quotient": Function(lambda a, b: _towards_zero(a / b), 2),
    "FUNCTION_rem": Function(_remainder, 2),
    "FUNCTION_piecewise": Function(_piecewise, None),
    "plus": Function(lambda *terms: total(terms), None),
    "minus": Function(lambda a, b=None: -a if b is None else a - b, None),
    "times": Function(lambda *factors: functools.reduce(operator.mul, factors, ONE), None),
    "divide": Function(operator.truediv, 2),
    "power": Function(operator.pow, 2),
    "LOGICAL_and": Function(lambda *conditions: all_of(conditions), None),
    "LOGICAL_or": Function(lambda *conditions: any_of(conditions), None),
    "LOGICAL_xor": Function(lambda *cs: functools.reduce(lambda odd, c: where(c, ~odd, odd), cs, ZERO), None),
    "LOGICAL_not": Function(operator.invert),
    "LOGICAL_implies": Function(lambda a, b: ~a | b, 2),
    "RELATIONAL_eq": _chained(equal),
    "RELATIONAL_neq": Function(differ, 2),
    "RELATIONAL_lt": _chained(operator.lt),
    "RELATIONAL_leq": _chained(operator.le),
    "RELATIONAL_gt": _chained(operator.gt),
    "RELATIONAL_geq": _chained(operator.ge),
}
_OPERATIONS = {getattr(libsbml, f"AST_{name.upper()}"): function for name, function in _BY_NAME.items()}
_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: const(6.02214179e23),  # the value that Level 3 fixes
    libsbml.AST_CONSTANT_E: const(math.e),
    libsbml.AST_CONSTANT_PI: const(math.pi),
    libsbml.AST_CONSTANT_TRUE: ONE,
    libsbml.AST_CONSTANT_FALSE: ZERO,
}


def _operands_first(root: Any) -> Iterator[Any]:
    order, stack = [], [root]
    while stack:
        order.append(stack.pop())
        stack.extend(map(order[-1].getChild, range(order[-1].getNumChildren())))
    return reversed(order)


class Formulas:
    """Reads the formulas of one model, writing out its function definitions."""

    def __init__(self, model: Any, identifiers: Collection[str], place_of: Callable[[Any], Place]) -> None:
        self.identifiers = identifiers
        self.place_of = place_of
        self.functions: dict[str, tuple[list[Expr], Expr]] = {}
        self.written_out = 0
        defined = {item.getId(): item for item in model.getListOfFunctionDefinitions() if item.getBody()}
        calls = {
            name: [node.getName() or "" for node in _operands_first(item.getBody()) if node.isUserFunction()]
            for name, item in defined.items()
        }
        for name in filter(defined.__contains__, in_order(calls, lambda name: place_of(defined[name]))):
            item = defined[name]
            names = [item.getArgument(index).getName() for index in range(item.getNumArguments())]
            arguments = {argument: symbol(f"{name}.{argument}") for argument in names}
            body = self._convert(item.getBody(), arguments, place_of(item))
            self.functions[name] = list(arguments.values()), body

    def read(self, element: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        """The maths of a rule, a kinetic law or the like. `local` names hide the model's."""
        return self._convert(element.getMath(), local or {}, self.place_of(element))

    def _convert(self, root: Any, local: Mapping[str, Expr], place: Place) -> Expr:
        values: list[Expr] = []
        for node in _operands_first(root):
            first = len(values) - node.getNumChildren()
            values[first:] = [self._node(node, values[first:], local, place)]
        return values[0]

    def _node(self, node: Any, operands: list[Expr], local: Mapping[str, Expr], place: Place) -> Expr:
        kind, name = node.getType(), node.getName() or node.getOperatorName() or ""
        if kind == libsbml.AST_REAL_E and math.isfinite(
            node.getMantissa()
        ):  # libsbml's product would round twice
            return const(float(f"{node.getMantissa():.30f}e{node.getExponent()}"))
        if node.isNumber():
            return const(node.getValue())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_NAME:
            if name not in local and name not in self.identifiers:
                raise InputError(f"'{name}' is not declared.", suggest(name, self.identifiers), place)
            return local.get(name, symbol(name))
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise unsupported("Delays", "Replace the delay with a chain of compartments.", place)
        if kind == libsbml.AST_FUNCTION_RATE_OF and len(operands) == 1:
            return _rate_of(operands[0], place)
        if kind == libsbml.AST_FUNCTION:
            return self._expand(name, operands, place)
        if kind not in _OPERATIONS:
            raise unsupported(f"Uses of '{name}'", "Write the formula in the maths of core SBML.", place)
        try:
            if _OPERATIONS[kind].arguments in (None, len(operands)):
                return _OPERATIONS[kind].build(*operands)
        except TypeError:
            pass
        raise InputError(f"'{name}' cannot take {len(operands)} arguments.", "Mend the formula.", place)

    def _expand(self, name: str, operands: list[Expr], place: Place) -> Expr:
        if name not in self.functions:
            raise InputError(f"The function '{name}' is not defined.", suggest(name, self.functions), place)
        arguments, body = self.functions[name]
        if len(arguments) != len(operands):
            cause = f"'{name}' takes {len(arguments)} arguments, not {len(operands)}."
            raise InputError(cause, "Mend the formula.", place)
        nodes = set(walk([body]))
        self.written_out += len(nodes)
        fix = "Look for functions that each call the one before several times."
        check_limit(self.written_out, MAX_EXPRESSION_SIZE, "operations in calls of functions", fix, place)
        given = dict(zip(arguments, operands, strict=True))
        rates = {rate_symbol(argument.value): operand for argument, operand in given.items()}
        given |= {rate: _rate_of(operand, place) for rate, operand in rates.items() if rate in nodes}
        return substitute([body], given)[0]


def _rate_of(operand: Expr, place: Place) -> Expr:
    if operand.op != "symbol" or operand is TIME or operand.value.endswith("'"):
        raise InputError("rateOf takes one identifier.", "Mend the formula.", place)
    return rate_symbol(operand.value)
