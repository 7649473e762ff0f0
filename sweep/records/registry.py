"""Every record there is. Each module of the package that is named `records` lists some in `RECORDS`.

Those modules are read by figures and exports too, so they import a stage only when they build it.
"""

from __future__ import annotations

import functools
import importlib
from pathlib import Path

from sweep.records.record import Record, Setup, Wanted
from sweep.records.stage import CAUSE, ERROR, STATUS, Quantity


def all_records() -> list[Record]:
    """The records in the order of their stages, and then as they are declared."""
    return sorted(_declared(), key=lambda record: record.computation.order)


def records_for(setup: Setup) -> dict[str, Record]:
    """The record that each name means in one study."""
    records = all_records()
    plain = {record.name: record for record in records if record.replaces_when is None}
    return plain | {one.name: one for one in records if one.replaces_when and one.replaces_when(setup)}


def records_with(setup: Setup, name: str) -> list[Record]:
    """The record of this name, and those that a study has whatever it lists, such as `from_R0`."""
    return [
        one for one in records_for(setup).values() if one.name == name or one.wanted(setup) is Wanted.ALWAYS
    ]


def quantities() -> dict[str, Quantity]:
    """Every declared quantity by its name, with `status` first."""
    found = {STATUS.name: STATUS, ERROR.name: ERROR, CAUSE.name: CAUSE}
    for record in sorted(all_records(), key=lambda record: record.replaces_when is not None):
        for quantity in record.quantities:
            found.setdefault(quantity.name, quantity)
    return found


def record_of(variable: str) -> str | None:
    """The name of a record that stores this variable."""
    holding = (one.name for one in all_records() if any(item.name == variable for item in one.quantities))
    return next(holding, None)


@functools.cache
def _declared() -> tuple[Record, ...]:
    root = Path(__file__).parents[1]
    paths = sorted(root.rglob("records.py"), key=lambda path: path.parts)
    modules = (".".join(path.relative_to(root.parent).with_suffix("").parts) for path in paths)
    return tuple(record for module in modules for record in importlib.import_module(module).RECORDS)
