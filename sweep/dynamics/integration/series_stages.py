"""The stages that need several runs of a point: one for each scenario of the data, or each set of times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sweep.data.observations import FAMILIES, OBSERVED, ObservedSeries
from sweep.dynamics.integration.quantities import DATA_POINT, LOG_LIKELIHOOD, POINTWISE, TRAJECTORY
from sweep.model.parts import TIME
from sweep.model.rate_table import RateTable
from sweep.records.evaluator import WORST, Evaluator, build_stages
from sweep.records.record import Setup
from sweep.records.registry import records_with
from sweep.records.stage import CAUSE, ERROR, STATUS, Points, Quantity, Results, Status
from sweep_kernels import Floats
from sweep_kernels.symbolic import Expr, evaluate, substitute, symbol


@dataclass(frozen=True)
class SeveralRuns:
    """Runs each point through all the `parts`. The point has the worst of their statuses and errors."""

    parts: Mapping[str, Evaluator]
    key: str  # of the attribute that has each part's method and step

    @property
    def notes(self) -> Sequence[str]:
        return list(dict.fromkeys(note for part in self.parts.values() for note in part.notes))

    @property
    def attrs(self) -> dict[str, Any]:
        return {self.key: {name: part.attrs for name, part in self.parts.items()}}

    def following(self, attrs: Mapping[str, Any]) -> Self:
        """This stage with the steps that a store records."""
        parts = {name: part.following(attrs[self.key][name]) for name, part in self.parts.items()}
        return dataclasses.replace(self, parts=parts)

    def compile(self) -> None:
        for part in self.parts.values():
            part.compile()

    def _runs(self, points: Points) -> tuple[list[Results], Results]:
        """The results of each part, and the worst of their checks."""
        runs = [
            part.at({name: points.inputs[key] for name, key in part.input_names.items()}, points.numbers)
            for part in self.parts.values()
        ]
        return runs, {name: of.reduce([run[name] for run in runs]) for name, of in WORST}

    def _observed(self, points: Points) -> tuple[dict[str, Floats], Results]:
        """The trajectories of all the parts by their labels, and the worst of the checks."""
        runs, checks = self._runs(points)
        each = map(observed_by_label, self.parts.values(), runs)
        return {label: values for one in each for label, values in one.items()}, checks


@dataclass(frozen=True)
class SummedLikelihoodStage(SeveralRuns):
    """The log-likelihood of series that belong to different scenarios. Each part is one scenario's."""

    @property
    def quantities(self) -> Sequence[Quantity]:
        return [STATUS, ERROR, CAUSE, LOG_LIKELIHOOD]

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        return {}

    def compute(self, points: Points) -> Results:
        runs, checks = self._runs(points)
        return checks | {
            LOG_LIKELIHOOD.name: functools.reduce(np.add, (run[LOG_LIKELIHOOD.name] for run in runs))
        }


def summed_likelihood_stage(setup: Setup, pilot: Points) -> SummedLikelihoodStage:
    parts = {}
    for scenario in dict.fromkeys(series.scenario for series in setup.data):
        own = setup.of_series_in(scenario)
        solver = dataclasses.replace(own.solver, t_end=max(series.times[-1] for series in own.data), times=())
        parts[scenario] = _evaluator(dataclasses.replace(own, solver=solver), LOG_LIKELIHOOD.name, pilot)
    return SummedLikelihoodStage(parts, "by_scenario_of_data")


@dataclass(frozen=True)
class PointwiseStage(SeveralRuns):
    """Each observation's log-likelihood and mean. Each part gives the arguments of one group of series."""

    data: Sequence[ObservedSeries]

    @property
    def notes(self) -> Sequence[str]:
        return ()  # the parts' notes are about trajectories, which are not stored

    @property
    def quantities(self) -> Sequence[Quantity]:
        return [STATUS, ERROR, CAUSE, *POINTWISE]

    @property
    def coords(self) -> Mapping[str, Sequence[Any]]:
        seen = ((one.name, np.array(one.times)[~np.isnan(one.values)]) for one in self.data)
        return {DATA_POINT: [f"{name}@{time:.15g}" for name, times in seen for time in times]}

    def compute(self, points: Points) -> Results:
        observed, checks = self._observed(points)
        columns = [_densities_and_means(series, observed) for series in self.data]
        densities, means = (np.concatenate(each, axis=1) for each in zip(*columns, strict=True))
        status = checks[STATUS.name]
        status[np.isnan(densities).any(axis=1) & (status < Status.NEGATIVE)] = Status.NEGATIVE
        return checks | {POINTWISE[0].name: densities, POINTWISE[1].name: means}


def pointwise_stage(setup: Setup, pilot: Points) -> PointwiseStage:
    return PointwiseStage(runs_of_arguments(setup, pilot), "by_series", setup.data)


def runs_of_arguments(setup: Setup, pilot: Points) -> dict[str, Evaluator]:
    """For each group of `run_together`, by its first name, what gives the arguments of its distributions."""
    return {
        group[0].name: _evaluator(with_arguments_observed(setup, group), TRAJECTORY.name, pilot)
        for group in run_together(setup.data)
    }


def _densities_and_means(series: ObservedSeries, observed: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """Both with shape (points, observations)."""
    family, is_seen = FAMILIES[series.distribution], ~np.isnan(series.values)
    values, arguments = (
        np.array(series.values)[is_seen],
        [x[:, is_seen] for x in arguments_of(series, observed)],
    )
    symbols = list(map(symbol, series.arguments))
    graphs = [family.log_density(OBSERVED, *symbols), family.valid(*symbols)]
    density, is_valid = evaluate(
        graphs, {OBSERVED.value: values, **dict(zip(series.arguments, arguments, strict=True))}
    )
    return np.where(is_valid, density + np.array(list(map(family.constant, values))), np.nan), arguments[0]


def _evaluator(setup: Setup, record: str, pilot: Points) -> Evaluator:
    """The stages of one record, after those that a study always has."""
    inputs, names = setup.system.inputs(), {name: setup.system.input_name(name) for name in setup.varied}
    sample = Points(
        {**inputs, **{key: pilot.inputs[key] for key in names.values()}}, pilot.count, pilot.numbers
    )
    return Evaluator(build_stages(setup, records_with(setup, record), sample), inputs, names)


def run_together(data: Sequence[ObservedSeries]) -> list[list[ObservedSeries]]:
    """The series in groups that share their scenario and their times."""
    groups: dict[tuple[str, tuple[float, ...]], list[ObservedSeries]] = {}
    for series in data:
        groups.setdefault((series.scenario, series.times), []).append(series)
    return list(groups.values())


def with_arguments_observed(setup: Setup, group: Sequence[ObservedSeries]) -> Setup:
    """The setup whose trajectory is the arguments of the distributions of one group of `run_together`."""
    setup = setup.of_series_in(group[0].scenario)
    observed = {
        _label(series, key): substitute([graph], _columns_over_time(series))[0]
        for series in group
        for key, graph in series.arguments.items()
        if graph not in series.columns
    }
    model, times, keep = setup.system.indexed, group[0].times, tuple(observed)
    system = setup.system.holding(dataclasses.replace(model, observed={**model.observed, **observed}))
    solver = dataclasses.replace(setup.solver, t_end=times[-1], times=times, keep=keep)
    return dataclasses.replace(setup, system=system, solver=solver, keep=keep, data=())


def observed_by_label(evaluator: Evaluator, results: Results) -> dict[str, Floats]:
    """Each trajectory among an evaluator's results, with shape (points, times)."""
    return dict(zip(evaluator.coords["state"], np.moveaxis(results[TRAJECTORY.name], -1, 0), strict=True))


def arguments_of(series: ObservedSeries, observed: Mapping[str, Floats]) -> list[Floats]:
    """A series' mean and then its other arguments, from the trajectories of `with_arguments_observed`."""
    shape = observed[_label(series, "mean")].shape
    return [
        np.broadcast_to(series.columns[graph], shape)
        if graph in series.columns
        else observed[_label(series, key)]
        for key, graph in series.arguments.items()
    ]


def _columns_over_time(series: ObservedSeries) -> dict[Expr, Expr]:
    """The series' columns as functions of time, for a mean that uses its `trials`."""
    return {
        name: RateTable(series.times, tuple(np.nan_to_num(column, nan=1).tolist())).at(TIME)
        for name, column in series.columns.items()
    }


def _label(series: ObservedSeries, key: str) -> str:
    """A name that no model can have. It holds no square bracket, which would make it an element's."""
    return f"({key} of {series.name.encode().hex()})"
