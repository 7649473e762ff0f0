"""Forward mode at size: the derivative of some rates by the states, as a linear map that is never formed.

Each sum and definition stays a step of its own, so applying the map costs about one evaluation of the rates.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sweep_kernels.array_types import Flags, Floats, Indices
from sweep_kernels.arrays.derivatives import (
    ArrayGraph,
    Arrays,
    Assignment,
    Rule,
    partial_derivatives,
    size_of,
)
from sweep_kernels.arrays.evaluation import flat_positions
from sweep_kernels.numerics.runs import (
    MINUS_ONE,
    PLUS_ONE,
    Runs,
    SlotMemory,
    Slots,
    cleared,
    joined,
    products,
)
from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.indexing import element, free_indices, source_of

# It stands for a factor that is not finite: that does no harm where its step is multiplied by 0, as in a
# branch that is not taken, and shows in the result elsewhere.
UNDEFINED = 1e150


class Contribution(NamedTuple):
    """Some elements of an array of rates, added to or taken from positions of the flat state."""

    rate: Expr  # a target of the graph
    elements: Indices
    positions: Indices
    sign: int


def summed(contributions: Sequence[Contribution], values: Arrays, size: int, count: int) -> Floats:
    """The sum of the contributions, over (point, position)."""
    rates = np.zeros((size, count))
    for rate, elements, positions, sign in contributions:
        np.add.at(rates, positions, sign * values[rate][:, elements].T)
    return rates.T


class LinearMap:
    """The derivative of the contributions, by the rule that `rule_for` gives each target of the graph.

    `inputs` has the first slot of each state, and `outputs` the slot for each position of the flat state.
    """

    def __init__(
        self,
        graph: ArrayGraph,
        contributions: Sequence[Contribution],
        rule_for: Callable[[Expr], Rule],
        slots: Slots,
        inputs: Mapping[Expr, int],
        outputs: Indices,
    ) -> None:
        steps = _steps(graph, [one.rate for one in contributions], rule_for, inputs)
        slopes = graph.add([], [slope for _, _, slope in steps])
        free = free_indices(slopes)
        factors = [graph.part(slope, sorted(free[slope], key=lambda axis: axis.value)) for slope in slopes]
        self.factors = {x: slots.take(size_of(x)) for x in dict.fromkeys(map(source_of, factors))}
        first = slots.count
        places = dict(inputs)
        places |= {x: slots.take(size_of(x)) for x in dict.fromkeys(step[0].target for step in steps)}
        self.clearing = cleared(first, slots.count - first)
        self.reached = [one for one in contributions if one.rate in places]
        places |= self.factors
        ends = (
            products(outputs[positions], PLUS_ONE if sign > 0 else MINUS_ONE, places[rate] + elements)
            for rate, elements, positions, sign in self.reached
        )
        pairs = zip(steps, factors, strict=True)
        self.runs = joined([*(_runs(one, factor, read, places) for (one, read, _), factor in pairs), *ends])

    def load(self, memory: SlotMemory, values: Arrays, count: int) -> tuple[Flags, Flags]:
        """Writes the factors. Gives the points where one is not finite, and those where one is below 0."""
        undefined, negative = np.zeros((2, count), dtype=bool)
        for source, first in self.factors.items():
            factor = values[source]
            if not (factor.min() >= 0 and factor.max() < np.inf):
                undefined |= ~np.isfinite(factor).all(axis=1)
                factor = np.where(np.isfinite(factor), factor, UNDEFINED)
                negative |= (factor < 0).any(axis=1)
            memory.write(first, factor)
        return undefined, negative | any(one.sign < 0 for one in self.reached)


def _steps(
    graph: ArrayGraph, rates: Sequence[Expr], rule_for: Callable[[Expr], Rule], inputs: Mapping[Expr, int]
) -> list[tuple[Assignment, Expr, Expr]]:
    """Each assignment on a path from a state to a rate, with a read on that path and the slope by it."""
    wanted, slopes = set(rates), []
    for target, assignment in reversed(graph.assignments.items()):
        if target in wanted:
            slopes.append((assignment, partial_derivatives(assignment.term, rule_for(target))))
            wanted.update(map(source_of, slopes[-1][1]))
    reached, steps = set(inputs), []
    for assignment, by_read in reversed(slopes):
        own = [(assignment, read, slope) for read, slope in by_read.items() if source_of(read) in reached]
        reached.update([assignment.target] if own else [])
        steps += own
    return steps


def _runs(assignment: Assignment, factor: Expr, read: Expr, places: Mapping[Expr, int]) -> Runs:
    """The runs of one step. They go along the longest summed axis that they can, or else another."""
    axes, shape = assignment.axes, assignment.shape
    parts = (element(assignment.target, *assignment.indices), factor, read)
    if not axes and all(part.op == "symbol" for part in parts):
        return np.array([[0, 1, *(places[part] for part in parts), 0, 0, 0]])
    found = [flat_positions(part, axes) for part in parts]
    slots = [places[source_of(part)] + flat for part, (flat, _) in zip(parts, found, strict=True)]
    exists = found[-1][1]
    whole = [axis for axis, length in enumerate(shape) if length > 1 and exists.shape[axis] == 1]
    length, steps = 1, [0, 0, 0]
    if whole:
        inner = max(whole, key=lambda axis: (axis >= len(assignment.indices), shape[axis], axis))
        length, shape = shape[inner], (*shape[:inner], 1, *shape[inner + 1 :])
        steps = [int(np.diff(x, axis=inner).flat[0]) if x.shape[inner] > 1 else 0 for x in slots]
        slots = [x.take([0], axis=inner) for x in slots]
    chosen = np.broadcast_to(exists, shape)
    target, factors, source = (np.broadcast_to(x, shape)[chosen] for x in slots)
    return products(target, factors, source, length, steps)
