"""Carries many points over one leg of a long run, each by the method that suits it."""

from __future__ import annotations

import functools
import threading
from dataclasses import dataclass

import numpy as np

from sweep_kernels.announcing import announced
from sweep_kernels.array_types import Flags, Floats, Indices, Values
from sweep_kernels.codegen.formula import named, select, unknowns
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.long_run import variational
from sweep_kernels.ode.long_run.kernel import leg_kernel
from sweep_kernels.ode.long_run.steps import rosenbrock_step, taylor_step
from sweep_kernels.ode.long_run.variational import further_quantities, with_tangent
from sweep_kernels.simulation import problem as settings
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.symbolic.graph import dependants, evaluate

# The most steps for each period, or for a thirty-second of an autonomous leg. A point that needs more Taylor
# steps counts as stiff, and is redone by Rosenbrock's method, whose steps are dearer.
_TAYLOR_STEPS, _ROSENBROCK_STEPS = 500, 20_000
_ROSENBROCK_SLACK = 30  # on its tolerance, since its error estimate is of a lower order than its step

_writing = threading.Lock()


@dataclass(frozen=True)
class LegRequest:
    """Where each point starts, and what is wanted of it. The points lie along the last axes."""

    inputs: Values
    states: Floats
    duration: Floats  # if forced, a whole number of periods
    tangent: Floats  # 0 where none is wanted, which saves half the work
    crossings: Floats  # how many to note
    sizes: Floats  # for each state, the scale below which its error need not shrink with it
    period: Floats
    section: Floats  # a weight for each state. The maxima of their sum are an autonomous run's crossings
    elapsed: Floats  # before this leg; if forced, a whole number of periods
    is_stiff: Flags
    exact_extremes: Flags | bool = False
    tightening: Floats | float = 1.0  # a factor on the tolerance


@dataclass(frozen=True)
class Leg:
    """Where each point got to, and what it saw."""

    states: Floats
    tangent: Floats
    log_factor: Floats  # the true tangent is larger by the exponential of this
    time: Floats
    crossings: Floats  # (crossing, the time and then the states, point)
    count: Floats
    lowest: Floats  # of the states, and then of further quantities
    highest: Floats
    failed: Flags
    is_stiff: Flags


@functools.lru_cache(maxsize=32)
def _kernel(problem: Problem, is_forced: bool, is_stiff: bool, has_tangent: bool) -> Kernel:
    with announced("Deriving the kernel for attractors"):
        return leg_kernel(
            with_tangent(problem, is_held=not has_tangent),
            rosenbrock_step if is_stiff else taylor_step,
            is_forced,
        )


class Propagator:
    """Carries points of `problem` over legs: stretches of a long run, between which the caller looks at them.

    `is_forced`  whether the rates are periodic in time, so that crossings are the ends of periods
    `time_unit`  of the order of the period
    `tolerance`  the relative error allowed in one step
    """

    def __init__(self, problem: Problem, is_forced: bool, time_unit: float, tolerance: float) -> None:
        self._problem, self._is_forced = problem, is_forced
        self._time_unit, self._tolerance = time_unit, tolerance
        self._watched = [*problem.states, *further_quantities(problem)]
        self.quantities = len(self._watched)
        # A series holds only up to a kink, which Rosenbrock's steps find.
        moving = dependants(problem.rates, problem.moving)
        self._has_kinks = any(node.op in ("abs", "min", "max") for node in moving)

    def compile(self) -> None:
        for has_tangent in (False, True):
            self._kernel(self._has_kinks, has_tangent).compile()

    def observed(self, extremes: Floats) -> Floats:
        """Rows of `lowest` or `highest` for the problem's observed expressions."""
        rows = dict(zip(self._watched, extremes, strict=True))
        constant = {
            x: np.full(extremes.shape[1], evaluate([x], {})[0])
            for x in self._problem.observed
            if x not in rows
        }
        return np.array([(rows | constant)[x] for x in self._problem.observed])

    def __call__(self, request: LegRequest, capacity: int) -> Leg:
        """Runs one leg. `capacity` is the most crossings that any point is to note."""
        size, count = request.states.shape
        inputs, is_stiff = self._inputs(request, capacity), request.is_stiff | self._has_kinks
        outputs: dict[str, Floats] = {}
        has_tangent = request.tangent.any(axis=0)
        for stiff, tangent in ((False, False), (False, True), (True, True)):
            points = np.flatnonzero(is_stiff if stiff else ~is_stiff & (has_tangent == tangent))
            if not points.size:
                continue
            if points.size == count and np.ptp(request.duration) == 0:
                outputs = self._run(request, inputs, slice(None), stiff, tangent)
            else:
                # Lanes wait for each other, so those of one length go together.
                points = points[np.argsort(request.duration[points], kind="stable")]
                for name, values in self._run(request, inputs, points, stiff, tangent).items():
                    outputs.setdefault(name, np.zeros((len(values), count)))[:, points] = values
            is_stiff[points] |= outputs["whole"][0, points] == 0
        failed = (outputs["whole"][0] == 0) | ~np.isfinite(outputs["end"][:size]).all(axis=0)
        end = np.where(failed, np.nan, outputs["end"])
        crossings = outputs["crossings"][: capacity * (size + 1)].reshape(capacity, size + 1, count)
        log_factor, time, found = (outputs[name][0] for name in ("log_factor", "time", "count"))
        extremes = outputs["lowest"], outputs["highest"]
        return Leg(end[:size], end[size:], log_factor, time, crossings, found, *extremes, failed, is_stiff)

    def _kernel(self, is_stiff: bool, has_tangent: bool) -> Kernel:
        with _writing:
            return _kernel(self._problem, self._is_forced, is_stiff, has_tangent or is_stiff)

    def _run(
        self, request: LegRequest, inputs: Values, points: Indices | slice, is_stiff: bool, has_tangent: bool
    ) -> dict[str, Floats]:
        periods = (request.duration / request.period)[points].round() if self._is_forced else 32
        method = {
            settings.WORK_LIMIT.value: periods * (_ROSENBROCK_STEPS if is_stiff else _TAYLOR_STEPS),
            settings.LOCAL_TOLERANCE.value: self._tolerance
            * np.broadcast_to(request.tightening, len(request.duration))[points]
            * (_ROSENBROCK_SLACK if is_stiff else 1),
            settings.TIMES.value: np.array([self._time_unit]),
            settings.TIME_COUNT.value: 1,
        }
        rows = {"crossings": max(inputs[variational.CAPACITY.value] * (len(request.states) + 1), 1)}
        return self._kernel(is_stiff, has_tangent)(
            {**select(inputs, points), **method}, len(request.duration[points]), rows
        )

    def _inputs(self, request: LegRequest, capacity: int) -> Values:
        size, jumps = len(request.states), self._problem.jumps
        return {
            **request.inputs,
            **named(unknowns("start", 2 * size), [*request.states, *request.tangent]),
            **named(unknowns("size", size), request.sizes),
            **named(unknowns("section", size), request.section),
            **named(unknowns("first", len(jumps)), [_first_due(request, jump) for jump in jumps]),
            variational.DURATION.value: request.duration,
            variational.PERIOD.value: request.period,
            variational.CROSSINGS.value: np.minimum(request.crossings, capacity),
            variational.CAPACITY.value: capacity,
            variational.EXACT_EXTREMES.value: request.exact_extremes,
        }


def _first_due(request: LegRequest, jump: settings.Jump) -> Floats:
    """When a jump first falls in this leg. Its phase comes from its own times, free of rounding."""
    assert jump.every is not None
    at, every = evaluate([jump.at, jump.every], request.inputs)
    turns = np.floor(at / every + 1e-12)
    return np.maximum(at - turns * every, 0) + every * np.maximum(
        turns - np.round(request.elapsed / every), 0
    )
