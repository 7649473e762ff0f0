"""From a study to a plan for the engine. Every check is made here, before anything is written."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from sweep.data.reading import describe_reading, read_data
from sweep.design.design import Design
from sweep.design.reading import extremes, read_design
from sweep.design.sampled import Sampled
from sweep.dynamics.stochastic.settings import read_stochastic
from sweep.engine.plan import PILOT_POINTS, Plan, pilot
from sweep.errors import InputError
from sweep.fitting.settings import read_priors
from sweep.model.settings import check_range, configure, current_values, plainly_set, scenario_changes
from sweep.model.switching import in_force, switched
from sweep.model.system import System
from sweep.model.values import check_derived
from sweep.records.evaluator import build_stages
from sweep.records.record import Record, Setup
from sweep.sensitivity.request import Request, read_request
from sweep.study.description import coordinate_attributes, describe_sweep, model_facts
from sweep.study.projection import READING, differences, named_fit, projected, with_draws
from sweep.study.recording import choose_records
from sweep.study.scenarios import plan_cells, systems_of_data
from sweep.study.solver import ends_with_data, read_chunk, read_keep, read_max_equilibria, read_solver
from sweep.study.source import Source
from sweep_kernels import announced

if TYPE_CHECKING:
    import xarray as xr

    from sweep.study.source import Source


@dataclass(frozen=True)
class PreparedStudy:
    plan: Plan
    request: Request | None  # the global indices to work out once every point is in


class Planner:
    """A study's design and plan, which are kept, so that only the first run needs a pilot.

    Both are made again if a file that they were read from has changed.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self._stamps = source.file_stamps()
        self._design: Design | None = None
        self._fit: xr.Dataset | None = None  # that gives the design its points
        self._warnings: list[warnings.WarningMessage] = []
        self._prepared: PreparedStudy | None = None

    def design(self) -> Design:
        if (stamps := self.source.file_stamps()) != self._stamps:
            self._stamps, self._design, self._prepared = stamps, None, None
        if self._design is None:
            with warnings.catch_warnings(record=True, action="always") as self._warnings:
                source, shapes = self.source, self.source.system.indexed.shapes
                study, self._fit = source.document, named_fit(source.document, source.base)
                study = study if self._fit is None else with_draws(study, source.system, self._fit)
                runs = read_stochastic(source.document)
                design = read_design(
                    study,
                    *nominal_values(source),
                    source.base,
                    shapes,
                    runs.replicates if runs else 0,
                )
            self._design = design
        return self._design

    def prepared(self) -> PreparedStudy:
        try:
            design = self.design()
        except InputError as error:
            if "fit" not in self.source.document.data and "data" not in self.source.document.data:
                raise
            fix = f"{error.fix} To fit the study to its data, use 'sweep fit' or Study.fit."
            raise type(error)(error.cause, fix, error.place) from None
        for caught in self._warnings:
            warnings.warn(caught.message, stacklevel=3)
        if self._prepared is None:
            with announced("Preparing the study"):
                plan = plan_cells(self.source, design, functools.partial(_plan_one, fit=self._fit))
            if (fit := self._fit) is not None:
                study, system = self.source.document, self.source.system
                notes = [*plan.attrs["notes"], *differences(study, system, fit)]
                plan = dataclasses.replace(plan, attrs={**plan.attrs, "notes": notes})
            self._prepared = PreparedStudy(plan, read_request(self.source.document, design, plan.stages))
        return self._prepared

    def __reduce__(self) -> tuple[Any, ...]:
        return Planner, (self.source,)


class _Planned(Protocol):
    _planner: Planner


def prepare(study: _Planned) -> PreparedStudy:
    """The plan of a `Study`, and the indices that it asks for."""
    return study._planner.prepared()


def priors_of(source: Source) -> Sampled:
    """A sample of the study's ranges and distributions, for a study that need not say how to draw them."""
    return read_priors(source.document, *nominal_values(source), source.system.indexed.shapes)


def _plan_one(source: Source, design: Design, fit: xr.Dataset | None) -> Plan:
    setup = setup_of(source, design)
    if setup.solver and setup.solver.scenarios_from and source.later_scenario is None:
        cause = "'scenarios_from' says when listed scenarios take effect, and this study lists none."
        fix = 'Write scenario = ["NAME"], with the brackets, or remove the key.'
        raise InputError(cause, fix, setup.study.place("solver", "scenarios_from"))
    if fit is None:
        return plan_of(setup, design, *choose_records(setup))
    setup, series, own_notes = projected(setup, fit)
    records, notes = choose_records(setup, also=["forecast"] * bool(series))
    plan = plan_of(setup, design, records, [*notes, *own_notes])
    return dataclasses.replace(plan, attrs={**plan.attrs, "forecast": series}) if series else plan


def setup_of(source: Source, design: Design) -> Setup:
    """The model as the study runs it over this design, with the study's settings."""
    study, varied = source.document, tuple(design.names)
    system = configure(source.system, study, varied)
    for name in design.names:
        for value, place in extremes(study, design, name):
            check_range(system, name, value, value, place)
    scenarios, t_end = systems_of_data(source, varied), None
    if ends_with_data(study):
        data = read_data(study, system, source.base, None, scenarios)
        t_end = max(series.times[-1] for series in data)
    solver = read_solver(study, system, t_end)
    if solver and (scenario := source.later_scenario) is not None:
        changes = scenario_changes(source.system, study, scenario)
        keys = ("scenarios", scenario) if scenario in study.table("scenarios") else ("scenario",)
        system = switched(system, scenario, changes, solver.scenarios_from or 0, study.place(*keys))
    return Setup(
        study,
        system,
        varied,
        solver,
        keep=read_keep(study, system),
        max_equilibria=read_max_equilibria(study),
        size=math.prod(design.shape),
        data=read_data(study, system, source.base, solver.t_end if solver else None, scenarios),
        data_scenarios=scenarios,
        set_by_scenario=_set_by_scenario(source) if "control" in study.data else frozenset(),
        base=source.base,
        stochastic=read_stochastic(study),
    )


def _set_by_scenario(source: Source) -> frozenset[str]:
    """What the scenario gives values, unless it is one of the model's, chosen alone as a set of values."""
    study, name = source.document, source.document.get("scenario")
    is_strategy = isinstance(name, str) and (source.is_listed or name in study.table("scenarios"))
    return frozenset(plainly_set(source.system, study, name) if is_strategy else ())


def plan_of(setup: Setup, design: Design, records: Sequence[Record], notes: Sequence[str] = ()) -> Plan:
    """The plan that computes these records. Its stages run their pilots here."""
    study, system = setup.study, setup.system
    input_names = {name: system.input_name(name) for name in setup.varied}
    sample = pilot(design, system.inputs(), input_names, most=_pilot_size(system))
    check_derived(system, sample.inputs, study.place("vary" if study.table("vary") else "design"))
    for other in setup.data_scenarios.values():
        check_derived(other, sample.inputs, study.place("scenarios"))
    stages = build_stages(setup, records, sample)
    attrs = {
        "model": dict(system.document),
        "study": describe_sweep(setup, records),
        "notes": list(notes),
        "labels": model_facts(in_force(system), design.names),
    }
    if setup.data:
        attrs[READING] = describe_reading(study, setup.data)
    return Plan(
        design,
        stages,
        system.inputs(),
        input_names,
        attrs,
        coordinate_attributes(system, design.names),
        read_chunk(study),
        states=len(system.states),
        is_indexed=system.is_indexed,
        stated=study.data,
    )


def _pilot_size(system: System) -> int:
    """The most points for a pilot: fewer where each is costly."""
    return PILOT_POINTS // 2 if system.is_indexed and len(system.states) > 200 else PILOT_POINTS


def nominal_values(source: Source) -> tuple[dict[str, float], list[str]]:
    """Every parameter and initial state as the study fixes it, and the parameters that are plain numbers."""
    system = configure(source.system, source.document)
    inputs = system.inputs()
    return current_values(system), [name for name in system.parameters if name in inputs]
