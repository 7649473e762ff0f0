"""Estimates how far the binomial chain's step moves the mean of each output.

That bias is of first order in the step. So it is a third of the difference between the means of runs with
four times the step and with the step itself, which is Richardson extrapolation (Talay and Tubaro 1990). The
longer step makes the difference stand out from chance, and costs little.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from sweep.dynamics.stochastic.stage import StochasticStage
from sweep.records.stage import Points
from sweep_kernels import Floats

_LONGER = 4
_MOST_POINTS = 4  # that are tried. More would find the worst point more surely, and cost in proportion
_FIRST_RUNS, _MOST_RUNS = 32, 2**16  # at each point and step; they double until the bias shows
_FALSE_ALARMS = 0.002  # the chance that noise alone passes for a bias, at one look
_BATCH_VALUES = 2**21


def with_step_bias(stage: StochasticStage, pilot: Points) -> StochasticStage:
    """The stage with the bias of the output that it harms most, and a note if that passes its error."""
    _, firsts = np.unique(np.asarray(pilot.numbers) // stage.replicates, return_index=True)
    rows = firsts[np.linspace(0, len(firsts) - 1, min(len(firsts), _MOST_POINTS)).round().astype(np.intp)]
    found: dict[str, Any] = {}
    for row in rows:
        bias = _at_point(stage, pilot.take(np.array([row])))
        found = max(found, bias, key=lambda one: (one.get("matters", False), one.get("score", -1)))
        if found.get("matters"):
            break
    notes = [*stage.notes, _note(stage, found)] if found.get("matters") else stage.notes
    kept = {key: value for key, value in found.items() if key != "score"}
    return dataclasses.replace(stage, step_bias=kept, notes=notes)


def _at_point(stage: StochasticStage, point: Points) -> dict[str, Any]:
    dt, names = stage.simulation.dt or 0.0, _output_names(stage)
    own, longer = _Moments(stage, point, dt, 1), _Moments(stage, point, _LONGER * dt, 2)
    least_score, runs = math.sqrt(2 * math.log(max(len(names), 1) / _FALSE_ALARMS)), _FIRST_RUNS
    while names:
        (mean, variance), (other, other_variance) = own.of(runs), longer.of(runs)
        bias, sampling_error = (other - mean) / (_LONGER - 1), np.sqrt(variance / stage.replicates)
        noise = np.sqrt((variance + other_variance) / runs) / (_LONGER - 1) + 1e-12 * np.abs(mean)
        with np.errstate(all="ignore"):
            scores = np.nan_to_num(np.abs(bias) / noise)
        matters = (scores > least_score) & (np.abs(bias) > sampling_error)
        if matters.any() or runs >= min(stage.replicates, _MOST_RUNS):
            k = int(np.argmax(np.where(matters, scores, 0) if matters.any() else scores))
            figures = {"mean": mean, "bias": bias, "bias_error": noise, "standard_error": sampling_error}
            if not all(np.isfinite(values[k]) for values in figures.values()):
                break
            rounded = {key: float(f"{values[k]:.4g}") for key, values in figures.items()}
            return {"output": names[k], **rounded, "matters": bool(matters[k]), "score": scores[k]}
        runs *= 2
    return {}


class _Moments:
    """The mean and variance of each output at one point, from runs that the study itself does not make."""

    def __init__(self, stage: StochasticStage, point: Points, dt: float, stream: int) -> None:
        self._stage = dataclasses.replace(stage.with_settings(dt=dt), seed=-stream - 2 * stage.seed)
        self._times = _shared_times(stage)
        self._inputs = {name: float(np.ravel(value)[0]) for name, value in point.inputs.items()}
        self._runs, self._origin = 0, np.zeros(())
        self._sums: Any = 0.0
        values_a_run = len(stage.simulation.times) * len(stage.simulation.recording.kept)
        self._batch = max(_BATCH_VALUES // max(values_a_run, 1), 8)

    def of(self, runs: int) -> tuple[Floats, Floats]:
        while self._runs < runs:
            numbers = range(self._runs, min(self._runs + self._batch, runs))
            results = self._stage.compute(Points(self._inputs, len(numbers), numbers))
            if "trajectory" in results:
                results["trajectory"] = results["trajectory"][:, self._times]
            parts = [results[one.name].reshape(len(numbers), -1) for one in self._stage.quantities[2:]]
            values = np.concatenate(parts, axis=1)
            self._origin = self._origin if self._runs else np.where(np.isfinite(values[0]), values[0], 0)
            gaps = np.where(usable := np.isfinite(values), values - self._origin, 0)
            self._sums = self._sums + np.stack([usable.sum(axis=0), gaps.sum(axis=0), (gaps**2).sum(axis=0)])
            self._runs = numbers.stop
        count, first, second = self._sums
        count = np.where(count >= _FIRST_RUNS / 2, count, np.nan)
        return self._origin + first / count, np.maximum(second - first**2 / count, 0) / (count - 1)


def _shared_times(stage: StochasticStage) -> list[int]:
    """The positions of the recorded times at which steps of both lengths end."""
    steps = np.array(stage.coords.get("time", ())) / (_LONGER * (stage.simulation.dt or 1))
    return np.flatnonzero(np.abs(steps - np.rint(steps)) < 1e-9).tolist()


def _output_names(stage: StochasticStage) -> list[str]:
    names: list[str] = []
    for quantity in stage.quantities[2:]:
        times = (
            [f" at {stage.coords['time'][i]:g}" for i in _shared_times(stage)]
            if "time" in quantity.dims
            else [""]
        )
        names += [
            f"{quantity.name}.{label}{time}" for time in times for label in stage.coords[quantity.dims[-1]]
        ]
    return names


def _note(stage: StochasticStage, found: dict[str, Any]) -> str:
    dt = stage.simulation.dt or 0.0
    enough = dt * found["standard_error"] / abs(found["bias"])
    shorter = f"a dt of {enough:.2g} or less" if enough else "a shorter dt"
    return (
        f"The step dt = {dt:g} biases the mean of {found['output']} by about {found['bias']:+.2g}, where "
        f"that mean is {found['mean']:.4g} and its sampling error is {found['standard_error']:.2g}. Use "
        f'{shorter}, or method = "exact", unless the model is meant to be in discrete time.'
    )
