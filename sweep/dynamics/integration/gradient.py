"""The gradient of a study's log-likelihood by its varied names, for optimisers and samplers."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from sweep.dynamics.integration.likelihood import observation_count
from sweep.dynamics.integration.series_stages import SummedLikelihoodStage
from sweep.dynamics.integration.stage import ContinuedStage, IntegrationStage
from sweep.records.evaluator import Evaluator
from sweep.records.stage import Inputs, Points, Results, Status
from sweep_kernels import Floats
from sweep_kernels.ode import Differentiated, GradientTask, NoGradient

_LOG_LIKELIHOOD = "log_likelihood"
_DISAGREEMENT = 2  # times the tolerance: two values that each meet it can differ by so much
_STEERING_LEEWAY = 10  # about the factor by which the adjoint's estimate overstates an error


class Slopes(NamedTuple):
    """The log-likelihood at some points, with its gradient over (name, point)."""

    log_likelihood: Floats
    gradient: Floats
    status: NDArray[np.int8]
    error: Floats
    work: Floats  # steps


@runtime_checkable
class _SolvedInput(Protocol):
    """The stage that solves for a `from_R0` parameter. It lies in a package that imports this one."""

    parameter: str

    def compute(self, points: Points) -> Results: ...

    def slopes(self, points: Points, names: Sequence[str]) -> Floats: ...


def likelihood_gradient(evaluator: Evaluator) -> LikelihoodGradient | str:
    """The gradient of the evaluator's log-likelihood, or else a sentence that says why it has none."""
    giving = [one for one in evaluator.stages if any(x.name == _LOG_LIKELIHOOD for x in one.quantities)]
    if not giving:
        return "The study records no log-likelihood."
    if isinstance(giving[0], SummedLikelihoodStage):
        parts = list(map(likelihood_gradient, giving[0].parts.values()))
        reasons = [part for part in parts if isinstance(part, str)]
        return (
            reasons[0] if reasons else SummedGradient([part for part in parts if not isinstance(part, str)])
        )
    if not isinstance(stage := giving[0], IntegrationStage | ContinuedStage):
        return "The log-likelihood does not come from one run of the model's equations."
    try:
        return LikelihoodGradient(
            evaluator, stage.in_one_run() if isinstance(stage, ContinuedStage) else stage
        )
    except NoGradient as reason:
        return str(reason)


class LikelihoodGradient:
    """It can be pickled, and called from several threads. `names` are the varied names, row by row."""

    def __init__(self, evaluator: Evaluator, stage: IntegrationStage) -> None:
        self.names = tuple(evaluator.input_names)
        self._evaluator, self._stage, task = evaluator, stage, stage.task
        self._inputs = list(evaluator.input_names.values())
        self._from_R0 = next((one for one in evaluator.stages if isinstance(one, _SolvedInput)), None)
        solved = [self._from_R0.parameter] if self._from_R0 else []
        self._task = GradientTask(task.problem, [*self._inputs, *solved], task.times[-1], task.work_limit)

    def compile(self) -> None:
        self._task.compile()

    def at(
        self, values: Inputs, count: int, *, checked: bool = False, tolerance: float | None = None
    ) -> Slopes:
        """The log-likelihood and its gradient. A point's bits do not depend on the other points.

        Args:
            values: For each varied name, a number or an array over the points.
            count: The number of points.
            checked: Whether `status` and `error` cover the gradient too. If not, they speak of the
                log-likelihood alone, and the gradient is NaN where only an ordinary run could give that.
            tolerance: On the relative error; by default the study's.
        """
        points, own = self._points(values, count), self._stage.task.tolerance
        tolerance, least = own if tolerance is None else tolerance, observation_count(points.inputs)
        scales = self._scales(points) if checked else None
        value, gradient, error, has_dipped, work = self._task.solve(
            points.inputs, count, tolerance, least, scales
        )
        gradient = self._through_R0(points, gradient)
        status = np.full(count, Status.OK, np.int8)
        is_good = (error <= tolerance) & np.isfinite(gradient).all(axis=0)
        # An ordinary run has guards that the gradient's lacks, and says why a point has no value.
        needs_guards = checked or self._task.may_miss_crossings
        if (rows := np.flatnonzero(~is_good | has_dipped | needs_guards)).size:
            plain = self._stage.compute(points.take(rows) if rows.size < count else points)
            with np.errstate(all="ignore"):
                gap = np.abs(plain[_LOG_LIKELIHOOD] - value[rows]) / np.maximum(np.abs(value[rows]), least)
            is_apart = ~(gap <= _DISAGREEMENT * max(own, tolerance)) & (plain["status"] != Status.UNCHECKED)
            is_lost = ~is_good[rows] | is_apart
            is_flagged = plain["status"] >= Status.INACCURATE
            status[rows[is_flagged]] = plain["status"][is_flagged]
            lost = rows[is_lost]
            value[lost] = plain[_LOG_LIKELIHOOD][is_lost]
            if checked:
                error[rows[is_apart]] = np.fmax(error[rows], gap)[is_apart]
                has_numbers = np.isfinite(gradient[:, lost]).all(axis=0) & np.isfinite(value[lost])
                status[lost] = np.maximum(
                    status[lost], np.where(has_numbers, Status.INACCURATE, Status.FAILED)
                )
                lost = lost[~has_numbers]
                error[lost] = np.nan
            else:
                error[lost] = plain["error"][is_lost]
            gradient[:, lost] = np.nan
        return Slopes(value, gradient, status, error, work)

    def steering(self, values: Inputs, count: int) -> Floats:
        """The gradient alone, with no guard; NaN where the run gave up.

        It is for a sampler's proposals. Log-likelihoods judge those, so a wrong gradient only wastes one.
        """
        points = self._points(values, count)
        found = self._roughly(points)
        return np.where(np.isfinite(found.value), self._through_R0(points, found.gradient), np.nan)

    def _roughly(self, points: Points) -> Differentiated:
        tolerance, least = self._stage.task.tolerance, observation_count(points.inputs)
        return self._task.solve(points.inputs, points.count, tolerance, least, leeway=_STEERING_LEEWAY)

    def cost(self, values: Inputs, count: int) -> float:
        """What `steering` costs at these points, in log-likelihoods, by counts of operations."""
        points, (task, stepping) = self._points(values, count), (self._stage.task, self._stage.stepping)
        found = self._roughly(points)
        if stepping.step is None:
            steps = task.solve(stepping, points.inputs, count).outputs["spent"].mean()
        else:
            steps = task.times[-1] / stepping.step
        plain = max(steps, 1) * stepping.method.at_tolerance(task.tolerance).step_cost(task.problem)
        return 1 + float(found.work.mean() * self._task.step_cost() / plain)

    def _points(self, values: Inputs, count: int) -> Points:
        names = self._evaluator.input_names
        inputs = {**self._evaluator.inputs, **self._stage.constants, **{names[x]: values[x] for x in values}}
        if self._from_R0:
            (inputs[self._from_R0.parameter],) = self._from_R0.compute(Points(inputs, count)).values()
        return Points(inputs, count)

    def _scales(self, points: Points) -> Floats:
        """The size of each input: its value, but at least the model's own, or 1 if that is 0."""
        nominal: Mapping[str, float] = self._evaluator.inputs
        sizes = [np.maximum(np.abs(points.inputs[x]), abs(nominal.get(x, 0.0)) or 1.0) for x in self._inputs]
        sizes += [np.abs(points.inputs[self._from_R0.parameter])] if self._from_R0 else []
        return np.array([np.broadcast_to(size, points.count) for size in sizes]).reshape(-1, points.count)

    def _through_R0(self, points: Points, gradient: Floats) -> Floats:
        """The gradient with the effect of each name on the parameter that `from_R0` sets."""
        if not self._from_R0:
            return gradient
        with np.errstate(all="ignore"):
            return np.asarray(gradient[:-1] + gradient[-1] * self._from_R0.slopes(points, self._inputs))


class SummedGradient(LikelihoodGradient):
    """The gradient for series that belong to different scenarios: the sum of each scenario's own."""

    def __init__(self, parts: Sequence[LikelihoodGradient]) -> None:
        self.names, self._parts = parts[0].names, parts

    def compile(self) -> None:
        for part in self._parts:
            part.compile()

    def at(
        self, values: Inputs, count: int, *, checked: bool = False, tolerance: float | None = None
    ) -> Slopes:
        each = [part.at(values, count, checked=checked, tolerance=tolerance) for part in self._parts]
        combining = (np.add, np.add, np.maximum, np.maximum, np.add)
        return Slopes(*map(functools.reduce, combining, zip(*each, strict=True)))

    def steering(self, values: Inputs, count: int) -> Floats:
        return np.asarray(sum(part.steering(values, count) for part in self._parts))

    def cost(self, values: Inputs, count: int) -> float:
        return float(np.mean([part.cost(values, count) for part in self._parts]))
