"""Finds the equilibrium, or the orbit under periodic rates, that a run settles on.

Both are fixed points of the map that carries the state over one period; constant rates have any period. The
run goes on in stretches of growing length. Once it changes slowly, Newton's method finishes the transient:
Newton-Krylov shooting (Sanchez, Net, Garcia-Archilla and Simo, 2004), with the map's Jacobian taken along
one direction at a time by differences. Most modes die within a period, so few directions are needed, however
many states there are. Newton's method also finds unstable orbits, so its answer stands only if the largest
multipliers, from Arnoldi's method, lie within the unit circle. Otherwise the run goes on.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep.design.streams import uniform
from sweep.dynamics.structure.forcing import common_period, periods_in
from sweep.errors import InputError
from sweep.model.system import System
from sweep.records.stage import Inputs
from sweep_kernels import Flags, Floats, Indices
from sweep_kernels.codegen import select
from sweep_kernels.ode import Handover, Method, Stepping, Task, solve_and_rescue
from sweep_kernels.simulation import Problem, positions_read
from sweep_kernels.symbolic import (
    Expr,
    apply,
    const,
    dependants,
    element,
    index,
    shape_of,
    substitute,
    symbol,
    tabulate,
    walk,
)

_LENGTH = symbol("(length of the stretch)")
_JUST_BEFORE = -1e-9  # the time at which rates that do not repeat are held

_MOST_ROUNDS = 48  # of waiting; max_steps usually ends it sooner
_STEPS_A_PERIOD = 48  # under constant rates. More leave fewer slow modes, and make each direction dearer
_SLOW_CHANGE = 0.3  # in a period, of each state, below which Newton's method is tried
_LONGEST_MOVE = 2.0  # of a state's size in one iteration; a longer one could reach another attractor
_LEAST_LEFT = 1e-3  # of a state that cannot be negative, after one iteration
_MOST_ITERATIONS, _MOST_DIRECTIONS = 10, 40
_DIFFERENCE = 1e-6  # of each state's size; it balances curvature against the noise of the integration
_RESIDUAL = 1e-2  # that the linear solve leaves, relative to its start. Each iteration gains about so much
_EXHAUSTED = 1e-4  # a new direction this short is the noise of the differences
_NEUTRAL = 2e-4  # a multiplier this near the unit circle cannot be told from one on it
_GONE = 1e-9  # of its largest value so far: below this, a state's size no longer matters
_MOST_NUMBERS = 2**22  # in the directions of the points that are searched together


class Settled(NamedTuple):
    """Where each point has got to. A point that is neither settled nor failed ran out of steps."""

    handover: Handover
    settled: Flags
    failed: Flags
    negative: Flags


@dataclass(frozen=True)
class SteadySearch:
    """`task` carries the state over a stretch of any length that ends at time 0."""

    task: Task
    method: Method
    periods: tuple[Expr, ...]  # of the rates; none if they are constant
    is_total: tuple[bool, ...]  # for each state, whether no rate reads it
    notes: Sequence[str]

    def settle(self, inputs: Inputs, count: int, slack: float) -> Settled:
        """The steady states, found to `slack` times the tolerance."""
        size = self.task.problem.size
        most = max(_MOST_NUMBERS // (size * min(size + 1, _MOST_DIRECTIONS)), 16)
        parts = []
        with np.errstate(all="ignore"):
            for first in range(0, count, most):
                rows = np.arange(first, min(first + most, count))
                parts.append(_Points(self, select(inputs, rows), len(rows), slack).settle())
        states, errors, magnitudes, *flags = map(np.concatenate, zip(*parts, strict=True))
        return Settled(Handover(states, errors, magnitudes, np.empty((count, 0))), *flags)


def steady_search(task: Task, method: Method, system: System) -> SteadySearch:
    """The search for a task's problem, which has no events."""
    problem, inputs, notes = task.problem, system.inputs(), []
    rates = _repeating(problem, inputs)
    if rates != problem.rates:
        notes.append(
            "In the burn-in, rates that change without repeating keep their values of just before time 0."
        )
    periods = tuple(_periods(rates, problem, inputs) or ())
    if periods and np.isnan(common_period(periods, inputs, 1)[0]) and not system.indexed.from_R0:
        cause = "The cycles in the rates have no common period, so there is no steady orbit."
        raise InputError(cause, "Give burn_in a length, such as burn_in = 400.")
    read = set(positions_read(problem.states, rates))
    is_total = tuple(position not in read for position in range(problem.size))
    if totals := dict.fromkeys(
        x.partition("[")[0] for x, y in zip(system.states, is_total, strict=True) if y
    ):
        notes.append(
            f"No rate reads {', '.join(totals)}. Where such a running total never stops growing, it starts "
            "from its value under [initial] after the burn-in."
        )
    scaled = [
        elementwise(_LENGTH.__mul__, rate)
        for rate in substitute(rates, {problem.time: _LENGTH * (problem.time - 1)})
    ]
    recording = dataclasses.replace(task.recording, checked=False, takes_over=True)
    task = dataclasses.replace(task, problem=problem.replace(scaled, ()), recording=recording)
    return SteadySearch(task, method, periods, is_total, notes)


def elementwise(change: Callable[[Expr], Expr], node: Expr) -> Expr:
    """A number, or each element of an array, after a change."""
    axes = [index(f"(axis {i})", n) for i, n in enumerate(shape_of(node) if node.op == "tabulate" else ())]
    return tabulate(change(element(node, *axes)), *axes)


def _periods(roots: Sequence[Expr], problem: Problem, inputs: Inputs) -> list[Expr] | None:
    """The periods in terms of the inputs, or None if the roots do not repeat."""
    data, numbers = dict(problem.data), {}
    for node in walk(roots):
        if node.op == "element" and node.args[0] in data and all(x.op == "const" for x in node.args[1:]):
            known = data[node.args[0]]
            flat = int(
                np.ravel_multi_index([int(x.value) for x in node.args[1:]], known.values.shape, "clip")
            )
            numbers[node] = known.varied.get(flat, const(float(known.values.flat[flat])))
    try:
        periods = periods_in(substitute(roots, numbers), problem.states, inputs)
        common_period(periods or [const(1)], inputs, 1)
    except (KeyError, TypeError):  # NumPy's evaluation of a graph knows no indices
        cause = "A steady burn-in needs one period for all strata, and here a frequency has an index."
        raise InputError(cause, "Give burn_in a length, such as burn_in = 400.") from None
    return periods


def _repeating(problem: Problem, inputs: Inputs) -> tuple[Expr, ...]:
    """The rates, with each part that depends on the time and does not repeat held just before time 0."""
    if _periods(problem.rates, problem, inputs) is not None:
        return problem.rates
    timed, driven = (dependants(problem.rates, sources) for sources in ([problem.time], problem.states))
    done = {problem.time: const(_JUST_BEFORE)}
    for node in walk(problem.rates, done):
        if node not in done:
            is_kept = node not in timed or (node not in driven and _periods([node], problem, inputs))
            done[node] = node if is_kept else apply(node.op, *map(done.__getitem__, node.args))
    return tuple(done[rate] for rate in problem.rates)


class _Points:
    """The search at some points. Arrays have a row for each, and `rows` picks those that a call concerns."""

    def __init__(self, search: SteadySearch, inputs: Inputs, count: int, slack: float) -> None:
        self._search, self._inputs, problem = search, inputs, search.task.problem
        self._target = max(search.task.tolerance * slack / 4, 1e-11)
        self._tolerance = min(self._target / 100, 1e-8)  # of the integration
        tolerances = (max(self._tolerance * 0.1**decades, 1e-14) for decades in range(4))
        self._tasks = [dataclasses.replace(search.task, tolerance=one) for one in tolerances]
        # Newton's method forgets the errors of the wait, unless steady states form a continuum.
        self._waiting = dataclasses.replace(search.task, tolerance=self._target)
        self._is_total = np.array(search.is_total)
        self._is_signed = np.isin(np.arange(problem.size), list(problem.signed))
        self._work, self._negative = np.zeros(count), np.zeros(count, bool)
        self._largest = np.zeros((count, problem.size))  # the magnitude of each state so far
        self._period = np.ones(count)
        if search.periods:
            self._period = common_period(search.periods, inputs, count)

    def settle(self) -> tuple[Any, ...]:
        """The states, their errors and magnitudes, and the flags of `Settled`."""
        count, is_forced = len(self._work), bool(self._search.periods)
        rows = np.arange(count)
        initial = self._carry(rows, np.full_like(self._largest, np.nan), np.zeros(count))[0]
        states, errors, settled = initial.copy(), np.zeros_like(initial), np.zeros(count, bool)
        length, stretch = 4 * self._period, np.ones(count)
        rows = rows[np.isfinite(length)]
        for number in range(_MOST_ROUNDS):
            before = self._work[rows]
            states[rows] = self._carry(rows, states[rows], length[rows], is_waiting=True)[0]
            steps = self._work[rows] - before
            is_long = is_forced | (steps > _STEPS_A_PERIOD) | (number > 3)
            if not is_forced:
                self._period[rows] = length[rows] * np.minimum(stretch[rows] * _STEPS_A_PERIOD / steps, 1)
            tried = rows[is_long & np.isfinite(states[rows]).all(axis=1)]
            found, error, is_found, is_too_short = self._shoot(tried, states[tried], initial[tried])
            done = tried[is_found]
            states[done], errors[done], settled[done] = found[is_found], error[is_found], True
            stretch[tried[is_too_short]] *= 4
            length[rows] *= np.where(is_forced | (steps > 4 * _STEPS_A_PERIOD), 2, 8)
            can_go_on = np.isfinite(states[rows]).all(axis=1) & (
                self._work[rows] < self._search.task.work_limit
            )
            if not len(rows := rows[can_go_on & ~settled[rows]]):
                break
        # A state at 0 has died out or starts anew. With a magnitude it would seem to have underflowed.
        magnitudes = np.where(states == 0, 0, self._largest)
        return states, errors, magnitudes, settled, ~np.isfinite(states).all(axis=1), self._negative

    def _carry(
        self, rows: Indices, states: Floats, length: Floats, tighter: int = 0, *, is_waiting: bool = False
    ) -> tuple[Floats, Floats]:
        """The states after so long, or NaN; and their magnitudes on the way. `tighter` counts decades."""
        if not len(rows):
            return states, states
        search, blank = self._search, np.zeros_like(states)
        task = self._waiting if is_waiting else self._tasks[tighter]
        handed = Handover(states, blank, self._largest[rows] if is_waiting else blank, blank[:, :0]).inputs()
        inputs = {**select(self._inputs, rows), **handed, _LENGTH.value: length}
        solved, _ = solve_and_rescue(task, Stepping(search.method), inputs, len(rows))
        end = Handover.of(task.problem, solved.outputs)
        if is_waiting:
            self._work[rows] += solved.outputs["work"][0]
            self._negative[rows] |= solved.negative
            self._largest[rows] = np.fmax(self._largest[rows], end.magnitudes)
        return np.where(solved.failed[:, None], np.nan, end.states), end.magnitudes

    def _shoot(self, rows: Indices, start: Floats, initial: Floats) -> tuple[Floats, Floats, Flags, Flags]:
        """Newton's method: the states, their errors, which stand, and where a longer period might help."""
        states, errors, scale = start.copy(), np.zeros_like(start), np.zeros_like(start)
        is_found, is_too_short = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        gain, orbit, largest = np.zeros_like(start), np.zeros_like(start), self._largest[rows]
        going = np.arange(len(rows))
        for iteration in range(_MOST_ITERATIONS):
            # Each iteration integrates more tightly, so its step also shows the error of the last one's map.
            tighter, x = min(iteration, 3), states[going]
            mapped, orbit[going] = self._carry(rows[going], x, self._period[rows[going]], tighter)
            sizes = np.where(self._is_signed, orbit[going], np.abs(x)) + _GONE * largest[going]
            scale[going], gain[going] = np.where(self._is_total, 0, sizes), mapped - x
            residual = _over(gain[going], scale[going])
            is_slow = np.abs(residual).max(axis=1) <= (_SLOW_CHANGE if iteration == 0 else np.inf)
            going, x, mapped, residual = going[is_slow], x[is_slow], mapped[is_slow], residual[is_slow]
            step, is_solved, _ = self._krylov(
                rows[going], x, mapped, scale[going], residual, tighter, solves=True
            )
            move, step = np.abs(step).max(axis=1), step * scale[going]
            room = np.where(~self._is_signed & (x > 0) & (step < 0), (1 - _LEAST_LEFT) * x / -step, np.inf)
            fraction = np.minimum(np.where(x > self._target * scale[going], room, np.inf).min(axis=1), 1)
            x = x + fraction[:, None] * step
            states[going], errors[going] = np.where(self._is_signed, x, np.maximum(x, 0)), step
            is_too_short[going] = ~is_solved
            is_done = is_solved & (move <= self._target) & (iteration > 0)
            is_found[going[is_done]] = True
            is_sound = is_solved & (move <= _LONGEST_MOVE) & (fraction > 0.5)
            if not len(going := going[is_sound & ~is_done]):
                break
        is_growing = self._is_total & (np.abs(gain) > self._target * self._tolerance**0.5 * np.abs(states))
        # Along a continuum of steady states, and in a total that has stopped, the end depends on the path.
        is_near = np.asarray((np.abs(states - start) <= self._target * largest).all(axis=1))
        is_found &= is_near | ~(self._is_total & ~is_growing & (states != initial)).any(axis=1)
        found = np.flatnonzero(is_found)
        radius = self._largest_multiplier(rows[found], states[found], scale[found])
        is_neutral = np.abs(radius - 1) <= _NEUTRAL
        is_found[found], is_too_short[found] = np.where(is_neutral, is_near[found], radius < 1), is_neutral
        is_gone = (orbit <= self._target * _GONE * largest) & ~self._is_total
        states = np.where(is_growing, initial, np.where(is_gone, 0, states))
        return states, np.where(is_gone, 0, errors), is_found, is_too_short

    def _largest_multiplier(self, rows: Indices, states: Floats, scale: Floats) -> Floats:
        """The spectral radius of the map's Jacobian, among the directions that keep any conserved total."""
        mapped = self._carry(rows, states, self._period[rows], 1)[0]
        # What the run makes of an arbitrary push keeps the totals, and has a part along every other mode.
        pushed = states + 0.1 * scale * uniform(0, range(states.shape[1]))
        direction = _over(self._carry(rows, pushed, self._period[rows])[0] - pushed, scale)
        return self._krylov(rows, states, mapped, scale, direction, 1, solves=False)[2]

    def _krylov(
        self,
        rows: Indices,
        x: Floats,
        mapped: Floats,
        scale: Floats,
        first: Floats,
        tighter: int,
        *,
        solves: bool,
    ) -> tuple[Floats, Flags, Floats]:
        """Arnoldi's method for the Jacobian J at `x`, in units of `scale`, from the direction `first`.

        If it `solves`, it gives the z with (1 - J) z = first, by GMRES, and whether that converged. If not,
        it gives the largest multiplier, once two more directions have hardly changed it.
        """
        count, size = x.shape
        most, norm = min(int((~self._is_total).sum()), _MOST_DIRECTIONS), _norm(first)
        basis, hessenberg = np.zeros((count, most + 1, size)), np.zeros((count, most + 1, most))
        basis[:, 0] = first / norm[:, None]
        solution, is_solved = np.zeros_like(x), norm < 1e-15
        radii = np.where(is_solved[:, None], 0, np.full((count, 3), np.inf))  # the latest is last
        going = np.flatnonzero(np.isfinite(norm) & ~is_solved)
        for j in range(most):
            moved = x[going] + _DIFFERENCE * scale[going] * basis[going, j]
            image = self._carry(rows[going], moved, self._period[rows[going]], tighter)[0]
            new = _over(image - mapped[going], _DIFFERENCE * scale[going])
            is_finite = np.isfinite(new).all(axis=1)
            radii[going[~is_finite]] = np.inf
            going, new = going[is_finite], new[is_finite]
            if not len(going):
                break
            known = basis[going, : j + 1]
            for _ in range(2):  # one pass of Gram-Schmidt leaves the directions far from orthogonal
                parts = (known * new[:, None]).sum(axis=2)
                new = new - (parts[:, :, None] * known).sum(axis=1)
                hessenberg[going, : j + 1, j] += parts
            hessenberg[going, j + 1, j] = rest = _norm(new)
            basis[going, j + 1] = new / rest[:, None]
            small, is_done = hessenberg[going, : j + 2, : j + 1], rest < _EXHAUSTED
            if solves:
                matrix = np.eye(j + 2, j + 1) - small
                weights = np.linalg.pinv(matrix, rcond=1e-9)[:, :, 0]
                left = _norm((matrix * weights[:, None]).sum(axis=2) - np.eye(j + 2)[0])
                solution[going] = norm[going, None] * (weights[:, :, None] * known).sum(axis=1)
                is_solved[going] = (left <= _RESIDUAL) | (norm[going] < 1e-13)
                is_done = is_solved[going] | (rest < 1e-12)
            else:
                latest = np.abs(np.linalg.eigvals(small[:, :-1])).max(axis=1)
                radii[going] = np.column_stack([radii[going, 1:], latest])
                is_done |= (j >= 7) & (np.ptp(radii[going], axis=1) < 0.2 * np.abs(1 - latest))
            going = going[~is_done]
        return solution, is_solved, radii[:, -1]


def _norm(vectors: Floats) -> Floats:
    return np.sqrt((vectors * vectors).sum(axis=1))


def _over(values: Floats, scale: Floats) -> Floats:
    """The values in units of `scale`. A state with no scale takes no part."""
    return np.where(scale == 0, 0, values / scale)
