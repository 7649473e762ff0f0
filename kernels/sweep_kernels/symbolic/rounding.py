"""Bounds on rounding error, to first order, as expressions.

This is running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3). Each
operation passes on the errors of its operands, times its slopes, and adds a rounding of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, apply, as_expr, total, walk, where
from sweep_kernels.symbolic.functions import equal
from sweep_kernels.symbolic.indexing import source_of, sum_over, tabulate
from sweep_kernels.symbolic.operations import STEPWISE

UNIT_ROUNDOFF = 2.0**-53
SAFETY = 8  # covers the terms of higher order, and inputs that were rounded from decimals


class Rounding:
    """Bounds on rounding errors. Symbols count as exact, unless `known` gives their error."""

    def __init__(self, known: Mapping[Expr, Operand] | None = None) -> None:
        # In units of the roundoff, which saves a multiplication at every node.
        self._errors = {node: as_expr(error) * (1 / UNIT_ROUNDOFF) for node, error in (known or {}).items()}

    def error(self, root: Expr) -> Expr:
        return self._scaled_error(root) * UNIT_ROUNDOFF

    def is_positive(self, root: Expr) -> Expr:
        """A condition that is false whenever rounding could be to blame, and for NaN."""
        return root > self._scaled_error(root) * (SAFETY * UNIT_ROUNDOFF)

    def is_negative(self, root: Expr) -> Expr:
        return self.is_positive(-root)

    def is_nonzero(self, root: Expr) -> Expr:
        return self.is_positive(abs(root))

    def _scaled_error(self, root: Expr) -> Expr:
        for node in walk([root], self._errors):
            self._errors[node] = _propagated(node, [self._errors[arg] for arg in node.args])
        return self._errors[root]


def rounding_errors(roots: Sequence[Expr], rounded: Sequence[Expr]) -> list[Expr]:
    """A bound for each root, which may be an array. The `rounded` values are off by their last digit."""
    places = (node for node in walk(roots) if node.op != "array" and source_of(node) in rounded)
    rounding = Rounding({place: UNIT_ROUNDOFF * abs(place) for place in places})
    return [
        tabulate(rounding.error(root.args[0]), *root.args[1:])
        if root.op == "tabulate"
        else rounding.error(root)
        for root in roots
    ]


def _propagated(node: Expr, errors: list[Expr]) -> Expr:
    if not node.args or node.op in STEPWISE:
        return ZERO
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "element" | "tabulate":
            return ZERO if errors[0] is ZERO else apply(node.op, errors[0], *node.args[1:])
        case "sum":
            return sum_over(errors[0] + abs(a), *node.args[1:])
        case "neg" | "abs":
            return errors[0]
        case "add" | "sub":
            return errors[0] + errors[1] + abs(node)
        case "mul":
            return abs(b) * errors[0] + abs(a) * errors[1] + abs(node)
        case "div":
            return (errors[0] + abs(node) * errors[1]) * abs(1 / b) + abs(node)
        case "where":
            return where(a, errors[1], errors[2])
    inherited = dict(zip(node.args, errors, strict=True))
    slopes = {arg: directional([node], dict.fromkeys(inherited, ZERO) | {arg: ONE})[0] for arg in inherited}
    # An exact operand passes on no error, even where the slope is infinite, as for the square root of 0.
    passed = (where(equal(error, 0), 0, abs(slopes[arg]) * error) for arg, error in inherited.items())
    return total(passed) + 4 * abs(node)
