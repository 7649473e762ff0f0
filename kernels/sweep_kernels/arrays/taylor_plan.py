"""Plans the Taylor series of the solution of indexed equations, as loops whose code fits any order.

This is automatic differentiation in Taylor mode (Griewank and Walther, Evaluating Derivatives, chapter 13).
The term of order 0 of every value comes from the ordinary plan of the rates. Each later term comes from one
more plan, of recurrences. A linear operation acts on the present terms as it does on values. A product of two
moving values is a convolution of all their terms so far, so only such operands keep their earlier terms.

The terms of one order lie side by side in a *layer*: the states, the time, the values that the caller
follows, and the operands that keep their terms. Every jump and kink is frozen on the side where it starts.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sweep_kernels.arrays.planning import Address, ArrayWrite, LoopPlan, Planner, Region
from sweep_kernels.arrays.sparsity import Support, masked_coefficients
from sweep_kernels.arrays.system import ArrayData
from sweep_kernels.symbolic.calculus import without_overflow
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, symbol, walk, where
from sweep_kernels.symbolic.functions import equal, floor
from sweep_kernels.symbolic.graph import operation_count, substitute
from sweep_kernels.symbolic.indexing import element, is_zero, length_of, size_of, source_of
from sweep_kernels.symbolic.operations import STEPWISE
from sweep_kernels.symbolic.regrouping import equal_forms
from sweep_kernels.symbolic.taylor_coefficients import elementary, slope_of

# In a recurrence of order k, an element stands for its term of that order, and these operations read others.
START = "start"  # start(a) is the term of order 0
CONVOLUTION = "convolution"  # convolution(a, b) sums a[j]*b[k - j] for j from 1 to k
WEIGHTED_CONVOLUTION = "weighted_convolution"  # the same with each product times j
CONVOLUTIONS = (CONVOLUTION, WEIGHTED_CONVOLUTION)
PER_ORDER = symbol("(one over the order)")

_PIECEWISE_LINEAR = ("add", "sub", "neg", "where", "abs", "min", "max", "mod")
_CONVOLUTION_WORK = 7  # operations for each order, on average; it decides between forms of the same rates
# The recurrences run twenty times a step, so it pays to write out longer chains of stages than elsewhere.
# Past this length, the values of one turn of a loop no longer fit in the registers.
_LONGEST_UNROLLED = 6


@dataclass(frozen=True, eq=False)
class TaylorPlan:
    """The region `VECTORS` is the present layer, and `RESULT` is the next, which takes the states' terms."""

    first: LoopPlan  # for order 0
    followed: tuple[ArrayWrite, ...]  # the recurrences that the followed values need
    others: tuple[ArrayWrite, ...]
    layer: int  # its number of rows

    def work(self, orders: int) -> int:
        """The operations in the terms up to this order."""

        def of(one: ArrayWrite) -> float:
            convolutions = sum(node.op in CONVOLUTIONS for node in walk([one.value]))
            own = operation_count([one.value]) - len(self.first.reads(one.value))
            return one.terms * (max(own, 1) + convolutions * orders)

        return self.first.work + round((orders - 1) * sum(map(of, (*self.followed, *self.others))))


@functools.lru_cache(maxsize=16)
def taylor_plan(
    time: Expr,
    states: tuple[Expr, ...],
    rates: tuple[Expr, ...],
    followed: tuple[Expr, ...],
    arguments: tuple[Expr, ...],
    data: tuple[tuple[Expr, ArrayData], ...],
) -> TaylorPlan:
    """The plan for the series of the states, and of the `followed` expressions of the time and the states.

    `arguments` are symbols that hold still during a step, and whose values each expansion is given.
    """
    moving = [time, *(state for state, rate in zip(states, rates, strict=True) if not is_zero(rate))]
    planner = _TaylorPlanner(arguments, (*states, time), dict(data), moving)
    expressions = elementary(without_overflow([*rates, ONE, *followed]), moving)
    return planner.laid_out(planner.plan(expressions, regroups=True), size_of(states) + 1)


class _TaylorPlanner(Planner):
    def __init__(
        self,
        arguments: tuple[Expr, ...],
        vector: tuple[Expr, ...],
        data: dict[Expr, ArrayData],
        moving: Sequence[Expr],
    ) -> None:
        super().__init__(arguments, [vector], data, _LONGEST_UNROLLED)
        self._moving_sources = list(moving)
        self._moving = dict.fromkeys(moving, True)
        self._recurrences: dict[int, Expr] = {}  # by the number of the assignment
        self._targets: dict[int, Expr] = {}  # the element that such an assignment gives its value

    def laid_out(self, plan: LoopPlan, advanced: int) -> TaylorPlan:
        """The plan with its layers. The first `advanced` results are rates, and the rest are followed."""
        recurrences = self._recurrences
        places, layer = dict(plan.places), plan.sizes[Region.RESULT]
        for node in walk(recurrences.values()):
            for source in map(source_of, node.args if node.op in (START, *CONVOLUTIONS) else ()):
                if places[source].region == Region.EVALUATION:
                    places[source], layer = Address(Region.VECTORS, layer), layer + size_of([source])
        last_level = max(one.level for one in plan.assignments) + 1
        writes, followed = list(plan.assignments), []
        for number, one in enumerate(writes):
            if number in self._targets:
                writes[number] = one._replace(place=places[source_of(self._targets[number])])
            elif one.place.region == Region.RESULT and one.place.offset >= advanced:
                writes[number] = one._replace(
                    place=Address(Region.VECTORS, one.place.offset), level=last_level
                )
                followed.append(number)
        early = self._needed_by(followed)
        late = self._needed_by(n for n, one in enumerate(writes) if one.place.region == Region.RESULT) - early

        def later(numbers: set[int]) -> tuple[ArrayWrite, ...]:
            return tuple(writes[n]._replace(value=recurrences[n]) for n in sorted(numbers))

        first = dataclasses.replace(plan, places=places, assignments=tuple(writes))
        # Layers a power of two apart would compete for the same few lines of the CPU's cache.
        return TaylorPlan(first, later(early), later(late), layer=(layer + 3) // 4 * 4 + 2)

    def _needed_by(self, numbers: Iterable[int]) -> set[int]:
        """These recurrences, and all whose values they read."""
        writers = {source_of(target): number for number, target in self._targets.items()}
        needed, waiting = set[int](), list(numbers)
        while waiting:
            if (number := waiting.pop()) in self._recurrences and number not in needed:
                needed.add(number)
                waiting += [writers[node] for node in walk([self._recurrences[number]]) if node in writers]
        return needed

    def _moves(self, root: Expr) -> bool:
        """Whether a value changes within a step."""
        for node in walk([root], self._moving):
            operands = node.args[1:] if node.op == "where" else node.args
            self._moving[node] = node.op not in STEPWISE and any(map(self._moving.__getitem__, operands))
        return self._moving[root]

    def _regrouped(self, values: list[Expr]) -> list[Expr]:
        masked = masked_coefficients(values, self._moving_sources)
        forms = [self._coefficients_outside(masked), *equal_forms(masked, self._moving_sources)[1:]]
        return min(forms, key=self._work_of)

    def _coefficients_outside(self, roots: list[Expr]) -> list[Expr]:
        """The roots with each product as one coefficient times its moving factors, grouped as written."""
        split: dict[Expr, tuple[Expr, Expr]] = {}
        for node in walk(roots):
            parts = [split[arg] for arg in node.args]
            if not self._moves(node):
                split[node] = node, ONE
            elif node.op == "mul" or (node.op == "div" and not self._moves(node.args[1])):
                split[node] = apply(node.op, parts[0][0], parts[1][0]), parts[0][1] * parts[1][1]
            elif node.op == "element" or not parts:
                split[node] = ONE, node
            else:
                split[node] = ONE, apply(node.op, *(coefficient * core for coefficient, core in parts))
        return [split[root][0] * split[root][1] for root in roots]

    def _work_of(self, roots: list[Expr]) -> float:
        def weight(node: Expr) -> float:
            if node.op in ("element", "neg") or not node.args or not self._moves(node):
                return 0
            is_linear = node.op == "sum" or self._is_linear(node.op, node.args)
            return 1 if is_linear else _CONVOLUTION_WORK

        def repeats(node: Expr) -> int:
            return math.prod(map(length_of, self._unrolling.free(node.args[0] if node.op == "sum" else node)))

        return sum(weight(node) * repeats(node) for node in walk(roots))

    def _is_linear(self, op: str, args: Sequence[Expr]) -> bool:
        if op == "mul":
            return not all(map(self._moves, args))
        return op in _PIECEWISE_LINEAR or (op == "div" and not self._moves(args[1]))

    def _operation(self, op: str, args: list[Expr]) -> Expr:
        value = apply(op, *args)
        if not self._moves(value) or self._is_linear(op, args):
            return value
        value = apply(op, *(self._keep(arg) if self._moves(arg) else arg for arg in args))
        # The recurrence of a product does not read its own terms, but no loop should repeat it.
        return value if op == "mul" and self._unrolling.free(value) else self._keep(value)

    def _keep(self, value: Expr, summed: tuple[Expr, ...] = (), support: Support | None = None) -> Expr:
        kept_before = len(self._kept)
        kept = super()._keep(value, summed, support)
        if len(self._kept) > kept_before:
            source = source_of(kept)
            self._moving[source] = self._moves(value)
            if self._regions[source] is Region.EVALUATION:
                self._targets[len(self._assignments) - 1] = element(source, *self._assignments[-1].indices)
        return kept

    def _finished(self) -> LoopPlan:
        # A recurrence may add assignments, such as the sine that a cosine needs, and these need one too.
        for number, one in enumerate(self._assignments):
            if one.place.region == Region.RESULT or (number in self._targets and self._moves(one.value)):
                self._recurrences[number] = self._recurrence(one.value, self._targets.get(number, ZERO))
        return super()._finished()

    def _recurrence(self, root: Expr, own: Expr) -> Expr:
        """The term of order k of `root`, whose earlier terms are those of the element `own`."""
        terms: dict[Expr, Expr] = {}

        def term(node: Expr) -> Expr:
            return terms[node] if node in terms else node if self._moves(node) else ZERO

        leaves = {x for x in walk([root]) if x.op == "element" or not x.args or not self._moves(x)}
        for node in walk([root], leaves):
            a, b, first, last = node.args[0], node.args[-1], term(node.args[0]), term(node.args[-1])
            if not self._is_linear(node.op, node.args):
                terms[node] = self._nonlinear(node, own)
                continue
            match node.op:
                case "mul":
                    terms[node] = first * self._at_start(b) if last is ZERO else self._at_start(a) * last
                case "div":
                    terms[node] = first * self._at_start(self._in_loops([1 / b], Region.EVALUATION)[0])
                case "where":
                    terms[node] = where(self._at_start(a), term(node.args[1]), last)
                case "abs":
                    terms[node] = where(self._at_start(a < 0), -first, first)
                case "min" | "max":
                    sides = (first, last) if node.op == "min" else (last, first)
                    terms[node] = where(self._at_start(a < b), *sides)
                case "mod":
                    terms[node] = first if last is ZERO else first - last * self._at_start(floor(a / b))
                case _:
                    terms[node] = apply(node.op, *map(term, node.args))
        return term(root)

    def _nonlinear(self, node: Expr, own: Expr) -> Expr:
        a, b = node.args[0], node.args[-1]
        match node.op:
            case "mul":
                return apply(START, a) * b + apply(CONVOLUTION, a, b)
            case "div":
                return ((a if self._moves(a) else ZERO) - apply(CONVOLUTION, b, own)) / apply(START, b)
            case "pow" | "sqrt":  # from a u' = power a' u; where the base is 0, the value is held
                power = self._at_start(b) if node.op == "pow" else 0.5
                weighted, base = apply(WEIGHTED_CONVOLUTION, a, own), apply(START, a)
                summed = (power + 1) * PER_ORDER * weighted - apply(CONVOLUTION, a, own)
                return where(equal(base, 0), 0, summed / base)
        slope = self._in_loops(substitute([slope_of(node)], {node: own}), Region.EVALUATION)[0]
        return PER_ORDER * apply(WEIGHTED_CONVOLUTION, a, self._keep(slope))

    def _at_start(self, value: Expr) -> Expr:
        """How a recurrence reads a value that holds still during the step."""
        kept = self._keep(value)
        place = self._places.get(source_of(kept))
        return apply(START, kept) if place and place.region == Region.VECTORS else kept
