"""The records of a study with [control]. Every integrated record is then under the optimal controls."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from sweep.dynamics.control.quantities import ADJOINT, CONTROL, CONTROL_ERROR, OBJECTIVE, OPTIMUM
from sweep.dynamics.integration import records as integration
from sweep.errors import InputError
from sweep.records.record import Computation, Record, Setup, Wanted
from sweep.records.stage import Points, Stage

_UNDER_CONTROL = ("final", "peak", "trajectory", "outcome")


def _has_control(setup: Setup) -> bool:
    return "control" in setup.study.data


def _wanted(setup: Setup) -> Wanted:
    return Wanted.ALWAYS if _has_control(setup) else Wanted.NO


def _build(setup: Setup, records: Sequence[str], pilot: Points) -> Stage:
    from sweep.dynamics.control.stage import control_stage

    return control_stage(setup, records, pilot)


def _refusal(setup: Setup) -> InputError | None:
    from sweep.dynamics.control.reading import read_control

    study = setup.study
    if not _has_control(setup):
        return InputError(
            "This record needs an objective to minimise.", "Add a [control] table to the study."
        )
    if not setup.solver or not setup.solver.t_end:
        return InputError("[control] needs the length of the run.", "Under [solver], give a t_end above 0.")
    others = {
        ("solver", "burn_in"): "Start from the endemic state under [set] instead.",
        ("solver", "scenarios_from"): 'To let a control act only later, write its effect as "u*(t >= 30)".',
        ("stochastic",): "Find the controls of the equations first, and give them to the model as a table.",
        ("data",): "Fit the model first, and take the fit as this study's table of points.",
    }
    for keys, fix in others.items():
        if study.get(*keys) is not None:
            return InputError(f"[control] cannot be used with '{keys[-1]}'.", fix, study.place(*keys))
    try:
        read_control(study, setup.system, setup.varied)
    except InputError as error:
        return error
    return None


_CONTROL = Computation(_build, order=21)  # after 20, so that a bare name over time still means a trajectory
RECORDS = (
    Record("objective", [OBJECTIVE, OPTIMUM], _CONTROL, _refusal, _wanted, setting=("control",)),
    Record("control", [CONTROL, CONTROL_ERROR], _CONTROL, _refusal, _wanted, setting=("solver", "times")),
    Record("adjoint", [ADJOINT], _CONTROL, _refusal, _wanted),
    *(
        dataclasses.replace(record, computation=_CONTROL, replaces_when=_has_control)
        for record in integration.RECORDS
        if record.name in _UNDER_CONTROL and record.replaces_when is None
    ),
)
