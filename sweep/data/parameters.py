"""Parameters that only the observations use, such as a reporting rate, which a study may add to its model."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence

from sweep.data.observations import FAMILIES
from sweep.model.parsing import scope_of
from sweep.model.system import System
from sweep.text.document import Document
from sweep.text.names import canonical, checked_name
from sweep_kernels.symbolic import ONE

ARGUMENTS = ("mean", *dict.fromkeys(key for family in FAMILIES.values() for key in family.arguments))


def observation_parameters(study: Document, system: System) -> tuple[str, ...]:
    """The names that the model lacks, that a series uses, and that the study sets or varies."""
    tables = [table for table in study.table("data").values() if isinstance(table, Mapping)]
    cells = [table.get(key) for table in tables for key in (*ARGUMENTS, "delay")]
    cells += [
        share for table in tables if isinstance(table.get("delay"), list | tuple) for share in table["delay"]
    ]
    texts = [cell for cell in cells if isinstance(cell, str)]
    if not texts:
        return ()
    used, scope = set(re.findall(r"[^\W\d]\w*", canonical(" ".join(texts)))), scope_of(system.indexed)
    names = []
    for table in ("set", "vary", "cross"):
        for key, value in study.table(table).items():
            name = canonical(str(key))
            is_known = scope.declared(name) or name in scope.indices or name in scope.constants
            is_relative = isinstance(value, Mapping) and "plus_minus" in value  # to a value that it lacks
            if name in used and not is_known and not is_relative:
                names.append(checked_name(name, study.place(table, key)))
    return tuple(sorted(set(names)))


def with_parameters(system: System, names: Sequence[str]) -> System:
    """The system with more parameters. Their value of 1 holds a place for the study's."""
    if not names:
        return system
    model = system.indexed
    parameters = (*model.parameters, *names)
    values = {name: model.values.get(name, ONE) for name in (*parameters, *model.states)}
    return system.holding(dataclasses.replace(model, parameters=parameters, values=values))
