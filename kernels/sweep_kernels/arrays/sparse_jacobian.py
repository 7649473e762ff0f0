"""The Jacobian of a plan, as a sparse matrix whose entries grow only as the plan's operations do.

A value that the plan keeps, such as a sum over all places, is one more unknown. So it adds a row and a
column, where it would otherwise fill a block. That is the extended Jacobian of Griewank and Walther
(Evaluating Derivatives). If the factors would still be dear, such values are held fixed, and the Jacobian is
only approximate.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.arrays.evaluation import flat_positions, positions_along
from sweep_kernels.arrays.planning import Address, ArrayWrite, LoopPlan, Region
from sweep_kernels.arrays.sparse_lu import Elimination, Wholes, eliminate
from sweep_kernels.arrays.unrolling import strides_of
from sweep_kernels.symbolic.calculus import gradient, without_overflow
from sweep_kernels.symbolic.expr import ZERO, Expr, where
from sweep_kernels.symbolic.functions import is_finite
from sweep_kernels.symbolic.graph import symbols_in
from sweep_kernels.symbolic.indexing import length_of, source_of

# Past these limits on the entries, and on the work of factorising, a cheaper approximation is tried. A fuller
# Jacobian allows longer steps, and makes each dearer.
_MOST_ENTRIES_A_STATE, _MOST_ENTRIES = 64, 1_000_000
_WORK_AN_ENTRY, _LEAST_WORK_ALLOWED = 20, 100_000


@dataclass(frozen=True, eq=False)
class SparseJacobian:
    """The `plan` computes derivatives. The one at each of `sources` belongs at a row and a column."""

    plan: LoopPlan
    sources: Wholes
    rows: Wholes
    columns: Wholes
    elimination: Elimination


class _Partial(NamedTuple):
    of: ArrayWrite
    by: Expr
    value: Expr


@functools.lru_cache(maxsize=8)
def sparse_jacobian(plan: LoopPlan) -> SparseJacobian:
    """The Jacobian of the plan's result by its first vector, which has the same size."""
    size = plan.sizes[Region.RESULT]
    partials = [partial for one in plan.assignments for partial in _partials(plan, one)]
    *dearer, cheapest = _choices(plan, partials)
    for chosen in dearer:
        entries = sum(partial.of.repeats for partial in chosen)
        if entries <= min(_MOST_ENTRIES_A_STATE * size, _MOST_ENTRIES) and (
            found := _assembled(plan, chosen, max(_WORK_AN_ENTRY * entries, _LEAST_WORK_ALLOWED))
        ):
            return found
    found = _assembled(plan, cheapest, np.inf)
    assert found is not None
    return found


@functools.lru_cache(maxsize=8)
def feeds_back(plan: LoopPlan) -> NDArray[np.bool_]:
    """For each state, whether it lies on a loop of the Jacobian or leads to one, so that it can seed growth.

    A state that only decays at a constant rate is no loop. Past a size, every state counts as feeding back.
    """
    size, partials = plan.sizes[Region.RESULT], [x for one in plan.assignments for x in _partials(plan, one)]
    if sum(partial.of.repeats for partial in partials) > _MOST_ENTRIES:
        return np.ones(size, bool)
    unknowns, edges = size + plan.sizes[Region.EVALUATION], [np.empty((2, 0), np.int64)]
    seeds = np.zeros(unknowns, bool)
    for partial in partials:
        rows, columns, _ = _entries(plan, partial)
        seeds[rows[rows == columns]] |= not _is_constant(plan, partial.value)
        edges.append(np.stack([rows, columns])[:, rows != columns])
    return _lead_to_loops(np.hstack(edges), seeds)[:size]


def _lead_to_loops(edges: Wholes, seeds: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The nodes that are left when those that no other reads, and are no seeds, are removed again and again.

    This is Kahn's topological sort. In each column of `edges`, the first node reads the second.
    """
    readers, read = edges[:, np.argsort(edges[0], kind="stable")]
    starts = np.searchsorted(readers, np.arange(seeds.size + 1))
    uses = np.bincount(read, minlength=seeds.size) + seeds
    unused = np.flatnonzero(uses == 0)
    while unused.size:
        freed = np.concatenate([read[starts[node] : starts[node + 1]] for node in unused])
        np.subtract.at(uses, freed, 1)
        unused = np.unique(freed[uses[freed] == 0])
    return uses > 0


def _is_constant(plan: LoopPlan, value: Expr) -> bool:
    is_timed = not set(plan.arguments).isdisjoint(symbols_in([value]))
    return not is_timed and all(_region(plan, read) < Region.EVALUATION for read in plan.reads(value))


def _partials(plan: LoopPlan, one: ArrayWrite) -> list[_Partial]:
    reads = [read for read in plan.reads(one.value) if _region(plan, read) >= Region.EVALUATION]
    slopes = gradient(without_overflow([one.value])[0], reads) if reads else []
    return [
        _Partial(one, read, slope) for read, slope in zip(reads, slopes, strict=True) if slope is not ZERO
    ]


def _region(plan: LoopPlan, read: Expr) -> int:
    return plan.places[source_of(read)].region


def _choices(plan: LoopPlan, partials: list[_Partial]) -> Iterator[list[_Partial]]:
    """The sets of derivatives to try, from the dearest to the cheapest.

    They are: all; all but the sums that enter nonlinearly, as a force of infection does; all but the sums;
    and the diagonal alone.
    """
    yield partials
    nonlinear = {
        plan.places[source_of(partial.by)]
        for partial in partials
        if any(_region(plan, read) >= Region.EVALUATION for read in plan.reads(partial.value))
    }
    yield _reached(plan, [one for one in partials if not (one.of.summed and one.of.place in nonlinear)])
    yield _reached(plan, [one for one in partials if not one.of.summed])
    yield [one for one in partials if not one.of.summed and np.array_equal(*_entries(plan, one)[:2])]


def _reached(plan: LoopPlan, partials: list[_Partial]) -> list[_Partial]:
    """The derivatives that the result still depends on."""
    needed, kept = set[Address](), []
    for one in sorted(partials, key=lambda one: (one.of.place.region, one.of.level), reverse=True):
        if one.of.place.region == Region.RESULT or one.of.place in needed:
            needed.add(plan.places[source_of(one.by)])
            kept.append(one)
    return kept


def _entries(plan: LoopPlan, partial: _Partial) -> tuple[Wholes, Wholes, Wholes]:
    """The row and column of each value of a derivative that exists, and its number among them all."""
    one, place = partial.of, plan.places[source_of(partial.by)]
    axes = [*one.indices, *one.summed]

    def unknown(at: Address) -> int:
        return at.offset + (plan.sizes[Region.RESULT] if at.region == Region.EVALUATION else 0)

    rows = sum(positions_along(axis, axes) * n for axis, n in zip(one.indices, one.strides, strict=True))
    columns, exists = flat_positions(partial.by, axes)
    shape = tuple(map(length_of, axes))
    found = np.flatnonzero(np.broadcast_to(exists, shape))
    rows, columns = (np.broadcast_to(part, shape).ravel()[found] for part in (rows, columns))
    return rows + unknown(one.place), columns + unknown(place), found


def _assembled(plan: LoopPlan, partials: Sequence[_Partial], most_work: float) -> SparseJacobian | None:
    assignments = [one for one in plan.assignments if one.place.region != Region.RESULT]
    parts, offset = [np.empty((3, 0), np.int64)], 0
    for partial in partials:
        rows, columns, found = _entries(plan, partial)
        parts.append(np.stack([found + offset, rows, columns]))
        axes = (*partial.of.indices, *partial.of.summed)
        finite = where(is_finite(partial.value), partial.value, 0)  # a root has an infinite slope at zero
        strides = strides_of([length_of(axis) for axis in axes])
        assignments.append(ArrayWrite(finite, axes, (), Address(Region.RESULT, offset), strides, 0))
        offset += partial.of.repeats
    sources, rows, columns = np.concatenate(parts, axis=1)
    unknowns = plan.sizes[Region.RESULT] + plan.sizes[Region.EVALUATION]
    if not (elimination := eliminate(unknowns, rows, columns, most_work)):
        return None
    sizes = plan.sizes | {Region.RESULT.value: offset}
    derivatives = dataclasses.replace(plan, assignments=tuple(assignments), sizes=sizes)
    return SparseJacobian(derivatives, sources, rows, columns, elimination)
