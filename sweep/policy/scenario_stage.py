"""The stage of a study that lists scenarios: each point goes through the stages of its own scenario."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.design.crossed import SCENARIO
from sweep.records.evaluator import Evaluator
from sweep.records.stage import Points, Quantity, Results


@dataclass(frozen=True)
class ScenarioStage:
    """Its inputs are the varied names and the scenario's number.

    A quantity or a label that only some scenarios have is left empty in the others. A scenario's stages
    see the numbers that the points would have if it ran alone, so a draw has one number in all scenarios.
    """

    evaluators: Mapping[str, Evaluator]  # by scenario
    notes: Sequence[str]
    points_each: int  # in one scenario

    @cached_property
    def quantities(self) -> Sequence[Quantity]:
        stages = [stage for evaluator in self.evaluators.values() for stage in evaluator.stages]
        return list({quantity.name: quantity for stage in stages for quantity in stage.quantities}.values())

    @cached_property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        merged: dict[str, list[Any]] = {}
        for own in self._own_coords:
            for dim, labels in own.items():
                merged[dim] = list(dict.fromkeys([*merged.get(dim, ()), *labels]))
        return merged

    @property
    def attrs(self) -> dict[str, Any]:
        """Each scenario's attributes, such as its step, and beside them those on which all agree."""
        each = {name: evaluator.attrs for name, evaluator in self.evaluators.items()}
        first, *others = each.values()
        agreed = {key: value for key, value in first.items() if all(one.get(key) == value for one in others)}
        return agreed | {"by_scenario": each}

    def following(self, attrs: Mapping[str, Any]) -> ScenarioStage:
        """This stage with the steps that a store records."""
        evaluators = {
            name: one.following(attrs["by_scenario"][name]) for name, one in self.evaluators.items()
        }
        return dataclasses.replace(self, evaluators=evaluators)

    def compile(self) -> None:
        for evaluator in self.evaluators.values():
            evaluator.compile()

    def compute(self, points: Points) -> Results:
        count = points.count
        scenarios = np.broadcast_to(points.inputs[SCENARIO], count)
        results: Results = {}
        for number, evaluator in enumerate(self.evaluators.values()):
            if not len(rows := np.flatnonzero(scenarios == number)):
                continue
            own, part = self._own_coords[number], points.take(rows)
            varied = {name: values for name, values in part.inputs.items() if name != SCENARIO}
            computed = evaluator.at(varied, np.mod(part.numbers, self.points_each))
            if len(rows) == count and own == self.coords and computed.keys() >= self._names:
                return computed
            results = results or {quantity.name: self._blank(quantity, count) for quantity in self.quantities}
            for quantity in (one for one in self.quantities if one.name in computed):
                places = np.ix_(rows, *(self._positions(dim, own[dim]) for dim in quantity.dims))
                results[quantity.name][places] = computed[quantity.name]
        return results

    @cached_property
    def _names(self) -> set[str]:
        return {quantity.name for quantity in self.quantities}

    @cached_property
    def _own_coords(self) -> list[dict[str, list[Any]]]:
        return [evaluator.coords for evaluator in self.evaluators.values()]

    def _positions(self, dim: str, labels: Sequence[Any]) -> NDArray[np.intp]:
        merged = {label: position for position, label in enumerate(self.coords[dim])}
        return np.array([merged[label] for label in labels], np.intp)

    def _blank(self, quantity: Quantity, count: int) -> NDArray[Any]:
        shape = (count, *(len(self.coords[dim]) for dim in quantity.dims))
        return np.full(shape, quantity.fill, quantity.dtype)
