"""From a study to a plan for the engine. Every check is made here, before anything is written."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from sweep.data.reading import read_data
from sweep.design.design import Design
from sweep.design.reading import extremes, read_design
from sweep.design.sampled import Sampled
from sweep.dynamics.stochastic.settings import read_stochastic
from sweep.engine.plan import PILOT_POINTS, Plan, pilot
from sweep.errors import InputError, SweepWarning
from sweep.fitting.settings import read_priors
from sweep.model.settings import check_range, configure, current_values, scenario_changes
from sweep.model.switching import in_force, switched
from sweep.model.system import System
from sweep.model.values import check_derived
from sweep.records.evaluator import build_stages
from sweep.records.record import Record, Setup
from sweep.sensitivity.request import Request, read_request
from sweep.study.description import coordinate_attributes, describe_sweep, model_facts
from sweep.study.recording import choose_records
from sweep.study.scenarios import plan_cells, systems_of_data
from sweep.study.solver import read_chunk, read_keep, read_max_equilibria, read_solver
from sweep.study.source import Source
from sweep.text.document import Document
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
        self._warnings: list[warnings.WarningMessage] = []
        self._prepared: PreparedStudy | None = None

    def design(self) -> Design:
        if (stamps := self.source.file_stamps()) != self._stamps:
            self._stamps, self._design, self._prepared = stamps, None, None
        if self._design is None:
            with warnings.catch_warnings(record=True, action="always") as self._warnings:
                source, shapes = self.source, self.source.system.indexed.shapes
                runs = read_stochastic(source.document)
                design = read_design(
                    with_draws(source),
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
                plan = plan_cells(self.source, design, _plan_one)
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


def _plan_one(source: Source, design: Design) -> Plan:
    setup = setup_of(source, design)
    if setup.solver and setup.solver.scenarios_from and source.later_scenario is None:
        cause = "'scenarios_from' says when listed scenarios take effect, and this study lists none."
        fix = 'Write scenario = ["NAME"], with the brackets, or remove the key.'
        raise InputError(cause, fix, setup.study.place("solver", "scenarios_from"))
    return plan_of(setup, design, *choose_records(setup))


def setup_of(source: Source, design: Design, also: Sequence[str] = ()) -> Setup:
    """The model as the study runs it over this design, with the study's settings.

    The names in `also` become inputs like the varied ones, at their present values.
    """
    study, varied = source.document, tuple(dict.fromkeys([*design.names, *also]))
    system = configure(source.system, study, varied)
    for name in design.names:
        for value, place in extremes(study, design, name):
            check_range(system, name, value, value, place)
    solver, scenarios = read_solver(study, system), systems_of_data(source, varied)
    if solver and (scenario := source.later_scenario) is not None:
        changes = scenario_changes(source.system, study, scenario)
        place = study.place("scenarios", scenario) if scenario in study.table("scenarios") else None
        system = switched(
            system, scenario, changes, solver.scenarios_from or 0, place or study.place("scenario")
        )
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
        base=source.base,
        stochastic=read_stochastic(study),
    )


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
    if not system.is_indexed or len(system.states) <= 200:
        return PILOT_POINTS
    return 128 if len(system.states) <= 1000 else 64


def nominal_values(source: Source) -> tuple[dict[str, float], list[str]]:
    """Every parameter and initial state as the study fixes it, and the parameters that are plain numbers."""
    system = configure(source.system, source.document)
    inputs = system.inputs()
    return current_values(system), [name for name in system.parameters if name in inputs]


def with_draws(source: Source) -> Document:
    """The study with columns of numbers in place of a fit, or its store, under `[design] file`."""
    study = source.document
    if (dataset := _named_result(source)) is None:
        return study
    from sweep.result.fits import fit_report, fitted_draws

    place = study.place("design", "file")
    try:
        report = fit_report(dataset)
    except InputError as error:
        fix = "Name the store of a fit. Or write its points to a table with 'sweep export'."
        raise InputError(error.cause, fix, place) from None
    for doubt in report.doubts:
        warnings.warn(f"The fit that gives these points is in doubt. {doubt}", SweepWarning, stacklevel=2)
    # What only the data used is of no use here, unless this study has it too.
    idle = set(report.observation_parameters) - set(source.system.indexed.values)
    columns = {name: values for name, values in fitted_draws(dataset).items() if name not in idle}
    return study.holding({**study.data, "design": {**study.table("design"), "file": columns}})


def _named_result(source: Source) -> xr.Dataset | None:
    named = source.document.get("design", "file")
    if "xarray" in sys.modules and isinstance(named, sys.modules["xarray"].Dataset):
        return named if named.attrs.get("kind") in ("fit", "best_fit") else None
    if not isinstance(named, str | os.PathLike):
        return None
    location = named if str(named).startswith("s3:/") else Path(source.base, os.path.expanduser(named))
    if location is not named and not os.path.isdir(location):
        return None
    from sweep.store.reading.opening import open_dataset

    return open_dataset(location, False, None)
