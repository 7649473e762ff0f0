"""The design whose points are the rows of a table."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sweep.design.grid import digest
from sweep.design.ranges import IN_MODEL, known_name
from sweep.design.streams import Floats
from sweep.errors import InputError, Place
from sweep.text.document import Document
from sweep.text.tables.cells import Cells
from sweep.text.tables.files import read_cells
from sweep.text.tables.headings import Vocabulary, tidy
from sweep.text.tables.values import MARKS, carried_values, decimal_mark, numbers

_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # the last two are what pandas and R make of the first


@dataclass(frozen=True, eq=False)
class TableDesign:
    """A table's rows as points. It holds them all, so it goes to a worker once and never with a task."""

    columns: Mapping[str, Floats]
    carried: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    extreme_cells: Mapping[str, tuple[Place, Place]] = field(default_factory=dict)  # least, then greatest

    kind: ClassVar[str] = "table"
    axes: ClassVar[None] = None
    alignment: ClassVar[int] = 1
    log_scaled: ClassVar[frozenset[str]] = frozenset()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.columns[self.names[0]].shape

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        return {name: values[start:stop].copy() for name, values in self.columns.items()}

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        return {name: values[indices] for name, values in self.columns.items()}

    def extent(self, name: str) -> tuple[float, float]:
        return float(self.columns[name].min()), float(self.columns[name].max())

    def describe(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "names": list(self.names),
            "rows": self.shape[0],
            "columns": {name: digest(values) for name, values in self.columns.items()},
            "carried": {name: _carried_digest(values) for name, values in self.carried.items()},
        }


def _carried_digest(values: NDArray[Any]) -> str:
    if values.dtype.kind == "f":
        return digest(values)
    return hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()[:32]


def read_table(study: Document, names: Sequence[str], base: Path | None) -> TableDesign:
    if study.table("vary"):
        fix = "Remove [vary], and add a column to the table for each name that varies."
        raise InputError("A table's columns are the varied names.", fix, study.place("vary"))
    vocabulary = _vocabulary(study, names)
    cells = _cells(study, vocabulary, base)
    cells = dataclasses.replace(cells, headings=[_named(*pair) for pair in enumerate(cells.headings)])
    assignment = vocabulary.assign(cells.headings, cells.source)
    if not len(cells.columns[0]):
        raise InputError("This table has no rows under its headings.", "Add one row a point.", cells.source)
    mark = _stated_mark(study) or decimal_mark(cells, assignment.varied.values())
    columns, extreme_cells = {}, {}
    for name, column in assignment.varied.items():
        values = columns[name] = numbers(cells, column, mark or ".")
        extreme_cells[name] = (
            cells.place(column, int(values.argmin())),
            cells.place(column, int(values.argmax())),
        )
    carried = {name: carried_values(cells, column, mark) for name, column in assignment.carried.items()}
    return TableDesign(columns, carried, extreme_cells)


def _named(position: int, heading: str) -> str:
    if _UNNAMED.fullmatch(heading):
        return f"column_{position + 1}" if position else "index"
    return heading


def _vocabulary(study: Document, names: Sequence[str]) -> Vocabulary:
    rename = {
        tidy(heading): known_name(name, names, IN_MODEL, study.place("design", "rename", heading))
        for heading, name in study.table("design", "rename").items()
    }
    return Vocabulary(names, rename, [tidy(heading) for heading in study.items("design", "carry")])


def _stated_mark(study: Document) -> str:
    mark = study.text("design", "decimal")
    if mark and mark not in MARKS:
        raise InputError(
            f"{mark!r} is not a decimal sign.", 'Write "." or ",".', study.place("design", "decimal")
        )
    return mark


def _cells(study: Document, vocabulary: Vocabulary, base: Path | None) -> Cells:
    source, place = study.get("design", "file"), study.place("design", "file")
    if source is None:
        raise InputError("A table design needs its table.", 'Add file = "points.csv".', place)
    if isinstance(source, str | os.PathLike):
        path = Path(base or "", os.path.expanduser(source))
        return read_cells(path, vocabulary, place, study.text("design", "sheet"))
    from sweep.text.tables.frames import read_object

    return read_object(source, vocabulary, place)
