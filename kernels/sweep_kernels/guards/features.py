"""Finds smooth features, in time or in a state, that a step does not resolve, and bounds what they hide.

A method sees a few samples of the rates, or a few derivatives. That is enough for a polynomial of low
degree. Any other operation is resolved only while its operand moves less than the scale on which the
operation is smooth: about 1 for an exponential or a sine, and the distance from zero for a divisor or the
base of a power. Where it moves further, the operation may take any value that interval arithmetic allows.
So a pulse counts whatever its formula, and its far tails cost nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

from sweep_kernels.symbolic.enclosures import STRUCTURAL, Interval, clearance, enclosures, magnitude, width
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, total, walk, where
from sweep_kernels.symbolic.functions import any_of, equal, larger, log, smaller
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.indexing import free_indices, in_order, sum_over, tabulate
from sweep_kernels.symbolic.operations import STEPWISE

# How far a quantity may go beyond the end of a step, in scaled slopes. A parabola needs 0.5; more is safer,
# and shortens steps near features.
_OVERSHOOT = 0.6
_HIGHEST_PLAIN_DEGREE = 5  # past it, a product can be as narrow as any other pulse


def linear_parts(roots: Sequence[Expr], varying: Sequence[Expr]) -> list[Expr]:
    """The largest parts of `roots` that are linear in `varying`, and so as smooth as the solution itself."""
    changing, linear = dependants(roots, varying), set(varying)
    nodes = walk(roots, linear)
    for node in nodes:
        moved = [arg for arg in node.args if arg in changing]
        is_scaling = len(moved) == 1 and (
            node.op == "mul" or (node.op == "div" and node.args[1] not in changing)
        )
        if (
            moved
            and linear.issuperset(moved)
            and (node.op in ("add", "sub", "neg", *STRUCTURAL) or is_scaling)
        ):
            linear.add(node)
    operands = [*roots, *(arg for node in nodes if node not in linear for arg in node.args)]
    return [node for node in dict.fromkeys(operands) if node in linear]


def swept(start: Expr, stop: Expr, first: Expr, last: Expr | None = None) -> Interval:
    """The values of a smooth quantity within a step, from those at its ends and its slopes times the step.

    The slopes allow for a turn within the step. A short step needs only the first.
    """
    points = [stop, start + _OVERSHOOT * first, *([] if last is None else [stop - _OVERSHOOT * last])]
    return functools.reduce(smaller, points, start), functools.reduce(larger, points, start)


class Features:
    """The features of `roots` within one step, given the interval that each moving node sweeps.

    `reach` scales how far an operand may move: 1 suits a method of order 4.
    """

    def __init__(self, roots: Sequence[Expr], given: Mapping[Expr, Interval], reach: float = 1) -> None:
        self._roots = roots
        self._reach = reach
        self.bounds = enclosures(roots, given)
        self._nodes = [node for node in walk(roots, given) if self._moves(node)]
        degrees = {node: float(self._moves(node)) for node in given}
        self._resolved: dict[Expr, Expr] = {}
        for node in self._nodes:
            degree = _degree(node, [degrees.get(arg, 0) for arg in node.args])
            is_plain = degree <= _HIGHEST_PLAIN_DEGREE
            self._resolved[node] = ONE if is_plain else self._is_resolved(node)
            degrees[node] = degree if is_plain else 1

    @property
    def unresolved(self) -> Expr:
        """A cheap condition. Where it is false, every error bound is 0."""
        free = free_indices(self._resolved.values())
        anywhere = (sum_over(~test, *in_order(free[test])) for test in self._resolved.values())
        return any_of(count > 0 if count.op == "sum" else count for count in anywhere)

    def error_bounds(self) -> list[Expr]:
        """For each root, how far its true value may be from what the step has seen, anywhere in the step."""
        errors: dict[Expr, Expr] = {}
        for node in self._nodes:
            passed = self._passed_on(node, [errors.get(arg, ZERO) for arg in node.args])
            low, high = self.bounds[node]
            errors[node] = where(self._resolved[node], passed, where(equal(low, high), 0, high - low))
        return [shaped_like(root, errors.get(root, ZERO)) for root in self._roots]

    def _moves(self, node: Expr) -> bool:
        return self.bounds[node][0] is not self.bounds[node][1]

    def _is_resolved(self, node: Expr) -> Expr:
        """Whether the node's operands move by less than the scale on which its operation is smooth."""
        a, b, reach = self.bounds[node.args[0]], self.bounds[node.args[-1]], self._reach
        match node.op:
            case "exp" | "sin" | "cos":
                return width(a) <= 2 * reach
            case "tanh":
                return width(a) <= reach
            case "atan":
                return width(a) <= reach * larger(clearance(a), 1)
            case "tan":
                return width(self.bounds[node]) <= reach * larger(clearance(self.bounds[node]), 1)
            case "pow":
                steady = width(a) * larger(0.25 * magnitude(b), 1) <= reach * clearance(a)
                return steady if b[0] is b[1] else steady & (width(b) * abs(log(a[0])) <= 2 * reach)
            case "mul":
                return width(self.bounds[node]) <= 6 * reach * clearance(self.bounds[node])
        # A method of high order feels a pole from afar, so a divisor may change ninefold in its step.
        return width(b) <= reach**3 * clearance(b)

    def _passed_on(self, node: Expr, errors: Sequence[Expr]) -> Expr:
        """The error bound that a resolved operation inherits, given the `errors` of its operands."""
        if all(error is ZERO for error in errors):
            return ZERO
        bounds = [self.bounds[arg] for arg in node.args]
        if node.op in STRUCTURAL:
            return apply(node.op, errors[0], *node.args[1:])
        if node.op in ("add", "sub", "neg", "abs"):
            return total(errors)
        if node.op == "mul":
            return total(
                _scaled(error, magnitude(other)) for error, other in zip(errors, bounds[::-1], strict=True)
            )
        if node.op == "div":
            least = clearance(bounds[1])
            return (errors[0] + _scaled(errors[1], magnitude(self.bounds[node]))) / least
        whole = width(self.bounds[node])
        if node.op == "where":
            ends = bounds[0]
            branches = where(magnitude(ends) > 0, errors[1], 0) + where(clearance(ends) > 0, 0, errors[2])
            return branches + where(errors[0] > 0, whole, 0)
        if node.op in STEPWISE or node.op == "mod":
            return where(any_of(~(error <= 0) for error in errors), whole, 0)
        if node.op in ("min", "max"):
            return smaller(total(errors), whole)
        fractions = (
            where(error <= 0, 0, smaller(error / width(a), 1))
            for error, a in zip(errors, bounds, strict=True)
        )
        return _scaled(total(fractions), whole)


def shaped_like(root: Expr, bound: Expr) -> Expr:
    """The bound on a root, as an array of zeros where the root is an array and there is nothing to bound."""
    return tabulate(ZERO, *root.args[1:]) if bound is ZERO and root.op == "tabulate" else bound


def _scaled(error: Expr, factor: Expr) -> Expr:
    """Their product, which is 0 if either is, even beside an infinity."""
    return ZERO if error is ZERO else where(equal(error, 0) | equal(factor, 0), 0, error * factor)


def _degree(node: Expr, degrees: Sequence[float]) -> float:
    """The degree of a node as a polynomial, between its jumps and kinks; infinite if it is none."""
    if node.op in STEPWISE:
        return 0
    if node.op in ("add", "sub", "neg", "abs", "min", "max", "mod", "where", *STRUCTURAL):
        return max(degrees)
    if node.op == "mul" or (node.op == "div" and not degrees[1]):
        return sum(degrees)
    power = node.args[-1]
    if node.op == "pow" and power.op == "const" and power.value > 0 and power.value % 1 == 0:
        return float(degrees[0] * power.value)
    return float("inf") if any(degrees) else 0
