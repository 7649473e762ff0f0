"""Uses fixed values to take work out of loops.

`support_of` finds the sums in which most terms are zero, such as travel between near places only, and lists
the others in compressed sparse rows. `masked_coefficients` moves fixed conditions, such as those at the ends
of a chain of stages, into coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.arrays.evaluation import evaluate_indexed
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, apply, walk, where
from sweep_kernels.symbolic.functions import differ
from sweep_kernels.symbolic.graph import dependants
from sweep_kernels.symbolic.indexing import free_indices, in_order, length_of, source_of

_DENSEST = 0.25  # a term that is looked up costs about twice one that is counted to
_MOST_ENTRIES = 2**26  # bounds the memory of the search; a larger sum is taken to be dense


@dataclass(frozen=True, eq=False)
class Support:
    """For each value of the indices `rows`, in C order, the values of the summed index that count."""

    rows: tuple[Expr, ...]
    starts: NDArray[np.intp]  # where each row's part of `columns` begins, and where the last ends
    columns: NDArray[np.intp]
    density: float


def support_of(
    term: Expr, summed: Expr, is_fixed: Callable[[Expr], bool], numbers: Mapping[str, Floats]
) -> Support | None:
    """The terms that may differ from 0, if they are few. `numbers` has the arrays of what `is_fixed`."""
    counts = _may_differ_from_zero(term, is_fixed)
    free = free_indices([counts])[counts]
    if summed not in free or math.prod(map(length_of, free)) > _MOST_ENTRIES:
        return None
    rows = in_order(free - {summed})
    pattern = evaluate_indexed(counts, numbers, [*rows, summed]).reshape(-1, length_of(summed)) != 0
    if not 0 < pattern.mean() <= _DENSEST:
        return None
    starts = np.concatenate([[0], pattern.sum(axis=1).cumsum()])
    return Support(tuple(rows), starts, pattern.nonzero()[1], float(pattern.mean()))


def _may_differ_from_zero(term: Expr, is_fixed: Callable[[Expr], bool]) -> Expr:
    """A condition on fixed values alone."""
    found: dict[Expr, Expr] = {}
    for node in walk([term]):
        parts = [found[arg] for arg in node.args]
        if is_fixed(node):
            found[node] = ONE if node.op in ("array", "table") else differ(node, 0)
        elif node.op == "mul":
            found[node] = parts[0] & parts[1]
        elif node.op in ("div", "neg"):
            found[node] = parts[0]
        elif node.op == "where" and is_fixed(node.args[0]):
            found[node] = where(node.args[0], parts[1], parts[2])
        elif node.op in ("add", "sub", "where"):
            found[node] = parts[-2] | parts[-1]
        else:
            found[node] = ONE
    return found[term]


def masked_coefficients(roots: Sequence[Expr], changing: Collection[Expr]) -> list[Expr]:
    """The roots with `(rate if fixed else 0)*state` for each `rate*state if fixed else 0`.

    Only plain products of the `changing` values are taken out. Any other part may be infinite where it is
    not wanted, and would turn the 0 into NaN.
    """
    moving = dependants(roots, list(changing))
    done: dict[Expr, Expr] = {}
    products: dict[Expr, tuple[Expr, tuple[Expr, ...]]] = {}  # a coefficient, and the values that it scales
    for node in walk(roots):
        done[node] = (
            apply(node.op, *map(done.__getitem__, node.args)) if node in moving and node.args else node
        )
        if node not in moving:
            products[node] = node, ()
        elif source_of(node) in changing:
            products[node] = ONE, (node,)
        elif node.op == "mul" and all(arg in products for arg in node.args):
            (a, first), (b, second) = map(products.__getitem__, node.args)
            products[node] = a * b, first + second
        elif node.op == "where" and node.args[2] is ZERO:
            condition, taken = node.args[:2]
            if condition not in moving and taken in products:
                coefficient, values = products[taken]
                products[node] = where(condition, coefficient, 0), values
                done[node] = math.prod(values, start=products[node][0])
    return [done[root] for root in roots]
