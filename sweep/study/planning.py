"""From a study to a plan for the engine. Every check is made here, before anything is written."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sweep.design.design import Design
from sweep.design.reading import extremes, read_design
from sweep.dynamics.analysis.stage import ANALYSIS_RECORDS, analysis_stage, read_threshold
from sweep.dynamics.integration.settings import INTEGRATED_RECORDS, Solver
from sweep.dynamics.integration.stage import integration_stage
from sweep.engine.plan import Plan, pilot
from sweep.model.settings import about, check_range, configure, current_values, unit_of
from sweep.model.system import System
from sweep.model.values import check_derived
from sweep.records.stage import Inputs, Stage
from sweep.sensitivity.request import Request, read_request
from sweep.study.description import describe_sweep
from sweep.study.records import choose_records
from sweep.study.solver import read_chunk, read_max_equilibria, read_solver
from sweep.study.source import Source

if TYPE_CHECKING:
    from sweep.study.study import Study


@dataclass(frozen=True)
class PreparedStudy:
    plan: Plan
    request: Request | None  # the global indices to work out once every point is in


def make_plan(study: Study) -> Plan:
    return prepare(study).plan


def prepare(study: Study) -> PreparedStudy:
    return _job(study._source)


def _job(source: Source) -> PreparedStudy:
    study = source.document
    design = read_design(study, *nominal_values(source), source.base)
    system = configure(source.system, study, design.names)
    for name in design.names:
        for value, place in extremes(study, design, name):
            check_range(system, name, value, value, place)
    solver, max_equilibria, chunk = read_solver(study, system), read_max_equilibria(study), read_chunk(study)
    records, notes = choose_records(study, system, solver, design.names)
    input_names = {name: system.input_name(name) for name in design.names}
    sample = pilot(design, system.inputs(), input_names)
    check_derived(system, sample[0], study.place("vary" if study.table("vary") else "design"))
    stages = _stages(source, system, design, sample, records, solver, max_equilibria)
    attrs = {
        "model": dict(system.document),
        "study": describe_sweep(study, system, records, solver, max_equilibria),
        "notes": notes,
        "labels": labels(system),
    }
    name_attrs = {name: _name_attributes(system, name) for name in design.names}
    plan = Plan(design, stages, system.inputs(), input_names, attrs, name_attrs, chunk)
    return PreparedStudy(plan, read_request(study, design, stages))


def nominal_values(source: Source) -> tuple[dict[str, float], list[str]]:
    """Every parameter and initial state as the study fixes it, and the parameters that are plain numbers."""
    system = configure(source.system, source.document)
    plain = [name for name, parameter in system.parameters.items() if parameter.value.op == "const"]
    return current_values(system), plain


def _name_attributes(system: System, name: str) -> dict[str, str]:
    attributes = {"units": unit_of(system, name), "long_name": about(system, name)}
    return {key: text for key, text in attributes.items() if text}


def labels(system: System) -> dict[str, Any]:
    """What a figure needs to know of the model, so that drawing a store need not parse its equations."""
    names = (*system.parameters, *system.states, *system.observed)
    described = {name: attributes for name in names if (attributes := _name_attributes(system, name))}
    return {
        "names": described,
        "values": {name: value for name, value in current_values(system).items() if math.isfinite(value)},
        "states": list(system.states),
        "infected": list(system.infected),
        "time_unit": system.time_unit,
    }


def _stages(
    source: Source,
    system: System,
    design: Design,
    sample: tuple[Inputs, int],
    records: Sequence[str],
    solver: Solver | None,
    max_equilibria: int | None,
) -> tuple[Stage, ...]:
    stages: list[Stage] = []
    # The analysis goes first: it can refuse a study, and the pilot of the integration takes longer.
    if analysed := [record for record in records if record in ANALYSIS_RECORDS]:
        threshold = read_threshold(source.document, system) if "threshold" in analysed else None
        scope: dict[str, Any] = {"varied": design.names, "points": math.prod(design.shape)}
        stages.append(
            analysis_stage(system, analysed, max_equilibria=max_equilibria, threshold=threshold, **scope)
        )
    if solver and (integrated := [record for record in records if record in INTEGRATED_RECORDS]):
        stages.insert(0, integration_stage(system, solver, integrated, *sample))
    return tuple(stages)
