"""The plan of a study that lists scenarios. Each is planned as it would be alone, on the same draws."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence

from sweep.data.reading import scenarios_of_data
from sweep.design.crossed import SCENARIO, Crossed, in_cells
from sweep.design.design import Design
from sweep.design.reading import design_notes
from sweep.engine.plan import Plan
from sweep.errors import InputError, SweepWarning
from sweep.model.parts import IN_SCENARIO
from sweep.model.settings import configure, plainly_set
from sweep.model.system import System
from sweep.policy.scenario_stage import ScenarioStage
from sweep.records.sharing import sharing
from sweep.study.source import Source
from sweep.text.names import canonical
from sweep.text.selections import element_names

PlanOne = Callable[[Source, Design], Plan]


def plan_cells(source: Source, design: Design, plan_one: PlanOne) -> Plan:
    """The plan of any design, given how to plan a study with one scenario or none."""
    cells = in_cells(design)
    with sharing():  # the scenarios' pilots have one history
        plan = _plan_scenarios(source, cells, plan_one) if cells.scenarios else plan_one(source, design)
    notes = [*design_notes(design), *plan.attrs["notes"]]
    return dataclasses.replace(plan, attrs={**plan.attrs, "notes": notes})


def _plan_scenarios(source: Source, design: Crossed, plan_one: PlanOne) -> Plan:
    replacing = () if source.has_history else design.scenarios
    notes = [note for name in replacing for note in _check_takes_effect(source, name, design.names)]
    within = dataclasses.replace(design, scenarios=())
    plans = {}
    for name in design.scenarios:
        try:
            plans[name] = plan_one(source.in_listed_scenario(name), within)
        except InputError as error:
            if not plans:
                raise
            raise InputError(f"In the scenario '{name}': {error.cause}", error.fix, error.place) from None
    stage = ScenarioStage(
        {name: plan.evaluator for name, plan in plans.items()},
        _merged_notes({name: plan.result_attrs["notes"] for name, plan in plans.items()}),
        math.prod(within.shape),
    )
    first, *_ = plans.values()
    records = list(dict.fromkeys(name for plan in plans.values() for name in plan.attrs["study"]["record"]))
    described = {**first.attrs["study"], "scenario": list(design.scenarios), "record": records}
    # Only a value that every scenario shares can stand for the study, as a line in a figure may.
    facts = first.attrs["labels"]
    shared = {
        name: value
        for name, value in facts["values"].items()
        if name in design.names or all(_value_in(plan, name) == value for plan in plans.values())
    }
    return dataclasses.replace(
        first,
        design=design,
        sharing=len(plans) if source.has_history else 1,
        stages=[stage],
        inputs={},
        input_names={name: name for name in (SCENARIO, *design.names)},
        attrs={**first.attrs, "study": described, "notes": notes, "labels": {**facts, "values": shared}},
    )


def systems_of_data(source: Source, varied: Sequence[str]) -> dict[str, System]:
    """The model in each scenario that a series of data names."""
    systems = {}
    for name, place in scenarios_of_data(source.document).items():
        try:
            notes = _check_takes_effect(source, name, varied)
            # A name that has no effect in this scenario may be fitted by the series of another.
            systems[name] = configure(
                source.system, source.in_scenario(name).document, varied, gives_way=False
            )
        except InputError as error:
            raise InputError(
                error.cause, error.fix, place if error.place.key == "scenario" else error.place
            ) from None
        for note in notes:
            warnings.warn(note, SweepWarning, stacklevel=1)
    return systems


def _value_in(plan: Plan, name: str) -> float | None:
    values = plan.attrs["labels"]["values"]
    return values.get(f"{name}{IN_SCENARIO}", values.get(name))


def _check_takes_effect(source: Source, scenario: str, varied: Sequence[str]) -> list[str]:
    """Refuses a value that the draws would replace, and gives a note on each that [set] replaces."""
    study = source.document
    fixed = sorted(plainly_set(source.system, study, scenario))
    for name in (name for name in fixed if name in varied):
        cause = f"The scenario '{scenario}' gives '{name}' a value of its own, but the study varies it."
        fix = f'Make the value relative to each draw, as in "{name}" = "0.7*{name}", or do not vary it.'
        raise InputError(cause, fix, study.place("scenario"))
    shapes, place = source.system.indexed.shapes, study.place("set")
    given = {name for key in study.table("set") for name in element_names(canonical(str(key)), shapes, place)}
    replaced = dict.fromkeys(name.partition("[")[0] for name in fixed if name in given)
    return [f"[set] replaces the value of '{name}' in the scenario '{scenario}'." for name in replaced]


def _merged_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, with its scenarios unless it is true of them all."""
    merged = []
    for note in dict.fromkeys(note for each in notes.values() for note in each):
        names = [name for name, each in notes.items() if note in each]
        merged.append(note if len(names) == len(notes) else f"In {', '.join(names)}: {note}")
    return merged
