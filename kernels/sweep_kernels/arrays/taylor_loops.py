"""Emits a `TaylorPlan`: one subroutine for the terms of order 0, and one that serves every later order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sweep_kernels.arrays.loops import Counters, LoopNest, prepared_regions, routines_of
from sweep_kernels.arrays.planning import ArrayWrite, Region
from sweep_kernels.arrays.taylor_plan import CONVOLUTIONS, PER_ORDER, START, WEIGHTED_CONVOLUTION, TaylorPlan
from sweep_kernels.codegen.builder import Array, Builder, Number, Subroutine
from sweep_kernels.symbolic.expr import ZERO, Expr, apply, symbol, walk, where
from sweep_kernels.symbolic.graph import dependants, substitute

# Convolutions that share a loop over the orders. Too few wait for each other's multiply-adds, and too many
# run out of registers.
_FEWEST_TOGETHER, _MOST_TOGETHER = 4, 10
_LARGEST_BLOCKED = 120  # nodes in a loop's body; a longer one hides that wait by itself
_FACTOR = symbol("(unit over the next order)")


class LoopedSeries:
    """Works out Taylor terms in layers of memory, each `plan.layer` rows after the last."""

    def __init__(self, build: Builder, plan: TaylorPlan) -> None:
        self._build, self._plan = build, plan
        self._regions = prepared_regions(build, plan.first)
        first = [one for one in plan.first.assignments if one.place.region != Region.POINT]
        self._first = self._routines(first, is_first=True)
        self._followed, self._others = map(self._routines, (plan.followed, plan.others))

    def expand(self, layers: Array, arguments: Sequence[Expr], unit: Expr, order: int) -> None:
        """Fills the layers up to `order`, from the states and the time in the first.

        The series are in powers of the time since then over `unit`.
        """
        for routine in self._first:
            routine([*arguments, unit, 1, 0], [layers])
        with self._build.repeat(order, start=1, rolled=True) as k:
            for routine in (*self._followed, *self._others):
                routine([*arguments, unit * (1 / (k + 1)), 1 / k, k], [layers])
        for routine in self._followed:
            routine([*arguments, unit, 1 / order, order], [layers])

    def _routines(self, assignments: Sequence[ArrayWrite], *, is_first: bool = False) -> list[Subroutine]:
        plan, routines = self._plan, []
        kinds = [Number.REAL] * (len(plan.first.arguments) + 2) + [Number.SHARED]
        for loops in routines_of(assignments):
            with self._build.subroutine("terms", kinds, 1) as routine:
                *arguments, factor, per_order, k = routine.numbers
                known = dict(zip(plan.first.arguments, arguments, strict=True))
                known |= {PER_ORDER: per_order, _FACTOR: factor}
                for loop in loops:
                    _TermsNest(self._build, plan, self._regions, known, routine.arrays[0], k, is_first).emit(
                        loop
                    )
            routines.append(routine)
        return routines


class _TermsNest(LoopNest):
    """A nest of loops for the terms of order `k`. Each rate goes into the next layer, times `_FACTOR`."""

    def __init__(
        self,
        build: Builder,
        plan: TaylorPlan,
        regions: Mapping[int, Array],
        arguments: Mapping[Expr, Expr],
        layers: Array,
        k: Expr,
        is_first: bool,
    ) -> None:
        present, following = (layers.from_row((k + ahead) * plan.layer) for ahead in (0, 1))
        super().__init__(
            build, plan.first, {**regions, Region.VECTORS: present, Region.RESULT: following}, arguments
        )
        self._layers, self._layer, self._k, self._is_first = layers, plan.layer, k, is_first
        self._convolved: dict[tuple[str, Expr, Expr], Expr] = {}  # by the operation and its operands' rows

    def emit(self, assignments: list[ArrayWrite]) -> None:
        if assignments[0].place.region == Region.RESULT:
            innermost = self._plain_order(assignments)[-1:]
            # The rates themselves keep their rounding, so that an exact equilibrium stays exact.
            regroups = innermost and not self._is_first
            assignments = [
                one._replace(value=_scaled(one.value, innermost) if regroups else _FACTOR * one.value)
                for one in assignments
            ]
        super().emit(assignments)

    def _plain_block(self, assignments: list[ArrayWrite]) -> tuple[int, ...]:
        nodes = walk(one.value for one in assignments)
        count = sum(node.op in CONVOLUTIONS for node in nodes)
        is_blocked = (
            count and assignments[0].indices and len(nodes) * _FEWEST_TOGETHER <= _LARGEST_BLOCKED * count
        )
        return (-(-_FEWEST_TOGETHER // count),) if is_blocked else ()

    def _begin(self, pairs: list[tuple[ArrayWrite, Counters]]) -> None:
        found = (
            self._key(node, counters)
            for one, counters in pairs
            for node in walk([one.value])
            if node.op in CONVOLUTIONS
        )
        keys = list(dict.fromkeys(found))
        groups = -(-len(keys) // _MOST_TOGETHER)
        for group in range(groups):
            self._convolve(keys[group * len(keys) // groups : (group + 1) * len(keys) // groups])

    def _key(self, convolution: Expr, counters: Counters) -> tuple[str, Expr, Expr]:
        a, b = (self._located(read, counters)[1] for read in convolution.args)
        return convolution.op, a, b

    def _convolve(self, keys: list[tuple[str, Expr, Expr]]) -> None:
        sums = self._build.variables("convolution", [ZERO] * len(keys))
        with self._build.repeat(self._k + 1, start=1, rolled=True) as j:
            rising, falling = (self._layers.from_row(order * self._layer) for order in (j, self._k - j))
            first: dict[Expr, Expr] = {}
            for number, (op, a, b) in enumerate(keys):
                if a not in first:
                    first[a] = rising[a]
                sums[number] = (
                    sums[number] + (first[a] * j if op == WEIGHTED_CONVOLUTION else first[a]) * falling[b]
                )
        self._convolved.update(zip(keys, sums.get(), strict=True))

    def _value(self, value: Expr, counters: Counters) -> Expr:
        earlier = {}
        for node in walk([value]):
            if node.op == START:
                _, row, exists = self._located(node.args[0], counters)
                earlier[node] = where(exists, self._layers[row], ZERO)
            elif node.op in CONVOLUTIONS:
                a, b = (self._located(read, counters)[2] for read in node.args)
                earlier[node] = where(a & b, self._convolved[self._key(node, counters)], ZERO)
        return super()._value(substitute([value], earlier)[0], counters)


def _scaled(rate: Expr, varying: Sequence[Expr]) -> Expr:
    """The factor times a rate, moved into those of its coefficients that do not depend on `varying`.

    These products are hoisted out of the loop, which spares most rates a multiplication.
    """
    changing = dependants([rate], varying)

    def parts(node: Expr) -> tuple[Expr, Expr]:
        """The terms that have taken the factor, and the rest."""
        if node.op in ("add", "sub", "neg"):
            taken, rest = zip(*map(parts, node.args), strict=True)
            is_split = any(one is not ZERO for one in taken)
            return (apply(node.op, *taken), apply(node.op, *rest)) if is_split else (ZERO, node)
        for coefficient, other in (node.args, node.args[::-1]) if node.op == "mul" else ():
            if coefficient not in changing:
                return (_FACTOR * coefficient) * other, ZERO
        return ZERO, node

    taken, rest = parts(rate)
    return taken + _FACTOR * rest
