"""Runs a gradient's kernel on points, with finer steps for each point until its error passes."""

from __future__ import annotations

import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sweep_kernels.announcing import announced
from sweep_kernels.array_types import Flags, Floats
from sweep_kernels.codegen.formula import select
from sweep_kernels.ode.gradient.rules import RuledProblem, with_rules
from sweep_kernels.ode.gradient.run import AdjointRun
from sweep_kernels.ode.gradient.segments import SmoothRates
from sweep_kernels.ode.gradient.steps import FINENESS
from sweep_kernels.ode.gradient.tape import Layout, TapedKernel, Vectors
from sweep_kernels.simulation import problem as settings
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.memory import rates_work
from sweep_kernels.symbolic.expr import symbol, walk
from sweep_kernels.symbolic.graph import operation_count
from sweep_kernels.symbolic.indexing import size_of

_PASSES = 7
_TIGHTENING = 32  # of the local tolerance from pass to pass, which halves the steps of a fifth-order method
# The local tolerance of the first pass is the tolerance, or for a large model this fraction of it. There the
# fastest stage limits a loose step anyway, so a tighter one costs little and spares a second pass.
_FIRST_LOCAL_IN_MEMORY = 1 / 32
_LOOSEST, _TIGHTEST = 1e-3, 1e-14
_RICHARDSON_FACTOR = 2  # the limit is 31, but the error of dense output falls unevenly
# An input that sets the time of a switch is moved by about this fraction, so that no two switches coincide.
_NUDGE = 1e-11
_STEP_COST = 24  # of a step forwards and back, in evaluations of the rates
_STEP_COST_A_STATE = 100  # operations

_writing = threading.Lock()


class Differentiated(NamedTuple):
    """The outputs of the last pass at each point."""

    value: Floats  # NaN where the run gave up
    gradient: Floats  # over (input, point)
    error: Floats  # relative
    has_dipped: Flags  # whether a mean, or a state that is not signed, went below 0
    work: Floats  # steps, in all passes


class GradientTask:
    """The gradient of a problem's last outcome by some inputs. It can be pickled, and used in threads.

    Args:
        problem: Raises `NoGradient` if it cannot be differentiated.
        inputs: The names of the inputs to differentiate by.
        end: The end of the run.
        work_limit: The most steps for one point in one pass.
    """

    def __init__(self, problem: Problem, inputs: Sequence[str], end: float, work_limit: int) -> None:
        self._arguments, self._ruled = (problem, tuple(inputs), end, work_limit), with_rules(problem)
        self._work_limit, self._inputs = work_limit, tuple(inputs)
        wanted = {symbol(name): row for row, name in enumerate(inputs)}
        arrays = {
            x: one.varied for x, one in problem.data if not wanted.keys().isdisjoint(one.varied.values())
        }
        self._parameters = (*wanted, *arrays)
        # An input that is an element of an array is found there too.
        self._elements = [
            (wanted[value], size_of(self._parameters[: self._parameters.index(source)]) + position)
            for source, varied in arrays.items()
            for position, value in varied.items()
            if value in wanted
        ]
        self._times = sorted({end, *(time for one in self._ruled.readings for time in one.times or ())})
        self._settings = {
            settings.TIMES.value: np.array(self._times),
            settings.TIME_COUNT.value: len(self._times),
            settings.WORK_LIMIT.value: work_limit,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return GradientTask, self._arguments

    @functools.cached_property
    def _smooth(self) -> SmoothRates:
        return SmoothRates(self._ruled, self._parameters)

    @functools.cached_property
    def _written(self) -> TapedKernel:
        with _writing, announced("Deriving the gradient's kernel"):
            return _gradient_kernel(self._ruled, self._smooth, self._parameters, self._times)

    @property
    def may_miss_crossings(self) -> bool:
        """Whether a surface of the states could be crossed and recrossed within a step, unseen."""
        return bool(self._smooth.sides)

    def compile(self) -> None:
        self._written.kernel.compile()

    def step_cost(self) -> float:
        """The operations in one step, forwards and back."""
        smooth = self._smooth.problem
        if smooth.in_memory:
            rates = rates_work(self._ruled.problem)
        else:
            rates = operation_count(smooth.rates, [smooth.time, *smooth.states])
        return _STEP_COST * rates + _STEP_COST_A_STATE * smooth.size

    def solve(
        self,
        inputs: Mapping[str, Any],
        count: int,
        tolerance: float,
        least: float,
        scales: Floats | None = None,
        leeway: float = 1.0,
    ) -> Differentiated:
        """The value and the gradient at `count` points.

        Args:
            inputs: A number, or an array over the points, for each input of the problem.
            count: The number of points.
            tolerance: On the relative error.
            least: Errors are fractions of at least this.
            scales: The size of each input at each point. With them, the error is that of the gradient too: of
                its largest element, once each is multiplied by its input's size.
            leeway: A point is redone only if its error is over this many times the tolerance.
        """
        fraction = _FIRST_LOCAL_IN_MEMORY if self._ruled.problem.in_memory else 1
        is_checked, local = scales is not None, min(fraction * tolerance, _LOOSEST)
        found = self._pass(inputs, count, local, 0, is_checked)
        error = (
            np.full(count, np.inf) if is_checked else _relative(found["error"][0], found["value"][0], least)
        )
        work, again = found["work"][0].copy(), np.arange(count)
        for number in range(1, _PASSES):
            is_hopeless = found["work"][0, again] >= self._work_limit / 2
            is_hopeless |= ~np.isfinite(found["value"][0, again]) & (number > 1)
            if not (again := again[~(error[again] <= leeway * tolerance) & ~is_hopeless]).size:
                break
            some = select(inputs, again) if again.size < count else inputs
            finer = self._pass(some, again.size, local * _TIGHTENING**-number, number, is_checked)
            if scales is None:
                error[again] = _relative(finer["error"][0], finer["value"][0], least)
            else:
                coarser = {name: found[name][:, again] for name in ("value", "gradient")}
                error[again] = _gap(finer, coarser, scales[:, again], least) * (1 / _RICHARDSON_FACTOR)
            work[again] += finer["work"][0]
            for name, values in finer.items():
                found[name][:, again] = values
        return Differentiated(found["value"][0], found["gradient"], error, found["dipped"][0] > 0, work)

    @functools.cached_property
    def _nudges(self) -> dict[str, float]:
        """For each input that can move a switch in time, a fraction that no other has."""
        ruled, read = self._ruled, set(walk(self._smooth.timers))
        changes = [*zip(ruled.problem.states, ruled.problem.initial, strict=True)]
        changes += [change for one in ruled.events for change in one.changes]
        read.update(walk(value for state, value in changes if state in read))
        read.update(x for source, one in ruled.problem.data if source in read for x in one.varied.values())
        names = [name for name in self._inputs if symbol(name) in read]
        return {name: _NUDGE * (1 + (n * 0.5**0.5) % 1) for n, name in enumerate(names)}

    def _pass(
        self, inputs: Mapping[str, Any], count: int, local: float, number: int, alternates: bool
    ) -> dict[str, Floats]:
        """One run of the kernel. If the nudges alternate, passes disagree where the gradient has a jump."""
        sign = 1 if alternates and number % 2 == 0 else -1
        nudged = {name: inputs[name] * (1 + sign * fraction) for name, fraction in self._nudges.items()}
        own = {settings.LOCAL_TOLERANCE.value: max(local, _TIGHTEST), FINENESS.value: 2.0**number}
        found = self._written({**inputs, **nudged, **own}, count, self._settings, 2**number)
        found["work"][found["full"] > 0] = self._work_limit
        gradient = found["gradient"]
        for row, position in self._elements:
            gradient[row] += gradient[position]
        return found | {"gradient": gradient[: len(self._inputs)]}


def _gradient_kernel(
    ruled: RuledProblem, smooth: SmoothRates, parameters: Layout, times: Sequence[float]
) -> TapedKernel:
    """A kernel that gives the objective's `value`, and its `gradient` by each element of the parameters.

    Other outputs are the value's absolute `error`, the `work` done, and whether anything `dipped` below 0.
    """
    vectors = Vectors("Finds an outcome and its gradient, by the adjoint method.", ruled.problem)
    build, run = vectors.build, AdjointRun(vectors, ruled, smooth, parameters, times)
    run.forward(settings.END)
    build.output("value", [run.objective()])
    build.output("dipped", [run.has_dipped()])
    build.output("full", [~run.tape.has_room()])
    with run.turning_back():
        run.backward()
        run.undo_initial_state()
    gradient = build.output_array("gradient", size_of(parameters))
    for k in vectors.each(size_of(parameters)):
        gradient[k] = run.costates[ruled.problem.size + k]
    build.output("error", [run.steps.error.get()])
    build.output("work", [run.steps.work.get()])
    return TapedKernel(build.finish(), run.tape)


def _relative(error: Floats, value: Floats, least: float) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(value), error / np.maximum(np.abs(value), least), np.nan)


def _gap(finer: Mapping[str, Floats], coarser: Mapping[str, Floats], scales: Floats, least: float) -> Floats:
    """The relative difference between two passes, in the value or in the gradient."""
    with np.errstate(all="ignore"):
        gap, size = (
            np.abs(x * scales).max(axis=0, initial=0)
            for x in (finer["gradient"] - coarser["gradient"], finer["gradient"])
        )
        of_value = _relative(np.abs(finer["value"] - coarser["value"])[0], finer["value"][0], least)
        return np.maximum(of_value, _relative(gap, size, least))
