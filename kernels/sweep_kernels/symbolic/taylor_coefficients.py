"""Taylor coefficients of expressions, by the recurrences of automatic differentiation.

Every jump and kink is frozen on the side where the series starts, so a series holds up to the first one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence

from sweep_kernels.symbolic.calculus import without_overflow
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, apply, as_expr, symbol, total, walk, where
from sweep_kernels.symbolic.functions import cos, equal, exp, floor, log, sin
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.operations import NONSMOOTH, STEPWISE
from sweep_kernels.symbolic.regrouping import equal_forms, fused_count

_LARGEST_MULTIPLIED_POWER = 64
_ORDER_FOR_COUNTING = 8


class Series:
    """The coefficients of any expression of the `known` nodes, whose own coefficients the caller gives.

    A known node's list begins with the node itself, and may grow between calls.
    """

    def __init__(self, known: Mapping[Expr, list[Expr]]) -> None:
        self._known = list(known)
        self._terms = dict(known)
        self._forms: dict[Expr, Expr] = {}

    def coefficients(self, root: Expr, order: int) -> list[Expr]:
        return [self.coefficient([root], k)[0] for k in range(order + 1)]

    def coefficient(self, roots: Sequence[Expr], k: int) -> list[Expr]:
        """The coefficient of order `k` of each root."""
        new = [root for root in roots if root not in self._forms]
        self._forms.update(zip(new, elementary(new, self._known), strict=True))
        return self._extend([self._forms[root] for root in roots], k)

    def _extend(self, roots: Sequence[Expr], k: int) -> list[Expr]:
        for node in walk(roots, _Complete(self._terms, k)):
            terms = self._terms.setdefault(node, [node])
            while len(terms) <= k:
                terms.append(self._next(node, len(terms)))
        return [self._terms[root][k] for root in roots]

    def _next(self, node: Expr, k: int) -> Expr:
        if not node.args or node.op in STEPWISE:
            return ZERO
        args = [self._terms[arg] for arg in node.args]
        if all(term is ZERO for terms in args for term in terms[1 : k + 1]):
            return ZERO
        a, b, own = args[0], args[-1], self._terms[node]
        match node.op:
            case "add" | "sub" | "neg":
                return apply(node.op, *(terms[k] for terms in args))
            case "mul":
                return _square(a, k) if a is b else total(a[j] * b[k - j] for j in _inside_first(k))
            case "div":
                return _subtract(a[k], [b[k - j] * own[j] for j in _inside_first(k) if j < k]) * (1 / b[0])
            case "where":
                return where(a[0], args[1][k], b[k])
            case "abs":
                return where(a[0] < 0, -a[k], a[k])
            case "min":
                return where(a[0] < b[0], a[k], b[k])
            case "max":
                return where(a[0] < b[0], b[k], a[k])
            case "mod":
                return a[k] - b[k] * floor(a[0] / b[0])
            case "pow" | "sqrt":
                return _power(a, own, b[0] if node.op == "pow" else as_expr(0.5), k)
        slope = slope_of(node)
        self._extend([slope], k - 1)
        return total(j * a[j] * self._terms[slope][k - j] for j in _inside_first(k) if j) * (1 / k)


class _Complete:
    """The nodes whose coefficients are known up to order `k`."""

    def __init__(self, terms: Mapping[Expr, list[Expr]], k: int) -> None:
        self._terms, self._k = terms, k

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Expr) and len(self._terms.get(node, ())) > self._k


def solution_series(
    time: Expr, states: Sequence[Expr], rates: Sequence[Expr], unit: Operand, order: int
) -> Series:
    """The series of the solution through `states`, in powers of the time since `time` over `unit`.

    A unit near the step keeps every coefficient within the range of floating-point numbers.
    """
    unit = as_expr(unit)
    known = {state: [state] for state in states}
    series = Series({time: [time, unit, *[ZERO] * order], **known})
    rates = without_overflow(rates)
    for k in range(order):
        for state, term in zip(states, series.coefficient(rates, k), strict=True):
            known[state].append(term * (unit * (1 / (k + 1))))
    return series


@functools.lru_cache(maxsize=32)
def cheapest_rates(time: Expr, states: tuple[Expr, ...], rates: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """The rates in the form whose series takes least work: a product of two series costs most.

    Jumps and kinks stay as written. Steps end on them, and another rounding could pick the other side.
    """
    varying = [time, *(state for state, rate in zip(states, rates, strict=True) if rate is not ZERO)]
    changing = dependants(rates, varying)
    switches = [node for node in walk(rates) if node in changing and node.op in NONSMOOTH]
    stand_ins = {node: symbol(f"(switch {number})") for number, node in enumerate(switches)}
    smooth, atoms = tuple(substitute(rates, stand_ins)), [*varying, *stand_ins.values()]
    starts = dict.fromkeys([smooth, tuple(_sharing_products(smooth, atoms))])
    forms = dict.fromkeys(tuple(form) for start in starts for form in equal_forms(start, atoms))
    written = {stand_in: node for node, stand_in in stand_ins.items()}
    whole = (tuple(substitute(form, written)) for form in forms)
    return min(whole, key=lambda form: series_work(form, varying, _ORDER_FOR_COUNTING))


def series_work(rates: Sequence[Expr], varying: Sequence[Expr], order: int) -> float:
    """About the number of operations in the series of the solution, without deriving it."""
    changing = dependants(rates, varying)
    products = sum(
        node.args[-1] in changing and (node.op == "div" or node.args[0] in changing)
        for node in changing
        if node.op in ("mul", "div")
    )
    divisions = sum(node.op == "div" for node in changing)
    return order * (fused_count(rates, varying) - 3 * divisions + products * order / 2)


def _sharing_products(roots: Sequence[Expr], varying: Sequence[Expr]) -> list[Expr]:
    """Multiplies out each sum, as (S + V)*I may then reuse S*I and V*I. Differences stay whole."""
    changing = dependants(roots, varying)
    done: dict[Expr, Expr] = {}
    for node in walk(roots):
        args = [done[arg] for arg in node.args]
        done[node] = apply(node.op, *args) if args else node
        if node.op == "mul" and node in changing:
            for bracket, other in (args, args[::-1]):
                if bracket.op == "add" and not any(term.op == "add" for term in bracket.args):
                    done[node] = bracket.args[0] * other + bracket.args[1] * other
    return [done[root] for root in roots]


def elementary(roots: Sequence[Expr], varying: Sequence[Expr]) -> list[Expr]:
    """Whole powers as products, which hold where the base is 0, and moving exponents through `exp`."""
    changing = dependants(roots, varying)
    for node in reversed(walk(roots)):
        if node.op == "pow" and node in changing:
            base, power = node.args
            if power in changing:
                roots = substitute(roots, {node: exp(power * log(base))})
            elif (
                power.op == "const" and power.value % 1 == 0 and abs(power.value) <= _LARGEST_MULTIPLIED_POWER
            ):
                product = _multiplied(base, int(abs(power.value)))
                roots = substitute(roots, {node: product if power.value > 0 else 1 / product})
    return list(roots)


def _multiplied(x: Expr, n: int) -> Expr:
    if n == 0:
        return ONE
    half = _multiplied(x, n // 2)
    return half * half * (x if n % 2 else 1)


def _inside_first(k: int) -> list[int]:
    """0 to k, with the two ends last: they hold the newest coefficients, which arrive latest."""
    return sorted(range(k + 1), key=lambda j: abs(2 * j - k))


def _square(a: Sequence[Expr], k: int) -> Expr:
    middle = a[k // 2] * a[k // 2] if k % 2 == 0 else ZERO
    return middle + 2 * total(a[j] * a[k - j] for j in _inside_first(k) if 2 * j < k)


def _subtract(first: Expr, terms: Sequence[Expr]) -> Expr:
    return first - total(terms)


def _power(a: Sequence[Expr], own: Sequence[Expr], power: Expr, k: int) -> Expr:
    """From a u' = power a' u. Where the base is 0 there is no series, and the value is held."""
    weighted = total((power * (k - j) - j) * (1 / k) * a[k - j] * own[j] for j in _inside_first(k) if j < k)
    return weighted * where(equal(a[0], 0), 0, 1 / a[0])


def slope_of(node: Expr) -> Expr:
    """The derivative of a function of one operand, by that operand."""
    a = node.args[0]
    match node.op:
        case "exp":
            return node
        case "log":
            return 1 / a
        case "log10":
            return (1 / math.log(10)) / a
        case "sin":
            return cos(a)
        case "cos":
            return -sin(a)
        case "tan":
            return 1 + node * node
        case "tanh":
            return 1 - node * node
        case "atan":
            return 1 / (1 + a * a)
    raise ValueError(f"no series for {node.op}")
