"""Finds the times at which rates jump or bend, so that steps can land on them.

Between two switches every condition on time, `floor` and table piece keeps one value, and is frozen
at it. The rates are then smooth over the whole segment, ends included.

Steps also land on landmarks: each quarter turn of a sine, and the centre of a bell or an S-curve. A
step could otherwise pass over a smooth pulse, or meet a cycle at one phase only, and see no error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.simulation.problem import END, WORK_LIMIT, Problem
from sweep_kernels.simulation.state_space.base import Moment, StateSpace, Vector
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.enclosures import enclosures
from sweep_kernels.symbolic.expr import INF, ONE, Expr, apply, const, walk, where
from sweep_kernels.symbolic.functions import ceil, differ, entry, equal, floor, larger, rank, smaller
from sweep_kernels.symbolic.graph import dependants, substitute
from sweep_kernels.symbolic.indexing import over_free_indices, size_of
from sweep_kernels.symbolic.operations import COMPARISONS

# With an operand linear in time, these have a landmark where it is 0.
_CENTRED = ("exp", "tanh", "atan", "pow")
_CYCLIC = ("sin", "cos", "tan")


def resolution(time: Expr) -> Expr:
    """Times closer than this count as one."""
    return 2.0**-47 * larger(time, 2.0**-12 * END)


@dataclass(frozen=True)
class _Cell:
    """The segment lasts while `level`, a smooth expression of time, stays within these bounds."""

    level: Expr
    low: Expr
    high: Expr


class Segment:
    """A stretch of time from `start` on, in which nothing in `roots` switches on account of the time.

    `expressions` holds the roots with those switches frozen. With `landmarks`, the segment also ends at each
    landmark.
    """

    def __init__(
        self, problem: Problem, roots: Sequence[Expr], start: Expr, states: Vector, *, landmarks: bool = True
    ) -> None:
        self._time = problem.time
        self._probe = start + resolution(start)
        self._states = states
        self._landmarks = landmarks
        # In memory, the states are read where the expressions are evaluated.
        self._held = {} if problem.in_memory else {x: states[i] for i, x in enumerate(problem.states)}
        self._cells: list[_Cell] = []
        timed = dependants(roots, [problem.time])
        driven = dependants(roots, problem.moving)
        done: dict[Expr, Expr] = {}
        for node in walk(roots):
            args = [done[arg] for arg in node.args]
            if node.args and node in timed and node not in driven:
                done[node] = self._frozen(node.op, *args)
            else:
                done[node] = apply(node.op, *args) if args else node
        self.expressions = [done[root] for root in roots]

    @property
    def can_end(self) -> bool:
        """False if the roots have no switch in time and no landmark."""
        return bool(self._cells)

    def end(self, space: StateSpace, latest: Expr, work: Variable) -> Expr:
        """The next switch or landmark, or else `latest`."""
        curved = [cell for cell in self._cells if not self._is_straight(cell.level)]
        times = []
        for cell in self._cells:
            if cell not in curved:
                slope = self._now(self._slope(cell.level))
                bound = where(slope < 0, cell.low, cell.high)
                wait = (bound - self._now(cell.level)) / slope
                times.append(where(wait >= 0, self._probe + wait, INF))
        latest = smaller(self._least(space, times), latest) if times else latest
        return self._march(space, curved, latest, work) if curved else latest

    def _least(self, space: StateSpace, values: Sequence[Expr]) -> Expr:
        """The least of the values, over any indices that they have."""
        arrays = [over_free_indices(value)[0] for value in values]
        found = space.at(arrays, Moment(self._probe, self._states))
        return space.reduce(smaller, INF, size_of(arrays), found.__getitem__)

    def _march(self, space: StateSpace, cells: list[_Cell], latest: Expr, work: Variable) -> Expr:
        """Advances over stretches in which interval arithmetic proves that nothing switches."""
        build = space.build
        reached = build.variable("reached", self._probe)
        step = build.variable("step", latest - self._probe)

        def unfinished() -> Expr:
            going = (reached.get() < latest) & (step.get() > 0.25 * resolution(reached.get()))
            return going & (work.get() < WORK_LIMIT)

        with build.repeat_while(unfinished, WORK_LIMIT):
            here = reached.get()
            there = smaller(here + step.get(), latest)
            proofs = []
            for cell in cells:
                (level,) = substitute([cell.level], self._held)
                low, high = enclosures([level], {self._time: (here, there)})[level]
                first, last = (substitute([level], {self._time: time})[0] for time in (here, there))
                undefined = differ(first, first) & differ(last, last)  # in a branch that is not taken
                proofs.append(((cell.low <= low) & (high <= cell.high)) | undefined)
            safe = self._least(space, proofs) > 0
            reached.set(where(safe, there, here))
            step.set(step.get() * where(safe, 2, 0.25))
            work.set(work.get() + 0.125)
        return reached.get()

    def _frozen(self, op: str, *args: Expr) -> Expr:
        """An operation on the time, held on the branch that it takes just after the start."""
        a, b = args[0], args[-1]
        if op in COMPARISONS:
            return apply(op, self._sign(a - b), 0)
        match op:
            case "abs":
                return where(self._sign(a) < 0, -a, a)
            case "min" | "max":
                side = self._sign(a - b if op == "min" else b - a)
                return where((side < 0) | self._now(differ(a, a)), a, b)
            case "floor":
                return self._floor(a)
            case "mod":
                return a - b * self._floor(a / b)
            case "rank":
                return self._rank(a, b)
        if not self._landmarks:
            return apply(op, *args)
        if op in _CYCLIC:
            self._floor(a * (2 / math.pi))
        elif (op in _CENTRED or (op == "mul" and a is b)) and self._is_straight(a):
            self._sign(a)
        return apply(op, *args)

    def _sign(self, level: Expr) -> Expr:
        """A number with the sign that `level` is about to have."""
        now = self._now(level)
        sign = where(equal(now, 0), self._now(self._slope(level)), now)
        self._watch(level, where(sign < 0, -INF, 0), where(sign > 0, INF, 0))
        return sign

    def _floor(self, level: Expr) -> Expr:
        now = self._now(level)
        whole = where(self._now(self._slope(level)) < 0, ceil(now) - 1, floor(now))
        self._watch(level, whole, whole + 1)
        return whole

    def _rank(self, knots: Expr, level: Expr) -> Expr:
        now = self._now(level)
        piece = rank(knots, now)
        piece -= (self._now(self._slope(level)) < 0) & equal(entry(knots, piece - 1), now)
        last = const(len(knots.value))
        self._watch(
            level,
            where(piece > 0, entry(knots, piece - 1), -INF),
            where(piece < last, entry(knots, piece), INF),
        )
        return piece

    def _watch(self, level: Expr, low: Expr, high: Expr) -> None:
        if self._is_timed(level) and _Cell(level, low, high) not in self._cells:
            self._cells.append(_Cell(level, low, high))

    def _now(self, level: Expr) -> Expr:
        return substitute([level], {self._time: self._probe, **self._held})[0]

    def _slope(self, level: Expr) -> Expr:
        return directional([level], {self._time: ONE})[0]

    def _is_timed(self, level: Expr) -> bool:
        return level in dependants([level], [self._time])

    def _is_straight(self, level: Expr) -> bool:
        return not self._is_timed(self._slope(level))
