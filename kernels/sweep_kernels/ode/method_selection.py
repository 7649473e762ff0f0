"""Picks a method and its step or local tolerance from a pilot: trial runs on a sample of the study's points.

Costs are operation counts, so every run agrees. The choice decides only what a point costs, since every
method judges each point by itself. A method is compiled and tried only once the best so far looks dearer.

A small problem starts from RK4, and doubles its steps until all points pass or an adaptive method looks
cheaper. It does so on a few points first. Only a fixed step needs the whole pilot, since it must suit the
hardest points too. A large problem starts from the adaptive methods, and has no pilot unless it has many
points.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.formula import select
from sweep_kernels.ode.conclusion import Cause
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.methods import DOP853, METHODS, RK4, Stepping
from sweep_kernels.ode.rescue import fallback_of, impatient
from sweep_kernels.ode.task import Task
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.remembering import remembered_derivation

_FEWEST_STEPS, _MOST_STEPS = 32, 2**20  # of a fixed-step method; with fewer, a short dip would pass unseen
_TURNS_A_STEP = 10  # of triggers and conditions, past which a trial has too few steps
_MOST_VALUES = 2**22  # that one trial holds in memory
_BISECTIONS = 3  # of each doubling of the steps; each costs a trial, and saves half as much as the last
_MARGIN_WITHOUT_RESCUE = 1.25  # on the steps, for points that are harder than any in the pilot
_FEW_STIFF_POINTS = 0.02  # a fraction of the pilot that is left to the rescue without a trial
# With fewer points, or fewer steps of RK4, a small problem cannot repay the compilation of a second kernel.
_FEWEST_POINTS_FOR_HIGH_ORDER, _FEWEST_STEPS_FOR_HIGH_ORDER = 64, 96
# A large problem's pilot, and the fewest points in a study that can repay its two or three trials.
_LARGE_PILOT, _FEWEST_POINTS_FOR_LARGE_PILOT = 8, 256
_LARGE_PILOT_FOR_FIXED_STEPS = 32  # nothing rescues a point that is harder than all of these
# The fewest steps of RK4 for one of an adaptive method, where no switch ends that. Its check is stable over a
# seventh of a Taylor step. Below this tolerance it falls further behind, as their orders differ.
_RK4_STEPS_AN_ADAPTIVE_STEP, _LOOSE_TOLERANCE = 6, 1e-4
# An adaptive method's first pass may be looser than usual by these factors. A point whose error then exceeds
# this fraction of the tolerance stands for those outside the pilot that would need a second pass.
_SLACKS, _SAFE_FRACTION = (4, 8, 16), 0.5


class _Option(NamedTuple):
    work: float  # for one point, with the check on
    stepping: Stepping


def sufficient_stepping(task: Task, method: Method, inputs: Mapping[str, Any], count: int) -> Stepping:
    """The longest fixed step that meets the tolerance at every pilot point. Points that no step can settle
    are ignored."""
    pilot = _Pilot(task, inputs, count, _LARGE_PILOT_FOR_FIXED_STEPS if task.problem.in_memory else count)
    needed = pilot.steps_needed(method, lambda steps: steps <= max(5 * task.work_limit, _FEWEST_STEPS))
    return pilot.stepping(method, _with_margin(needed[np.isfinite(needed)].max(initial=_FEWEST_STEPS)))


def cheapest_stepping(task: Task, inputs: Mapping[str, Any], count: int) -> Stepping:
    """The stepping with the least work over `count` sample points, counting the rescue of those that fail."""
    methods = [one for one in METHODS.values() if one.is_adaptive and one.suits(task.problem)]
    if task.problem.in_memory and count < _FEWEST_POINTS_FOR_LARGE_PILOT:
        return Stepping(min(methods, key=lambda method: method.usual_steps))
    if task.problem.in_memory:
        pilot = _Pilot(task, inputs, count, _LARGE_PILOT)
        best = _for_large(pilot, methods)
    else:
        pilot = _Pilot(task, inputs, count, _FEWEST_POINTS_FOR_HIGH_ORDER)
        best = _for_small(pilot, methods)
        if not best.method.is_adaptive and pilot.count < count:
            best = _for_small(_Pilot(task, inputs, count, count), methods)
    is_tuned = best.method.is_adaptive and task.recording.checked and count >= _FEWEST_POINTS_FOR_HIGH_ORDER
    return pilot.loosened(best.method) if is_tuned else best


def _for_small(pilot: _Pilot, methods: list[Method]) -> Stepping:
    task, is_ample = pilot.task, pilot.count >= _FEWEST_POINTS_FOR_HIGH_ORDER
    adaptive = _AdaptiveTrials(
        pilot, [one for one in methods if (is_ample and pilot.can_rescue) or not one.patience]
    )
    best = _cheapest(pilot, adaptive, RK4, math.inf)
    # Peaks are interpolated to fourth order, and a kink lowers every method's order.
    keeps_its_order = task.problem.is_smooth() and not task.recording.observers and not task.problem.watched
    # RK4's step bounds the other from below, which spares an easy study the derivation of twelve stages.
    is_long = (best.work > _FEWEST_STEPS_FOR_HIGH_ORDER * pilot.step_cost(method) for method in (RK4, DOP853))
    if is_ample and keeps_its_order and all(is_long):
        best = min(best, _cheapest(pilot, adaptive, DOP853, best.work), key=lambda option: option.work)
    return best.stepping


def _for_large(pilot: _Pilot, methods: list[Method]) -> Stepping:
    """RK4 wins only where switches or events end most steps, or where the rates have a very dear series."""
    adaptive = _AdaptiveTrials(pilot, methods)
    adaptive.try_those_below(math.inf)
    best = min(adaptive.options, key=lambda option: option.work)
    outputs = pilot.adaptive_trial(Stepping(best.stepping.method))
    segments = outputs.get("segments", np.zeros(1)).mean()
    tightness = max(_LOOSE_TOLERANCE / pilot.task.tolerance, 1) ** (1 / 6)
    fewest = 2 * segments + _RK4_STEPS_AN_ADAPTIVE_STEP * tightness * (outputs["work"].mean() - 2 * segments)
    if fewest * pilot.step_cost(RK4) < best.work:
        best = _cheapest(pilot, adaptive, RK4, best.work)
    return best.stepping


def _cheapest(pilot: _Pilot, adaptive: _AdaptiveTrials, method: Method, work_to_beat: float) -> _Option:
    """The best of a fixed-step method's steps, and of the adaptive methods that were worth a trial."""
    step_cost = pilot.step_cost(method)

    def is_worthwhile(steps: int) -> bool:
        adaptive.try_those_below(steps * step_cost)
        return steps / 2 * step_cost < min(work_to_beat, adaptive.least_work)

    needed = pilot.steps_needed(method, is_worthwhile)
    if pilot.can_rescue:
        candidates = np.unique(needed[np.isfinite(needed)]).tolist()
    else:
        candidates = [_with_margin(needed.max())] if np.isfinite(needed).all() else []
    options = [
        _Option(
            steps * step_cost + np.where(needed > steps, adaptive.rescue_price, 0).mean(),
            pilot.stepping(method, steps),
        )
        for steps in candidates
    ]
    last_resort = _Option(math.inf, Stepping(adaptive.sturdiest))
    return min([*options, *adaptive.options], key=lambda option: option.work, default=last_resort)


def _with_margin(steps: float) -> float:
    return 2.0 * math.ceil(steps * _MARGIN_WITHOUT_RESCUE / 2)


class _AdaptiveTrials:
    """The work of each adaptive method at each pilot point: a guess, until the method has been tried."""

    def __init__(self, pilot: _Pilot, methods: list[Method]) -> None:
        self._pilot, self._methods = pilot, sorted(methods, key=lambda method: method.usual_steps)
        self._measured: dict[Method, Floats] = {}
        self.options: list[_Option] = []
        self.sturdiest = next(method for method in self._methods if not method.patience)

    @property
    def least_work(self) -> float:
        return min([self._work(self.sturdiest).mean(), *(work.mean() for work in self._measured.values())])

    @property
    def rescue_price(self) -> Floats:
        """What a rescue counts for in choosing a fixed step. It has overheads, and should stay rare."""
        first = fallback_of(RK4)
        if first not in self._measured:
            return self._work(self.sturdiest)
        return np.maximum(self._measured[first], self._guess(self.sturdiest))

    def try_those_below(self, work: float) -> None:
        """Tries each method that is expected to cost less than `work`, and less than those before it."""
        is_long = work > _FEWEST_STEPS_FOR_HIGH_ORDER * self._pilot.step_cost(RK4)
        for method in self._methods:
            if method not in self._measured and (is_long or not method.patience):
                to_beat = min([work, *(measured.mean() for measured in self._measured.values())])
                if min(self._guess(method), self._guess(self.sturdiest)) < to_beat:
                    self._try(method)

    def _guess(self, method: Method) -> float:
        task = self._pilot.task
        return method.expected_steps(task.problem, task.tolerance) * self._pilot.step_cost(method)

    def _work(self, method: Method) -> Floats:
        return self._measured.get(method, np.full(self._pilot.count, self._guess(method)))

    def _try(self, method: Method) -> None:
        work, ran_out = self._trial(method, is_chosen=False)
        fallback = fallback_of(method) if method.patience else None
        if fallback and ran_out.mean() > _FEW_STIFF_POINTS and fallback not in self._measured:
            self._try(fallback)
        stiff = self._work(fallback) if fallback else np.zeros_like(work)
        self._measured[method] = work + np.where(ran_out, stiff, 0)
        if ran_out.any() and stiff[ran_out].mean() > work[ran_out].mean():
            work, ran_out = self._trial(method, is_chosen=True)  # long, perhaps, and not stiff
        self.options.append(_Option((work + np.where(ran_out, stiff, 0)).mean(), Stepping(method)))

    def _trial(self, method: Method, *, is_chosen: bool) -> tuple[Floats, NDArray[np.bool_]]:
        """The work of each point in all its passes, and whether it ran out of steps."""
        outputs = self._pilot.adaptive_trial(Stepping(method), is_chosen=is_chosen)
        return outputs["spent"] * self._pilot.step_cost(method), outputs["cause"] == Cause.STEP_LIMIT


class _Pilot:
    """Trial runs on `most` of the sample's points, always with the check on."""

    def __init__(self, task: Task, inputs: Mapping[str, Any], count: int, most: int) -> None:
        self.can_rescue = task.recording.checked
        self.task = dataclasses.replace(task, recording=dataclasses.replace(task.recording, checked=True))
        self.count = min(count, most)
        self._inputs = select(inputs, np.linspace(0, count - 1, self.count).round().astype(np.intp))
        self._trials: dict[tuple[Stepping, bool], dict[str, Floats]] = {}

    def step_cost(self, method: Method) -> float:
        return _step_cost(method.at_tolerance(self.task.tolerance), self.task.problem)

    def stepping(self, method: Method, steps: float) -> Stepping:
        return Stepping.tapered(method, float(self.task.times[-1] / steps))

    def steps_needed(self, method: Method, is_worthwhile: Callable[[int], bool]) -> Floats:
        """The fixed steps that each point needs, or infinity where no worthwhile number passes."""
        needed, waiting = np.full(self.count, np.inf), np.arange(self.count)
        steps, last_errors = _FEWEST_STEPS, np.full(self.count, np.inf)
        while steps <= _MOST_STEPS and waiting.size and is_worthwhile(steps):
            cause, errors = self._fixed_trial(method, steps, waiting)
            is_hopeless = (cause == Cause.ROUNDOFF) & (errors > 0.5 * last_errors[waiting])
            last_errors[waiting] = errors
            passed, waiting = waiting[cause == Cause.NONE], waiting[(cause != Cause.NONE) & ~is_hopeless]
            needed[passed] = steps
            for level in range(2, _BISECTIONS + 2 if steps > _FEWEST_STEPS else 0):
                for enough in np.unique(needed[passed]):
                    fewer, points = int(enough) - (steps >> level), passed[needed[passed] == enough]
                    needed[points[self._fixed_trial(method, fewer, points)[0] == Cause.NONE]] = fewer
            steps *= 2
        return needed

    def adaptive_trial(self, stepping: Stepping, *, is_chosen: bool = False) -> dict[str, Floats]:
        """An adaptive method's outputs that have one number for each point."""
        if (stepping, is_chosen) not in self._trials:
            task = impatient(self.task, stepping.method, is_chosen=is_chosen)
            self._trials[stepping, is_chosen] = self._outputs(task, stepping, np.arange(self.count))
        return self._trials[stepping, is_chosen]

    def loosened(self, method: Method) -> Stepping:
        """The method with the slack that takes the fewest steps. The estimate is as strict with any."""
        is_chosen = (Stepping(method), True) in self._trials

        def steps(stepping: Stepping) -> tuple[float, float]:
            outputs = self.adaptive_trial(stepping, is_chosen=is_chosen)
            fractions = np.nan_to_num(outputs["error"] / self.task.tolerance)
            is_close = (fractions > _SAFE_FRACTION) & (outputs["spent"] == outputs["work"])
            return (outputs["spent"] * np.where(is_close, 2, 1)).mean(), np.median(fractions)

        best = Stepping(method)
        for slack in _SLACKS:
            (fewest, typical), looser = steps(best), Stepping(method, slack=slack)
            if typical * slack / best.slack > _SAFE_FRACTION or steps(looser)[0] >= fewest:
                break
            best = looser
        return best

    def _fixed_trial(self, method: Method, steps: int, points: NDArray[np.intp]) -> tuple[Floats, Floats]:
        """The cause and the error of each point."""
        task = self.task
        if task.problem.watched:  # an unstable step can make a condition turn without end
            task = task.limited_to(min(_TURNS_A_STEP * steps, task.work_limit))
        outputs = self._outputs(task, self.stepping(method, steps), points)
        return outputs["cause"], outputs["error"]

    def _outputs(self, task: Task, stepping: Stepping, points: NDArray[np.intp]) -> dict[str, Floats]:
        """Runs a few points at a time, since long trajectories of the whole pilot might not fit in memory."""
        values = points.size * len(task.times) * len(task.recording.kept)
        found = []
        for part in np.array_split(points, min(values // _MOST_VALUES + 1, points.size)):
            outputs = task.solve(stepping, select(self._inputs, part), part.size).outputs
            found.append({name: rows[0].copy() for name, rows in outputs.items() if len(rows) == 1})
        return {name: np.concatenate([one[name] for one in found]) for name in found[0]}


@functools.lru_cache(maxsize=16)
def _step_cost(method: Method, problem: Problem) -> float:
    return remembered_derivation(("cost of a step", method, problem), lambda: method.step_cost(problem))
