"""The records of reproduction numbers, equilibria and stability."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sweep.dynamics.equilibria.classes import EquilibriumKind, EquilibriumType, Stability
from sweep.dynamics.integration.records import without_times
from sweep.errors import InputError
from sweep.records.record import Computation, Record, Setup, Wanted
from sweep.records.stage import Points, Quantity, Stage
from sweep.text.names import canonical

_REPRODUCTION_NUMBER: dict[str, Any] = {
    "summary": "range",
    "critical_at_one": True,
    "advice": {
        "nan": "Look for a negative rate there, no single stable disease-free state, or no common period."
    },
}
_R0 = Quantity(
    "R0", "basic reproduction number", label="basic reproduction number R\u2080", **_REPRODUCTION_NUMBER
)
_R0_ERROR = Quantity("R0_error", "bound on the relative error of R0")
_RT = Quantity("Rt", "effective reproduction number", ("time",), checked=True)
_R0_PERIODIC = Quantity(
    "R0_periodic", "basic reproduction number under periodic rates", **_REPRODUCTION_NUMBER
)
_ELASTICITY = Quantity(
    "elasticity", "elasticity of R0", ("parameter",), label="elasticity of R\u2080 to {}", summary="values"
)
_THRESHOLD = Quantity("threshold", "value at which R0 = 1", summary="range")
_STABILITY = Quantity.coded(
    "stability",
    "stability class",
    Stability,
    summary="counts",
    doubtful=("undetermined",),
    advice={
        "extinct": "The whole population dies out there.",
        "critical": "They lie on a bifurcation, to within rounding error.",
        "nonisolated": "The equilibria form a continuum, as in a closed population. R0, final and peak say "
        "more.",
        "undetermined": "The search for equilibria could not finish. Look for parameters that are zero or "
        "extreme there, or for growth without bound.",
    },
)
_COMPLETE = Quantity("equilibria_complete", "whether every equilibrium is proven to be found", dtype="bool")
_EQUILIBRIA = [
    Quantity(
        "equilibrium", "value at equilibrium", ("branch", "state"), label="equilibrium {}", unit_of="label"
    ),
    Quantity("growth_rate", "largest real part of the eigenvalues", ("branch",)),
    Quantity.coded("equilibrium_kind", "kind of equilibrium", EquilibriumKind, ("branch",)),
    Quantity.coded("equilibrium_type", "type of equilibrium", EquilibriumType, ("branch",)),
]
_EIGENVALUE = Quantity("eigenvalue", "eigenvalue of the Jacobian", ("branch", "mode"), "complex128")
_EQUILIBRIUM_ELASTICITY = Quantity(
    "equilibrium_elasticity", "elasticity at equilibrium", ("branch", "state", "parameter")
)


_STRAINS = [
    Quantity("strain_R0", "R0 of the strain alone", ("strain",), label="R\u2080 of {}", summary="values"),
    Quantity(
        "invasion_number",
        "reproduction number of the strain at the equilibrium of the others",
        ("strain",),
        label="invasion number of {}",
        summary="values",
    ),
    Quantity(
        "persistence",
        "strains that persist",
        dtype="int8",
        flags=("not_computed", "undetermined", "depends_on_start", "none"),  # and then each combination
        summary="counts",
        advice={"undetermined": "No equilibrium is clearly stable there. Record 'attractor' or 'final'."},
    ),
]


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.analysis.stage import analysis_stage, read_threshold
    from sweep.dynamics.analysis.unsettled import unsettled_notes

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

    if setup.system.indexed.from_R0:
        return from_R0_stage(setup.system, setup.varied)
    return given_value_stage(setup.system, _declared_from_R0(setup)[0])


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
    from sweep.dynamics.analysis.rt_stage import derived_Rt
    from sweep.dynamics.reproduction.next_generation import require_infected

    try:
        require_infected(setup.system)
        derived_Rt(setup.system, setup.varied)
    except InputError as error:
        return error
    return without_times("Rt", setup)


def _for_epidemics(setup: Setup) -> Wanted:
    return Wanted.IF_POSSIBLE if setup.system.indexed.infected else Wanted.NO


def _with_states(setup: Setup) -> Wanted:
    return Wanted.IF_POSSIBLE if setup.system.states else Wanted.NO


def _with_threshold(setup: Setup) -> Wanted:
    return Wanted.BY_DEFAULT if "threshold" in setup.study.data else Wanted.NO


def _unproven(counts: Mapping[str, Mapping[str, int]]) -> dict[str, str]:
    count = counts.get(_COMPLETE.name, {}).get("false", 0)
    count -= counts.get(_STABILITY.name, {}).get("nonisolated", 0)  # a continuum is never listed in full
    points = f"{count:,} point{'' if count == 1 else 's'}"
    return {"equilibria": f"not proven to be all found at {points}"} if count > 0 else {}


def _record(name: str, quantities: Sequence[Quantity], **others: Any) -> Record:
    return Record(name, quantities, ANALYSIS, functools.partial(_refusal, name), **others)


ANALYSIS = Computation(_build, order=30)
RECORDS = (
    _record("R0", [_R0, _R0_ERROR], wanted=_for_epidemics),
    _record("elasticity", [_ELASTICITY], wanted=_for_epidemics),
    _record("stability", [_STABILITY, _COMPLETE], wanted=_with_states, remarks=_unproven),
    _record("equilibria", [*_EQUILIBRIA, _COMPLETE]),
    _record("eigenvalues", [_EIGENVALUE, _COMPLETE]),
    _record("threshold", [_THRESHOLD], wanted=_with_threshold, setting=("threshold",)),
    _record("equilibrium_elasticity", [_EQUILIBRIUM_ELASTICITY, _COMPLETE]),
    _record("R0_periodic", [_R0_PERIODIC]),
    _record("strains", [*_STRAINS, _COMPLETE]),
    Record("Rt", [_RT], Computation(_build_Rt, order=25), _Rt_refusal, setting=("solver", "times")),
    Record(
        "from_R0",
        [],  # its variable has the parameter's name
        Computation(_build_from_R0, order=10),
        lambda setup: _refusal("from_R0", setup) if setup.system.indexed.from_R0 else None,
        wanted=lambda setup: Wanted.ALWAYS if _declared_from_R0(setup) else Wanted.NO,
        listed=False,
    ),
)
