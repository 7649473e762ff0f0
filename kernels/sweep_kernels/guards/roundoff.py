"""Makes round-off show in the gap between two solutions.

Round-off does not follow Richardson's rule, and two solutions can share it: both lose a change that is below
the last digit of a state. So the check solution is shaken by many times the rounding of each step, and the
equations carry that forward as they carry the rounding itself.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from sweep_kernels.guards.features import shaped_like
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.enclosures import STRUCTURAL
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, Operand, apply, as_expr, total, walk, where
from sweep_kernels.symbolic.functions import differ, equal, exp, floor, smaller
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.operations import STEPWISE
from sweep_kernels.symbolic.rounding import UNIT_ROUNDOFF

# In units of the roundoff. A shaken solution can come back by chance, so the margin is wide.
_SHAKE = 32
_GOLDEN = (math.sqrt(5) - 1) / 2
_FLAT = ("exp", "cos", "pow", "sqrt", "tanh", "atan")


def shake(position: Operand, turn: Operand, factor: float) -> Expr:
    """A relative change for the state at a position, which looks random from one `turn` to the next.

    `factor` is the Richardson factor.
    """
    half = 0.5 * as_expr(position)
    is_odd = half > floor(half)
    phase = as_expr(turn) * turn * where(is_odd, _GOLDEN, math.sqrt(2) - 1) + 0.9
    return (_fraction(phase) - 0.5) * (2 * _SHAKE) * (where(is_odd, -1, 1) * lean(position, factor))


def lean(position: Operand, factor: float) -> Expr:
    """The relative rounding of one step. With fixed steps it leans the same way in each, and adds up."""
    return (0.5 + _fraction(_GOLDEN * as_expr(position))) * (factor * UNIT_ROUNDOFF)


def _fraction(x: Expr) -> Expr:
    return x - floor(x)


def lost_digits(roots: Sequence[Expr], known: Mapping[Expr, Expr] | None = None) -> list[Expr]:
    """Bounds on the error that comes from rounding a small change away, as in `1 + x` or `exp(x)`.

    Symbols count as exact unless their error is `known`. Products lose nothing that matters.
    """
    roots = without_overflow(roots)
    errors = dict(known or {})
    for node in walk(roots, errors):
        operands = node.args[:1] if node.op in STRUCTURAL else node.args  # a subscript is exact
        inherited = {arg: errors[arg] for arg in operands if errors[arg] is not ZERO}
        passed = (_passed_on(node, arg, error) for arg, error in inherited.items())
        errors[node] = ZERO if node.op in STEPWISE or not node.args else total(passed) + _rounded_away(node)
    return [shaped_like(root, errors[root]) for root in roots]


def can_cancel(roots: Sequence[Expr], varying: Sequence[Expr]) -> bool:
    """Whether a value that can stand still while the states move enters a sum, as in `1 - exp(-x)`.

    Shaking the states then shows nothing. Elsewhere it does, and `lost_digits` would be wasted work.
    """
    changing, flat, sums = dependants(roots, varying), set[Expr](), set[Expr]()
    for node in (node for node in walk(roots) if node in changing):
        moved = [arg for arg in node.args if arg in changing]
        if node.op in ("add", "sub"):
            if flat.intersection(moved):
                return True
            sums.add(node)
        elif node.op == "log" and (moved[0] in flat or moved[0] in sums):
            return True
        elif (
            node.op in _FLAT
            or flat.intersection(moved)
            or node.op == "div"
            and len(moved) == 1
            and node.args[1] in sums
        ):
            flat.add(node)
    return False


def _passed_on(node: Expr, arg: Expr, error: Expr) -> Expr:
    if node.op in STRUCTURAL:
        return apply(node.op, error, *node.args[1:])
    if node.op == "where":
        return where(node.args[0], *(error if branch is arg else ZERO for branch in node.args[1:]))
    slope = directional([node], dict.fromkeys(node.args, ZERO) | {arg: ONE})[0]
    return abs(slope) * error if slope.op == "const" else where(differ(error, 0), abs(slope) * error, 0)


def _rounded_away(node: Expr) -> Expr:
    """At most the last digit, and at most the change that there was to lose."""
    last_digit = where(abs(node) < INF, 2 * UNIT_ROUNDOFF * abs(node), 0)  # atan(1/0) is as good as any
    match node.op, node.args:
        case (("add" | "sub"), (a, b)):
            added = b if node.op == "add" else -b
            is_exact = equal(node - a, added) & equal(node - added, a)
            return where(is_exact, 0, smaller(smaller(abs(a), abs(b)), last_digit))
        case (("exp" | "cos"), (a,)):
            return smaller(4 * abs(a), last_digit)
        case "tanh", (a,):
            return smaller(2 * exp(-2 * abs(a)), last_digit)
        case "pow", (a, b):
            return where(equal(b, 0) | equal(a, 1), 0, last_digit)
        case (("sqrt" | "atan"), (a,)):
            return where(equal(a, 1), 0, last_digit)
        case "div", (a, b):
            return where(equal(a, b), 0, last_digit)
    return ZERO
