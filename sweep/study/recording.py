"""Decides what a study records: what it asks for, or the default less what the model cannot have."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping

import numpy as np

from sweep.errors import InputError, SweepWarning, suggest
from sweep.model.idle_input import run_notes
from sweep.model.switching import in_force, switch_notes
from sweep.records.record import ChoiceNeeded, Record, Setup, Wanted
from sweep.records.registry import all_records, record_of, records_for
from sweep.records.stage import CAUSE, ERROR, STATUS
from sweep.result.outputs import record_needed
from sweep.sensitivity.request import records_needed
from sweep.text.document import Document


def read_record(study: Document) -> set[str] | None:
    """The names under `record`, or None when the study leaves it to the default."""
    if "record" not in study.data:
        return None
    value, place = study.data["record"], study.place("record")
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | set | np.ndarray) or len(names) == 0:
        raise InputError("'record' must list at least one name.", 'Write record = ["final", "R0"].', place)
    known = list(dict.fromkeys(record.name for record in all_records() if record.listed))
    for name in (name for name in map(str, names) if name not in known):
        if name in (STATUS.name, ERROR.name, CAUSE.name):
            raise InputError(
                f"'{name}' is stored without being asked for.", "Remove it from the list.", place
            )
        if (record := record_of(name)) in known:
            raise InputError(f"'{name}' is not recorded alone.", f"Record '{record}'.", place)
        raise InputError(f"'{name}' cannot be recorded.", suggest(name, known), place)
    return set(map(str, names))


def choose_records(setup: Setup, also: Collection[str] = ()) -> tuple[list[Record], list[str]]:
    """The records in their fixed order, and notes on defaults left out and on input with no effect."""
    study, records = setup.study, records_for(setup)
    asked = read_record(study)
    places = dict.fromkeys(records_needed(study), study.place("sensitivity"))
    places |= dict.fromkeys([*(asked or ()), *also], study.place("record"))
    optional = []
    for name, record in records.items():
        wanted = record.wanted(setup)
        if wanted is Wanted.ALWAYS or (wanted is Wanted.BY_DEFAULT and asked is None):
            places.setdefault(name, study.place(*record.setting))
        elif wanted is Wanted.IF_POSSIBLE and asked is None and name not in places:
            optional.append(record)
        if name in places:
            record.require(setup, places[name])
    possible, notes = _possible(optional, setup)
    chosen = {name: record for name, record in records.items() if name in places or name in possible}
    if not any(record.listed for record in chosen.values()):
        cause = " ".join(["There is nothing to record.", *notes])
        raise InputError(cause, "Add a [solver] table with t_end, to record final values.", study.place())
    _warn_of_unused(study, records, chosen)
    if setup.solver and any(quantity.checked for one in chosen.values() for quantity in one.quantities):
        notes += run_notes(in_force(setup.system), setup.solver.t_end, setup.solver.times, setup.varied)
        notes += switch_notes(setup.system)
    return list(chosen.values()), notes


def _possible(records: Collection[Record], setup: Setup) -> tuple[set[str], list[str]]:
    """The names of those that are not refused, and a note for each reason that the others are."""
    possible: set[str] = set()
    left_out: dict[str, list[str]] = {}
    for record in records:
        error = record.refusal(setup)
        if error is None:
            possible.add(record.name)
        elif isinstance(error, ChoiceNeeded):
            fix = f"{error.fix} Or give a 'record' without {record.name}."
            raise InputError(error.cause, fix, error.place)
        else:
            left_out.setdefault(f"{error.cause} {error.fix or ''}".strip(), []).append(record.name)
    return possible, [f"Not recorded: {', '.join(names)}. {why}" for why, names in left_out.items()]


def _warn_of_unused(study: Document, records: Mapping[str, Record], chosen: Mapping[str, Record]) -> None:
    seen = {record.setting for record in chosen.values()}
    if "threshold" in chosen and (of := study.text("threshold", "of")):  # its search records that output
        searched = record_needed(of, study.place("threshold", "of"), study.table("outcomes"))
        seen |= {record.setting for name, record in records.items() if name == searched}
    for name, record in records.items():
        if record.setting and record.setting not in seen and study.get(*record.setting) is not None:
            seen.add(record.setting)
            message = (
                f"{study.place(*record.setting)}: this has no effect until '{name}' is added to 'record'."
            )
            warnings.warn(message, SweepWarning, stacklevel=2)
