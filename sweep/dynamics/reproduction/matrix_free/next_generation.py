"""The next-generation operator F V⁻¹, and its spectral radius with the gradient of that.

V is sparse, and is factorised at each point. F is applied sum by sum as the model wrote it, so a contact
matrix costs no more than it does in the rates. Both are lists of *runs*: vector multiply-adds between *slots*
of one block of memory, which a single kernel executes for any model. Their transposes give the left
eigenvector and, by first-order perturbation theory, the gradient.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from sweep.dynamics.reproduction.matrix_free.model_graph import ModelGraph, add_gradients
from sweep.dynamics.reproduction.matrix_free.transmission import Transmission
from sweep.dynamics.structure.new_infections import NONE_FOUND
from sweep.records.record import ChoiceNeeded
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.arrays import UNDEFINED, Arrays, LinearMap, Rule, element_count
from sweep_kernels.numerics import (
    PLUS_ONE,
    EnvelopeLU,
    Operator,
    Radius,
    Runs,
    SlotMemory,
    Slots,
    SparseMatrix,
    TooDense,
    by_factors,
    cleared,
    eigenvectors,
    joined,
    matrix_of,
    merged,
    products,
    spectral_radius,
    transposed,
)

TOLERANCE = 4e-11  # of the bounds on the radius
FINEST_TOLERANCE = 4e-13  # for the one point whose eigenvectors start the search at all others
_NUDGE = 1e-3  # relative change of a start, enough to show that two blocks tie for the lead
_NARROWEST_START = 1e-6  # its smallest component over its largest
_ROUNDING = 2e-15  # for each step of a solve with V, times the cancellation in its pivots
_WORST_ERROR = 1e-6  # of rounding; beyond it V is too near singular, and the radius is NaN
_MOST_COLUMNS = 4096  # up to which F V⁻¹ is formed, at 8 bytes an entry, where no search settles
_HUGE = UNDEFINED**0.5  # an entry this large stands for an infinite or undefined one


class NextGenerationOperator:
    """The runs that apply F V⁻¹ to the states in which infections begin.

    With `secant`, F and V are the factors of the infected states at any state, and not the derivatives.
    """

    def __init__(self, model: ModelGraph, transmission: Transmission, *, secant: bool = False) -> None:
        self.slots = slots = Slots()
        infected, dependence = model.model.infected, model.on_infected
        first = slots.take(model.size)
        self._infected, self._inputs = infected, first + infected
        firsts = {source: first + offset for source, offset in model.offsets.items()}

        def rule_for(target: object) -> Rule:
            own = transmission.own_state.get(target)  # type: ignore[call-overload]
            return functools.partial(dependence.secant, own) if secant else dependence.tangent

        born, moved = (slots.take(model.size) + np.arange(model.size) for _ in range(2))
        self.new = LinearMap(model.graph, transmission.new, rule_for, slots, firsts, born)
        if not self.new.reached:
            raise ChoiceNeeded(*NONE_FOUND)
        self.transitions = LinearMap(model.graph, transmission.transitions, rule_for, slots, firsts, moved)
        self.matrix = matrix_of(self.transitions.runs, self._inputs, moved[infected], slots)
        self.lu = lu = EnvelopeLU(self.matrix, len(infected), slots)
        begins = np.unique(np.concatenate([one.positions for one in self.new.reached]))
        self.size, self._born = len(begins), born[begins]
        self.scale, self.vector = slots.take(1), slots.take(self.size)
        right_side, own = np.zeros(model.size, np.intp), self.vector + np.arange(self.size)
        right_side[infected] = lu.right_side
        self._entering = products(right_side[begins], PLUS_ONE, own)
        self._leaving = products(own, self.scale, self._born)
        self._core = joined([lu.solving(self._inputs), self.new.runs])
        self._moving = products(lu.right_side, PLUS_ONE, moved[infected])
        spans = [_spans(self._inputs), _spans(self._born), cleared(lu.work, len(infected))]
        self._clearing, self._emptying = joined([*spans, self.new.clearing]), cleared(self.vector, self.size)
        self._moved_clearing = joined([self.transitions.clearing, _spans(moved[infected])])
        self.forward = merged(
            joined([self._clearing, self._entering, self._core, self._emptying, self._leaving])
        )
        self.factor_slots = [*self.new.factors.items(), *self.transitions.factors.items()]
        self.factors = [source for source, _ in self.factor_slots]
        self.new_matrix = self._multiplied_out()

    def _multiplied_out(self) -> SparseMatrix | None:
        """F entry by entry, where it is small enough, to tell its signs when its factors do not."""
        if self.size * len(self._inputs) > 200_000:
            return None
        try:
            return matrix_of(self.new.runs, self._inputs, self._born, self.slots)
        except TooDense:
            return None

    def _shifted(self, clearing: Runs) -> Runs:
        return cleared(clearing[:, 2] + self.slots.count, clearing[:, 1])

    @functools.cached_property
    def backward(self) -> Runs:
        """The transpose, in a second set of slots."""
        leaving, core, entering = (
            transposed(x, self.slots.count) for x in (self._leaving, self._core, self._entering)
        )
        return merged(
            joined([self._shifted(self._clearing), leaving, core, self._shifted(self._emptying), entering])
        )

    @functools.cached_property
    def differentiating(self) -> Runs:
        """After one pass each way, the gradient of left·F V⁻¹·right by each factor of F and V."""
        offset, moves = self.slots.count, self.transitions.runs
        sizes = [element_count(source) for source in self.factors]
        return joined(
            [
                self._shifted(
                    joined([cleared([first for _, first in self.factor_slots], sizes), self._moved_clearing])
                ),
                self._moved_clearing,
                moves,
                transposed(joined([moves, self._moving]), offset),
                by_factors(joined([self.new.runs, moves]), offset),
            ]
        )


def _spans(slots: Indices) -> Runs:
    """Runs that clear these slots."""
    slots = np.sort(slots)
    firsts = np.flatnonzero(np.diff(slots, prepend=-2) > 1)
    return cleared(slots[firsts], np.diff(firsts, append=len(slots)))


class Starts(NamedTuple):
    """Positive vectors from which to seek the left and the right eigenvector."""

    left: Floats | float = 1.0
    right: Floats | float = 1.0


class NextGenerationAt:
    """The operator at some points. `radius` is NaN where F or V has the wrong signs, or it has no bounds."""

    def __init__(
        self,
        operator: NextGenerationOperator,
        values: Arrays,
        count: int,
        *,
        both_ways: bool,
        starts: Starts | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._operator, self._count, self._starts = operator, count, starts or Starts()
        self._memory = memory = SlotMemory(operator.slots.count * (1 + both_ways), count)
        undefined, negative = operator.new.load(memory, values, count)
        undefined |= operator.transitions.load(memory, values, count)[0]
        # A state that nobody leaves then gives a huge result, and only if it matters.
        memory.write(operator.lu.diagonal, np.full((1, len(operator.lu.order)), -1 / UNDEFINED))
        memory.run(operator.lu.factorisation)
        is_sound, rounding = self._judge_transitions()
        is_sound &= ~self._has_negative_entry(negative)
        self._can_begin: Flags | None = None
        largest = self._largest_row_sum(undefined)
        self.radius, self.error = np.full((2, count), np.nan)
        endless = is_sound & ~undefined & (largest > _HUGE)
        self.radius[endless], self.error[endless] = np.inf, 0
        self._points = points = np.flatnonzero(is_sound & (largest < _HUGE) & (rounding < _WORST_ERROR))
        self._right = self._leading(self._forward, self._starts.right, tolerance)
        self.radius[points], self.error[points] = self._right.value, self._right.error + rounding[points]
        for point in points[np.isnan(self._right.value)] if operator.size <= _MOST_COLUMNS else ():
            self.radius[point], error = self._by_blocks(point, tolerance)
            self.error[point] = error + rounding[point]

    def _largest_row_sum(self, undefined: Flags) -> Floats:
        """The most that one state gains from a case in each. If that is huge, empty groups are left out.

        One case in an empty group has a prevalence of I/N = 1, and so an infinite slope. But nobody there can
        be infected: the group's row of F V⁻¹ is 0, so its column has no bearing on the radius.
        """
        ones, each = np.ones((self._count, self._operator.size)), np.arange(self._count)
        sums = self._forward(ones, ones[:, 0], 1, each)
        is_spared = undefined | ~(sums.max(axis=1) > _HUGE)
        while not (can_begin := (sums != 0) | is_spared[:, None]).all():
            if np.array_equal(can_begin, self._can_begin):  # type: ignore[arg-type]
                break
            self._can_begin = can_begin
            sums = self._forward(ones, ones[:, 0], 1, each)
        return np.asarray(sums.max(axis=1))

    def _by_blocks(self, point: int, tolerance: float) -> tuple[float, float]:
        """The radius and its error at one point, as the largest over the irreducible blocks of F V⁻¹.

        Equal blocks in a one-way chain make a defective eigenvalue, on which no Krylov method converges.
        """
        from scipy.sparse import csgraph, csr_array

        one, at = np.ones(1), np.array([point])
        K = np.transpose([self._forward(unit[None], one, 1, at)[0] for unit in np.eye(self._operator.size)])
        count, labels = csgraph.connected_components(csr_array(K), connection="strong")

        def radius(block: Floats) -> Radius:
            def apply(vectors: Floats, scales: Floats, power: int, _: Indices) -> Floats:
                for _step in range(power):
                    vectors = scales[:, None] * (vectors @ block.T)
                return vectors

            return spectral_radius(apply, np.ones((1, len(block))), at, tolerance)

        radii = [radius(K[np.ix_(labels == label, labels == label)]) for label in range(count)]
        return np.max([found.value for found in radii]), np.max([found.error for found in radii])

    def _judge_transitions(self) -> tuple[Flags, Floats]:
        """Whether V is an M-matrix, and the relative error that rounding can leave in a solve with it."""
        matrix, lu = self._operator.matrix, self._operator.lu
        entries = self._memory.read(matrix.first, len(matrix.rows))  # of -V, over (point, entry)
        on_diagonal, exits = matrix.rows == matrix.columns, np.zeros((self._count, len(lu.order)))
        exits[:, matrix.rows[on_diagonal]] = -entries[:, on_diagonal]
        inverses = self._memory.read(lu.inverse_pivots, len(lu.order))
        is_sound = ((entries >= -1e-12 * exits[:, matrix.columns]) | on_diagonal).all(axis=1)
        is_sound &= (inverses > 0).all(axis=1) & (np.abs(entries) < _HUGE).all(axis=1)
        cancellation = np.maximum(exits[:, lu.order] * inverses, 1).max(axis=1)
        return is_sound, _ROUNDING * cancellation * (len(lu.order) + 100) ** 0.5

    def _has_negative_entry(self, suspected: Flags) -> Flags:
        matrix = self._operator.new_matrix
        if matrix is None or not suspected.any():
            return suspected
        self._memory.run(matrix.assembly)
        entries = self._memory.read(matrix.first, len(matrix.rows))
        return suspected & (entries < -1e-14 * entries.max(axis=1, keepdims=True)).any(axis=1)

    def _apply(
        self, runs: Runs, offset: int, vectors: Floats, scales: Floats, power: int, points: Indices
    ) -> Floats:
        operator, memory = self._operator, self._memory
        memory.write(operator.scale, scales[:, None], points)
        kept = None if self._can_begin is None else self._can_begin[points]
        for repeats in [power] if kept is None else [1] * power:
            memory.write(operator.vector + offset, vectors if kept is None else vectors * kept, points)
            memory.run(runs, points, repeats)
            vectors = memory.read(operator.vector + offset, operator.size, points)
        return vectors if kept is None else vectors * kept

    def _forward(self, vectors: Floats, scales: Floats, power: int, points: Indices) -> Floats:
        return self._apply(self._operator.forward, 0, vectors, scales, power, points)

    def _backward(self, vectors: Floats, scales: Floats, power: int, points: Indices) -> Floats:
        return self._apply(
            self._operator.backward, self._operator.slots.count, vectors, scales, power, points
        )

    def _leading(self, apply: Operator, start: Floats | float, tolerance: float) -> Radius:
        starts = np.broadcast_to(start, (len(self._points), self._operator.size))
        return spectral_radius(apply, starts, self._points, tolerance)

    def eigenvectors(self, tolerance: float = TOLERANCE) -> tuple[Floats, Floats]:
        """The left and the right eigenvector of the radius, or NaN."""
        left = self._leading(self._backward, self._starts.left, tolerance)
        return self._whole(self._backward, left), self._whole(self._forward, self._right)

    def second_eigenvector(self, first: Floats) -> Floats:
        """The right eigenvector from a nudged start. It differs from the `first` only at a tie."""
        nudges = _NUDGE * np.random.default_rng(4).random(self._operator.size)
        start = (first[self._points] + _NARROWEST_START) * (1 + nudges)
        return self._whole(self._forward, self._leading(self._forward, start, TOLERANCE))

    def as_starts(self) -> Starts | None:
        """The first point's eigenvectors, unless they are so uneven that a strain could hide in them."""
        left, right = (vectors[0] for vectors in self.eigenvectors(FINEST_TOLERANCE))
        return Starts(left, right) if np.min([left, right]) > _NARROWEST_START else None

    def _whole(self, apply: Operator, radius: Radius) -> Floats:
        vectors = np.full((self._count, self._operator.size), np.nan)
        vectors[self._points] = eigenvectors(apply, radius, self._points)
        return vectors / vectors.max(axis=1, keepdims=True)

    def gradients(self, left: Floats, right: Floats) -> Arrays:
        """The gradient of the logarithm of the radius by each factor of F and V."""
        operator, each = self._operator, np.arange(self._count)
        self._forward(right, np.ones(self._count), 1, each)
        self._backward(left, 1 / ((left * right).sum(axis=1) * self.radius), 1, each)
        self._memory.run(operator.differentiating)
        gradients: Arrays = {}
        for source, first in operator.factor_slots:
            add_gradients(
                gradients, [source], self._memory.read(first + operator.slots.count, element_count(source))
            )
        return gradients
