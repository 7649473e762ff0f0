"""Finds the sums in which fixed values make most terms zero, such as travel between near places only."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.arrays.evaluation import evaluate_indexed
from sweep_kernels.codegen.kernel import Floats
from sweep_kernels.symbolic.expr import ONE, Expr, walk, where
from sweep_kernels.symbolic.functions import differ
from sweep_kernels.symbolic.indexing import free_indices, in_order, length_of

_DENSEST = 0.25  # a term that is looked up costs about twice one that is counted to
_MOST_ENTRIES = 2**26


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
            found[node] = ONE if node.op == "array" else differ(node, 0)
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
