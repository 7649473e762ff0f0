"""Decides what a study records: what it asks for, or the default less what the model cannot have."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from sweep.dynamics.analysis.stage import ANALYSIS_RECORDS, refusal
from sweep.dynamics.integration.settings import INTEGRATED_RECORDS, Solver
from sweep.errors import InputError, SweepWarning, suggest
from sweep.model.system import System
from sweep.sensitivity.request import records_needed
from sweep.text.document import Document

RECORDS = (*INTEGRATED_RECORDS, *ANALYSIS_RECORDS)
_Refusal = Callable[[str], InputError | None]
_DEFAULT_ANALYSES = ("R0", "elasticity", "stability")
_RECORD_OF_VARIABLE = {
    "peak_time": "peak",
    "growth_rate": "equilibria",
    "equilibrium_kind": "equilibria",
    "equilibrium_type": "equilibria",
}


def read_record(study: Document) -> set[str] | None:
    """The names under `record`, or None when the study leaves it to the default."""
    if "record" not in study.data:
        return None
    value, place = study.data["record"], study.place("record")
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | set | np.ndarray) or len(names) == 0:
        raise InputError("'record' must list at least one name.", 'Write record = ["final", "R0"].', place)
    for name in map(str, names):
        if name in _RECORD_OF_VARIABLE:
            raise InputError(
                f"'{name}' is not recorded alone.", f"Record '{_RECORD_OF_VARIABLE[name]}'.", place
            )
        if name in ("status", "error"):
            raise InputError(
                f"'{name}' is stored without being asked for.", "Remove it from the list.", place
            )
        if name not in RECORDS:
            raise InputError(f"'{name}' cannot be recorded.", suggest(name, RECORDS), place)
    return set(map(str, names))


def choose_records(
    study: Document, system: System, solver: Solver | None, varied: Sequence[str]
) -> tuple[tuple[str, ...], list[str]]:
    """The records in their fixed order, and a note on each default that had to be left out."""
    asked = read_record(study)
    refuse = functools.partial(refusal, system, varied=varied)
    required = (asked or set()) | records_needed(study)
    for record in RECORDS:
        if record in required:
            key = "record" if record in (asked or ()) else "sensitivity"
            _require(record, study, key, refuse, solver)
    defaults, notes = _defaults(study, system, refuse, solver) if asked is None else (set(), [])
    chosen = required | defaults
    if not chosen:
        cause = " ".join(["There is nothing to record.", *notes])
        raise InputError(cause, "Add a [solver] table with t_end, to record final values.", study.place())
    _warn_of_unused(study, solver, chosen)
    return tuple(record for record in RECORDS if record in chosen), notes


def _require(record: str, study: Document, key: str, refuse: _Refusal, solver: Solver | None) -> None:
    place = study.place(key)
    if record in ANALYSIS_RECORDS:
        if error := refuse(record):
            raise error if error.place.line else InputError(error.cause, error.fix, place)
    elif solver is None:
        fix = "Add a [solver] table with t_end, such as t_end = 365."
        raise InputError(f"'{record}' needs the length of the run.", fix, place)
    elif record == "trajectory" and not solver.times:
        fix = f"Under [solver], add times = {{ from = 0, to = {solver.t_end:g}, points = 101 }}, or a list."
        raise InputError("'trajectory' needs the times to record at.", fix, place)
    if record == "threshold" and "threshold" not in study.data:
        fix = 'Add a [threshold] table, such as parameter = "beta".'
        raise InputError("'threshold' needs to know which parameter to solve for.", fix, place)


def _defaults(
    study: Document, system: System, refuse: _Refusal, solver: Solver | None
) -> tuple[set[str], list[str]]:
    records = {"final"} if solver else set()
    if "threshold" in study.data:
        _require("threshold", study, "threshold", refuse, solver)
        records.add("threshold")
    left_out: dict[str, list[str]] = {}
    # A model that is not an epidemic has no R0 to miss, and one without states no equilibria.
    for record in _DEFAULT_ANALYSES if system.infected else ("stability",) if system.states else ():
        error = refuse(record)
        if error is None:
            records.add(record)
        elif "[new_infections]" in (error.fix or ""):  # the model can have an R0, once the user says which
            raise InputError(error.cause, f"{error.fix} Or give a 'record' without R0.", error.place)
        else:
            left_out.setdefault(f"{error.cause} {error.fix or ''}".strip(), []).append(record)
    return records, [f"Not recorded: {', '.join(names)}. {why}" for why, names in left_out.items()]


def _warn_of_unused(study: Document, solver: Solver | None, records: set[str]) -> None:
    settings = {
        "trajectory": ("solver", "times") if solver and solver.times else None,
        "threshold": ("threshold",) if "threshold" in study.data else None,
    }
    for record, keys in settings.items():
        if keys and record not in records:
            message = f"{study.place(*keys)}: this has no effect until '{record}' is added to 'record'."
            warnings.warn(message, SweepWarning, stacklevel=2)
