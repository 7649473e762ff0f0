"""Picks a method and step from a pilot sample. Costs are operation counts, so every run agrees.

The choice decides only what a point costs. Every method judges each point by itself.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.formula import select
from sweep_kernels.ode.conclusion import Cause
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import DOP853, RK4, ROSENBROCK, TAYLOR, Stepping
from sweep_kernels.ode.rescue import HALVINGS, USUAL_STIFF_STEPS, impatient, suits_taylor
from sweep_kernels.ode.step_control.fixed import switch_values_to_foresee
from sweep_kernels.ode.task import Task
from sweep_kernels.simulation.problem import Problem

_FEWEST_STEPS = 32
_MOST_STEPS = 2**20
_TURNS_A_STEP = 10  # of triggers and conditions, past which a trial has too few steps
_MOST_VALUES = 2**22
_BISECTIONS = 3  # of each doubling
_MARGIN_WITHOUT_RESCUE = 1.25  # for points that are harder than any in the pilot
_ADAPTIVE_OVERHEAD = 1.5  # lanes wait for the slowest, and stages for one another
_USUAL_TAYLOR_STEPS = 32
_TAYLOR_CHECK = 1.5  # the work with the check, over that without
_TAYLOR_CONTROL, _TAYLOR_CONTROL_A_STATE = 150, 30  # in each step, whose latency counts as work too
_FEW_STIFF_POINTS = 0.02  # a fraction of the pilot that is left to the rescue without a trial
# Short of these, a kernel of high order cannot repay its compilation.
_FEWEST_POINTS_FOR_HIGH_ORDER = 64
_FEWEST_STEPS_FOR_HIGH_ORDER = 96
# For a problem in memory, each pilot point and each further kernel is dear.
_LARGE_PILOT, _HUGE_PILOT, _HUGE_STEP_WORK = 32, 8, 500_000
_LARGE_STEPS_BEFORE_OTHERS = 4000
_LARGE_LOOSEST_FOR_HIGH_ORDER = 1e-7
_ENOUGH_PASSED, _STRAGGLER_COST = 0.75, 4  # the pilot leaves the rest, which count as this many times as dear
_RESCUE_OVERHEAD = 1.5  # the few points of a rescue leave lanes empty


class _Option(NamedTuple):
    work: float  # for one point, with the check on
    stepping: Stepping


def sufficient_stepping(task: Task, method: Method, inputs: Mapping[str, Any], count: int) -> Stepping:
    """The longest step at which every point passes, of those that can."""
    pilot = _Pilot(task, inputs, count)
    pilot.leaves_stragglers = False  # nothing would rescue them
    needed = pilot.steps_needed(method, lambda steps: steps <= max(5 * task.work_limit, _FEWEST_STEPS))
    return pilot.stepping(method, _with_margin(needed[np.isfinite(needed)].max(initial=_FEWEST_STEPS)))


def cheapest_stepping(task: Task, inputs: Mapping[str, Any], count: int) -> Stepping:
    """The stepping with the least work, counting the rescue of points that fail."""
    pilot = _Pilot(task, inputs, count)
    is_ample = count >= _FEWEST_POINTS_FOR_HIGH_ORDER
    rescuers = _Rescuers(pilot, may_use_taylor=is_ample and task.recording.checked)
    best = _cheapest(pilot, rescuers, RK4, math.inf)
    # Peaks are interpolated to fourth order, and a kink that is not foreseen lowers every method's order.
    keeps_its_order = task.problem.is_smooth() or bool(switch_values_to_foresee(task.problem))
    suits_high_order = is_ample and not task.recording.observers and keeps_its_order
    suits_high_order &= not task.problem.watched
    if task.problem.in_memory:
        suits_high_order &= task.tolerance <= _LARGE_LOOSEST_FOR_HIGH_ORDER
    # RK4's step bounds the other from below, which spares an easy study the derivation of twelve stages.
    if suits_high_order and all(
        best.work > _FEWEST_STEPS_FOR_HIGH_ORDER * pilot.step_work(method) for method in (RK4, DOP853)
    ):
        best = min(best, _cheapest(pilot, rescuers, DOP853, best.work), key=lambda option: option.work)
    return best.stepping


def _cheapest(pilot: _Pilot, rescuers: _Rescuers, method: Method, work_to_beat: float) -> _Option:
    """The best of a fixed-step method's steps, and of the adaptive methods that were worth a trial."""
    step_work, is_large = pilot.step_work(method), pilot.task.problem.in_memory

    def is_worthwhile(steps: int) -> bool:
        if not is_large or steps > _LARGE_STEPS_BEFORE_OTHERS:
            rescuers.try_those_below(steps * step_work)
        return steps / 2 * step_work < min(work_to_beat, rescuers.work.mean())

    needed = pilot.steps_needed(method, is_worthwhile)
    if pilot.can_rescue:
        candidates = np.unique(needed[np.isfinite(needed)]).tolist()
    else:
        candidates = [_with_margin(needed.max())] if np.isfinite(needed).all() else []

    def option(steps: float) -> _Option:
        rescue = (
            _by_halving(needed / steps, steps * step_work, rescuers.price) if is_large else rescuers.price
        )
        return _Option(
            steps * step_work + np.where(needed > steps, rescue, 0).mean(), pilot.stepping(method, steps)
        )

    options = [*map(option, candidates), *rescuers.options]
    return min(options, key=lambda option: option.work, default=_Option(math.inf, Stepping(ROSENBROCK)))


def _by_halving(shortfall: Floats, work: float, last_resort: Floats) -> Floats:
    """The work of a large problem's rescue, at points that need `shortfall` times the steps of a run."""
    halvings = np.ceil(np.log2(shortfall))
    repeats = 2 ** (np.minimum(halvings, HALVINGS) + 1) - 2
    return _RESCUE_OVERHEAD * repeats * work + np.where(halvings > HALVINGS, last_resort, 0)


def _are_stragglers(needed: Floats, steps: int) -> bool:
    """Whether few points are left, and the next trial would take over twice the steps of any other."""
    passed = needed[np.isfinite(needed)]
    return bool(passed.size >= _ENOUGH_PASSED * needed.size and steps > 2 * passed.max())


def _with_margin(steps: float) -> float:
    return 2.0 * math.ceil(steps * _MARGIN_WITHOUT_RESCUE / 2)


class _Rescuers:
    """The adaptive methods. Each is compiled and tried only once fixed steps begin to look dearer.

    `work` is what each point's rescue costs: a guess, until a method has been tried.
    """

    def __init__(self, pilot: _Pilot, *, may_use_taylor: bool) -> None:
        self._pilot, problem = pilot, pilot.task.problem
        self._stiff_step = 3 * _ADAPTIVE_OVERHEAD * (ROSENBROCK.step_work(problem) + 1)
        # The sparse method is of order 3, and a trial of it at a tight tolerance takes minutes.
        tightness = max(1e-4 / pilot.task.tolerance, 1) ** (1 / 3) if problem.in_memory else 1
        self.work = np.full(pilot.count, tightness * USUAL_STIFF_STEPS * self._stiff_step)
        self.options: list[_Option] = []
        self._has_taylor = False
        self._untried = [TAYLOR, ROSENBROCK] if may_use_taylor else [ROSENBROCK]

    @property
    def price(self) -> Floats:
        """What a rescue counts for in choosing a fixed step. It has overheads, and should stay rare."""
        return np.maximum(self.work, USUAL_STIFF_STEPS * self._stiff_step) if self._has_taylor else self.work

    def try_those_below(self, work: float) -> None:
        problem = self._pilot.task.problem
        if TAYLOR in self._untried and work > _FEWEST_STEPS_FOR_HIGH_ORDER * self._pilot.step_work(RK4):
            if not suits_taylor(problem):
                self._untried.remove(TAYLOR)
            elif work > _USUAL_TAYLOR_STEPS * self._taylor_step or work > self.work.mean():
                self._try_taylor()
        if ROSENBROCK in self._untried and work > self.work.mean():
            self._try_stiff_method()

    @functools.cached_property
    def _taylor_step(self) -> float:
        problem = self._pilot.task.problem
        control = _TAYLOR_CONTROL + _TAYLOR_CONTROL_A_STATE * len(problem.moving)
        return _TAYLOR_CHECK * TAYLOR.step_work(problem) + control

    def _try_taylor(self) -> None:
        self._untried.remove(TAYLOR)
        self._has_taylor = True
        steps, failed = self._pilot.adaptive_steps(TAYLOR, impatient(self._pilot.task))
        work = steps * self._taylor_step
        if failed.mean() <= _FEW_STIFF_POINTS and work.mean() < self.work.mean():
            self._untried.clear()
        else:
            self._try_stiff_method()
        stiff = self.work
        self.work = work + np.where(failed, stiff, 0)
        if failed.any() and stiff[failed].mean() > work[failed].mean():
            # Long, perhaps, and not stiff.
            steps, failed = self._pilot.adaptive_steps(TAYLOR, impatient(self._pilot.task, is_first=True))
            work = steps * self._taylor_step
        self.options.append(_Option((work + np.where(failed, stiff, 0)).mean(), Stepping(TAYLOR)))

    def _try_stiff_method(self) -> None:
        if ROSENBROCK in self._untried:
            self._untried.remove(ROSENBROCK)
            self.work = self._stiff_step * self._pilot.adaptive_steps(ROSENBROCK, self._pilot.task)[0]
            self.options.append(_Option(self.work.mean(), Stepping(ROSENBROCK)))


class _Pilot:
    """Trial runs on a sample of points, always with the check on."""

    def __init__(self, task: Task, inputs: Mapping[str, Any], count: int) -> None:
        self.can_rescue = task.recording.checked
        self.task = dataclasses.replace(task, recording=dataclasses.replace(task.recording, checked=True))
        self._inputs, self.count = inputs, count
        self.leaves_stragglers = task.problem.in_memory and self.can_rescue
        if task.problem.in_memory:
            most = _HUGE_PILOT if RK4.step_work(task.problem) > _HUGE_STEP_WORK else _LARGE_PILOT
            self.count = min(count, most)
            self._inputs = select(inputs, np.linspace(0, count - 1, self.count).round().astype(np.intp))

    def step_work(self, method: Method) -> float:
        return 1.5 * (_step_work(method, self.task.problem) + 1)

    def stepping(self, method: Method, steps: float) -> Stepping:
        return Stepping.tapered(method, float(self.task.times[-1] / steps))

    def steps_needed(self, method: Method, is_worthwhile: Callable[[int], bool]) -> Floats:
        """For each point, or infinity where no worthwhile number passes."""
        needed, waiting = np.full(self.count, np.inf), np.arange(self.count)
        steps, last_errors = _FEWEST_STEPS, np.full(self.count, np.inf)
        while steps <= _MOST_STEPS and waiting.size and is_worthwhile(steps):
            cause, errors = self._trial(method, steps, waiting)
            is_hopeless = (cause == Cause.ROUNDOFF) & (errors > 0.5 * last_errors[waiting])
            last_errors[waiting] = errors
            passed, waiting = waiting[cause == Cause.NONE], waiting[(cause != Cause.NONE) & ~is_hopeless]
            needed[passed] = steps
            for level in range(2, _BISECTIONS + 2 if steps > _FEWEST_STEPS else 0):
                for enough in np.unique(needed[passed]):
                    fewer, points = int(enough) - (steps >> level), passed[needed[passed] == enough]
                    needed[points[self._trial(method, fewer, points)[0] == Cause.NONE]] = fewer
            steps *= 2
            if self.leaves_stragglers and _are_stragglers(needed, steps):
                needed[waiting] = _STRAGGLER_COST * needed[np.isfinite(needed)].max()
                break
        return needed

    def adaptive_steps(self, method: Method, task: Task) -> tuple[Floats, NDArray[np.bool_]]:
        """The steps of each point in all its passes, and whether it ran out of them."""
        spent, cause = self._outputs(("spent", "cause"), task, Stepping(method), np.arange(self.count))
        return spent, cause == Cause.STEP_LIMIT

    def _trial(self, method: Method, steps: int, points: NDArray[np.intp]) -> Floats:
        task = self.task
        if task.problem.watched:  # an unstable step can make a condition turn without end
            task = task.limited_to(min(_TURNS_A_STEP * steps, task.work_limit))
        return self._outputs(("cause", "error"), task, self.stepping(method, steps), points)

    def _outputs(
        self, names: Sequence[str], task: Task, stepping: Stepping, points: NDArray[np.intp]
    ) -> Floats:
        """A few points at a time, since long trajectories of the whole pilot might not fit in memory."""
        values = points.size * len(task.times) * len(task.recording.kept)
        parts = np.array_split(points, min(values // _MOST_VALUES + 1, points.size))
        solved = (task.solve(stepping, select(self._inputs, part), part.size) for part in parts)
        return np.concatenate([[one.outputs[name][0] for name in names] for one in solved], axis=1)


@functools.lru_cache(maxsize=16)
def _step_work(method: Method, problem: Problem) -> int:
    return method.step_work(problem)
