"""Exact derivatives of expressions, by automatic differentiation on the graph.

`directional` and `jacobian` use forward mode, and `gradient` uses reverse mode (Griewank and Walther,
Evaluating Derivatives). A derivative is an expression that shares nodes with its original. Jumps are ignored:
a condition or a `floor` has the derivative 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, apply, as_expr, total, walk, where
from sweep_kernels.symbolic.functions import cos, equal, exp, floor, log, sin, smaller
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import is_zero
from sweep_kernels.symbolic.operations import STEPWISE

_LARGEST_EXPONENT = 650  # exp overflows at 709.8; the rest leaves room for the factors of a slope
_LINEAR_IN_THE_FIRST = ("element", "sum", "tabulate")  # their other operands are subscripts or indices


def _chain(node: Expr, position: int, change: Expr) -> Expr:
    """`change` times the derivative of `node` by its operand at `position`."""
    if change is ZERO or node.op in STEPWISE:
        return ZERO
    a, b = node.args[0], node.args[-1]
    first = position == 0
    match node.op:
        case "add":
            return change
        case "sub":
            return change if first else -change
        case "neg":
            return -change
        case "mul":
            return change * b if first else a * change
        case "div":
            return change * (1 / b) if first else -(change * node * (1 / b))
        case "pow":
            return change * (b * a ** (b - 1) if first else where(equal(a, 0), 0, node * log(a)))
        case "mod":
            return change if first else -(change * floor(a / b))
        case "exp":
            return change * node
        case "log":
            return change / a
        case "log10":
            return change / (a * math.log(10))
        case "sqrt":
            return change * (0.5 / node)
        case "abs":
            return where(a < 0, -change, change)
        case "min" | "max":
            takes_second = b < a if node.op == "min" else b > a
            return where(takes_second, 0, change) if first else where(takes_second, change, 0)
        case "sin":
            return change * cos(a)
        case "cos":
            return -(change * sin(a))
        case "tan":
            return change * (1 + node * node)
        case "tanh":
            return change * (1 - node * node)
        case "atan":
            return change / (1 + a * a)
        case "where":
            return ZERO if first else where(a, change, 0) if position == 1 else where(a, 0, change)
    raise ValueError(f"no derivative for {node.op}")


def without_overflow(roots: Sequence[Expr]) -> list[Expr]:
    """Caps the exponential of each S-curve 1/(1 + exp(x)), whose slope far out would be 0 times infinity."""
    divisors = (node.args[1] for node in walk(roots) if node.op == "div" and node.args[1].op == "add")
    terms = (
        [term, *term.args] if term.op == "mul" else [term] for bottom in divisors for term in bottom.args
    )
    powers = (node for nodes in terms for node in nodes if node.op == "exp")
    return substitute(roots, {node: exp(smaller(_LARGEST_EXPONENT, node.args[0])) for node in powers})


def directional(roots: Sequence[Expr], direction: Mapping[Expr, Operand]) -> list[Expr]:
    """Rates of change of `roots` when each node in `direction` changes at the rate given."""
    rates = {node: as_expr(rate) for node, rate in direction.items()}
    for node in walk(roots, rates):
        if node.op in _LINEAR_IN_THE_FIRST:
            change = rates[node.args[0]]
            vanishes = is_zero(change) and node.op != "tabulate"
            rates[node] = ZERO if vanishes else apply(node.op, change, *node.args[1:])
        else:
            rates[node] = total(_chain(node, i, rates[arg]) for i, arg in enumerate(node.args))
    return [rates[root] for root in roots]


def jacobian(roots: Sequence[Expr], symbols: Sequence[Expr]) -> list[list[Expr]]:
    """One row for each root. An entry that is zero by structure is `ZERO`."""
    slopes = {symbol: {symbol: ONE} for symbol in symbols}
    for node in walk(roots, slopes):
        own = slopes[node] = {}
        for position, arg in enumerate(node.args):
            for symbol, change in slopes[arg].items():
                own[symbol] = own.get(symbol, ZERO) + _chain(node, position, change)
    return [[slopes[root].get(symbol, ZERO) for symbol in symbols] for root in roots]


def gradient(root: Expr, symbols: Sequence[Expr]) -> list[Expr]:
    """All derivatives of one expression for a small multiple of its own cost (reverse mode)."""
    relevant = dependants([root], symbols)
    adjoints = {root: ONE}
    for node in reversed(walk([root], set(symbols))):
        for position, arg in enumerate(node.args):
            if arg in relevant:
                adjoints[arg] = adjoints.get(arg, ZERO) + _chain(node, position, adjoints.get(node, ZERO))
    return [adjoints.get(symbol, ZERO) for symbol in symbols]
