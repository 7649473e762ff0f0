"""A study's stages, built once and then run on any points. Sweeps, thresholds and fits all call this."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.records.record import Computation, Record, Setup
from sweep.records.replicated import OncePerPoint
from sweep.records.stage import CAUSE, ERROR, STATUS, Inputs, Numbers, Piloted, Points, Results, Stage, Status

# How the verdicts of several runs of one point are joined.
WORST = ((STATUS.name, np.maximum), (ERROR.name, np.fmax), (CAUSE.name, np.maximum))


@dataclass(frozen=True)
class Evaluator:
    """Stages whose method and step are fixed. It can be pickled, and called from several threads."""

    stages: Sequence[Stage]
    inputs: Mapping[str, float]  # `System.inputs()`
    input_names: Mapping[str, str]  # the key in `inputs` of each varied name

    @property
    def coords(self) -> dict[str, list[Any]]:
        return {dim: list(labels) for stage in self.stages for dim, labels in stage.coords.items()}

    @property
    def attrs(self) -> dict[str, Any]:
        return {key: value for stage in self.stages for key, value in stage.attrs.items()}

    @property
    def notes(self) -> list[str]:
        return [note for stage in self.stages for note in stage.notes]

    def following(self, attrs: Mapping[str, Any]) -> Evaluator:
        """This evaluator with the settings that a store has recorded."""
        stages = [one.following(attrs) if isinstance(one, Piloted) else one for one in self.stages]
        return dataclasses.replace(self, stages=stages)

    def compile(self) -> None:
        for stage in self.stages:
            stage.compile()

    def at(self, values: Inputs, numbers: Numbers) -> Results:
        """Every quantity at some points, given the values of the varied names and the points' numbers."""
        inputs = {**self.inputs, **{self.input_names[name]: value for name, value in values.items()}}
        points = Points(inputs, len(numbers), numbers)
        if self._is_one_stage:  # an optimiser's call for one point takes only microseconds
            return self.stages[0].compute(points)
        return run_stages(self.stages, points)

    @functools.cached_property
    def _is_one_stage(self) -> bool:
        """Whether one stage gives every quantity, with `status` among them."""
        return len(self.stages) == 1 and any(one.name == STATUS.name for one in self.stages[0].quantities)


def run_stages(stages: Sequence[Stage], points: Points) -> Results:
    """Every quantity of these stages. Where several give `status` or `error`, a point has the worst."""
    inputs, results = points.inputs, dict(points.results)
    for stage in stages:
        computed = stage.compute(Points(inputs, points.count, points.numbers, results))
        for name, worst in WORST:
            if name in results and name in computed:
                computed[name] = worst(results[name], computed[name])
        results = results | computed
        inputs = _supplied(stage, inputs, computed)
    if STATUS.name not in results:
        results[STATUS.name] = np.full(points.count, Status.OK, np.int8)
    return results


def build_stages(setup: Setup, records: Sequence[Record], pilot: Points) -> tuple[Stage, ...]:
    """The stages that compute these records. Each has a pilot with the inputs that earlier ones supply."""
    names: dict[Computation, list[str]] = {}
    for record in sorted(records, key=lambda record: record.computation.order):
        names.setdefault(record.computation, []).append(record.name)
    stages = []
    for computation, chosen in names.items():
        stage = computation.build(setup, chosen, pilot)
        if setup.stochastic and not computation.is_random:
            stage = OncePerPoint(stage, setup.stochastic.replicates)
        stages.append(stage)
        if any(quantity.supplies for quantity in stage.quantities):
            computed = stage.compute(pilot)
            inputs = _supplied(stage, pilot.inputs, computed)
            pilot = Points(inputs, pilot.count, pilot.numbers, {**pilot.results, **computed})
    return tuple(stages)


def _supplied(stage: Stage, inputs: Inputs, computed: Results) -> Inputs:
    supplied = {item.supplies: computed[item.name] for item in stage.quantities if item.supplies}
    return {**inputs, **supplied} if supplied else inputs
