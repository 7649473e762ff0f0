"""The records of reproduction numbers, equilibria and stability."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sweep.dynamics.analysis.quantities import COMPLETE, QUANTITIES, RT, STABILITY
from sweep.dynamics.integration.records import without_times
from sweep.errors import InputError
from sweep.model.switching import before_scenario
from sweep.records.record import Computation, Record, Setup, Wanted
from sweep.records.stage import Points, Stage
from sweep.text.names import canonical


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.analysis.notes import unsettled_notes
    from sweep.dynamics.analysis.stage import analysis_stage
    from sweep.dynamics.analysis.threshold import read_threshold

    setup = setup.in_force
    stage = analysis_stage(
        setup.system,
        records,
        max_equilibria=setup.max_equilibria,
        threshold=read_threshold(setup.study, setup.system, setup.varied) if "threshold" in records else None,
        varied=setup.varied,
        points=setup.size,
        keep=setup.keep,
    )
    if setup.solver is None or "stability" not in records:
        return stage
    with np.errstate(all="ignore"):
        notes = unsettled_notes(stage.equations, pilot, setup.solver.t_end)
    return dataclasses.replace(stage, notes=[*stage.notes, *notes])


def _refusal(record: str, setup: Setup) -> InputError | None:
    from sweep.dynamics.analysis.preconditions import refusal, too_slow
    from sweep.dynamics.analysis.threshold import read_search

    setup = setup.in_force
    if record == "stability" and "record" not in setup.study.data and (error := too_slow(setup.system)):
        return error
    error = refusal(setup.system, record, varied=setup.varied)
    if error or record != "threshold":
        return error
    if "threshold" not in setup.study.data:
        fix = 'Add a [threshold] table, such as parameter = "beta".'
        return InputError("'threshold' needs to know which parameter to solve for.", fix)
    read_search(setup.study, setup.system)
    return None


def _build_from_R0(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.analysis.from_r0 import from_R0_stage, given_value_stage

    system = before_scenario(setup.system)
    if system.indexed.from_R0:
        return from_R0_stage(system, setup.varied)
    return given_value_stage(system, _declared_from_R0(setup)[0])


def _declared_from_R0(setup: Setup) -> list[str]:
    """The parameter that the model file solves for, unless the study varies it."""
    declared = setup.system.document.get("parameters", {}).items()
    given = [name for name, value in declared if isinstance(value, Mapping) and "from_R0" in value]
    return [
        name for name in (*setup.system.indexed.from_R0, *map(canonical, given)) if name not in setup.varied
    ]


def _build_Rt(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.analysis.rt_stage import rt_stage

    return rt_stage(setup, pilot)


def _Rt_refusal(setup: Setup) -> InputError | None:
    from sweep.dynamics.reproduction.matrix_free.rt import effective_number
    from sweep.dynamics.reproduction.next_generation import require_infected

    try:
        require_infected(setup.system)
        effective_number(setup.system, setup.varied)
    except InputError as error:
        return error
    return without_times("Rt", setup)


def _for_epidemics(setup: Setup) -> Wanted:
    return Wanted.IF_POSSIBLE if setup.system.indexed.infected else Wanted.NO


def _with_states(setup: Setup) -> Wanted:
    return Wanted.IF_POSSIBLE if setup.system.states and not setup.stochastic else Wanted.NO


def _with_threshold(setup: Setup) -> Wanted:
    return Wanted.BY_DEFAULT if "threshold" in setup.study.data else Wanted.NO


def _unproven(counts: Mapping[str, Mapping[str, int]]) -> dict[str, str]:
    count = counts.get(COMPLETE.name, {}).get("false", 0)
    count -= counts.get(STABILITY.name, {}).get("nonisolated", 0)  # a continuum is never listed in full
    points = f"{count:,} point{'' if count == 1 else 's'}"
    return {"equilibria": f"not proven to be all found at {points}"} if count > 0 else {}


def _record(name: str, **others: Any) -> Record:
    return Record(name, QUANTITIES[name], ANALYSIS, functools.partial(_refusal, name), **others)


ANALYSIS = Computation(_build, order=30)
RECORDS = (
    _record("R0", wanted=_for_epidemics),
    _record("elasticity", wanted=lambda setup: Wanted.NO if setup.stochastic else _for_epidemics(setup)),
    _record("stability", wanted=_with_states, remarks=_unproven),
    _record("equilibria"),
    _record("eigenvalues"),
    _record("threshold", wanted=_with_threshold, setting=("threshold",)),
    _record("equilibrium_elasticity"),
    _record("R0_periodic"),
    _record("strains"),
    Record("Rt", [RT], Computation(_build_Rt, order=25), _Rt_refusal, setting=("solver", "times")),
    Record(
        "from_R0",
        [],  # its variable has the parameter's name
        Computation(_build_from_R0, order=10),
        lambda setup: _refusal("from_R0", setup) if setup.system.indexed.from_R0 else None,
        wanted=lambda setup: Wanted.ALWAYS if _declared_from_R0(setup) else Wanted.NO,
        listed=False,
    ),
)
